"""Additive splines and products, pooled over the arms and shrunk.

Each term enters three times: for both arms, and for each alone. So the arms differ only
where the data show that they do, and noise does not pass for an effect that varies.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from qotereg.common.arrays import Floats, Ints
from qotereg.marginals.auto.basis import FACTOR_LIMIT, Additive, Basis
from qotereg.marginals.auto.learner import Learned, Predictor, arm_numbers
from qotereg.marginals.auto.shrinkage import Prior, shrunken_fit
from qotereg.marginals.folds import thinned
from qotereg.marginals.protocol import Sample

_ROWS_AT_ONCE = 32_768
_PILOT_ROWS = 30_000
_MOST_PAIRS = 15
_PAIR_ROUNDS = 3
# How far past its noise a lone term must be, if the arms share it and if one has it alone.
_MARGINS = (1.0, 2.0)


class SplineLearner:
    """Regressions of any outcome on one sample's basis."""

    def __init__(self, sample: Sample, fold: Ints, basis: Basis) -> None:
        self.sample, self.fold, self.basis = sample, fold, basis
        self.arm, self.folds = arm_numbers(sample), int(fold.max()) + 1
        self.arms = int(self.arm.max()) + 1
        self.columns = np.empty((len(fold), basis(sample.X[:1]).shape[1]))
        for start in range(0, len(fold), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            self.columns[rows] = basis(sample.X[rows])
        cells = fold * self.arms + self.arm
        self._cells = [
            (cell // self.arms, cell % self.arms, rows)
            for cell in np.unique(cells)
            for members in [np.flatnonzero(cells == cell)]
            for rows in np.array_split(members, 1 + len(members) // _ROWS_AT_ONCE)
        ]

    @classmethod
    def for_outcome(
        cls, sample: Sample, fold: Ints, y: Floats, false_rate: float = 0.1
    ) -> "SplineLearner":
        """Return a learner whose basis has the products that this outcome needs.

        ``false_rate`` bounds the probability of taking a product that is only noise.
        """
        rows = thinned(sample, _PILOT_ROWS, 0)
        part = sample.take(rows, with_data=False)
        pilot = cls(part, fold[rows], Basis.of(part))
        for _ in range(_PAIR_ROUNDS):
            residuals = y[rows] - pilot.fitted(y[rows], part.weights)
            if not len(pairs := pilot.telling_pairs(residuals, false_rate)):
                break
            pilot = cls(part, fold[rows], pilot.basis.with_pairs(pairs))
        return pilot if rows.all() else cls(sample, fold, pilot.basis)

    def fitted(self, y: Floats, weights: Floats, extra: Floats | None = None) -> Floats:
        """Return the fit to all the rows, at those rows."""
        return self._predict(self._solve(y, weights, extra, False), extra)[:, 0]

    def learn(
        self, y: Floats, weights: Floats, residuals: Floats | None = None
    ) -> Learned:
        """Fit to all the rows, and without each fold. Earlier residuals refine the hurdles."""
        return self.learn_with(y, weights, None, residuals)[0]

    def learn_with(
        self,
        y: Floats,
        weights: Floats,
        extra: Floats | None,
        residuals: Floats | None = None,
    ) -> tuple[Learned, Floats]:
        """The same with one more standardized column. Also return its slope in each arm."""
        found = self._solve(y, weights, extra, True, residuals)
        arms: list[Predictor] = [
            Additive(self.basis, own[:-1].copy()) for own in found[0]
        ]
        return Learned(arms, self._predict(found[1:], extra), self.fold), found[
            0, :, -1
        ]

    def _rows(self, rows: Ints, extra: Floats | None) -> Floats:
        last = np.zeros(len(rows)) if extra is None else extra[rows]
        return np.column_stack([self.columns[rows], last])

    def _predict(self, coefficients: Floats, extra: Floats | None) -> Floats:
        found = np.empty((len(self.fold), len(coefficients)))
        for _, arm, rows in self._cells:
            found[rows] = self._rows(rows, extra) @ coefficients[:, arm].T
        return found

    def _solve(
        self,
        y: Floats,
        weights: Floats,
        extra: Floats | None,
        by_fold: bool,
        residuals: Floats | None = None,
    ) -> Floats:
        """Return coefficients by fit, arm and column. The first fit uses every fold."""
        weights = weights / weights.mean()
        centers = np.bincount(self.arm, weights * y) / np.bincount(self.arm, weights)
        y = y - centers[self.arm]
        unit = np.sqrt(np.mean(weights * y**2)) or 1.0
        y, width = y / unit, self.columns.shape[1] + 1
        sums = np.zeros((1 + self.folds, self.arms, width + 1, width + 1))
        for fold, arm, rows in self._cells:
            block = np.column_stack([self._rows(rows, extra), y[rows]])
            block *= np.sqrt(weights[rows, None])
            sums[1 + fold, arm] += block.T @ block
        sums = sums.sum(axis=0) - (sums if by_fold else sums[:1])
        inflation = self._inflation(
            y if residuals is None else residuals, weights, extra
        )
        source, applies, prior = self._terms(
            np.einsum("aii->i", sums[0])[:-1], inflation
        )
        found = np.zeros((len(sums), self.arms, width))
        for fit, own in enumerate(sums):
            gram, moments = np.zeros((len(source), len(source))), np.zeros(len(source))
            for arm, on in zip(own, applies, strict=True):
                gram += arm[source][:, source] * on * on[:, None]
                moments += arm[source, -1] * on
            rows = np.sum(self.fold != fit - 1)
            fitted = shrunken_fit(gram, moments, own[:, -1, -1].sum(), rows, prior)
            found[fit] = [
                unit * np.bincount(source, fitted * on, width) for on in applies
            ]
        found[:, :, 0] += centers
        return found

    def _inflation(
        self, residuals: Floats, weights: Floats, extra: Floats | None
    ) -> Floats:
        """Return how much weights and clusters raise the variance of each column's score."""
        rows = np.arange(0, len(weights), 1 + len(weights) // (8 * _ROWS_AT_ONCE))
        columns, weights = self._rows(rows, extra), weights[rows]
        errors = weights * residuals[rows]
        plain = weights @ columns**2 * np.mean(errors * residuals[rows]) + 1e-300
        found = errors**2 @ columns**2
        if self.sample.clusters is not None:
            found = np.maximum(
                found, np.sum((self._totals(errors, rows) @ columns) ** 2, axis=0)
            )
        return np.maximum(found / plain, 1.0)

    def _totals(self, values: Floats, rows: Ints) -> sparse.csr_matrix:
        """Return the matrix that weights rows by these values, and sums them by cluster."""
        clusters = rows if self.sample.clusters is None else self.sample.clusters[rows]
        return sparse.csr_matrix((values, (clusters, np.arange(len(rows)))))

    def _blocks(self) -> tuple[Ints, Ints]:
        """Return each column's block, and its family: 0 for lines, 1 for splines, 2 for others.

        The first two columns are not shrunk, and have -1 for both.
        """
        groups = self.sample.groups
        sizes = [s.values.shape[1] for s in self.basis.splines]
        lines = np.where(groups < 0, np.arange(len(groups)) + groups.max() + 1, groups)
        sizes += [1] * (len(self.basis.pairs) + 1)
        later = np.repeat(np.arange(len(sizes)), sizes)
        families = [np.full(2, -1), 0 * lines, 1 + (later >= len(self.basis.splines))]
        return np.hstack([-1, -1, lines, later + lines.max() + 1]), np.hstack(families)

    def _terms(self, squares: Floats, inflation: Floats) -> tuple[Ints, Floats, Prior]:
        """Return each coefficient's column, the arms that it applies to, and the prior."""
        block, family = self._blocks()
        used = np.flatnonzero((squares > 1e-9) & (block >= 0))
        blocks = block[used] == np.unique(block[used])[:, None]
        # A family's common variance keeps many small terms that would each be dropped.
        families = [on for on in family[used] == [[0], [1]] if np.sum(blocks @ on) > 2]
        members = np.vstack([blocks, *families]).astype(float)
        mass = members * squares[used]
        sizes = mass.sum(axis=1) ** 2 / np.sum(mass**2, axis=1)
        noise = mass @ inflation[used] / mass.sum(axis=1)
        start = np.where(np.arange(len(members)) < len(blocks), 0.05, 1e-3)
        scopes = (
            np.ones((1, 1)) if self.arms == 1 else np.array([[1, 1, 0], [1, 0, 1.0]])
        )
        copies = scopes.shape[1]
        margins = np.array([_MARGINS[0], _MARGINS[1], _MARGINS[1]])[:copies, None]
        prior = Prior(
            np.kron(np.eye(copies), members),
            (noise * (1 + margins / np.sqrt(sizes))).ravel(),
            np.outer([1.0, 0.0, 0.0][:copies], start).ravel(),
        )
        free = np.zeros((len(prior.members), self.arms + 1))
        return (
            np.hstack([[0] * self.arms, 1, np.tile(used, copies)]).astype(int),
            np.hstack(
                [np.eye(self.arms), scopes[:, :1], np.repeat(scopes, len(used), axis=1)]
            ),
            replace(prior, members=np.hstack([free, prior.members])),
        )

    def telling_pairs(self, residuals: Floats, false_rate: float) -> Ints:
        """Return the pairs of columns whose product explains residuals beyond chance."""
        sample = self.sample
        Z = self.basis.standardized(sample.X).clip(-FACTOR_LIMIT, FACTOR_LIMIT)
        scopes = [self.arm == arm for arm in range(self.arms)] + [self.arm >= 0] * (
            self.arms - 1
        )
        errors, evidence = sample.weights * residuals, np.zeros((Z.shape[1],) * 2)
        for rows in scopes:
            part, own = Z[rows], errors[rows, None]
            variances = (own**2 * part**2).T @ part**2
            evidence = np.maximum(
                evidence, ((own * part).T @ part) ** 2 / (variances + 1e-300)
            )
        groups = sample.groups
        evidence[(groups == groups[:, None]) & (groups >= 0)] = 0.0
        evidence[tuple(self.basis.pairs.T)] = 0.0
        first, second = np.triu_indices(Z.shape[1], 1)
        evidence = evidence[first, second]
        limit = ndtri(false_rate / (2 * len(scopes) * max(len(first), 1))) ** 2
        best = np.argsort(-evidence, kind="stable")[:_MOST_PAIRS]
        best = best[evidence[best] > limit]
        return np.column_stack([first[best], second[best]])

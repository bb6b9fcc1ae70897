"""Additive splines and products, pooled over the arms and shrunk.

With B(x) the columns of a `Basis`, the mean in arm d is

    E[y | x, d] = intercept_d + b trend(x) + B(x)'(shared + specific_d).

So each term enters three times: for both arms, and for each alone. `shrunken_fit` gives each of
the three its own prior variance. The arms then differ only where the data show that they do,
and noise does not pass for an effect that varies. The intercepts and b are not shrunk.

A fit "without a fold" leaves the fold out of the coefficients and their prior variances. The
knots, the trend, the products, the steps and the hurdles are set once, from every fold's rows.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from qotereg.common.arrays import Floats, Ints
from qotereg.common.progress import progress
from qotereg.common.threads import in_order, thread_count
from qotereg.common.variance import variance_of_sum
from qotereg.marginals.auto.basis import FACTOR_LIMIT, Additive, Basis, Step
from qotereg.marginals.auto.learner import Learned, Predictor, arm_numbers
from qotereg.marginals.auto.shrinkage import Prior, shrunken_fit
from qotereg.marginals.folds import thinned
from qotereg.marginals.protocol import Sample

# Chosen: rows are handled in blocks of this many, to limit the memory of temporary arrays.
_ROWS_AT_ONCE = 32_768
# Chosen, for time: the knots and the products are found from at most about this many rows.
_PILOT_ROWS = 30_000
# Chosen, for time: the hurdles are set from at most this many rows.
_INFLATION_ROWS = 8 * _ROWS_AT_ONCE
# Measured: with up to so many columns, Python takes most of a fit's time, and threads slow it.
_FEW_COLUMNS = 100
# Chosen, for time: the most products that one round of screening adds.
_MOST_PAIRS = 15
# Chosen: the most rounds. A later one sees products that stronger ones had hidden in the noise.
_PAIR_ROUNDS = 3
# Chosen: a lone term that the arms share is kept if t² > 1 + this, which is AIC's limit of 2.
_SHARED_MARGIN = 1.0
# Chosen: the same for a term of one arm. It is stricter, as such noise passes for an effect.
_ONE_ARM_MARGIN = 2.0
# Chosen: a shared term's starting prior variance, as a share of the outcome's variance.
_START_OF_TERM = 0.05
# Chosen: the same for a family of terms. It is less, since every member gets it.
_START_OF_FAMILY = 1e-3
# Chosen: the fewest rows on each side of a step, as in a tree's leaf.
_STEP_ROWS = 10
# Chosen: the search along a column counts as so many tests. That is strict, as a false step
# misleads more than a false curve does.
_TESTS_PER_COLUMN = 200
# The families of columns.
_LINES, _SPLINES = range(2)


class SplineLearner:
    """Regressions of any outcome on one sample's basis.

    ``y`` is the outcome that the basis was made for. Some methods take ``extra``, one more
    standardized column, which is shrunk like a product.
    """

    def __init__(self, sample: Sample, fold: Ints, basis: Basis, y: Floats) -> None:
        """Evaluate the basis at every row, and group the rows by fold and arm."""
        self.sample = sample
        self.y = y
        self.fold = fold
        self.basis = basis
        self.arm = arm_numbers(sample)
        self.folds = int(fold.max()) + 1
        self.arms = int(self.arm.max()) + 1
        # The last column is the place of ``extra``.
        self.columns = np.zeros((len(fold), basis.width + 1))
        for start in range(0, len(fold), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            self.columns[rows, :-1] = basis(sample.X[rows])
        cells = fold * self.arms + self.arm
        # Each entry is a fold, an arm, and a block of the rows that are in both.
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
        """Return a learner whose basis has the further terms that this outcome needs.

        It adds any curve that `screen_index` finds. Then it fits, adds the products that
        `screen_interactions` finds in the residuals, and repeats. Last come those of
        `screen_steps`.
        """
        rows = thinned(sample, _PILOT_ROWS, 0)
        part = sample.take(rows, with_data=False)
        pilot = cls(part, fold[rows], Basis.of(part), y[rows])
        if (direction := pilot.screen_index(false_rate)) is not None:
            pilot = cls(
                part, fold[rows], pilot.basis.with_curve(direction, part), y[rows]
            )
        for _ in range(_PAIR_ROUNDS):
            pairs = pilot.screen_interactions(pilot.residuals(), false_rate)
            if not len(pairs):
                break
            pilot = cls(part, fold[rows], pilot.basis.with_pairs(pairs), y[rows])
        if steps := pilot.screen_steps(false_rate):
            pilot = cls(part, fold[rows], replace(pilot.basis, steps=steps), y[rows])
        return pilot if rows.all() else cls(sample, fold, pilot.basis, y)

    @cached_property
    def _own_fit(self) -> Floats:
        """The coefficients of ``y`` on all the rows, with the sample's weights."""
        return self._solve(self.y, self.sample.weights, None, False)

    def residuals(self) -> Floats:
        """Return ``y`` less its fit to all the rows."""
        return self.y - self._predict(self._own_fit, None)[:, 0]

    def fitted(self, y: Floats, weights: Floats, extra: Floats | None = None) -> Floats:
        """Return the fit to all the rows, at those rows."""
        return self._predict(self._solve(y, weights, extra, False), extra)[:, 0]

    def arm_models(self, y: Floats, weights: Floats) -> list[Additive]:
        """Return each arm's fit to all the rows, the treated first."""
        arms = self._solve(y, weights, None, False)[0, ::-1]
        return [Additive(self.basis, of_arm[:-1]) for of_arm in arms]

    def held_out_by_arm(self, y: Floats, weights: Floats) -> Floats:
        """Return arms by rows, the treated first, from the fit without each row's fold."""
        by_fold = self._solve(y, weights, None, True)[1:]
        predictions = np.empty((self.arms, len(y)))
        for fold, _, rows in self._cells:
            predictions[::-1, rows] = by_fold[fold] @ self._rows(rows, None).T
        return predictions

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
        """Return what `learn` does, and each arm's slope on ``extra``.

        The out-of-fold fits include that column's term. The arms' models leave it out.
        """
        coefficients = self._solve(y, weights, extra, True, residuals)
        on_all_rows = coefficients[0]
        arms: list[Predictor] = [
            Additive(self.basis, of_arm[:-1].copy()) for of_arm in on_all_rows
        ]
        by_fold = self._predict(coefficients[1:], extra)
        return Learned(arms, by_fold, self.fold), on_all_rows[:, -1]

    def _rows(self, rows: Ints, extra: Floats | None) -> Floats:
        """Return these rows of the basis, and then of ``extra`` or of zeros."""
        block = self.columns.take(rows, axis=0)
        if extra is not None:
            block[:, -1] = extra[rows]
        return block

    def _predict(self, coefficients: Floats, extra: Floats | None) -> Floats:
        """Return each row's prediction in its own arm, rows by fits."""
        predictions = np.empty((len(self.fold), len(coefficients)))
        for _, arm, rows in self._cells:
            predictions[rows] = self._rows(rows, extra) @ coefficients[:, arm].T
        return predictions

    def _solve(
        self,
        y: Floats,
        weights: Floats,
        extra: Floats | None,
        by_fold: bool,
        residuals: Floats | None = None,
    ) -> Floats:
        """Return coefficients by fit, arm and column. Fit 0 has all rows; k + 1 lacks fold k.

        y is centered in each arm, and scaled. The cross products [B y]' W [B y] are summed once
        for each fold and arm, and those without a fold are the total less the fold's. An arm's
        coefficient on a column is the sum of the shared one and its own.
        """
        weights = weights / weights.mean()
        centers = np.bincount(self.arm, weights * y) / np.bincount(self.arm, weights)
        y = y - centers[self.arm]
        y_sd = np.sqrt(np.mean(weights * y**2)) or 1.0
        y = y / y_sd
        width = self.columns.shape[1]
        sums = np.zeros((1 + self.folds, self.arms, width + 1, width + 1))
        with progress(len(y), "Splines", "row") as advance:
            for fold, arm, rows in self._cells:
                block = np.column_stack([self._rows(rows, extra), y[rows]])
                block *= np.sqrt(weights[rows, None])
                sums[1 + fold, arm] += block.T @ block
                advance(len(rows))
        sums = sums.sum(axis=0) - (sums if by_fold else sums[:1])
        inflation = self._variance_inflation(
            y if residuals is None else residuals, weights, extra
        )
        squares = np.einsum("aii->i", sums[0])[:-1]
        column, applies, prior = self._terms(squares, inflation)

        def solved(fit: int) -> list[np.ndarray]:
            gram = np.zeros((len(column), len(column)))
            moments = np.zeros(len(column))
            for products, in_arm in zip(sums[fit], applies, strict=True):
                of_arm = products.take(column, axis=0) * in_arm[:, None]
                gram += of_arm.take(column, axis=1) * in_arm
                moments += of_arm[:, -1]
            total, rows = sums[fit, :, -1, -1].sum(), np.sum(self.fold != fit - 1)
            beta = shrunken_fit(gram, moments, total, rows, prior)
            return [np.bincount(column, beta * in_arm, width) for in_arm in applies]

        threads = thread_count() if by_fold and width > _FEW_COLUMNS else 1
        coefficients = y_sd * np.array(
            list(in_order(solved, range(len(sums)), threads))
        )
        coefficients[:, :, 0] += centers
        return coefficients

    def _variance_inflation(
        self, residuals: Floats, weights: Floats, extra: Floats | None
    ) -> Floats:
        """Return the robust variance of each column's score over its model variance, at least 1.

        The score of column x is sum_i w_i r_i x_i, with r the residuals. Its variances are

            model = mean(w r²) sum_i w_i x_i²,
            robust = sum_i (w_i r_i x_i)², or the same over clusters' totals if that is more.

        A very large sample is read at every k-th row, which understates what clusters add.
        """
        rows = np.arange(0, len(weights), 1 + len(weights) // _INFLATION_ROWS)
        columns = self._rows(rows, extra)
        weights = weights[rows]
        errors = weights * residuals[rows]
        clustered = 0.0
        if self.sample.clusters is not None:
            places = self.sample.clusters[rows], np.arange(len(rows))
            clustered = np.sum(
                (sparse.csr_matrix((errors, places)) @ columns) ** 2, axis=0
            )
        squares = np.square(columns, out=columns)
        model = weights @ squares * np.mean(errors * residuals[rows]) + 1e-300
        return np.maximum(np.maximum(errors**2 @ squares, clustered) / model, 1.0)

    def _blocks(self) -> tuple[Ints, Ints]:
        """Return each column's block, and its family: 0 for lines, 1 for splines, 2 for others.

        A block is one line, one category's dummies, one spline, a product, a step, or ``extra``.
        The first two columns are not shrunk, and have -1 for both.
        """
        groups = self.sample.groups
        sizes = [s.values.shape[1] for s in self.basis.splines]
        lines = np.where(groups < 0, np.arange(len(groups)) + groups.max() + 1, groups)
        sizes += [1] * (len(self.basis.pairs) + len(self.basis.steps or ()) + 1)
        later = np.repeat(np.arange(len(sizes)), sizes)
        families = [np.full(2, -1), 0 * lines, 1 + (later >= len(self.basis.splines))]
        return np.hstack([-1, -1, lines, later + lines.max() + 1]), np.hstack(families)

    def _terms(self, squares: Floats, inflation: Floats) -> tuple[Ints, Floats, Prior]:
        """Return each coefficient's column, the arms that it applies to, and the prior.

        The coefficients are the arms' intercepts, the trend's, and then a copy of the other
        columns for both arms, for the untreated and for the treated. ``squares`` is each
        column's sum of w x².

        If a block is only noise, its ratio sum q² / sum s in `shrunken_fit` is about
        inflation * χ²(df) / df, with Satterthwaite's df = (sum squares)² / sum squares². So

            hurdle = inflation (1 + margin / sqrt(df)),

        which is margin / sqrt(2) standard deviations above that ratio's mean. A block's
        inflation is the mean of its columns', weighted by their squares.
        """
        block, family = self._blocks()
        used = np.flatnonzero((squares > 1e-9) & (block >= 0))
        blocks = block[used] == np.unique(block[used])[:, None]
        # A family of three or more blocks is also a block. Its common variance keeps many small
        # terms that would each be dropped.
        families = [
            in_family
            for in_family in family[used] == [[_LINES], [_SPLINES]]
            if np.sum(blocks @ in_family) > 2
        ]
        members = np.vstack([blocks, *families]).astype(float)
        member_squares = members * squares[used]
        df = member_squares.sum(axis=1) ** 2 / np.sum(member_squares**2, axis=1)
        block_inflation = member_squares @ inflation[used] / member_squares.sum(axis=1)
        is_term = np.arange(len(members)) < len(blocks)
        start = np.where(is_term, _START_OF_TERM, _START_OF_FAMILY)
        # The family of splines is large, and slow, so its own terms take their evidence first. That
        # of lines must not wait: small slopes would be lost, and with them confounders.
        waits = ~is_term & (members @ (family[used] == _SPLINES) > 0)
        # scopes[arm, copy] is 1 if the copy applies to the arm. Only the shared copy starts active.
        scopes = (
            np.ones((1, 1)) if self.arms == 1 else np.array([[1, 1, 0], [1, 0, 1.0]])
        )
        copies = scopes.shape[1]
        margins = np.array([_SHARED_MARGIN, _ONE_ARM_MARGIN, _ONE_ARM_MARGIN])[
            :copies, None
        ]
        unshrunk = np.zeros((copies * len(members), self.arms + 1))
        prior = Prior(
            np.hstack([unshrunk, np.kron(np.eye(copies), members)]),
            (block_inflation * (1 + margins / np.sqrt(df))).ravel(),
            np.outer([1.0, 0.0, 0.0][:copies], start).ravel(),
            np.tile(waits, copies),
        )
        column = np.hstack([[0] * self.arms, 1, np.tile(used, copies)]).astype(int)
        applies = np.hstack(
            [np.eye(self.arms), scopes[:, :1], np.repeat(scopes, len(used), axis=1)]
        )
        return column, applies, prior

    def screen_interactions(self, residuals: Floats, false_rate: float) -> Ints:
        """Return the new pairs of columns whose product explains residuals beyond chance.

        With e = weights * residuals, the pair (j, k) has the robust score statistic

            chi_square = (sum_i e_i z_ij z_ik)² / sum_i (e_i z_ij z_ik)²,

        in each arm and in both together. A pair is taken if any of those passes Bonferroni's
        limit for ``false_rate`` over all the tests. That about bounds the probability of taking
        noise. With clusters, the pairs that pass are tested again by the clusters' totals.
        """
        sample = self.sample
        Z = self.basis.standardized(sample.X).clip(-FACTOR_LIMIT, FACTOR_LIMIT)
        scopes = [self.arm == arm for arm in range(self.arms)]
        if self.arms > 1:
            scopes.append(self.arm >= 0)
        errors = sample.weights * residuals
        chi_square = np.zeros((Z.shape[1],) * 2)
        for rows in scopes:
            z, e = Z[rows], errors[rows, None]
            scores = (e * z).T @ z
            variances = (e**2 * z**2).T @ z**2
            chi_square = np.maximum(chi_square, scores**2 / (variances + 1e-300))
        groups = sample.groups
        # Two dummies of one category have no product to learn.
        chi_square[(groups == groups[:, None]) & (groups >= 0)] = 0.0
        chi_square[tuple(self.basis.pairs.T)] = 0.0
        first, second = np.triu_indices(Z.shape[1], 1)
        chi_square = chi_square[first, second]
        limit = ndtri(false_rate / (2 * len(scopes) * max(len(first), 1))) ** 2
        best = np.argsort(-chi_square, kind="stable")[:_MOST_PAIRS]
        best = best[chi_square[best] > limit]
        pairs = np.column_stack([first[best], second[best]])
        products = residuals * Z[:, pairs].prod(axis=2).T
        is_clear = [
            max(self._chi_square(x * rows) for rows in scopes) > limit for x in products
        ]
        return pairs[np.array(is_clear, dtype=bool)]

    def screen_index(self, false_rate: float) -> Floats | None:
        """Return the direction of the fit's lines, if the outcome bends along that index.

        Such a curve is otherwise spread over all the products, each too small to be found. The
        test is that of `screen_interactions`, for the index's square (Tukey, 1949).
        """
        basis, weights, fit = (
            self.basis,
            self.sample.weights,
            self._own_fit[0].mean(axis=0),
        )
        direction = fit[basis.places[0]] + fit[1] * basis.trend
        index = self.columns[:, basis.places[0]] @ direction
        if (
            not (spread := np.sqrt(np.average(index**2, weights=weights)))
            > 1e-9 * self.y.std()
        ):
            return None
        squares = (index / spread).clip(-FACTOR_LIMIT, FACTOR_LIMIT) ** 2 - 1
        limit = ndtri(false_rate / (2 * _TESTS_PER_COLUMN)) ** 2
        return (
            direction / spread
            if self._chi_square(self.residuals() * squares) > limit
            else None
        )

    def _chi_square(self, products: Floats) -> float:
        """Return the score statistic of a column, from its products with the residuals."""
        terms = self.sample.weights * products
        return float(
            terms.sum() ** 2 / (variance_of_sum(terms, self.sample.clusters) + 1e-300)
        )

    def screen_steps(self, false_rate: float) -> list[Step]:
        """Return the jumps that explain a column's curve better than its spline does.

        A spline smooths a jump, and so errs all along the column, by an amount that no resampling
        shows. Each curve that the fit has kept is put back into the residuals, in each arm and in
        both. Its `_best_step` is taken if that passes Bonferroni's limit for ``false_rate``.
        """
        basis, weights, residuals = self.basis, self.sample.weights, self.residuals()
        scopes = [self.arm >= 0, *([self.arm == 0, self.arm == 1] * (self.arms - 1))]
        tests = len(basis.splines) * len(scopes) * _TESTS_PER_COLUMN
        steps = []
        for spline, place in zip(basis.splines, basis.places[1:], strict=False):
            coefficients = self._own_fit[0, :, place]
            if spline.column == len(basis.center) or not coefficients.any():
                continue
            curve = np.sum(self.columns[:, place] * coefficients[self.arm], axis=1)
            z, partial = self.columns[:, 2 + spline.column], residuals + curve
            explained, cut, rows = max(
                ((*_best_step(z[r], partial[r], weights[r]), r) for r in scopes),
                key=lambda found: found[0],
            )
            by_spline = (weights * (partial**2 - residuals**2))[rows].sum()
            step = np.zeros(len(z))
            step[rows] = _less_line(
                z[rows], (z[rows] > cut).astype(float), weights[rows]
            )
            is_clear = (
                self._chi_square(step * partial) > ndtri(false_rate / (2 * tests)) ** 2
            )
            if is_clear and explained > by_spline:
                steps.append(Step(spline.column, cut))
        return steps


def _less_line(z: Floats, y: Floats, weights: Floats) -> Floats:
    """Return y less its weighted least-squares line in z."""
    z, y = (x - np.average(x, weights=weights) for x in (z, y))
    return y - z * ((weights * z) @ y) / (weights @ z**2 or 1.0)


def _best_step(z: Floats, y: Floats, weights: Floats) -> tuple[float, float]:
    """Return the most that a step in z lowers the sum of squares of y about a line, and its cut.

    With s = 1{z <= cut} less its own line, that is (Σ w s y)² / Σ w s².
    """
    order = np.argsort(z)
    sorted_z, y, w = z[order], _less_line(z, y, weights)[order], weights[order]
    z = sorted_z - w @ sorted_z / w.sum()
    spread = w @ z**2 or 1.0
    mass, moment, total = (np.cumsum(w * part)[:-1] for part in (1.0, z, y))
    squares = mass - mass**2 / w.sum() - moment**2 / spread
    is_cut = (np.diff(z) > 1e-9) & (squares > 1e-9 * w.sum())
    is_cut[: _STEP_ROWS - 1] = is_cut[1 - _STEP_ROWS :] = False
    if not is_cut.any():
        return 0.0, 0.0
    gains = np.divide(total**2, squares, out=np.zeros(len(total)), where=is_cut)
    best = gains.argmax()
    return float(gains[best]), float(sorted_z[best : best + 2].mean())

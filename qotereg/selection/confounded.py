"""Hidden confounding of bounded strength: the marginal sensitivity model of Tan (2006).

The assumption is that, for each d and given x, the odds of treatment given Y_d are within a factor
gamma of the odds p / (1 - p), where p = P(D = 1 | x).

Let G_d be the cdf of Y_d in arm d, and H_d that in the other arm, where it is unobserved. By Bayes'
rule, the assumption says that 1 / gamma <= dH_d / dG_d <= gamma. Integrating below y, and above it,

    max(G_d / gamma, 1 - gamma (1 - G_d)) <= H_d <= min(gamma G_d, 1 - (1 - G_d) / gamma).

Each limit is a cdf whose density ratio is gamma on one side of a quantile, and 1 / gamma on the
other, so it is attained. With s = P(D != d | x), and tilted(G_d) either limit, the marginal's is

    F_d = G_d + s (tilted(G_d) - G_d).

With controls c, the assumption holds given (x, c). Let F*_d and H*_d be what F_d and H_d would be
without hidden confounding. The upper limit is concave in G_d and the lower convex. So by Jensen's
inequality, the average over c of the limits lies within the limits of the average H*_d, and

    F_d = F*_d + s (tilted(H*_d) - H*_d)

gives bounds that are valid, but not sharp. The data cannot refute any gamma, so it is not tested.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qotereg.common.arguments import is_number
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.band import Band
from qotereg.common.findings import Finding
from qotereg.common.grids import Grids, Split
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import GoodnessOfFit, Marginals
from qotereg.marginals.protocol import Names, Sample, cdf_at
from qotereg.selection.lattices import (
    OUTWARD,
    Lattice,
    OnCells,
    OnLevels,
    OnSupport,
    in_order,
)
from qotereg.selection.strata import (
    Propensity,
    fit_propensity,
    propensity_scores,
)
from qotereg.selection.unconfounded import Unconfounded, WidensUnconfounded
from qotereg.selection.wrapped import WrappedMarginals, shared_with
from qotereg.weighting.checks import logit_misfit_findings

# Chosen: p is held this far from 0 and 1 where weights divide by it.
_LEAST_PROPENSITY = 0.01


@dataclass(frozen=True, eq=False)
class ConfoundedMarginals(WrappedMarginals):
    """The bounds in the module's docstring.

    ``inner`` is the fit without hidden confounding: G_d, or F*_d under controls. ``crossed`` has
    H*_d under controls, and is otherwise None.
    """

    propensity: Propensity
    crossed: Marginals | None
    gamma: float

    @classmethod
    def around(
        cls, inner: Marginals, estimator: Estimator, sample: Sample, gamma: float
    ) -> "ConfoundedMarginals":
        """Return the bounds around ``inner``, a fit of this sample without hidden confounding.

        Under controls, let e = P(D = 1 | x, c) = odds / (1 + odds). The sample's weights already
        make each arm stand for everyone with the same x. A further factor makes it stand for the
        other arm, and so gives H*_d: (1 - e) / (1 - p) for the treated, and e / p for the
        untreated.
        """
        propensity, crossed = fit_propensity(estimator, sample), None
        if (odds := sample.adjusted_odds) is not None:
            p = propensity_scores(propensity, sample.X, False)[:, 0].clip(
                _LEAST_PROPENSITY, 1 - _LEAST_PROPENSITY
            )
            factors = np.where(sample.treated, 1 / (1 - p), odds / p) / (1 + odds)
            reweighted = replace(sample, weights=sample.weights * factors)
            crossed = Unconfounded().fit(estimator, reweighted, inner.levels, 1)
        return cls(*shared_with(inner), propensity, crossed, gamma)

    def goodness_of_fit(self, sample: Sample) -> GoodnessOfFit:
        return self.inner.goodness_of_fit(sample)

    def grids(self, X: Floats) -> Grids:
        return (
            self.unwidened(X).at(np.full(len(X), self.gamma))
            if len(X)
            else self.inner.grids(X)
        )

    def unwidened(self, X: Floats) -> "Unwidened":
        """Return the fits at these rows, from which the bounds follow at any gamma."""
        own, other = (
            self.inner.grids(X),
            None if self.crossed is None else self.crossed.grids(X),
        )
        treated = np.nan_to_num(
            propensity_scores(self.propensity, X, self.is_exact), nan=0.5
        )
        return Unwidened(self, own, other, treated)


@dataclass(frozen=True)
class Unwidened:
    """Some rows' fits: ``own`` has G_d or F*_d, ``other`` any H*_d, and ``treated`` p."""

    marginals: ConfoundedMarginals
    own: Grids
    other: Grids | None
    treated: Floats

    def take(self, rows: np.ndarray) -> "Unwidened":
        other = None if self.other is None else self.other.take(rows)
        return Unwidened(self.marginals, self.own.take(rows), other, self.treated[rows])

    def at(self, gamma: Floats, with_means: bool = True) -> Grids:
        """Return the bounds, given a gamma for each row.

        On a grid, no mass is put beyond the outermost quantiles, so the far tails are too narrow.
        """
        marginals, own, other = self.marginals, self.own, self.other
        widen = partial(_widened, self.treated, gamma[:, None])
        if marginals.is_exact:
            return widen(*_on_one_support(marginals.observed, own, other))
        grids = widen(OnLevels(marginals.levels, None, marginals.rounding), own, other)
        if own.means is None or not with_means:
            return grids
        cells = OnCells(marginals.levels, None, marginals.rounding, marginals.snap)
        return replace(
            grids, means=widen(cells, own.means, None if other is None else other.means)
        )


def _on_one_support(
    observed: Floats, own: Grids, other: Grids | None
) -> tuple[OnSupport, Grids, Grids | None]:
    """Return a lattice, and the grids with one atom at each of its values.

    Those are the ``observed`` values, unless the user's count model gives new rows others.
    """
    arms = [*own.worst, *(() if other is None else other.worst)]
    if (
        all(arm.cdf is not None and arm.size == len(observed) for arm in arms)
        and own.means is None
    ):
        return OnSupport(observed), own, other
    support = np.unique(np.hstack([arm.values for arm in arms]))

    def moved(arm: Atoms) -> Atoms:
        rows = zip(arm.values, arm.edges[:, 1:], strict=True)
        return Atoms.on(support, np.array([cdf_at(support, *row) for row in rows]))

    def both(grids: Grids) -> Grids:
        return Grids.known(moved(grids.worst[0]), moved(grids.worst[1]))

    return OnSupport(support), both(own), None if other is None else both(other)


def _widened(
    treated: Floats, gamma: Floats, lattice: Lattice, own: Grids, other: Grids | None
) -> Grids:
    """Return the limits on F_1 and F_0, by the module's formulas.

    ``tilted`` is the upper limit on the cdf if the direction is 1, and the lower if -1. ``mixed``
    is F_d without controls, and ``adjusted`` with them, where ``share`` is s. Without controls, the
    limits within each arm are returned too: H_1 with G_0, and G_1 with H_0.
    """

    def tilted(cdf: Floats, direction: int) -> Floats:
        if direction > 0:
            return np.minimum(gamma * cdf, 1 - (1 - cdf) / gamma)
        return np.maximum(cdf / gamma, 1 - gamma * (1 - cdf))

    def mixed(share: Floats, direction: int, cdf: Floats) -> Floats:
        return cdf + share * (tilted(cdf, direction) - cdf)

    def adjusted(share: Floats, direction: int, cdf: Floats, unseen: Floats) -> Floats:
        # F* and H* are separate estimates, so this need not be monotone.
        return in_order(cdf + share * (tilted(unseen, direction) - unseen), direction)

    def limits(rule: partial[Floats], *parts: Floats) -> Floats:
        return np.array(
            [lattice.combine(partial(rule, direction), *parts) for direction in OUTWARD]
        )

    y1, y0 = map(lattice.read, own.worst)
    if other is not None:
        unseen1, unseen0 = map(lattice.read, other.worst)
        return lattice.grids(
            limits(partial(adjusted, 1 - treated), y1, unseen1),
            limits(partial(adjusted, treated), y0, unseen0),
        )
    in_other_arm = partial(mixed, np.ones(1))
    arms = (
        lattice.grids(limits(in_other_arm, y1), np.array([y0, y0])),
        lattice.grids(np.array([y1, y1]), limits(in_other_arm, y0)),
    )
    marginals = lattice.grids(
        limits(partial(mixed, 1 - treated), y1), limits(partial(mixed, treated), y0)
    )
    return replace(marginals, splits=(Split(arms, treated[:, 0], Band(0.0 * treated)),))


@dataclass(frozen=True)
class Confounded(WidensUnconfounded):
    """Hidden confounding of bounded strength (Tan, 2006): ``selection="confounded"``.

    If G is an outcome's distribution in the arm that shows it, then in the other arm it lies

        from max(G / gamma, 1 - gamma (1 - G)) to min(gamma G, 1 - (1 - G) / gamma).

    Parameters
    ----------
    gamma : float
        Hidden causes move the odds of treatment by at most this factor. 1 is none.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ sex", "rhc", qotereg.datasets.simulate(500), grid=20)
    >>> wider = res.update(selection=qotereg.Confounded(1.5))
    >>> bool((wider.bounds["lower"] < res.bounds["lower"]).all())
    True
    """

    gamma: float | None = None

    name = "confounded"
    meaning = "hidden causes move the odds of treatment by a bounded factor"

    def __post_init__(self) -> None:
        if self.gamma is None or not (
            is_number(self.gamma) and 1 <= self.gamma < np.inf
        ):
            raise ValueError(
                "selection='confounded' needs gamma=, the largest factor by which hidden "
                "causes move the odds of treatment. It must be finite and at least 1, not "
                f"{self.gamma!r}. 1 is no confounding, and 2 lets the odds double or halve."
            )
        object.__setattr__(self, "gamma", float(self.gamma))

    @property
    def tail_stretch(self) -> float:
        """It is gamma, as the level tau of the unseen arm may be G_d's tau / gamma."""
        return self.gamma or 1.0

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        sample = sample.seen_rows()
        inner = Unconfounded().fit(estimator, sample, levels, sign)
        return ConfoundedMarginals.around(inner, estimator, sample, self.gamma or 1.0)

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        findings = Unconfounded().check_sample(estimator, sample, names)
        return findings + logit_misfit_findings(estimator.is_linear, [sample])

    def describe(self, estimator: Estimator, outcome: str) -> list[str]:
        return self.describe_adjusted("the covariates")

    def describe_adjusted(self, given: str) -> list[str]:
        return [
            f"given {given}, hidden causes move anyone's odds of treatment by a factor of at "
            f"most gamma = {self.gamma:g}"
        ]

    def population(self) -> str:
        return "everyone, treated or not"

    def labels(self) -> dict[str, str]:
        return super().labels() | {"gamma": f"{self.gamma:g}"}

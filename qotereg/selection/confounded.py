"""Hidden confounding of bounded strength: the marginal sensitivity model of Tan (2006).

If hidden causes move the odds of treatment by at most gamma, an outcome's density in the
arm that does not show it is within a factor gamma of its density in the arm that does.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qotereg.common.arguments import is_number
from qotereg.common.arrays import Floats
from qotereg.common.band import Band
from qotereg.common.findings import Finding
from qotereg.common.grids import Grids, Split
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import GoodnessOfFit, Marginals
from qotereg.marginals.protocol import Names, Sample
from qotereg.selection.base import PartialSelection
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
from qotereg.selection.unconfounded import Unconfounded
from qotereg.selection.wrapped import WrappedMarginals, shared_with
from qotereg.weighting.checks import logit_misfit_findings


@dataclass(frozen=True, eq=False)
class ConfoundedMarginals(WrappedMarginals):
    """``inner`` takes treatment to be as good as random, and is widened by gamma.

    Under controls, the other arm's people differ in them. ``crossed`` then has each
    outcome's distribution among those people, still without hidden confounding.
    """

    propensity: Propensity
    crossed: Marginals | None
    gamma: float

    @classmethod
    def around(
        cls, inner: Marginals, estimator: Estimator, sample: Sample, gamma: float
    ) -> "ConfoundedMarginals":
        """Add to a fit of this sample, whose weights already adjust for any controls."""
        propensity, crossed = fit_propensity(estimator, sample), None
        if (odds := sample.adjusted_odds) is not None:
            given_x = propensity_scores(propensity, sample.X, False)[:, 0].clip(
                0.01, 0.99
            )
            factors = np.where(sample.treated, 1 / (1 - given_x), odds / given_x) / (
                1 + odds
            )
            moved = replace(sample, weights=sample.weights * factors)
            crossed = Unconfounded().fit(estimator, moved, inner.levels, 1)
        return cls(*shared_with(inner), propensity, crossed, gamma)

    @property
    def tail_stretch(self) -> float:
        return 0.0 if self.is_exact or self.gamma == 1 else self.gamma

    def goodness_of_fit(self, sample: Sample) -> GoodnessOfFit:
        return self.inner.goodness_of_fit(sample)

    def grids(self, X: Floats) -> Grids:
        return (
            self.unwidened(X).at(np.full(len(X), self.gamma))
            if len(X)
            else self.inner.grids(X)
        )

    def unwidened(self, X: Floats) -> "Unwidened":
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
    """What some rows' grids are made of, at any gamma."""

    marginals: ConfoundedMarginals
    own: Grids
    other: Grids | None
    treated: Floats

    def take(self, rows: np.ndarray) -> "Unwidened":
        other = None if self.other is None else self.other.take(rows)
        return Unwidened(self.marginals, self.own.take(rows), other, self.treated[rows])

    def at(self, gamma: Floats, with_means: bool = True) -> Grids:
        """Return the grids, given a gamma for each row."""
        marginals, own, other = self.marginals, self.own, self.other
        widen = partial(_widened, self.treated, gamma[:, None])
        if marginals.is_exact:
            return widen(OnSupport(marginals.observed), own, other)
        grids = widen(OnLevels(marginals.levels, None, marginals.rounding), own, other)
        if own.means is None or not with_means:
            return grids
        cells = OnCells(marginals.levels, None, marginals.rounding, marginals.snap)
        return replace(
            grids, means=widen(cells, own.means, None if other is None else other.means)
        )


def _widened(
    treated: Floats, gamma: Floats, lattice: Lattice, own: Grids, other: Grids | None
) -> Grids:
    def tilted(cdf: Floats, way: int) -> Floats:
        if way > 0:
            return np.minimum(gamma * cdf, 1 - (1 - cdf) / gamma)
        return np.maximum(cdf / gamma, 1 - gamma * (1 - cdf))

    def mixed(share: Floats, way: int, cdf: Floats) -> Floats:
        return cdf + share * (tilted(cdf, way) - cdf)

    def adjusted(share: Floats, way: int, cdf: Floats, unseen: Floats) -> Floats:
        return in_order(cdf + share * (tilted(unseen, way) - unseen), way)

    def limits(rule: partial[Floats], *parts: Floats) -> Floats:
        return np.array(
            [lattice.combine(partial(rule, way), *parts) for way in OUTWARD]
        )

    y1, y0 = map(lattice.read, own.worst)
    if other is not None:
        unseen1, unseen0 = map(lattice.read, other.worst)
        return lattice.grids(
            limits(partial(adjusted, 1 - treated), y1, unseen1),
            limits(partial(adjusted, treated), y0, unseen0),
        )
    everyone = partial(mixed, np.ones(1))
    arms = (
        lattice.grids(limits(everyone, y1), np.array([y0, y0])),
        lattice.grids(np.array([y1, y1]), limits(everyone, y0)),
    )
    whole = lattice.grids(
        limits(partial(mixed, 1 - treated), y1), limits(partial(mixed, treated), y0)
    )
    return replace(whole, splits=(Split(arms, treated[:, 0], Band(0.0 * treated)),))


@dataclass(frozen=True)
class Confounded(PartialSelection):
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
    adjusts_for_covariates = True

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

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        inner = Unconfounded().fit(estimator, sample, levels, sign)
        return ConfoundedMarginals.around(inner, estimator, sample, self.gamma or 1.0)

    def check_estimator(self, estimator: Estimator) -> None:
        """Any estimator will do."""

    def require_unconfounded(self, option: str) -> None:
        """Gamma bounds what is left once the weights have adjusted."""

    def needs_both_arms(self, estimator: Estimator) -> bool:
        return Unconfounded().needs_both_arms(estimator)

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        found = Unconfounded().check_sample(estimator, sample, names)
        return found + logit_misfit_findings(estimator.is_linear, [sample])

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

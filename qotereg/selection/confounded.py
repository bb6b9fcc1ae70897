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
from typing import Any

import numpy as np

from qotereg.common.arguments import is_number
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.findings import Finding
from qotereg.common.grids import Band, Grids, Split
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import GoodnessOfFit, Marginals
from qotereg.marginals.protocol import Names, Sample, cdf_at
from qotereg.selection.base import PartialSelection, checked_option
from qotereg.selection.lattices import (
    OUTWARD,
    Lattice,
    OnSupport,
    in_each_form,
    in_order,
)
from qotereg.selection.strata import Propensity, fit_propensity, propensity_scores
from qotereg.selection.unconfounded import Unconfounded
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
        if not len(X):
            return self.inner.grids(X)
        return self.unwidened(X).at(np.full(len(X), self.gamma))

    def unwidened(self, X: Floats) -> "Unwidened":
        """Return the fits at these rows, from which the bounds follow at any gamma."""
        other = None if self.crossed is None else self.crossed.grids(X)
        p = propensity_scores(self.propensity, X, self.is_exact)
        return Unwidened(self, self.inner.grids(X), other, np.nan_to_num(p, nan=0.5))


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
        with_means = with_means and own.means is not None
        return in_each_form(marginals, partial(widen, own, other), None, with_means)


def _on_one_support(
    observed: Floats, own: Grids, other: Grids | None
) -> tuple[Grids, Grids | None, OnSupport]:
    """Return the grids with one atom at each value of a lattice, and that lattice.

    Those are the ``observed`` values, unless the user's count model gives new rows others.
    """
    arms = [*own.worst, *(() if other is None else other.worst)]
    is_on_observed = (arm.cdf is not None and arm.size == len(observed) for arm in arms)
    if all(is_on_observed) and own.means is None:
        return own, other, OnSupport(observed, observed)
    support = np.unique(np.hstack([arm.values for arm in arms]))
    lattice = OnSupport(support, support)

    def moved(arm: Atoms) -> Atoms:
        rows = zip(arm.values, arm.edges[:, 1:], strict=True)
        return Atoms.on(support, np.array([cdf_at(support, *row) for row in rows]))

    def both(grids: Grids) -> Grids:
        return Grids.known(moved(grids.worst[0]), moved(grids.worst[1]))

    return both(own), None if other is None else both(other), lattice


def tilted(cdf: Floats, gamma: Floats | float, direction: int) -> Floats:
    """Return the upper limit on H_d if the direction is 1, and the lower if it is -1."""
    if direction > 0:
        return np.minimum(gamma * cdf, 1 - (1 - cdf) / gamma)
    return np.maximum(cdf / gamma, 1 - gamma * (1 - cdf))


def _widened(
    treated: Floats, gamma: Floats, own: Grids, other: Grids | None, lattice: Lattice
) -> Grids:
    """Return the limits on F_1 and F_0, by the module's formulas.

    Without controls, the limits within each arm are returned too: H_1 with G_0, and G_1 with H_0.
    """

    def limit(share: Floats, direction: int, *cdfs: Floats) -> Floats:
        """Return a limit on F_d, from s and either G_d alone, or F*_d and H*_d."""
        cdf, unseen = cdfs[0], cdfs[-1]
        moved = cdf + share * (tilted(unseen, gamma, direction) - unseen)
        # F* and H* are separate estimates, so what is made of both need not be monotone.
        return moved if other is None else in_order(moved, direction)

    def limits(share: Floats, *parts: Floats) -> list[Floats]:
        return [lattice.combine(partial(limit, share, way), *parts) for way in OUTWARD]

    y1, y0 = lattice.read(own)
    if other is not None:
        H1, H0 = lattice.read(other)
        return lattice.grids(limits(1 - treated, y1, H1), limits(treated, y0, H0))
    everyone = np.ones(1)
    arms = (
        lattice.grids(limits(everyone, y1), [y0, y0]),
        lattice.grids([y1, y1], limits(everyone, y0)),
    )
    marginals = lattice.grids(limits(1 - treated, y1), limits(treated, y0))
    return replace(marginals, splits=(Split(arms, treated[:, 0], Band(0.0 * treated)),))


def _read_gamma(gamma: Any) -> float:
    if not (is_number(gamma) and 1 <= gamma < np.inf):
        raise ValueError(
            "selection='confounded' needs gamma=, the largest factor by which hidden "
            "causes move the odds of treatment. It must be finite and at least 1, not "
            f"{gamma!r}. 1 is no confounding, and 2 lets the odds double or halve."
        )
    return float(gamma)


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

    gamma: float = checked_option(None, _read_gamma)

    name = "confounded"
    meaning = "hidden causes move the odds of treatment by a bounded factor"
    adjusts_for_covariates = True
    has_scores = True

    @property
    def tail_stretch(self) -> float:
        """It is gamma, as the level tau of the unseen arm may be G_d's tau / gamma."""
        return self.gamma

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        sample = sample.seen_rows()
        inner = Unconfounded().fit(estimator, sample, levels, sign)
        return ConfoundedMarginals.around(inner, estimator, sample, self.gamma)

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        findings = Unconfounded().check_sample(estimator, sample, names)
        return findings + logit_misfit_findings([sample] if estimator.is_linear else [])

    def describe(self, estimator: Estimator, outcome: str) -> list[str]:
        return self.describe_adjusted("the covariates")

    def describe_adjusted(self, given: str) -> list[str]:
        return [
            f"given {given}, hidden causes move anyone's odds of treatment by a factor of at "
            f"most gamma = {self.gamma:g}"
        ]

    def population(self) -> str:
        return "everyone, treated or not"

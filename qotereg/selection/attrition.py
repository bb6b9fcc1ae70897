"""Bounds on the marginals when some outcomes are missing, and not at random.

Treatment is as good as random, as in `unconfounded`. Everything is given x. Let s_d be the share of
arm d whose outcome is seen, and G_d the outcome's cdf among them.

``missing="worst-case"`` assumes nothing more (Horowitz and Manski, 2000). The unseen outcomes may
lie anywhere in the range, so for everyone

    s_d G_d <= F_d <= s_d G_d + 1 - s_d.

``missing="monotone"`` assumes that treatment moves being seen one way (Lee, 2009). The way may
differ with x (Semenova, 2025). Those who would be seen in either arm, the always-observed, are then
the share min(s_0, s_1) of everyone, and the share p_d = min(s_0, s_1) / s_d of those seen in arm d.
They may be its lowest or its highest, so for them

    max(0, (G_d - 1 + p_d) / p_d) <= F_d <= min(1, G_d / p_d).

The data can refute neither assumption.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding
from qotereg.common.grids import Grids
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import GoodnessOfFit, Marginals
from qotereg.marginals.protocol import Names, Sample, has_cells
from qotereg.selection.base import PartialSelection, check_within, range_option
from qotereg.selection.lattices import Lattice, in_each_form
from qotereg.selection.strata import Propensity, fit_propensity, propensity_scores
from qotereg.selection.unconfounded import Unconfounded
from qotereg.selection.wrapped import WrappedMarginals, shared_with
from qotereg.weighting.checks import logit_misfit_findings
from qotereg.weighting.missing_at_random import of_being_seen

# Chosen: a fitted share is kept above this, only to avoid dividing by zero.
_LEAST_SHARE = 1e-6

# Given G_d, these return F_d for the lowest outcomes, and for the highest.
_Limits = tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]


@dataclass(frozen=True, eq=False)
class AttritionMarginals(WrappedMarginals):
    """``inner`` has G_d. ``seen`` has s_d, the treated first, or None for an arm that lost none."""

    seen: tuple[Propensity | None, Propensity | None]

    @abstractmethod
    def _limits(self, share: Floats, other_share: Floats) -> _Limits:
        """Return an arm's limits, from columns of its s_d and of the other arm's."""

    @property
    def ends(self) -> tuple[float, float] | None:
        """Where unseen outcomes are put, if they are."""
        return None

    def shares_seen(self, X: Floats) -> Floats:
        """Return s_1 and s_0, arms by rows."""
        shares = np.ones((2, len(X)))
        for of_arm, fitted in zip(shares, self.seen, strict=True):
            if fitted is not None:
                of_arm[:] = propensity_scores(fitted, X, has_cells(fitted.fitted))[:, 0]
        return np.nan_to_num(shares).clip(_LEAST_SHARE)

    def goodness_of_fit(self, sample: Sample) -> GoodnessOfFit:
        return self.inner.goodness_of_fit(sample)

    def grids(self, X: Floats) -> Grids:
        """Return each arm's least and greatest distribution, allowing for those not seen."""
        own = self.inner.grids(X)
        if not len(X):
            return own
        s1, s0 = self.shares_seen(X)[:, :, None]

        def build(lattice: Lattice) -> Grids:
            y1, y0 = lattice.read(own)
            return lattice.grids(
                [lattice.combine(rule, y1) for rule in self._limits(s1, s0)],
                [lattice.combine(rule, y0) for rule in self._limits(s0, s1)],
            )

        return in_each_form(self, build, self.ends)


@dataclass(frozen=True, eq=False)
class WorstCaseMarginals(AttritionMarginals):
    """The bounds for everyone."""

    outcome_range: tuple[float, float]

    @property
    def ends(self) -> tuple[float, float]:
        return self.outcome_range

    def _limits(self, share: Floats, other_share: Floats) -> _Limits:
        return lambda cdf: share * cdf + (1 - share), lambda cdf: share * cdf


class TrimmedMarginals(AttritionMarginals):
    """Lee's bounds for the always-observed."""

    def described_shares(self, X: Floats) -> Floats:
        return self.shares_seen(X).min(axis=0)

    def _limits(self, share: Floats, other_share: Floats) -> _Limits:
        p = np.minimum(other_share / share, 1.0)
        return (
            lambda cdf: np.minimum(cdf / p, 1.0),
            lambda cdf: np.maximum(1 - (1 - cdf) / p, 0.0),
        )


@dataclass(frozen=True)
class BoundedAttrition(PartialSelection):
    """`Unconfounded` treatment, with the bounds that ``missing=`` names."""

    missing: ClassVar[str]
    # Its marginals, which also take its options.
    bounds: ClassVar[type[AttritionMarginals]]

    name, meaning = Unconfounded.name, Unconfounded.meaning
    adjusts_for_covariates = True
    has_scores = True

    @property
    def option(self) -> str:
        return f"missing={self.missing!r}"

    @abstractmethod
    def assumption(self) -> str:
        """Say what is assumed of the missing outcomes."""

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        """Fit each G_d, and each s_d as flexibly."""
        inner = Unconfounded().fit(estimator, sample, levels, sign)
        s1, s0 = (
            fit_propensity(estimator, arm) if arm else None for arm in _lossy(sample)
        )
        return self.bounds(*shared_with(inner), (s1, s0), **self.settings)

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        """Return the findings of `Unconfounded`, and a warning if a logit misses s_d."""
        findings = Unconfounded().check_sample(estimator, sample, names)
        if estimator.is_linear:
            findings += logit_misfit_findings(
                filter(None, _lossy(sample)), "seen_logit"
            )
        return findings

    def describe(self, estimator: Estimator, outcome: str) -> list[str]:
        return Unconfounded().describe(estimator, outcome)

    def labels(self) -> dict[str, str]:
        return super().labels() | {"selection": ""}


def _lossy(sample: Sample) -> list[Sample | None]:
    """Return each arm `of_being_seen`, the treated first, or None for one that lost no outcome."""
    arms = (of_being_seen(sample, arm) for arm in (sample.treated, ~sample.treated))
    return [None if arm.treated.all() else arm for arm in arms]


@dataclass(frozen=True)
class WorstCaseAttrition(BoundedAttrition):
    """Nothing is assumed of the missing outcomes, but that they lie in ``outcome_range``."""

    outcome_range: tuple[float, float] = range_option()

    missing = "worst-case"
    bounds = WorstCaseMarginals

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        check_within(self.outcome_range, sample.y[sample.is_seen], names.outcome)
        return super().check_sample(estimator, sample, names)

    def assumption(self) -> str:
        return "missing outcomes may lie anywhere in [{:g}, {:g}]".format(
            *self.outcome_range
        )


@dataclass(frozen=True)
class MonotoneAttrition(BoundedAttrition):
    """At each x, treatment moves being seen one way."""

    missing = "monotone"
    bounds = TrimmedMarginals
    describes_only = "always-observed"

    def assumption(self) -> str:
        return (
            "among people with the same covariates, treatment moves being seen one way only "
            "(Lee's bounds)"
        )

    def population(self) -> str:
        return (
            "the always-observed only: the people whose outcome would be seen in either arm. "
            "Averages weight each row by its share of them"
        )

"""Sandwich standard errors of the arms' coefficients, weighted and clustered as the fit is.

To first order, an arm's coefficients have the error Σ_i rows[i] scores[i], where rows[i] is
H⁻¹ w_i x_i (`marginals.sandwiches`). Their covariance is T'T, where T has a row for each
independent unit:

    without clusters    T[i] = rows[i] √(variances[i] / people[i]),
    with clusters       T[g] = √correction Σ_{i in g} rows[i] scores[i],

with correction = G / (G - 1) (n - 1) / (n - p) for the arm's G clusters, n people and p columns.
These are large-sample errors, for one point at a time.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import stdtr, stdtrit

from qotereg.common.arrays import Floats
from qotereg.common.progress import progress
from qotereg.common.variance import independent_terms, small_sample_factor
from qotereg.fit.fit import Fit
from qotereg.marginals.protocol import Sample, effective_rows
from qotereg.marginals.quantreg import ExactQuantReg
from qotereg.marginals.sandwiches import RegressionProcess

ARMS = ("treated", "untreated")
# Chosen: with this many degrees of freedom, Student's distribution is in effect the normal.
_NORMAL = 1e12


@dataclass(frozen=True)
class Estimated:
    """Coefficients and their errors, of one shape, with Student's degrees of freedom."""

    values: Floats
    errors: Floats
    freedom: float

    @property
    def statistics(self) -> Floats:
        return self.values / np.where(self.errors > 0, self.errors, np.nan)

    @property
    def p_values(self) -> Floats:
        return 2 * stdtr(self.freedom, -np.abs(self.statistics))

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        """Return values ∓ t errors, with t Student's quantile at 1 - alpha / 2."""
        margin = -stdtrit(self.freedom, alpha / 2) * self.errors
        return self.values - margin, self.values + margin


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Inference on both arms' regressions.

    The weights that adjust for controls or for unseen outcomes are taken as known, though they
    are estimated.
    """

    regressions: dict[str, RegressionProcess]
    sample: Sample

    @classmethod
    def of(cls, fit: Fit) -> "Coefficients":
        """Return the marginals' own regressions, or if they have none, quantile regression's."""
        regressions = fit.marginals.coefficients()
        if not regressions:
            linear = replace(fit.problem, estimator=ExactQuantReg())
            regressions = linear.fit_balanced(fit.balanced).coefficients()
        return cls(regressions, fit.balanced.seen_rows())

    @property
    def kind(self) -> RegressionProcess:
        return self.regressions["treated"]

    @cached_property
    def _arms(self) -> dict[str, tuple[Sample, Floats, float]]:
        """Each arm's rows, how many people each is, and their effective number."""
        sample, people = self.sample, self.sample.people
        sizes = effective_rows(sample, 1 - sample.treated.astype(int))
        return {
            name: (sample.take(rows, with_data=False), people[rows], float(size))
            for name, rows, size in zip(
                ARMS, (sample.treated, ~sample.treated), sizes, strict=True
            )
        }

    def _freedom(self, name: str) -> float:
        """Return an arm's degrees of freedom: G - 1 with clusters, and else n - p or infinity."""
        arm, people, _ = self._arms[name]
        if arm.clusters is not None:
            return max(len(np.unique(arm.clusters)) - 1, 1)
        return max(people.sum() - arm.X.shape[1], 1) if self.kind.uses_t else _NORMAL

    def _errors_by_unit(self, name: str, point: float) -> tuple[Floats, Floats]:
        """Return an arm's coefficients at a point, and the module's T. One cluster gives NaN."""
        arm, people, size = self._arms[name]
        sandwich = self.regressions[name].sandwich(arm, point, size)
        if arm.clusters is None or self.sample.clusters is None:
            terms = sandwich.rows * np.sqrt(sandwich.variances)[:, None]
            return sandwich.coefficients, independent_terms(terms, None, people)
        # Both arms get a part for every cluster, so that their covariance can be found.
        count = self.sample.clusters.max() + 1
        terms = sandwich.rows * sandwich.scores[:, None]
        totals = independent_terms(terms, arm.clusters, count=count)
        # Stata's correction for clusters: G / (G - 1) times (n - 1) / (n - p).
        clusters, n = len(np.unique(arm.clusters)), people.sum()
        correction = (
            small_sample_factor(clusters) * (n - 1) / max(n - arm.X.shape[1], 1)
        )
        return sandwich.coefficients, totals * np.sqrt(
            correction if clusters > 1 else np.nan
        )

    @cached_property
    def by_arm(self) -> dict[str, Estimated]:
        """Each arm's coefficients, points by columns."""
        estimated, total = {}, sum(len(one.points) for one in self.regressions.values())
        with progress(total, "Standard errors", "fit") as advance:
            for name, one in self.regressions.items():
                errors = np.empty(one.params.shape)
                for place, point in enumerate(one.points):
                    errors[place] = np.linalg.norm(
                        self._errors_by_unit(name, point)[1], axis=0
                    )
                    advance(1)
                estimated[name] = Estimated(one.params, errors, self._freedom(name))
        return estimated

    def jointly(self, point: float) -> tuple[Floats, Floats]:
        """Return both arms' coefficients at a point, the treated first, and their covariance.

        Without clusters the arms are independent. With them the covariance is [T1 T0]'[T1 T0], so
        a cluster that has rows in both arms correlates them.
        """
        (first, by_first), (second, by_second) = (
            self._errors_by_unit(name, point) for name in ARMS
        )
        if self.sample.clusters is None:
            return np.append(first, second), block_diag(
                by_first.T @ by_first, by_second.T @ by_second
            )
        both = np.hstack([by_first, by_second])
        return np.append(first, second), both.T @ both

    def compared(self, points: Floats) -> dict[str, Estimated]:
        """Return each arm's coefficients at some points, and their "difference".

        Var(b1 - b0) = Var(b1) + Var(b0) - 2 Cov(b1, b0). The difference gets the smaller of the
        arms' degrees of freedom, which errs on the wide side.
        """
        values, covariances = map(
            np.array, zip(*map(self.jointly, points), strict=True)
        )
        p = values.shape[1] // 2
        own, other = np.split(np.diagonal(covariances, axis1=1, axis2=2), 2, axis=1)
        shared = np.diagonal(covariances[:, :p, p:], axis1=1, axis2=2)
        first, second = map(self._freedom, ARMS)
        return {
            "treated": Estimated(values[:, :p], np.sqrt(own), first),
            "untreated": Estimated(values[:, p:], np.sqrt(other), second),
            "difference": Estimated(
                values[:, :p] - values[:, p:],
                np.sqrt((own + other - 2 * shared).clip(0)),
                min(first, second),
            ),
        }

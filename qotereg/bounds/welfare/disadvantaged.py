"""Criteria that look only at those who would do badly untreated."""

import numpy as np

from qotereg.bounds.dependence import Dependence, Joint
from qotereg.bounds.welfare.criterion import Criterion, SearchedCriterion, extreme_mean
from qotereg.common.arrays import Floats, distinct_rows
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids

# What threshold= means for both criteria.
_ROLE = "the untreated outcome that marks the disadvantaged"


def _group(criterion: Criterion) -> str:
    side = "below" if criterion.sign > 0 else "above"
    return f"those whose untreated outcome would be {side} {criterion.threshold:g}"


class DisadvantagedMean(SearchedCriterion):
    """E[Y1 - Y0 | Y0 < threshold] (Cui and Han, Section 8).

    The group's share and its mean of Y0 are the same under every coupling. Its mean of Y1
    falls as the outcomes grow more concordant, so the set's extremes give the bounds.
    """

    title = "mean gain of the disadvantaged"
    threshold_role = _ROLE
    follows_concordance = may_be_empty = tests_outcomes = True

    def meaning(self) -> str:
        return f"the mean gain of {_group(self)}"

    def value(self, joint: Joint) -> float:
        inside = joint.y0 < self.sign * self.threshold
        share = joint.mean(inside)
        return joint.mean(joint.effect * inside) / share if share else np.nan

    def search(self, dependence: Dependence, a: Atoms, b: Atoms, upper: bool) -> float:
        inside = b.values < self.sign * self.threshold
        if not inside.any():
            return np.nan
        payoff = (a.values[:, None] - b.values) * inside
        return extreme_mean(dependence, payoff, a, b, upper) / float(b.mean(inside))

    def group_shares(self, grids: Grids) -> Floats:
        """The mean gain of all the disadvantaged weights each row by its share of them."""
        _, y0 = self.atoms(grids).worst
        return y0.mean(y0.values < self.sign * self.threshold)


class DisadvantagedQuantile(Criterion):
    """The tau-quantile of Y1 - Y0 given Y0 < threshold."""

    title = "QoTE of the disadvantaged"
    threshold_role = _ROLE
    uses_tau = may_be_empty = True

    def meaning(self) -> str:
        return f"the {self.tau:g}-quantile of the gains of {_group(self)}"

    def bounds(self, dependence: Dependence, grids: Grids) -> tuple[Floats, Floats]:
        """Return the bounds, solving together the rows whose groups have the same ranks.

        They are NaN where no atom of Y0 is below the threshold.
        """
        q1, q0 = grids.worst
        atoms = np.sum(q0.values < self.sign * self.threshold, axis=1)
        first, group = distinct_rows(1.0 * atoms, q0.edges[np.arange(len(q0)), atoms])
        lower, upper = np.full((2, len(grids)), np.nan)
        for place in np.flatnonzero(atoms[first]):
            rows = group == place
            for bound, side in ((lower, False), (upper, True)):
                bound[rows] = dependence.quantile_among_lowest(
                    q1.take(rows), q0.take(rows), atoms[first[place]], self.tau, side
                )
        return lower, upper

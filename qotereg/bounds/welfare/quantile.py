"""The quantile of the effects, and the vote that its median stands for."""

import numpy as np

from qotereg.bounds.dependence import Dependence
from qotereg.bounds.welfare.criterion import Criterion
from qotereg.common.arrays import Floats
from qotereg.common.grids import Grids


class Quantile(Criterion):
    """The QoTE: the least t at which P(Y1 - Y0 <= t) reaches tau."""

    title = "QoTE"
    uses_tau = is_monotone = True

    def meaning(self) -> str:
        return (
            f"the {self.tau:g}-quantile of the gains (QoTE): at least "
            f"{100 * (1 - self.tau):g}% gain this much or more"
        )

    def signs_mean(self, has_ties: bool) -> tuple[str, str]:
        gain, lose = (
            ("gain or are unchanged", "do not gain") if has_ties else ("gain", "lose")
        )
        return (
            f"an estimated {100 * (1 - self.tau):g}% or more of such people {gain}",
            f"an estimated {100 * self.tau:g}% or more of such people {lose}",
        )

    def bounds(self, dependence: Dependence, grids: Grids) -> tuple[Floats, Floats]:
        return dependence.quantile_bounds(grids, self.tau)


class VoteMargin(Criterion):
    """The share for treatment less the share against: 1 - 2 P(against) - threshold.

    Those against have Y1 - Y0 <= 0, or Y1 - Y0 < 0 if ties are treated.
    """

    title = "vote margin"
    threshold_role = "the margin that treatment must win by"
    default_threshold = 0.0
    is_monotone, in_outcome_units = True, False

    def meaning(self) -> str:
        needed = f", less a required {self.threshold:g}" if self.threshold else ""
        return (
            f"the share who would vote for treatment less the share against{needed}; "
            f"those whom it leaves unchanged vote {'for' if self.treat_ties else 'against'}"
        )

    def bounds(self, dependence: Dependence, grids: Grids) -> tuple[Floats, Floats]:
        zero = np.full(len(grids), -self.rounding if self.treat_ties else self.rounding)
        fewest, most = dependence.cdf_bounds(grids, zero, strict=self.treat_ties)
        # Rounding leaves a tied vote at exactly zero.
        lower, upper = (
            np.round(1 - 2 * against - self.threshold, 9) + 0.0
            for against in (most, fewest)
        )
        return lower, upper

    def seconds_per_row(self, dependence: Dependence, k: int) -> float:
        return dependence.seconds_per_point(k)

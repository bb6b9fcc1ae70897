"""The cells of a before-and-after study: each group in each period."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from qotereg.common.arrays import Bools, Ints
from qotereg.marginals.protocol import Sample


@dataclass(frozen=True)
class Cells:
    """The treated group's rows, the last period before the change, and the periods after it."""

    in_group: Bools
    before: int
    after: Ints

    @classmethod
    def of(cls, sample: Sample, group: str, time: str) -> "Cells":
        """Return the design, or refuse one in which a group is not treated all at once."""
        groups, periods = cast(Ints, sample.cohorts), cast(Ints, sample.periods)
        in_group = np.isin(groups, groups[sample.treated])
        after = np.unique(periods[sample.treated])
        untreated = np.setdiff1d(periods, after)
        if in_group.all() or not len(untreated):
            raise ValueError(
                f"Changes in changes needs a value of {group!r} in which no one is treated, and a "
                f"value of {time!r} likewise. treat= is the treatment received: 1 only in the "
                "treated group after the change. Under staggered adoption, keep one cohort and "
                "the groups not yet treated, in periods before those are."
            )
        if (gaps := in_group & np.isin(periods, after) & ~sample.treated).any():
            raise ValueError(
                f"{gaps.sum():,} rows are untreated in a group and a period in which others are "
                "treated. Changes in changes supports neither staggered adoption nor partial "
                "take-up. For the first, fit each cohort in turn against the groups not yet "
                "treated, or use selection=Panel(unit, time). For the second, make treat= 1 for "
                "all who were eligible."
            )
        if len(untreated) > 1 and untreated.max() > after.min():
            raise ValueError(
                f"In the sorted order of {time!r}, an untreated period follows a treated one. "
                "Give the periods as numbers or dates, and drop any after treatment has ended."
            )
        return cls(in_group, int(untreated.max()), after)

    def rows(self, sample: Sample, in_group: bool, period: int) -> Bools:
        return (self.in_group == in_group) & (sample.periods == period)

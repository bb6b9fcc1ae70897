"""The options of a fit, as the user gave them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

from qotereg.bounds.bernstein import Degree
from qotereg.bounds.gaussian import Correlation
from qotereg.bounds.welfare.criteria import criterion_class
from qotereg.bounds.welfare.criterion import WelfareFunction
from qotereg.common.arguments import folded
from qotereg.data.frames import PerRow, Rows
from qotereg.marginals.estimators import MarginalsOption
from qotereg.selection.models import find_selection


@dataclass(frozen=True)
class Options:
    """The arguments of `qote_policy` that state the problem. `Problem.of` checks them."""

    tau: float = 0.5
    assume: str = "none"
    method: str = "auto"
    rho: Correlation | None = None
    degree: Degree | None = None
    welfare: str | WelfareFunction = "qote"
    threshold: float | None = None
    ties: str = "withhold"
    marginals: MarginalsOption = "quantreg"
    grid: int = 100
    better: str = "higher"
    selection: str | None = None
    instrument: str | None = None
    outcome_range: Sequence[float | None] | None = None
    tolerance: float = 0.0
    trim: float | None = None
    gamma: float | None = None
    unit: str | None = None
    time: str | None = None
    normal: bool = True

    @property
    def columns(self) -> list[str]:
        """The columns that the selection model reads."""
        return [
            name
            for option in COLUMN_OPTIONS
            if isinstance(name := getattr(self, option), str)
        ]

    def changed(self, **changes: Any) -> "Options":
        """Apply changes, and forget the settings that belonged to a replaced choice."""
        stale = []
        if "assume" in changes and folded(changes["assume"]) != "gaussian":
            stale.append("rho")
        if "method" in changes and folded(changes["method"]) != "bernstein":
            stale.append("degree")
        if "welfare" in changes:
            before, after = map(criterion_class, (self.welfare, changes["welfare"]))
            if before.threshold_role != after.threshold_role:
                stale.append("threshold")
        if "selection" in changes:
            kind = find_selection(changes["selection"])
            stale += [name for name in SELECTION_OPTIONS if not kind.takes(name)]
        return replace(self, **{n: getattr(Options, n) for n in stale} | changes)


class Changes(TypedDict, total=False):
    """The options that `QoTE.fit` takes by keyword, as editors see them."""

    method: str
    rho: Correlation | None
    degree: Degree | None
    welfare: str | WelfareFunction
    threshold: float | None
    ties: str
    marginals: MarginalsOption
    grid: int
    better: str
    selection: str | None
    instrument: str | None
    outcome_range: Sequence[float | None] | None
    tolerance: float
    trim: float | None
    gamma: float | None
    unit: str | None
    time: str | None
    normal: bool
    cost: float | PerRow
    rows: Rows


class Updates(Changes, total=False):
    tau: float
    assume: str


COLUMN_OPTIONS = ("instrument", "unit", "time")
SELECTION_OPTIONS = (*COLUMN_OPTIONS, "outcome_range", "tolerance", "gamma", "normal")
FIT_OPTIONS = tuple(Updates.__annotations__)
READING_OPTIONS = (
    "treated",
    "weights",
    "missing",
    "cost",
    "cluster",
    "controls",
    "propensity",
)

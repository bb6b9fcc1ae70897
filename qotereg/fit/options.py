"""The options of a fit, as the user gave them.

An option is declared once: as a field of `Options` if it states the problem, of `Reading` if
it says how to read the data, or of a selection model. The keywords that `update` takes, and
what a file keeps, follow from those fields.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from qotereg.bounds.bernstein import Degree
from qotereg.bounds.gaussian import Correlation
from qotereg.bounds.welfare.criteria import criterion_class
from qotereg.bounds.welfare.criterion import WelfareFunction
from qotereg.common.arguments import folded, listing
from qotereg.data.named_columns import Reading
from qotereg.marginals.estimator import UserEstimator
from qotereg.marginals.estimators import MarginalsOption, find_estimator
from qotereg.selection.base import Selection
from qotereg.selection.models import (
    SELECTION_OPTIONS,
    find_selection,
    is_given,
)

# The options that the package chooses unless they are given, and what each choice depends on.
_CHOSEN_FROM = {
    "marginals": {"selection"},
    "grid": {"tau", "welfare", "selection", "gamma"},
    "missing": {"selection", "marginals"},
}


@dataclass(frozen=True)
class Options:
    """The arguments of `qote_policy` that state the problem. `Problem.of` checks them.

    ``selection`` is a model's name, and ``selection_options`` are those given for it.
    ``missing`` and ``horizon`` also say how to read the data, and so cannot be changed later.
    `Problem.of` fills in those of `_CHOSEN_FROM` that are None, and lists them in ``chosen``.
    """

    tau: float = 0.5
    assume: str = "none"
    method: str = "auto"
    rho: Correlation | None = None
    degree: Degree | None = None
    welfare: str | WelfareFunction = "qote"
    threshold: float | None = None
    ties: str = "mean"
    marginals: MarginalsOption | None = None
    grid: int | None = None
    better: str = "higher"
    trim: float | None = None
    missing: str | None = None
    horizon: float | None = None
    selection: str | None = None
    selection_options: Mapping[str, Any] = field(default_factory=dict)
    chosen: tuple[str, ...] = ()

    @classmethod
    def of(cls, **keywords: Any) -> "Options":
        """Return the options that some of `qote_policy`'s keywords state."""
        return cls()._with(keywords)

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords that `of` takes back. Those without a value are left out."""
        values = {name: getattr(self, name) for name in _OWN_OPTIONS}
        given = {name: value for name, value in values.items() if value is not None}
        return given | dict(self.selection_options)

    @property
    def columns(self) -> dict[str, str]:
        """The columns that the selection model reads, by its option."""
        return {
            name: value
            for name, value in self.selection_options.items()
            if SELECTION_OPTIONS[name].metadata.get("is_column")
            and isinstance(value, str)
        }

    def reading(self, keywords: Mapping[str, Any]) -> Reading:
        """Return how to read the data, by a call's keywords and the ``missing`` chosen here.

        If none is chosen yet, rows that lack their outcome are kept for a fit to decide on.
        """
        given = {name: keywords[name] for name in READING_OPTIONS if name in keywords}
        if given.get("missing") is None:
            missing = self.missing or ("weight" if self.horizon is None else "drop")
            given |= {"missing": missing, "is_missing_stated": False}
        estimator = find_estimator("auto" if self.marginals is None else self.marginals)
        reads_table = estimator.is_prefitted or isinstance(estimator, UserEstimator)
        return Reading(**given, may_fill=not reads_table)

    def changed(self, **changes: Any) -> "Options":
        """Apply changes, and forget the settings that belonged to a replaced choice."""
        stale = [name for name in self.chosen if _CHOSEN_FROM[name] & changes.keys()]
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
            stale += [name for name in self.selection_options if not kind.takes(name)]
        return self._with(dict.fromkeys(stale) | changes)

    def _with(self, keywords: dict[str, Any]) -> "Options":
        """Set some keywords. A selection object stands for its name and all of its options."""
        own = {k: v for k, v in keywords.items() if k not in SELECTION_OPTIONS}
        settings = {k: v for k, v in keywords.items() if k in SELECTION_OPTIONS}
        if isinstance(model := own.get("selection"), Selection):
            if twice := [
                name for name, value in settings.items() if is_given(name, value)
            ]:
                raise ValueError(
                    f"selection= is {model!r}, which holds its own options, so leave out "
                    f"{listing(twice)}, or give it to {type(model).__name__}()."
                )
            own["selection"], settings = model.name, model.settings
        else:
            settings = {**self.selection_options, **settings}
        given = {
            name: value for name, value in settings.items() if is_given(name, value)
        }
        chosen = tuple(name for name in self.chosen if name not in keywords)
        return replace(self, **own, selection_options=given, chosen=chosen)


_OWN_OPTIONS = [
    f.name for f in fields(Options) if f.name not in ("selection_options", "chosen")
]
PROBLEM_OPTIONS = (*_OWN_OPTIONS, *SELECTION_OPTIONS)
READING_OPTIONS = tuple(
    f.name
    for f in fields(Reading)
    if f.name not in ("is_missing_stated", "are_sets_clusters", "may_fill")
)
# What can change once the data are read.
FIT_OPTIONS = (
    *(n for n in PROBLEM_OPTIONS if n not in READING_OPTIONS),
    "cost",
    "rows",
)

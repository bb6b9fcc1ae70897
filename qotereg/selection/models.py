"""The table of selection models."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from qotereg.common.arguments import choose, listing
from qotereg.selection.attrition import MonotoneAttrition, WorstCaseAttrition
from qotereg.selection.base import Selection
from qotereg.selection.bounded import (
    BothDominances,
    HelpfulTreatment,
    PositiveSelection,
    WorstCase,
)
from qotereg.selection.changes.model import ChangesInChanges
from qotereg.selection.compliers import Compliers
from qotereg.selection.confounded import Confounded
from qotereg.selection.local_copula import LocalCopula
from qotereg.selection.panel import Panel
from qotereg.selection.roy import ExtendedRoy, Roy
from qotereg.selection.roy_semiparametric import (
    SemiparametricExtendedRoy,
    SemiparametricRoy,
)
from qotereg.selection.unconfounded import Unconfounded

SELECTIONS: tuple[type[Selection], ...] = (
    Unconfounded,
    WorstCase,
    PositiveSelection,
    HelpfulTreatment,
    BothDominances,
    Roy,
    ExtendedRoy,
    Compliers,
    LocalCopula,
    Panel,
    ChangesInChanges,
    Confounded,
)
_WITHOUT_NORMALITY = {
    Roy.name: SemiparametricRoy,
    ExtendedRoy.name: SemiparametricExtendedRoy,
}
# The values of ``missing=`` that bound the marginals, and so take the place of `Unconfounded`.
BOUNDED_ATTRITION = {
    kind.missing: kind for kind in (WorstCaseAttrition, MonotoneAttrition)
}
SELECTION_NAMES = {
    name: kind for kind in SELECTIONS for name in (kind.name, *kind.aliases)
}


# Each option of any model, with the field that first declares it.
SELECTION_OPTIONS = {
    option.name: option for kind in reversed(SELECTIONS) for option in fields(kind)
}


def find_selection(selection: str | Selection | None) -> type[Selection]:
    """Return the model of a name or an object. None is treatment as good as random."""
    if isinstance(selection, type) and issubclass(selection, Selection):
        raise ValueError(
            f"selection={selection.__name__} is a class. Write {selection.__name__}(...), with "
            "its options."
        )
    name = selection.name if isinstance(selection, Selection) else selection
    return choose("selection", "CI" if name is None else name, SELECTION_NAMES)


def is_given(option: str, value: Any) -> bool:
    """Tell whether a selection model's option is set to other than its default."""
    default: Any = SELECTION_OPTIONS[option].default
    return value is not None and not np.array_equal(value, default)


def make_selection(
    name: str | None, options: Mapping[str, Any], missing: str
) -> Selection:
    """Return the named model with these options, or refuse one that it does not take."""
    kind = find_selection(name)
    if missing in BOUNDED_ATTRITION:
        if kind is not Unconfounded:
            raise ValueError(
                f"missing={missing!r} cannot be combined with selection={kind.name!r}, nor with an "
                "analysis of hidden confounding. It takes treatment to be as good as random given "
                "what was recorded. Leave one of them out."
            )
        kind = BOUNDED_ATTRITION[missing]
    for option in options:
        if not kind.takes(option):
            takers = [other.name for other in SELECTIONS if other.takes(option)]
            raise ValueError(
                f"{option}= has no use under selection={kind.name!r}, where {kind.meaning}. "
                f"Leave it out, or choose a selection= that takes it: {listing(takers, 9)}."
                + " So does missing='worst-case'."
                * WorstCaseAttrition.takes(option)
            )
    if not options.get("normal", True):
        kind = _WITHOUT_NORMALITY[kind.name]
    return kind(**options)

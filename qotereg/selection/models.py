"""The table of selection models."""

from typing import Any

from qotereg.common.arguments import choose
from qotereg.selection.base import Selection
from qotereg.selection.bounded import (
    BothDominances,
    HelpfulTreatment,
    PositiveSelection,
    WorstCase,
)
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
    Confounded,
)
_WITHOUT_NORMALITY = {
    Roy.name: SemiparametricRoy,
    ExtendedRoy.name: SemiparametricExtendedRoy,
}
SELECTION_NAMES = {
    name: kind for kind in SELECTIONS for name in (kind.name, *kind.aliases)
}


def find_selection(name: str | None) -> type[Selection]:
    return choose("selection", "CI" if name is None else name, SELECTION_NAMES)


def make_selection(kind: type[Selection], **options: Any) -> Selection:
    """Return the model with these options, all of which it takes."""
    return (kind if options.get("normal", True) else _WITHOUT_NORMALITY[kind.name])(
        **options
    )

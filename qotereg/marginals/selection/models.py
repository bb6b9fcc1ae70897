"""The table of selection models."""

from qotereg.common.arguments import choose
from qotereg.marginals.selection.base import Selection
from qotereg.marginals.selection.bounded import (
    BothDominances,
    HelpfulTreatment,
    PositiveSelection,
    WorstCase,
)
from qotereg.marginals.selection.roy import ExtendedRoy, Roy
from qotereg.marginals.selection.unconfounded import Unconfounded

SELECTIONS: tuple[type[Selection], ...] = (
    Unconfounded,
    WorstCase,
    PositiveSelection,
    HelpfulTreatment,
    BothDominances,
    Roy,
    ExtendedRoy,
)
SELECTION_NAMES = {
    name: kind for kind in SELECTIONS for name in (kind.name, *kind.aliases)
}


def find_selection(name: str | None) -> type[Selection]:
    return choose("selection", "CI" if name is None else name, SELECTION_NAMES)

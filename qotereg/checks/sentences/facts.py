"""What a finding's sentence is made from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qotereg.common.findings import Finding
from qotereg.fit.provenance import Provenance
from qotereg.selection.models import SELECTION_OPTIONS


@dataclass(frozen=True)
class Facts:
    """A finding's values by name, and these besides.

    ``outcome``, ``arms`` (untreated, then treated) and ``selection`` are the fit's, as is each
    option, such as ``grid`` or ``instrument``. ``arm_name`` names the finding's ``arm``.
    ``p`` words its value as a p-value, and ``points`` is 100 times its value.
    """

    finding: Finding
    source: Provenance

    def __getitem__(self, name: str) -> Any:
        source = self.source
        if name in self.finding.values:
            return self.finding[name]
        match name:
            case "outcome" | "arms":
                return getattr(source.names, name)
            case "arm_name":
                return self["arms"][self["arm"]]
            case "selection":
                return source.problem.selection
            case "p":
                value = self["value"]
                return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"
            case "points":
                return 100 * self["value"]
        if name in SELECTION_OPTIONS:
            return source.problem.selection.settings.get(name)
        return getattr(source.problem.options, name)

    def fill(self, sentence: "Sentence") -> str:
        return (
            sentence.format_map(self) if isinstance(sentence, str) else sentence(self)
        )


# A template for `str.format`, or a function where the words depend on the values.
Sentence = str | Callable[[Facts], str]

"""What checks of the data find: a name, a severity and named values.

Code tells findings apart by name. Only `qotereg.checks.findings` makes sentences of them.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

Severity = Literal["info", "note", "warning", "error"]
# A measurement that gives no concern; a summary's note; a note that is also warned of; and a reason
# to give the user no result.
INFO: Severity = "info"
NOTE: Severity = "note"
WARNING: Severity = "warning"
ERROR: Severity = "error"
# A test refuses data only below this p-value. Chosen: the few that one fit gets then refuse under
# one clean sample in 1,000.
REFUSAL_LEVEL = 2e-4
# Values under these names quote the rows, where all others are counts or statistics.
# "text" is the sentence that files of format 4 or earlier kept in place of values, as do the
# warnings on how a column was read.
_QUOTED_FROM_ROWS = frozenset({"at", "columns", "levels", "outliers", "text"})


@dataclass(frozen=True)
class Finding:
    """One result of a check. A measurement has its figure under the name "value".

    The values are built-in numbers, text and lists of them, so that files can hold them.
    """

    name: str
    severity: Severity
    values: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    @property
    def is_flagged(self) -> bool:
        return self.severity != INFO

    @property
    def is_measurement(self) -> bool:
        return "value" in self.values

    def with_values(self, **values: Any) -> "Finding":
        return replace(self, values=self.values | _built_in(values))

    def without_rows(self) -> "Finding":
        """Return the finding, less all its values if any could show something of one person."""
        if _QUOTED_FROM_ROWS.isdisjoint(self.values):
            return self
        kept = {name: self.values[name] for name in self.values.keys() & {"of_arm"}}
        return replace(self, values=kept | {"withheld": True})


def note(name: str, /, **values: Any) -> Finding:
    """Return a finding that a summary prints."""
    return Finding(name, NOTE, _built_in(values))


def warning(name: str, /, **values: Any) -> Finding:
    """Return a finding that a summary prints, and that the user is warned of at once."""
    return Finding(name, WARNING, _built_in(values))


def refusal(name: str, /, **values: Any) -> Finding:
    """Return a finding that the user gets as an error, in place of a result."""
    return Finding(name, ERROR, _built_in(values))


def measurement(
    name: str,
    value: float,
    flagged: object = False,
    severity: Severity = NOTE,
    /,
    **values: Any,
) -> Finding:
    """Return a measured figure. It has the severity if it is flagged, and is otherwise INFO."""
    values = _built_in({"value": float(value), **values})
    return Finding(name, severity if flagged else INFO, values)


def _built_in(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _built_in(part) for name, part in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_built_in(part) for part in value]
    return value.item() if isinstance(value, np.generic) else value

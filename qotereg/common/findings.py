"""What checks of the data find. Code tells findings apart by name, never by wording."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caution:
    """A doubt that was raised, and warned of, when the marginals were fitted."""

    topic: str
    text: str


@dataclass(frozen=True)
class Check:
    """One measurement. ``about`` is the outcome or grid size that it concerns, if any."""

    name: str
    value: float
    flagged: bool = False
    about: float | None = None

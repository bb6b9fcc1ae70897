"""What checks of the data find. Code tells findings apart by name, never by wording."""

from dataclasses import dataclass, field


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


@dataclass(frozen=True)
class Verdict:
    """What a sample says of a selection model. ``rejects`` asks the model to allow for it."""

    checks: list[Check] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)
    rejects: bool = False


def p_value(check: Check) -> str:
    return "p < 0.001" if check.value < 0.001 else f"p = {check.value:.3f}"

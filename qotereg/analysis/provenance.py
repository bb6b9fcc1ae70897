"""What bounds were of: the facts that head a report, and that a rule carries with it."""

from dataclasses import dataclass

from qotereg.analysis.problem import Problem
from qotereg.marginals.protocol import Names


@dataclass(frozen=True)
class Provenance:
    """A fit's problem and sample in outline, with nothing about any person.

    The names of the weights and the cost are as in `Study`. ``cost`` is the one cost of
    all, or else 1 if anyone has a cost.
    """

    problem: Problem
    formula: str
    names: Names
    weights_name: str | None
    cost_name: str | None
    cost: float
    nobs: int
    chosen_rows: int | None
    refuted_rows: int
    correlation: float | None
    is_simulated: bool
    cluster_name: str | None
    controls: str | None
    propensity: str | float | None  # a name, or the one number of all
    # As given, and what the weights were taken to mean. Both are None before format 5.
    frequency: bool | None = None
    weight_kind: str | None = None


@dataclass(frozen=True)
class Caption:
    """The text that format version 1 kept in place of a provenance. It is only shown."""

    lines: list[tuple[str, str]]
    labels: dict[str, str]

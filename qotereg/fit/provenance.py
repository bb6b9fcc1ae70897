"""What bounds were of: the facts that head a report, and that a rule carries with it."""

from dataclasses import dataclass

from qotereg.data.study import Study
from qotereg.fit.problem import Problem
from qotereg.fit.samples import names_of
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
    frequency: bool | None = None  # None before format 5
    classifier: str | None = None

    @classmethod
    def of(cls, study: Study, problem: Problem) -> "Provenance":
        """Return what is known before the marginals are fitted."""
        assignment = study.assignment
        propensity: str | float | None = assignment.propensity_name
        if assignment.propensity is not None and propensity is None:
            propensity = float(assignment.propensity[0])
        cluster_name = assignment.cluster_name
        return cls(
            problem=problem,
            formula=study.design.formula,
            names=names_of(study),
            weights_name=study.weights_name,
            cost_name=study.cost_name,
            cost=float(study.cost[0] if study.cost_name is None else study.cost.any()),
            nobs=len(study.y),
            chosen_rows=None,
            refuted_rows=0,
            correlation=None,
            is_simulated=study.is_simulated,
            cluster_name=problem.options.columns.get("unit")
            if cluster_name is None
            else cluster_name,
            controls=None
            if assignment.controls is None
            else assignment.controls.formula,
            propensity=propensity,
            frequency=study.frequency,
            classifier=assignment.classifier,
        )


@dataclass(frozen=True)
class Caption:
    """The text that format version 1 kept in place of a provenance. It is only shown."""

    lines: list[tuple[str, str]]
    labels: dict[str, str]

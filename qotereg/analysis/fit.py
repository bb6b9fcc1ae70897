"""A finished fit: the sample, the problem, the marginals and each row's bounds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qotereg.analysis.effects import Effects, Estimates
from qotereg.analysis.estimands import Population, Scores
from qotereg.analysis.extrapolation import warn_of_extrapolation
from qotereg.analysis.options import FIT_OPTIONS
from qotereg.analysis.overlap import check_arms
from qotereg.analysis.problem import Problem
from qotereg.analysis.provenance import Provenance
from qotereg.common.arguments import refuse_keywords
from qotereg.common.arrays import Ints
from qotereg.common.errors import warn
from qotereg.common.findings import Caution
from qotereg.data.frames import Table
from qotereg.data.people import People
from qotereg.data.study import Study
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import Names, Sample, observation_counts


def sample_of(study: Study, problem: Problem) -> Sample:
    return Sample(
        y=study.y,
        treated=study.treated,
        X=study.design.matrix,
        weights=study.weights,
        names=study.design.names,
        groups=study.design.groups,
        data=study.frame,
        counts=observation_counts(study.weights),
        instrument=study.instrument(problem.options.instrument),
    )


def names_of(study: Study) -> Names:
    return Names(study.outcome, (study.arm_name(0), study.arm_name(1)))


@dataclass(frozen=True, eq=False)
class Fit:
    """``rows`` are the positions that were solved for, or None for all."""

    study: Study
    effects: Effects
    cautions: list[Caution]
    rows: Ints | None
    estimates: Estimates

    @classmethod
    def of(cls, study: Study, problem: Problem, rows: Ints | None) -> "Fit":
        """Check the sample, fit the marginals, and bound the rows."""
        sample, estimator = sample_of(study, problem), problem.estimator
        cautions = check_arms(study, estimator, sample)
        cautions += problem.selection.cautions(estimator, sample, names_of(study))
        for caution in cautions:
            warn(caution.text)
        effects = Effects(problem, problem.fit_marginals(sample))
        return cls.solved(study, effects, cautions, rows)

    @classmethod
    def solved(
        cls, study: Study, effects: Effects, cautions: list[Caution], rows: Ints | None
    ) -> "Fit":
        chosen = slice(None) if rows is None else rows
        estimates = effects.estimates(study.design.matrix[chosen], study.cost[chosen])
        fit = cls(study, effects, cautions, rows, estimates)
        fit.warn_about(estimates)
        return fit

    def update(self, **changes: Any) -> "Fit":
        refuse_keywords(changes, FIT_OPTIONS)
        study, rows = self.study, self.rows
        if "cost" in changes:
            study = study.with_cost(changes.pop("cost"))
        if "rows" in changes:
            rows = study.positions(changes.pop("rows"))
        problem = self.problem.changed(**changes)
        is_new_object = not isinstance(changes.get("marginals", ""), str)
        if (
            is_new_object
            or self.is_outdated
            or not problem.has_marginals_of(self.problem)
        ):
            return Fit.of(study, problem, rows)
        return Fit.solved(study, Effects(problem, self.marginals), self.cautions, rows)

    @property
    def problem(self) -> Problem:
        return self.effects.problem

    @property
    def marginals(self) -> Marginals:
        return self.effects.marginals

    @property
    def is_outdated(self) -> bool:
        """True if it was saved without the tails that its estimator can give."""
        is_ours = self.problem.estimator.without_code() is self.problem.estimator
        return is_ours and not self.marginals.has_tails

    @property
    def sample(self) -> Sample:
        return sample_of(self.study, self.problem)

    @property
    def positions(self) -> Ints | slice:
        return slice(None) if self.rows is None else self.rows

    @property
    def population(self) -> Population:
        return Population.of(self.estimates, self.study.weights[self.positions])

    @cached_property
    def scores(self) -> Scores:
        return self.population.scores(self.estimates.decisions(self.problem.treat_ties))

    @cached_property
    def provenance(self) -> Provenance:
        study = self.study
        return Provenance(
            problem=self.problem,
            formula=study.design.formula,
            names=names_of(study),
            weights_name=study.weights_name,
            cost_name=study.cost_name,
            cost=float(study.cost[0] if study.cost_name is None else study.cost.any()),
            nobs=len(study.y),
            chosen_rows=None if self.rows is None else len(self.rows),
            refuted_rows=int(self.estimates.refuted.sum()),
            correlation=self.marginals.correlation,
            is_simulated=study.is_simulated,
        )

    def people(
        self,
        newdata: Table | None = None,
        with_cost: bool = True,
        weighted: bool = False,
    ) -> People:
        if newdata is None:
            return self.study.people(self.positions)
        people = self.study.new_people(newdata, with_cost, weighted)
        warn_of_extrapolation(self.study, self.marginals, people.X)
        return people

    def answers(
        self, newdata: Table | None = None, weighted: bool = False
    ) -> tuple[People, Estimates]:
        people = self.people(newdata, weighted=weighted)
        if newdata is None:
            return people, self.estimates
        estimates = self.effects.estimates(people.X, people.cost)
        self.warn_about(estimates)
        return people, estimates

    def objections(self, estimates: Estimates) -> list[str]:
        """Say where the data speak against the assumptions."""
        found, total, options = [], len(estimates.lower), self.problem.options
        if refuted := int(estimates.refuted.sum()):
            aided = (
                f" with instrument={options.instrument!r}" if options.instrument else ""
            )
            found.append(
                f"The bounds on a marginal cross in {refuted:,} of {total:,} rows, which "
                f"refutes selection={options.selection!r}{aided} there, up to "
                "sampling error. Those rows get no bounds and are left out of every "
                "average. Assume less, or allow for noise with tolerance=0.05, say."
            )
        if against := int(np.nansum(estimates.contradicted)):
            found.append(self.problem.dependence.assumption.complaint(against, total))
        return found

    def warn_about(self, estimates: Estimates) -> None:
        for objection in self.objections(estimates):
            warn(objection)

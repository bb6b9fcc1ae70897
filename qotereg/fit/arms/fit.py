"""A finished fit of several arms: one binary fit of each against the control."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import and_, or_
from typing import TypeAlias

import numpy as np

from qotereg.common.findings import Finding
from qotereg.common.immutable import Immutable
from qotereg.data.arms import ArmsStudy
from qotereg.data.frames import Label, Table, as_frame
from qotereg.data.people import People
from qotereg.data.study import Study
from qotereg.fit import reach
from qotereg.fit.arms.overlap import inclusion_factors, shared_rows
from qotereg.fit.coded_strata import with_strata_as_levels
from qotereg.fit.coverage import Coverage
from qotereg.fit.dropped_rows import coverage_as_read, reading_findings
from qotereg.fit.effects import Effects, Estimates
from qotereg.fit.fit import Fit, Listener
from qotereg.fit.population import Population
from qotereg.fit.problem import Problem
from qotereg.fit.provenance import Provenance
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import Names
from qotereg.selection.unconfounded import Unconfounded


@dataclass(frozen=True, eq=False)
class ArmFit:
    """A treatment's marginals with the control, what `Fit` records, and every row's estimates."""

    marginals: Marginals
    recorded: list[Finding]
    estimates: Estimates


@dataclass(frozen=True, eq=False)
class ArmsFit(Immutable):
    """The shared rows, and each treatment's fit.

    ``kept`` is as in `Fit`, and ``coverage`` too. ``recorded`` has the findings on how the table
    was read, and ``gaps`` each arm's on the levels that it lacks, the control's first.
    """

    arms: ArmsStudy
    problem: Problem
    fits: list[ArmFit]
    kept: Coverage | None
    coverage: Coverage | None
    recorded: list[Finding]
    gaps: list[list[Finding]]
    extrapolates: bool = False  # as in `Fit`
    rows = None
    positions = slice(None)

    def __getstate__(self) -> dict[str, object]:
        kept = self.keeping([]) if self.problem.estimator.is_ours else self
        return {name: getattr(kept, name) for name in self.__dataclass_fields__}

    @classmethod
    def of(cls, whole: ArmsStudy, problem: Problem, tell: Listener) -> "ArmsFit":
        """Fit each pair of arms to its own rows, and bound all the rows by it."""
        problem = problem.for_study(whole.study)
        for k in range(1, len(whole.labels)):
            controls = with_strata_as_levels(
                whole.against_all(k), problem
            ).assignment.controls
            assignment = replace(whole.study.assignment, controls=controls)
            whole = replace(whole, study=replace(whole.study, assignment=assignment))
        arms, kept, gaps = shared_rows(whole, problem)
        for k, findings in enumerate(gaps):
            tell(findings, Provenance.of(arms.against_all(k), problem))
        fits, of_pair = [], problem.changed(trim=None)
        for k, factors in enumerate(inclusion_factors(arms, problem), 1):
            with naming_arm(arms, k):
                pair = Fit.of(
                    arms.pair(k, factors), of_pair, np.zeros(1, dtype=int), tell
                )
            X, cost = arms.study.design.matrix, arms.treatments[k - 1].cost
            estimates = pair.effects.estimates(X, cost)
            pair.effects.warn_of_false_signs(X, cost, estimates)
            fits.append(ArmFit(pair.marginals, pair.recorded, estimates))
        steps = coverage_as_read(whole.study) + [kept] * bool(kept)
        as_read = replace(arms.study, attrition=None)  # Each pair has its own.
        recorded = [
            *(whole.study.warned or ()),
            *reading_findings(as_read, whole.study),
        ]
        coverage = reduce(and_, filter(None, steps)) if steps else None
        return cls(arms, problem, fits, kept, coverage, recorded, gaps)

    @cached_property
    def pairs(self) -> list[Fit]:
        """Each treatment's binary fit, to its own rows and the control's."""
        factors = inclusion_factors(self.arms, self.problem)
        return [
            Fit(
                self.arms.pair(k, factors[k - 1]),
                Effects(self.problem, fit.marginals),
                fit.recorded,
                None,
                fit.estimates.take(self.arms.pair_rows(k)),
                None,
            )
            for k, fit in enumerate(self.fits, 1)
        ]

    @cached_property
    def treatments(self) -> list[Fit]:
        """The same marginals with every row, to bound and to average over, and not to refit."""
        return [
            Fit(
                self.arms.against_all(k),
                Effects(self.problem, fit.marginals),
                [],
                None,
                fit.estimates,
                None,
                self.extrapolates,
            )
            for k, fit in enumerate(self.fits, 1)
        ]

    @property
    def study(self) -> Study:
        return self.arms.study

    @property
    def labels(self) -> list[Label]:
        return self.arms.labels

    @cached_property
    def population(self) -> Population:
        return Population.of([fit.estimates for fit in self.fits], self.study.weights)

    @cached_property
    def provenance(self) -> Provenance:
        """That of the whole study. Costs and stated probabilities go by arm, so have no name."""
        has_cost = any(one.cost.any() for one in self.arms.treatments)
        return replace(
            self.treatments[0].provenance,
            names=Names(self.study.outcome, (self.arms.name(0), "any treatment")),
            cost_name="" if has_cost else None,
            cost=float(has_cost),
            propensity=None if self.arms.propensities is None else "",
        )

    def about(self, k: int, findings: list[Finding]) -> list[Finding]:
        """Return findings on arm k against the control, marked with its label and both names."""
        names = self.arms.name(0), self.arms.name(k)
        return [one.with_values(of_arm=self.labels[k], arms=names) for one in findings]

    def answers(
        self,
        newdata: Table | None = None,
        weighted: bool = False,
        is_mesh: bool = False,
    ) -> tuple[People, list[Estimates]]:
        """Return the sample's rows or the new ones, and each treatment's bounds.

        A row that lacks any arm's cost, or is out of any arm's reach, is incomplete.
        """
        if newdata is None:
            return self.study.people(slice(None)), [fit.estimates for fit in self.fits]
        frame = as_frame(newdata, "newdata")
        each = [
            fit.new_people(frame, self.kept, True, weighted) for fit in self.treatments
        ]
        is_lost = np.logical_or.reduce([~people.complete for people, _ in each])
        estimates = []
        for fit, (people, _) in zip(self.treatments, each, strict=True):
            people = people.without(is_lost)
            estimates.append(fit.effects.estimates(people.X, people.cost))
        if not is_mesh:
            outside = reduce(or_, (own for _, own in each))
            reach.warn_of(outside, self.extrapolates, self.kept, frame[~is_lost])
        return people, estimates

    def keeping(self, columns: list[str]) -> "ArmsFit":
        """Return the fit with only the data's columns that it needs, and these."""
        return replace(
            self, arms=replace(self.arms, study=self.arms.study.keeping(columns))
        )


AnyFit: TypeAlias = Fit | ArmsFit


def check_problem(problem: Problem) -> None:
    """Refuse the options that cannot describe the same people in every arm."""
    if problem.selection.name != Unconfounded.name or problem.selection.describes_only:
        raise ValueError(
            f"qote_arms cannot take {problem.selection.option}, under which each arm's bounds "
            "would describe other people. Fit one arm and the control at a time, with qote_policy."
        )
    if problem.estimator.is_prefitted:
        raise ValueError(
            "qote_arms cannot take fitted models as marginals=. Name an estimator, such as 'auto'."
        )


@contextmanager
def naming_arm(arms: ArmsStudy, k: int) -> Iterator[None]:
    """Say in any ValueError which pair of arms it concerns."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"For {arms.name(k)} against the control: {error}") from error

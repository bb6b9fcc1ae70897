"""A finished fit of several arms: one binary fit of each against the control."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import and_, or_

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding
from qotereg.common.immutable import Immutable
from qotereg.data.arms import ArmsStudy
from qotereg.data.frames import Table, as_frame
from qotereg.data.people import People
from qotereg.fit import reach
from qotereg.fit.arms.overlap import inclusion_factors, shared_rows
from qotereg.fit.coded_strata import with_strata_as_levels
from qotereg.fit.coverage import Coverage
from qotereg.fit.dropped_rows import coverage_as_read
from qotereg.fit.effects import Effects, Estimates
from qotereg.fit.estimands import Performance, Population
from qotereg.fit.fit import Fit, Listener
from qotereg.fit.fit_findings import all_findings, reading_findings
from qotereg.fit.problem import Problem
from qotereg.fit.provenance import Provenance
from qotereg.marginals.fitted import Marginals
from qotereg.policy.arms import Box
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
            tell(findings, _source(arms, k, problem))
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
    def of_everyone(self) -> list[Fit]:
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
    def weights(self) -> Floats:
        return self.arms.study.weights

    @cached_property
    def box(self) -> Box:
        return Box.of([fit.estimates.interval for fit in self.fits])

    @cached_property
    def stakes(self) -> Box:
        return stakes_of([fit.estimates for fit in self.fits], self.weights)

    @cached_property
    def rules(self) -> dict[str, Floats]:
        """The two minimax-regret rules' probabilities, arms by rows."""
        return minimax_rules(self.box)

    def performance(self, probabilities: Floats) -> Performance:
        return self.stakes.performance(probabilities, self.weights)

    def answers(
        self, newdata: Table | None, is_mesh: bool = False
    ) -> tuple[People, Box]:
        """Return the sample's rows or the new ones, and their bounds.

        A row that lacks any arm's cost, or is out of any arm's reach, is incomplete.
        """
        if newdata is None:
            return self.arms.study.people(slice(None)), self.box
        frame = as_frame(newdata, "newdata")
        each = [
            fit.new_people(frame, self.kept, True, False) for fit in self.of_everyone
        ]
        is_lost = np.logical_or.reduce([~people.complete for people, _ in each])
        intervals = []
        for fit, (people, _) in zip(self.of_everyone, each, strict=True):
            people = people.without(is_lost)
            intervals.append(fit.effects.estimates(people.X, people.cost).interval)
        if not is_mesh:
            outside = reduce(or_, (own for _, own in each))
            reach.warn_of(outside, self.extrapolates, self.kept, frame[~is_lost])
        return people, Box.of(intervals)

    def findings(self) -> list[tuple[list[Finding], Provenance]]:
        """Return the findings of each arm, the control first, with what words them.

        The control has those on the whole table. A finding that several arms share is in each.
        """
        each = [
            self.recorded,
            *(
                [f for f in all_findings(p) if f not in self.recorded]
                for p in self.pairs
            ),
        ]
        sources = [
            _source(self.arms, 0, self.problem),
            *(pair.provenance for pair in self.pairs),
        ]
        return list(zip(each, sources, strict=True))

    def gap_findings(self) -> list[tuple[list[Finding], Provenance]]:
        return [
            (found, _source(self.arms, k, self.problem))
            for k, found in enumerate(self.gaps)
        ]

    def keeping(self, columns: list[str]) -> "ArmsFit":
        """Return the fit with only the data's columns that it needs, and these."""
        return replace(
            self, arms=replace(self.arms, study=self.arms.study.keeping(columns))
        )


def _source(arms: ArmsStudy, k: int, problem: Problem) -> Provenance:
    return Provenance.of(arms.against_all(k), problem)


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


def stakes_of(estimates: list[Estimates], weights: Floats) -> Box:
    """Return the box of each arm's `Population.stakes`, on which regret is measured."""
    return Box.of([Population.of(one, weights).stakes for one in estimates])


def minimax_rules(box: Box) -> dict[str, Floats]:
    return {
        "deterministic": box.certain(box.deterministic()),
        "stochastic": box.stochastic(),
    }


@contextmanager
def naming_arm(arms: ArmsStudy, k: int) -> Iterator[None]:
    """Say in any ValueError which pair of arms it concerns."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"For {arms.name(k)} against the control: {error}") from error

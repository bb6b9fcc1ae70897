"""A finished fit: the sample, the problem, the marginals and each row's bounds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qotereg.analysis.clustering import check_nesting
from qotereg.analysis.effects import Effects, Estimates
from qotereg.analysis.estimands import Population, Scores
from qotereg.analysis.extrapolation import (
    warn_of_extrapolation,
    warn_of_few_neighbours,
    warn_of_trimmed,
)
from qotereg.analysis.options import FIT_OPTIONS, READING_OPTIONS
from qotereg.analysis.overlap import LeftOut, comparable
from qotereg.analysis.problem import Problem
from qotereg.analysis.provenance import Provenance
from qotereg.analysis.samples import names_of, sample_of
from qotereg.common.arguments import UnknownKeywordError, refuse_keywords
from qotereg.common.arrays import Floats, Ints
from qotereg.common.findings import Finding, measurement, warning
from qotereg.common.grids import ample_grid
from qotereg.data.frames import Table
from qotereg.data.people import People
from qotereg.data.study import Study
from qotereg.marginals.fitted import GoodnessOfFit, Marginals
from qotereg.marginals.protocol import Sample
from qotereg.weighting.balance import balanced


def _positions_in(study: Study, other: Study, rows: Ints | None) -> Ints | None:
    """Return where some rows of another study of the same data are in this one."""
    if rows is None:
        return None
    given = np.flatnonzero(other.used)[rows]
    if not study.used[given].any():
        raise ValueError(
            "Every row that rows= chooses is left out, by trim= or for a level that one arm "
            "lacks. Choose other rows."
        )
    return np.cumsum(study.used)[given[study.used[given]]] - 1


def _over(whole: Study, study: Study, values: Any, filler: float) -> Any:
    """Extend values that cover only the rows kept, such as a fit's own output, to them all."""
    if whole is study or np.ndim(values) != 1 or len(values) != len(study.y):
        return values
    extended = np.full(len(whole.y), filler)
    extended[study.used[whole.used]] = study.per_row(values, "A value")
    return extended


@dataclass(frozen=True, eq=False)
class Fit:
    """``rows`` are the positions that were solved for, or None for all.

    ``recorded`` has what was found while the marginals were fitted. `fit_findings` adds what
    can be found again from the fit.
    """

    study: Study
    effects: Effects
    recorded: list[Finding]
    rows: Ints | None
    estimates: Estimates
    left_out: LeftOut | None

    @classmethod
    def of(cls, whole: Study, problem: Problem, rows: Ints | None) -> "Fit":
        """Check the sample, fit the marginals, and bound the rows."""
        study, left_out, findings = comparable(whole, problem)
        sample, rows = sample_of(study, problem), _positions_in(study, whole, rows)
        if problem.estimator.is_prefitted:
            matched = problem.estimator.matched_to(balanced(sample), names_of(study))
            problem = problem.changed(marginals=matched)
        selection = problem.selection
        if sample.clusters is not None:
            findings += check_nesting(study, sample.clusters, may_refuse=True)
        findings += selection.check_sample(problem.estimator, sample, names_of(study))
        marginals = problem.fit_marginals(sample)
        verdict = selection.examine(marginals, sample, problem.sign)
        if verdict.rejects:
            marginals = selection.after_rejection(marginals, sample, problem.sign)
        findings += verdict.findings
        if sample.clusters is not None and selection.allowance_for_clusters():
            findings.append(measurement("clusters", len(np.unique(sample.clusters))))
        return cls._solved(study, Effects(problem, marginals), findings, rows, left_out)

    @classmethod
    def _solved(
        cls,
        study: Study,
        effects: Effects,
        recorded: list[Finding],
        rows: Ints | None,
        left_out: LeftOut | None,
    ) -> "Fit":
        chosen = slice(None) if rows is None else rows
        X, cost = study.design.matrix[chosen], study.cost[chosen]
        estimates = effects.estimates(X, cost)
        effects.warn_of_false_signs(X, cost, estimates)
        return cls(study, effects, recorded, rows, estimates, left_out)

    def update(self, **changes: Any) -> "Fit":
        if fixed := [
            name
            for name in changes
            if name in READING_OPTIONS and name not in FIT_OPTIONS
        ]:
            raise UnknownKeywordError(
                f"There is no option {fixed[0]!r} here, as it is read with the data. Call "
                "qote_policy again."
            )
        refuse_keywords(changes, FIT_OPTIONS)
        study, left_out = self.study, self.left_out
        whole = study if left_out is None else left_out.whole
        rows = _positions_in(whole, study, self.rows)
        if "cost" in changes:
            cost = changes.pop("cost")
            whole = whole.with_cost(_over(whole, study, cost, 0.0))
            kept = whole.cost[study.used[whole.used]]
            study = replace(
                study, cost=kept, cost_name=whole.cost_name, needed=whole.needed
            )
            left_out = left_out and replace(left_out, whole=whole)
        if "rows" in changes:
            chosen = changes.pop("rows")
            is_mask = np.ndim(chosen) == 1 and np.asarray(chosen).dtype == bool
            rows = whole.positions(
                _over(whole, study, chosen, False) if is_mask else chosen
            )
        problem = self.problem.changed(**changes)
        is_new_object = not isinstance(changes.get("marginals", ""), str)
        if (
            is_new_object
            or self.is_outdated
            or not problem.has_marginals_of(self.problem)
        ):
            return Fit.of(whole, problem, rows)
        effects = Effects(problem, self.marginals)
        rows = _positions_in(study, whole, rows)
        return Fit._solved(study, effects, self.recorded, rows, left_out)

    def keeping(self, columns: list[str]) -> "Fit":
        """Return the fit with only the data's columns that it needs, and these."""
        columns = [*columns, *self.problem.options.columns]
        left_out = self.left_out
        left_out = left_out and replace(left_out, whole=left_out.whole.keeping(columns))
        return replace(self, study=self.study.keeping(columns), left_out=left_out)

    @property
    def problem(self) -> Problem:
        return self.effects.problem

    @property
    def marginals(self) -> Marginals:
        return self.effects.marginals

    @property
    def ignores_clusters(self) -> bool:
        """True if an earlier release saved it, whose selection model overlooked the clusters."""
        return bool(
            self.problem.selection.allowance_for_clusters()
            and self.sample.clusters is not None
            and not any(finding.name == "clusters" for finding in self.recorded)
        )

    @property
    def is_outdated(self) -> bool:
        """True if it was saved without the tails, or the bounds, that a new fit has."""
        is_ours = self.problem.estimator.without_code() is self.problem.estimator
        marginals = self.marginals
        return is_ours and (
            marginals.is_loose or self.ignores_clusters or not marginals.has_tails
        )

    def for_refits(self, **changes: Any) -> Problem:
        problem = self.problem.changed(**changes) if changes else self.problem
        return replace(problem, is_rejected=self.marginals.is_rejected)

    @cached_property
    def described_shares(self) -> Floats:
        """How much each row counts among those whom the results describe."""
        shares = self.marginals.described_shares(self.study.design.matrix)
        return shares * self.problem.selection.described_shares(self.sample)

    @property
    def cluster_name(self) -> str | None:
        named = self.study.assignment.cluster_name
        return self.problem.selection.settings.get("unit") if named is None else named

    @property
    def weights(self) -> Floats:
        """Each row's weight in every average."""
        return self.study.weights * self.described_shares

    @cached_property
    def sample(self) -> Sample:
        return sample_of(self.study, self.problem)

    @cached_property
    def balanced(self) -> Sample:
        """The sample as the marginals were fitted to it."""
        return balanced(self.sample)

    @cached_property
    def goodness(self) -> GoodnessOfFit:
        return self.marginals.goodness_of_fit(self.balanced)

    @property
    def positions(self) -> Ints | slice:
        return slice(None) if self.rows is None else self.rows

    @property
    def population(self) -> Population:
        return Population.of(self.estimates, self.weights[self.positions])

    @cached_property
    def scores(self) -> Scores:
        return self.population.scores(self.estimates.decisions(self.problem.treat_ties))

    @cached_property
    def provenance(self) -> Provenance:
        study, assignment = self.study, self.study.assignment
        known = assignment.propensity
        propensity = assignment.propensity_name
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
            cluster_name=self.cluster_name,
            controls=None
            if assignment.controls is None
            else assignment.controls.formula,
            propensity=float(known[0])
            if known is not None and propensity is None
            else propensity,
            frequency=study.frequency,
            weight_kind=self.sample.weight_kind,
        )

    def people(
        self,
        newdata: Table | None = None,
        with_cost: bool = True,
        weighted: bool = False,
        is_mesh: bool = False,
    ) -> People:
        """Return the design rows. ``is_mesh`` skips the warning about sparse data."""
        if newdata is None:
            return replace(
                self.study.people(self.positions), weights=self.weights[self.positions]
            )
        people = self.study.new_people(newdata, with_cost, weighted)
        people = replace(
            people, weights=people.weights * self.marginals.described_shares(people.X)
        )
        warn_of_extrapolation(self.study, self.marginals, people.X)
        if not is_mesh:
            warn_of_few_neighbours(self.marginals, people.X)
        if self.left_out and self.left_out.trimmed:
            warn_of_trimmed(self.left_out.whole, self.problem, people)
        return people

    def answers(
        self, newdata: Table | None = None, weighted: bool = False
    ) -> tuple[People, Estimates]:
        people = self.people(newdata, weighted=weighted)
        if newdata is None:
            return people, self.estimates
        estimates = self.effects.estimates(people.X, people.cost)
        self.effects.warn_of_false_signs(people.X, people.cost, estimates)
        return people, estimates

    def findings_on(self, estimates: Estimates) -> list[Finding]:
        """Return the ways in which some rows' bounds are missing or cannot be relied on."""
        findings, total = [], len(estimates.lower)
        if refuted := estimates.refuted.sum():
            cause = self.problem.selection.refuted_by
            findings.append(warning("refuted", rows=refuted, total=total, cause=cause))
        if needed := self.effects.grid_needed(self.marginals.tail_stretch):
            findings.append(warning("grid_too_short", needed=ample_grid(needed)))
        if against := int(np.nansum(estimates.contradicted)):
            findings.append(warning("contradicted", rows=against, total=total))
        return findings

"""A finished fit: the sample, the problem, the marginals and each row's bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import and_
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arguments import UnknownKeywordError, listing, refuse_keywords
from qotereg.common.arrays import Floats, Ints
from qotereg.common.errors import SolverError
from qotereg.common.findings import Finding, measurement, warning
from qotereg.common.immutable import Immutable
from qotereg.common.progress import progress
from qotereg.data.frames import Table, as_frame
from qotereg.data.people import People
from qotereg.data.study import Study
from qotereg.fit import reach
from qotereg.fit.clustering import Nesting
from qotereg.fit.coded_strata import coded_strata_findings, with_strata_as_levels
from qotereg.fit.coverage import Coverage, Unobservable
from qotereg.fit.dropped_rows import coverage_as_read, coverage_of_rows
from qotereg.fit.effects import Effects, Estimates
from qotereg.fit.options import FIT_OPTIONS, READING_OPTIONS
from qotereg.fit.overlap import LeftOut, comparable, conditions_of
from qotereg.fit.population import Population
from qotereg.fit.problem import Problem, grid_too_coarse
from qotereg.fit.provenance import Provenance
from qotereg.fit.samples import names_of, sample_of, unseen_findings
from qotereg.marginals.fitted import GoodnessOfFit, Marginals
from qotereg.marginals.protocol import Sample
from qotereg.weighting.balance import balanced
from qotereg.weighting.treatment_model import TreatmentModel
from qotereg.weighting.unseen import Loss

# A share of the sample that is everyone, but for rounding and a stray row. Chosen.
_EVERYONE = 0.999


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


def _extended(whole: Study, study: Study, values: Any, filler: float) -> Any:
    """Extend values that cover only the rows kept, such as a fit's own output, to them all."""
    if whole is study or np.ndim(values) != 1 or len(values) != len(study.y):
        return values
    extended = np.full(len(whole.y), filler)
    extended[study.used[whole.used]] = study.per_row(values, "A value")
    return extended


def _has_modelled_weights(study: Study, problem: Problem) -> bool:
    """Tell whether the marginals' weights need the treatment model, as those of controls do."""
    assignment = study.assignment
    has_controls = assignment.controls is not None and assignment.propensity is None
    return has_controls or problem.options.missing == "weight"


# Is told of findings as they are made, so that a warning comes before a slow or failing step.
Listener = Callable[[list[Finding], Provenance], None]


def _ignore(findings: list[Finding], source: Provenance) -> None:
    """Be the listener of a refit, whose findings the user has already heard."""


@dataclass(frozen=True, eq=False)
class Fit(Immutable):
    """A study, its fitted marginals, and the bounds of its rows.

    ``rows`` are the positions that were solved for, or None for all. ``recorded`` has what was
    found while the marginals were fitted. `fit_findings` adds what can be found again from the fit.
    """

    study: Study
    effects: Effects
    recorded: list[Finding]
    rows: Ints | None
    estimates: Estimates
    left_out: LeftOut | None
    # True if it was saved by a release that gave bounds to rows out of reach, as it still must.
    extrapolates: bool = False

    def __getstate__(self) -> dict[str, object]:
        """Keep the columns that a file does. The user's estimator may read any, so keeps all."""
        kept = self.keeping([]) if self.problem.estimator.is_ours else self
        return {name: getattr(kept, name) for name in self.__dataclass_fields__}

    @classmethod
    def of(
        cls, whole: Study, problem: Problem, rows: Ints | None, tell: Listener = _ignore
    ) -> "Fit":
        """Check the sample, fit the marginals, and bound the rows."""
        problem = problem.for_study(whole)
        given, chosen = whole, rows
        if problem.options.missing == "drop" and problem.options.horizon is None:
            # After an update to a model that takes no weights.
            whole = whole.without_unseen()
        whole = with_strata_as_levels(whole, problem)
        study, left_out, findings = comparable(whole, problem)
        sample, rows = sample_of(study, problem), _positions_in(study, given, rows)
        model = None
        if _has_modelled_weights(study, problem):
            model = TreatmentModel.of(sample, problem.options.missing == "weight")
            sample = model.applied_to(sample)
            findings.append(measurement("pattern", model.t))
        if problem.estimator.is_prefitted:
            matched = problem.estimator.matched_to(balanced(sample), names_of(study))
            problem = problem.changed(marginals=matched)
        selection = problem.selection
        if study.attrition is not None:
            findings += study.attrition.findings(sample.is_tallied)
        if selection.adjusts_for_covariates and problem.estimator.is_linear:
            findings += coded_strata_findings(study, sample)
        if sample.clusters is not None:
            nesting = Nesting.of(
                study, problem.estimator, sample.clusters, sample.people
            )
            nesting.require_few()
            findings += nesting.findings(nesting.rows)
        with progress(None, "Checking the data"):
            findings += selection.check_sample(
                problem.estimator, sample, names_of(study)
            )
            loss = problem.loss(sample)
        findings += unseen_findings(sample, problem, loss)
        source = Provenance.of(study, problem)
        tell(findings, source)
        try:
            marginals = problem.fit_balanced(problem.balanced(sample, loss))
            verdict = selection.examine(marginals, sample, problem.sign)
        except SolverError:
            if not (verdict := selection.without_solution()).weaker:
                raise
        if verdict.weaker:
            fit = cls.of(given, problem.changed(**verdict.weaker), chosen, tell)
            return replace(fit, recorded=verdict.findings + fit.recorded)
        if verdict.rejects:
            marginals = selection.after_rejection(marginals, sample, problem.sign)
        tell(verdict.findings, source)
        findings = [*(study.warned or ()), *findings, *verdict.findings]
        if sample.clusters is not None and selection.allowance_for_clusters():
            findings.append(measurement("clusters", len(np.unique(sample.clusters))))
        effects = Effects(problem, marginals)
        fit = cls._solved(study, effects, findings, rows, left_out, tell)
        if model is not None:
            vars(fit)["treatment_model"] = model
        return fit

    @classmethod
    def _solved(
        cls,
        study: Study,
        effects: Effects,
        recorded: list[Finding],
        rows: Ints | None,
        left_out: LeftOut | None,
        tell: Listener,
    ) -> "Fit":
        if needed := effects.lacks_grid:
            raise ValueError(grid_too_coarse(effects.problem, needed))
        chosen = slice(None) if rows is None else rows
        X, cost = study.design.matrix[chosen], study.cost[chosen]
        estimates = effects.estimates(X, cost)
        effects.warn_of_false_signs(X, cost, estimates)
        fit = cls(study, effects, recorded, rows, estimates, left_out)
        tell(fit.findings_on(estimates), fit.provenance)
        return fit

    def update(self, tell: Listener = _ignore, /, **changes: Any) -> "Fit":
        """Return the fit under other options. It keeps its marginals if none concerns them."""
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
            whole = whole.with_cost(_extended(whole, study, cost, 0.0))
            kept = whole.cost[study.used[whole.used]]
            study = replace(
                study, cost=kept, cost_name=whole.cost_name, needed=whole.needed
            )
            left_out = left_out and replace(left_out, whole=whole)
        if "rows" in changes:
            chosen = changes.pop("rows")
            is_mask = np.ndim(chosen) == 1 and np.asarray(chosen).dtype == bool
            rows = whole.positions(
                _extended(whole, study, chosen, False) if is_mask else chosen
            )
        if self.effects.lacks_grid:  # Only an earlier release could have fitted it.
            changes = {"grid": None, **changes}
        problem = self.problem.changed(**changes)
        if (
            problem.can_weight > self.problem.can_weight
            and study.outcome in whole.missing
        ):
            raise ValueError(
                "This fit dropped the rows that lack an outcome, and the new one would weight for "
                "them. Call qote_policy again."
            )
        is_new_object = not isinstance(changes.get("marginals", ""), str)
        if (
            is_new_object
            or self.is_outdated
            or not problem.has_marginals_of(self.problem)
        ):
            return Fit.of(whole, problem, rows, tell)
        effects = Effects(problem, self.marginals)
        rows = _positions_in(study, whole, rows)
        fit = Fit._solved(study, effects, self.recorded, rows, left_out, tell)
        known = (
            "treatment_model",
            "goodness",
        )  # They need only the sample and marginals.
        vars(fit).update(
            {name: vars(self)[name] for name in known if name in vars(self)}
        )
        return fit

    def keeping(self, columns: list[str]) -> "Fit":
        """Return the fit with only the data's columns that it needs, and these."""
        columns = [*columns, *self.problem.options.columns.values()]
        left_out = self.left_out
        left_out = left_out and replace(left_out, whole=left_out.whole.keeping(columns))
        return replace(self, study=self.study.keeping(columns), left_out=left_out)

    @property
    def problem(self) -> Problem:
        return self.effects.problem

    @property
    def marginals(self) -> Marginals:
        return self.effects.marginals

    # Two arms are the case of one treatment. `ArmsFit` has these four for several.
    labels = None

    @property
    def treatments(self) -> list["Fit"]:
        return [self]

    pairs = treatments

    def about(self, k: int, findings: list[Finding]) -> list[Finding]:
        return findings

    @property
    def is_outdated(self) -> bool:
        """True if it is from a file whose release had a fault that concerns it."""
        return any(finding.name == "outdated" for finding in self.recorded)

    def for_refits(self, **changes: Any) -> Problem:
        """Return the problem for a refit, which keeps this fit's verdict on the selection model."""
        problem = self.problem.changed(**changes) if changes else self.problem
        return replace(problem, is_rejected=self.marginals.is_rejected)

    @cached_property
    def described_shares(self) -> Floats:
        """How much each row counts among those whom the results describe."""
        shares = self.marginals.described_shares(self.study.design.matrix)
        return shares * self.problem.selection.described_shares(self.sample)

    @property
    def cluster_name(self) -> str | None:
        return self.provenance.cluster_name

    @property
    def weights(self) -> Floats:
        """Each row's weight in every average: the user's, times `described_shares`."""
        return self.study.weights * self.described_shares

    @cached_property
    def sample(self) -> Sample:
        return sample_of(self.study, self.problem)

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        """It is fitted when first needed, and files do not hold it."""
        return TreatmentModel.of(self.sample, self.problem.options.missing == "weight")

    @property
    def has_modelled_weights(self) -> bool:
        return _has_modelled_weights(self.study, self.problem)

    @cached_property
    def modelled(self) -> Sample:
        """The sample, with the `treatment_model` if the marginals' weights need it."""
        if self.has_modelled_weights:
            return self.treatment_model.applied_to(self.sample)
        return self.sample

    @cached_property
    def loss(self) -> Loss | None:
        return self.problem.loss(self.modelled)

    @cached_property
    def balanced(self) -> Sample:
        """Every row, with the weight that it had as the marginals were fitted."""
        return self.problem.balanced(self.modelled, self.loss)

    @cached_property
    def outcomes(self) -> Sample:
        """The rows whose outcome was seen, weighted to stand for any that were not."""
        return (self.sample if self.loss is None else self.balanced).seen_rows()

    @cached_property
    def goodness(self) -> GoodnessOfFit:
        return self.marginals.goodness_of_fit(self.balanced.seen_rows())

    @property
    def positions(self) -> Ints | slice:
        return slice(None) if self.rows is None else self.rows

    @cached_property
    def population(self) -> Population:
        return Population.of([self.estimates], self.weights[self.positions])

    @cached_property
    def provenance(self) -> Provenance:
        return replace(
            Provenance.of(self.study, self.problem),
            chosen_rows=None if self.rows is None else len(self.rows),
            refuted_rows=int(self.estimates.refuted.sum()),
            correlation=self.marginals.correlation,
        )

    @cached_property
    def kept(self) -> Coverage | None:
        """Who is left after ``trim=`` and the levels that one arm lacks; None if all are."""
        if (left_out := self.left_out) is None:
            return None
        counts = {"trimmed": left_out.trimmed, "one_arm_only": left_out.unmatched}
        return Coverage(
            [cause for cause, rows in counts.items() if rows],
            float(self.study.weights.sum() / left_out.whole.weights.sum()),
            conditions_of(left_out, self.study, self.problem),
        )

    @cached_property
    def coverage(self) -> Coverage | None:
        """Whom its averages and its rules describe; None if that is everyone.

        Its share is a product: of the table that was read, those `kept`, those that ``rows=``
        chose, and those who are compliers or switchers, or who are not refuted. If two of the last
        apply it takes the smaller, which is an upper bound.
        """
        whole = self.study if self.left_out is None else self.left_out.whole
        steps = coverage_as_read(whole)
        steps += [self.kept] if self.kept else []
        steps += coverage_of_rows(self.study.weights, self.rows)
        shares: dict[str, float] = {}
        if cause := self.problem.selection.describes_only:
            shares[cause] = self.problem.selection.share_described(
                self.sample, self.described_shares
            )
        shares["refuted"] = 1 - self.population.share_refuted
        shares = {cause: share for cause, share in shares.items() if share < _EVERYONE}
        if shares:
            steps.append(
                Coverage([*shares], float(min(shares.values())), [Unobservable()])
            )
        return reduce(and_, steps) if steps else None

    def people(
        self,
        newdata: Table | None = None,
        with_cost: bool = True,
        weighted: bool = False,
        is_mesh: bool = False,
    ) -> People:
        """Return the design rows. New ones that are out of reach are incomplete.

        The user is warned of those, unless they are cells of a map, which shows them.
        """
        if newdata is None:
            return replace(
                self.study.people(self.positions), weights=self.weights[self.positions]
            )
        frame = as_frame(newdata, "newdata")
        people, outside = self.new_people(frame, self.kept, with_cost, weighted)
        if not is_mesh:
            reach.warn_of(outside, self.extrapolates, self.kept, frame[people.complete])
            reach.warn_of_few_neighbours(self.marginals, people.X)
        return people

    def new_people(
        self,
        frame: pd.DataFrame,
        kept: Coverage | None,
        with_cost: bool,
        weighted: bool,
    ) -> tuple[People, reach.Outside]:
        """Return new rows, of which only those within reach are complete, and the others."""
        design = self.study.design
        outside = reach.far_outside(reach.ranges_of(design), frame) | reach.left_out(
            kept, frame
        )
        skipped = outside.rows & (not self.extrapolates)
        people, is_broken = self.study.new_people(frame, skipped, with_cost, weighted)
        reason = f"unlike it in {listing(design.redundant_names)}, which was dropped as collinear"
        beyond = reach.beyond_model(self.sample, self.marginals, people.X)
        outside |= (reach.Outside.where(is_broken, reason) | beyond).among(
            people.complete
        )
        if not self.extrapolates:
            people = people.without(outside.rows)
        weights = people.weights * self.marginals.described_shares(people.X)
        return replace(people, weights=weights), outside

    def answers(
        self, newdata: Table | None = None, weighted: bool = False
    ) -> tuple[People, list[Estimates]]:
        """Return the sample's rows or the new ones, and each treatment's bounds."""
        people = self.people(newdata, weighted=weighted)
        if newdata is None:
            return people, [self.estimates]
        estimates = self.effects.estimates(people.X, people.cost)
        self.effects.warn_of_false_signs(people.X, people.cost, estimates)
        return people, [estimates]

    def findings_on(self, estimates: Estimates) -> list[Finding]:
        """Return the ways in which some rows' bounds are missing or cannot be relied on."""
        findings, total = [], len(estimates.lower)
        if refuted := estimates.refuted.sum():
            cause = self.problem.selection.refuted_by
            findings.append(warning("refuted", rows=refuted, total=total, cause=cause))
        if against := int(np.nansum(estimates.contradicted)):
            findings.append(warning("contradicted", rows=against, total=total))
        return findings

"""Cross-fitting: the marginals and the propensity score, fitted without each fold.

They are fitted once, and then score any event in any group. `scores` has the model.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qotereg.bounds.assumptions import SCORED, find_assumption
from qotereg.bounds.welfare.quantile import Quantile
from qotereg.common.arguments import check_count, listing
from qotereg.common.errors import muted
from qotereg.common.findings import Finding
from qotereg.common.grids import ample_grid
from qotereg.data.predictors import Predictors
from qotereg.fit.fit import Fit
from qotereg.fit.problem import Problem
from qotereg.inference.cross_fit.adjustment import Scorers
from qotereg.inference.cross_fit.bound_scores import BoundScores
from qotereg.inference.cross_fit.findings import (
    bound_findings,
    model_findings,
    sample_findings,
)
from qotereg.inference.cross_fit.folds import Folds, fit_all
from qotereg.inference.cross_fit.predictors import (
    Widened,
    confounding_findings,
)
from qotereg.inference.cross_fit.scores import Scorer
from qotereg.inference.cross_fit.subjects import Subjects
from qotereg.inference.cross_fit.subsample import Subsample
from qotereg.selection.compliers import Compliers
from qotereg.selection.unconfounded import Unconfounded

# Chosen, to catch a slip: each fold is a fit, and with this many each already has 95% of the rows.
MOST_FOLDS = 20
# Chosen, likewise: this many repeats already cut the noise of the split to a tenth.
MOST_REPEATS = 100
# Derived: a bound's score looks half of the way from tau to 0 or 1, which must span a cell.
_CELLS_BEYOND_TAU = 2
NEEDS_EVERY_ROW = (
    "A rule is learned again from every row, but rows= chose some. First call "
    "update(rows=None), and make the rule from those results."
)


def quick_problem(fit: Fit) -> Problem:
    """Return the fit's problem, with the reduction in place of the LP that it equals."""
    is_slow = fit.problem.options.method == "cvxopt"
    return fit.problem.changed(method="auto") if is_slow else fit.problem


def bound_score_obstacle(fit: Fit) -> str | None:
    """Return the error for a fit whose bounds have no scores, or None if they have."""
    criterion, selection = fit.problem.criterion, fit.problem.selection
    if not isinstance(selection, Unconfounded):
        return (
            f"Welfare and regret have no cross-fitted limits under {selection.option}. "
            "Use evaluate() for a rule's harm and mean gain."
        )
    if not isinstance(criterion, Quantile):
        return (
            f"Only the QoTE's bounds have cross-fitted scores, and not the {criterion.title}'s. "
            "Use evaluate() for a rule's harm and mean gain, or call update(welfare='qote')."
        )
    if grid := fit.effects.grid_needed(_CELLS_BEYOND_TAU):
        return (
            f"grid={fit.problem.grid} is too coarse to correct the bounds at "
            f"tau={fit.problem.tau:g}. Call update(grid={ample_grid(grid)})."
        )
    return None


@dataclass(frozen=True, eq=False)
class CrossFitting:
    """The fits of one or more random splits of the same people into folds.

    For each split, ``assignments`` has its folds and ``scorers`` the scorers of its rows. With
    ``predictors``, the shares have scorers of their own, ``wide_scorers``, on the same folds.
    """

    subjects: Subjects
    assignments: list[Folds]
    scorers: list[Scorers]
    seed: int
    widened: Widened | None = None
    wide_scorers: list[Scorers] = field(default_factory=list)
    _bound_scores: dict[str, list[BoundScores]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        fit: Fit,
        folds: int = 5,
        seed: int = 0,
        repeats: int = 1,
        n_jobs: int | None = None,
        predictors: Predictors | None = None,
        most_rows: int | None = None,
    ) -> "CrossFitting":
        """Split the people into folds ``repeats`` times, and fit without each fold.

        The first split uses ``seed`` itself, so more repeats add to the same first one. An
        estimator that chooses among models, as "auto" does, keeps the choice that it made on all
        the rows. To that extent the refits have seen the held-out outcomes.

        With ``most_rows``, a `Subsample` of that size stands for any more people.
        """
        fit.problem.selection.require_scores("cross_fit()")
        folds = check_count("folds", folds, 2, MOST_FOLDS)
        seed = check_count("seed", seed, 0)
        repeats = check_count("repeats", repeats, 1, MOST_REPEATS)
        everyone = Subjects.of(fit, may_group=most_rows is not None)
        sample, problem = everyone.sample, quick_problem(fit)
        model = problem.selection
        arm = model.is_on(sample) if isinstance(model, Compliers) else sample.treated
        subjects = everyone.drawn(Subsample.draw(sample, arm, most_rows, seed))
        widened = Widened.of(subjects, problem, predictors) if predictors else None
        seeds = [
            seed,
            *np.random.SeedSequence(seed).generate_state(repeats - 1).tolist(),
        ]

        def scored(splits: list[Folds]) -> list[Scorers]:
            fit_all(splits, n_jobs)
            return list(map(Scorers.of, splits, seeds))

        settled = problem.with_choices(fit.marginals)
        assignments = [Folds.of(subjects, settled, folds, own) for own in seeds]
        crossed = cls(subjects, assignments, scored(assignments), seed)
        if widened is None:
            return crossed
        settled = problem.with_choices(widened.marginals)
        wide = [
            Folds(widened.subjects, settled, one.fold, folds) for one in assignments
        ]
        return replace(crossed, widened=widened, wide_scorers=scored(wide))

    @property
    def fit(self) -> Fit:
        return self.subjects.fit

    @property
    def folds(self) -> int:
        return self.assignments[0].count

    @property
    def splits(self) -> list[Scorer]:
        """Each split's scorer of shares and mean gains."""
        return [one.of_shares for one in self.wide_scorers or self.scorers]

    @property
    def as_fitted(self) -> list[Scorer]:
        """Each split's scorer of the marginals that the policy is made from."""
        return [one.as_fitted for one in self.scorers]

    @cached_property
    def without_predictors(self) -> "CrossFitting":
        return replace(self, widened=None, wide_scorers=[])

    @cached_property
    def findings(self) -> list[Finding]:
        scorers = (self.wide_scorers or self.scorers)[0]
        found = scorers.findings + sample_findings(self.fit, scorers.of_shares)
        found += self.model_findings(self.assumption())
        if self.widened is None:
            return found
        return (
            found
            + self.widened.findings
            + confounding_findings(self.as_fitted[0], self.widened)
        )

    def model_findings(self, assume: str) -> list[Finding]:
        """Return the `model_findings` of the marginals that the shares are scored with."""
        return model_findings(self.widened or self.fit, assume)

    @cached_property
    def fit_of_every_row(self) -> Fit:
        """The fit with bounds for all its rows, as a rule must decide for each of them."""
        if self.fit.rows is None:
            return self.fit
        with muted():
            return self.fit.update(
                rows=None, method=self.assignments[0].problem.options.method
            )

    def bound_scores(self, assume: str) -> list[BoundScores]:
        """Return each split's scores of the bounds on the QoTE, or say why there are none."""
        problem = self.fit.problem
        if obstacle := bound_score_obstacle(self.fit):
            raise ValueError(obstacle)
        if assume not in self._bound_scores:
            self._bound_scores[assume] = [
                BoundScores(split, problem.tau, assume) for split in self.as_fitted
            ]
        return self._bound_scores[assume]

    def further_bound_findings(self) -> list[Finding]:
        """Return the `bound_findings` that are not among `findings` already."""
        said = {finding.name for finding in self.findings}
        found = bound_findings(self.fit)
        if self.widened is not None:
            found = (
                self.scorers[0].findings
                + sample_findings(self.fit, self.as_fitted[0])
                + found
            )
        return [finding for finding in found if finding.name not in said]

    def assumption(self, assume: str | None = None) -> str:
        """Return the standard name of an assumption that has scores; by default the fit's."""
        if assume is None:
            return self.fit.problem.dependence.scored
        if (name := find_assumption(assume).name) not in SCORED:
            raise ValueError(
                f"There are no cross-fitted intervals under assume={name!r}. Choose from "
                f"{listing(SCORED)}."
            )
        return name

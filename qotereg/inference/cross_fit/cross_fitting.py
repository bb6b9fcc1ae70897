"""Cross-fitting: the marginals and the propensity score, fitted without each fold.

They are fitted once, and then score any event in any group. `scores` has the model. Two arms are
the case of one treatment: several have a scorer each, on the same people and folds.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from qotereg.bounds.assumptions import SCORED, find_assumption
from qotereg.bounds.welfare.quantile import Quantile
from qotereg.common.arguments import check_count, listing
from qotereg.common.arrays import Floats, Ints
from qotereg.common.errors import muted
from qotereg.common.findings import Finding
from qotereg.common.grids import ample_grid
from qotereg.data.predictors import Predictors
from qotereg.fit.arms.fit import AnyFit, ArmsFit, naming_arm
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.adjustment import scorer_of
from qotereg.inference.cross_fit.arm_scores import (
    JointBoundScores,
    bound_scores_of,
    mixture,
)
from qotereg.inference.cross_fit.findings import (
    allowance_findings,
    bound_findings,
    model_findings,
    sample_findings,
    treated_overlap_findings,
)
from qotereg.inference.cross_fit.folds import Folds, deal, fit_all, quick_problem
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.predictors import Widened, confounding_findings
from qotereg.inference.cross_fit.scores import GainEvent, Score, Scorer
from qotereg.inference.cross_fit.subjects import Subjects, subjects_of
from qotereg.inference.cross_fit.welfare import ScoredBounds
from qotereg.selection.unconfounded import Unconfounded

# Chosen, to catch a slip: each fold is a fit, and with this many each already has 95% of the rows.
MOST_FOLDS = 20

# Chosen, likewise: this many repeats already cut the noise of the split to a tenth.
MOST_REPEATS = 100

# Derived: a bound's score looks half of the way from tau to 0 or 1, which must span a cell.
_CELLS_BEYOND_TAU = 2


def bound_score_obstacle(fit: AnyFit) -> str | None:
    """Say why a fit's bounds have no scores, or return None if they have."""
    criterion, selection = fit.problem.criterion, fit.problem.selection
    if not isinstance(selection, Unconfounded):
        return f"The bounds have no scores under {selection.option}."
    if fit.problem.is_of_mean:
        return None
    if not isinstance(criterion, Quantile):
        return f"Only the QoTE and the mean gain have scores, and not the {criterion.title}."
    if grid := fit.treatments[0].effects.grid_needed(_CELLS_BEYOND_TAU):
        return (
            f"grid={fit.problem.grid} is too coarse to correct the bounds at "
            f"tau={fit.problem.tau:g}. Fit with grid={ample_grid(grid)}."
        )
    return None


@dataclass(frozen=True)
class FoldSettings:
    """The arguments of ``cross_fit``. With ``most_rows``, a `Subsample` stands for any more."""

    folds: int = 5
    seed: int = 0
    repeats: int = 1
    n_jobs: int | None = None
    predictors: Predictors | None = None
    most_rows: int | None = None

    @classmethod
    def of(
        cls,
        folds: int,
        seed: int,
        repeats: int,
        n_jobs: int | None,
        predictors: Predictors | None,
    ) -> "FoldSettings":
        """Check the user's arguments."""
        return cls(
            check_count("folds", folds, 2, MOST_FOLDS),
            check_count("seed", seed, 0),
            check_count("repeats", repeats, 1, MOST_REPEATS),
            n_jobs,
            predictors,
        )


@dataclass(frozen=True, eq=False)
class Split:
    """One deal of the people into folds, with each treatment's fits and scorers.

    ``as_fitted`` have the marginals that the policy is made from. ``of_shares`` serve shares and
    mean gains, and are the same unless those have more covariates.
    """

    folds: list[Folds]
    as_fitted: list[Scorer]
    of_shares: list[Scorer]
    _bound_scores: dict[str, ScoredBounds] = field(default_factory=dict)

    @property
    def fold(self) -> Ints:
        return self.folds[0].fold

    @cached_property
    def smallest(self) -> int:
        """The place of the treatment with the fewest rows, which sets a margin of error's floor."""
        return int(
            np.argmin([scorer.sample.treated.sum() for scorer in self.of_shares])
        )

    def group(self, member: np.ndarray) -> Group:
        """Return a group in which to average a sum of the treatments' scores."""
        return Group.of(self.of_shares[self.smallest], member)

    @cached_property
    def everyone(self) -> Group:
        return Group.everyone(self.of_shares[self.smallest])

    def least(self, decided: Floats, event: GainEvent, assume: str) -> Score:
        """Return the score of an event's least probability, under the treatment that is given."""
        return cast(
            Score,
            mixture(decided, [one.score(event, assume) for one in self.of_shares]),
        )

    def bound_scores(self, assume: str) -> ScoredBounds:
        """Return the scores of every treatment's bounds on the criterion."""
        if assume not in self._bound_scores:
            each = [bound_scores_of(one, assume) for one in self.as_fitted]
            joint = JointBoundScores(each, self.as_fitted[self.smallest])
            self._bound_scores[assume] = joint if len(each) > 1 else each[0]
        return self._bound_scores[assume]


@dataclass(frozen=True, eq=False)
class CrossFitting:
    """One or more random splits of the same people into folds."""

    fit: AnyFit
    splits: list[Split]
    seed: int
    widened: Widened | None

    @classmethod
    def of(
        cls, fit: AnyFit, settings: FoldSettings, earlier: Sequence[Folds] = ()
    ) -> "CrossFitting":
        """Split the people into folds ``repeats`` times, and fit without each fold.

        The first split uses ``seed`` itself, so more repeats add to the same first one. An
        estimator that chooses among models, as "auto" does, keeps the choice that it made on all
        the rows. To that extent the refits have seen the held-out outcomes.

        ``earlier`` are each split's folds under other options, whose refits may serve again.
        """
        fit.problem.selection.require_scores("cross_fit()")
        count, seed = settings.folds, settings.seed
        each = subjects_of(fit, settings.most_rows, seed)
        widened = Widened.of(each, settings.predictors) if settings.predictors else None
        seeds = [
            seed,
            *np.random.SeedSequence(seed).generate_state(settings.repeats - 1).tolist(),
        ]
        deals = [deal(each, count, own) for own in seeds]
        if (units := len(np.unique(deals[0]))) < count:
            kind = "rows" if each[0].sample.clusters is None else "clusters"
            raise ValueError(
                f"There are {units} {kind}, too few for {count} folds. Use fewer."
            )
        folds = [[Folds.of(one, fold, count) for one in each] for fold in deals]
        for own, other in zip(folds, earlier, strict=False):
            own[0].reuse(other)
        scorers = wide = _scored(fit, folds, settings.n_jobs)
        if widened is not None:
            with_more = [
                [widened.folds(quick_problem(fit), fold, count)] for fold in deals
            ]
            wide = _scored(fit, with_more, settings.n_jobs)
        return cls(fit, list(map(Split, folds, scorers, wide)), seed, widened)

    @property
    def subjects(self) -> Subjects:
        """The people. Only their arm and their cost differ from one treatment to another."""
        return self.splits[0].folds[0].subjects

    @cached_property
    def without_predictors(self) -> "CrossFitting":
        splits = [replace(split, of_shares=split.as_fitted) for split in self.splits]
        return replace(self, splits=splits, widened=None)

    @cached_property
    def fit_of_every_row(self) -> AnyFit:
        """The fit with bounds for all its rows, as a rule must decide for each of them."""
        if not isinstance(self.fit, Fit) or self.fit.rows is None:
            return self.fit
        with muted():
            return self.fit.update(
                rows=None, method=quick_problem(self.fit).options.method
            )

    def findings(self, assume: str) -> list[Finding]:
        """Return the doubts about the limits of shares and mean gains under an assumption."""
        return split_findings(self.fit, self.splits[0], self.widened, assume)

    def findings_on_treated(self) -> list[Finding]:
        """Return the doubts about the mean gain of those who were treated."""
        found = []
        for k, scorer in enumerate(self.splits[0].of_shares, 1):
            found += self.fit.about(k, treated_overlap_findings(scorer))
        return found

    def bound_findings(self) -> list[Finding]:
        """Return the doubts about the limits of welfare and regret."""
        found = self.without_predictors.findings("none")
        for k, pair in enumerate(self.fit.pairs, 1):
            found += self.fit.about(k, bound_findings(pair))
        return found

    def assumption(self, assume: str | None = None) -> str:
        """Return the standard name of an assumption that has scores; by default the fit's."""
        if assume is None:
            return self.fit.problem.scored
        if (name := find_assumption(assume).name) not in SCORED:
            raise ValueError(
                f"There are no cross-fitted intervals under assume={name!r}. Choose from "
                f"{listing(SCORED)}."
            )
        if name != "none" and self.fit.problem.selection.takes("gamma"):
            raise ValueError(
                "Under hidden confounding the limits assume nothing of dependence, and so hold "
                f"under {name} too. Leave assume= out."
            )
        return name


def _scored(
    fit: AnyFit, folds: list[list[Folds]], n_jobs: int | None
) -> list[list[Scorer]]:
    """Return the scorers of each split and treatment."""
    scorers: list[list[Scorer]] = [[] for _ in folds]
    for k, splits in enumerate(zip(*folds, strict=True), 1):
        with naming_arm(fit.arms, k) if isinstance(fit, ArmsFit) else nullcontext():
            fit_all([one.of_pair for one in splits], n_jobs)
            for own, one in zip(scorers, splits, strict=True):
                own.append(scorer_of(one))
    return scorers


def split_findings(
    fit: AnyFit, split: Split, widened: Widened | None, assume: str
) -> list[Finding]:
    """Return each treatment's findings on its propensity score, its rows and its outcome model."""
    findings = []
    for k, (pair, scorer) in enumerate(zip(fit.pairs, split.of_shares, strict=True), 1):
        found = allowance_findings(scorer)
        found += sample_findings(pair, Group.everyone(scorer).in_own_rows.scorer)
        findings += fit.about(k, found + model_findings(widened or pair, assume))
    if widened is not None:
        findings += widened.findings + confounding_findings(split.as_fitted[0], widened)
    return findings

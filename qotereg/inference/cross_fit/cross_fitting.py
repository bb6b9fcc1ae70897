"""The fits without each fold, made once to answer many questions."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial

import numpy as np

from qotereg.analysis.effects import Estimates
from qotereg.analysis.fit import Fit
from qotereg.analysis.problem import Problem
from qotereg.bounds.assumptions import SCORED, find_assumption
from qotereg.common.arguments import check_count, listing
from qotereg.common.findings import Finding
from qotereg.common.process_state import one_blas_thread
from qotereg.inference.cross_fit.findings import model_findings, sample_findings
from qotereg.inference.cross_fit.refit import Refit
from qotereg.inference.cross_fit.scores import Scorer
from qotereg.inference.cross_fit.subjects import Subjects
from qotereg.inference.parallel import in_parallel
from qotereg.weighting.propensity import cross_fitted_propensity

MOST_FOLDS, MOST_REPEATS = 20, 100
NEEDS_EVERY_ROW = (
    "A rule is learned again from every row, but rows= chose some. First call "
    "update(rows=None), and make the rule from those results."
)


def quick_problem(fit: Fit) -> Problem:
    """Return the fit's problem, with the reduction in place of the LP that it equals."""
    is_slow = fit.problem.options.method == "cvxopt"
    return fit.problem.changed(method="auto") if is_slow else fit.problem


@dataclass(frozen=True, eq=False)
class CrossFitting:
    """``splits`` has a scorer for each time that the people were dealt into folds."""

    subjects: Subjects
    splits: list[Scorer]
    seed: int

    @classmethod
    def of(
        cls,
        fit: Fit,
        folds: int = 5,
        seed: int = 0,
        repeats: int = 1,
        n_jobs: int | None = None,
        frequency: bool = False,
    ) -> "CrossFitting":
        fit.problem.selection.require_scores("cross_fit()")
        folds = check_count("folds", folds, 2, MOST_FOLDS)
        seed = check_count("seed", seed, 0)
        repeats = check_count("repeats", repeats, 1, MOST_REPEATS)
        subjects, problem = Subjects.of(fit, frequency), quick_problem(fit)
        estimator = problem.estimator.having_chosen(fit.marginals.choices())
        seeds = [
            seed,
            *np.random.SeedSequence(seed).generate_state(repeats - 1).tolist(),
        ]
        deals = [subjects.deal(folds, own) for own in seeds]
        refits = in_parallel(
            partial(Refit.of, replace(problem, estimator=estimator), subjects.balanced),
            [fold != held for fold in deals for held in range(folds)],
            n_jobs,
            "Cross-fitting",
            "fold",
            problem.suits_threads(len(subjects.source)),
        )
        splits = []
        for start, fold in zip(range(0, len(refits), folds), deals, strict=True):
            with one_blas_thread():
                propensity = cross_fitted_propensity(subjects.sample, fold)
            own = refits[start : start + folds]
            splits.append(Scorer(subjects.sample, subjects.cost, fold, own, propensity))
        return cls(subjects, splits, seed)

    @property
    def fit(self) -> Fit:
        return self.subjects.fit

    @property
    def folds(self) -> int:
        return len(self.splits[0].refits)

    @cached_property
    def findings(self) -> list[Finding]:
        return sample_findings(self.fit, self.splits[0]) + model_findings(
            self.fit, self.assumption()
        )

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

    @cached_property
    def estimates(self) -> list[Estimates]:
        """For each split, every row's bounds from the fit without its fold."""
        found = []
        for split in self.splits:
            columns = np.empty((len(fields(Estimates)), len(split.fold)))
            for held, refit in enumerate(split.refits):
                rows = np.flatnonzero(split.fold == held)
                part = refit.estimates(split.sample.X, split.cost, rows)
                columns[:, rows] = [getattr(part, field.name) for field in fields(part)]
            found.append(Estimates(*columns))
        return found

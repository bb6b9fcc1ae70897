"""The one driver of cross-fitting: it assigns folds, and fits the marginals without each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, partial

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.parallel import in_parallel
from qotereg.common.progress import progress
from qotereg.fit.effects import Estimates
from qotereg.fit.problem import Problem
from qotereg.inference.cross_fit.refit import Refit
from qotereg.inference.cross_fit.subjects import Subjects
from qotereg.marginals.folds import assign_folds


@dataclass(frozen=True, eq=False)
class Folds:
    """One split of the people. ``fold`` is each one's fold, from 0 to ``count`` - 1.

    The fit without a fold is made when it is first asked for, or by `fit_all`.
    """

    subjects: Subjects
    problem: Problem
    fold: Ints
    count: int
    _refits: dict[int, Refit] = field(default_factory=dict)

    @classmethod
    def of(cls, subjects: Subjects, problem: Problem, count: int, seed: int) -> "Folds":
        fold = assign_folds(subjects.sample, count, seed)
        if (units := len(np.unique(fold))) < count:
            kind = "rows" if subjects.sample.clusters is None else "clusters"
            raise ValueError(
                f"There are {units} {kind}, too few for {count} folds. Use fewer."
            )
        return cls(subjects, problem, fold, count)

    def refit(self, held: int) -> Refit:
        """Return the marginals fitted to everyone outside a fold."""
        if held not in self._refits:
            self._refits[held] = Refit.of(
                self.problem, self.subjects.balanced, self.fold != held
            )
        return self._refits[held]

    @cached_property
    def estimates(self) -> Estimates:
        """Everyone's bounds, each from the fit without their fold."""
        return self.estimates_from(self.refit)

    def estimates_from(self, fit_for: Callable[[int], Refit]) -> Estimates:
        """Return everyone's bounds, from the fit ``fit_for(k)`` for the rows of fold k."""
        subjects = self.subjects
        columns = np.empty((len(fields(Estimates)), len(self.fold)))
        with progress(self.count, "Cross-fitting", "fold") as advance:
            for held in range(self.count):
                rows = np.flatnonzero(self.fold == held)
                part = fit_for(held).estimates(subjects.sample.X, subjects.cost, rows)
                columns[:, rows] = [
                    getattr(part, column.name) for column in fields(part)
                ]
                advance(1)
        return Estimates(*columns)

    def decisions(self, decide: Callable[["HeldOut"], np.ndarray]) -> Floats:
        """Return everyone's decision. ``decide`` gives those of one held-out fold's rows."""
        decided = np.empty(len(self.fold))
        with progress(self.count, "Learning the rule again", "fold") as advance:
            for held in range(self.count):
                decided[self.fold == held] = decide(HeldOut(self, held))
                advance(1)
        return decided


@dataclass(frozen=True)
class HeldOut:
    """The fold numbered ``held``, with the fit and the bounds that the other folds give it."""

    folds: Folds
    held: int

    @property
    def subjects(self) -> Subjects:
        return self.folds.subjects

    @property
    def marks(self) -> Bools:
        """Whether each person is in this fold."""
        return self.folds.fold == self.held

    @property
    def rows(self) -> Ints:
        return np.flatnonzero(self.marks)

    def refit(self) -> Refit:
        return self.folds.refit(self.held)

    def estimates(self) -> Estimates:
        return self.folds.estimates.take(self.marks)


def fit_all(splits: Sequence[Folds], n_jobs: int | None) -> None:
    """Make every fit of some splits of the same people, in parallel."""
    subjects, problem = splits[0].subjects, splits[0].problem
    wanted = [(split, held) for split in splits for held in range(split.count)]
    refits = in_parallel(
        partial(Refit.of, problem, subjects.balanced),
        [split.fold != held for split, held in wanted],
        n_jobs,
        "Cross-fitting",
        "fold",
        problem.suits_threads(subjects.sample, with_bounds=False),
    )
    for (split, held), refit in zip(wanted, refits, strict=True):
        split._refits[held] = refit

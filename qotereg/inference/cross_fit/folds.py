"""The one driver of cross-fitting: it assigns folds, and fits the marginals without each."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, fields, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from qotereg.bounds.assumptions import find_dependence
from qotereg.bounds.welfare.quantile import Quantile
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.parallel import in_parallel
from qotereg.common.progress import progress
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.effects import Effects, Estimates
from qotereg.fit.population import Population
from qotereg.fit.problem import Problem
from qotereg.inference.cross_fit.refit import Refit
from qotereg.inference.cross_fit.subjects import (
    MOST_COUNTED,
    Pair,
    Subjects,
    arms_of,
    subjects_of,
)
from qotereg.inference.cross_fit.subsample import Subsample
from qotereg.marginals.folds import assign_folds
from qotereg.marginals.protocol import Sample
from qotereg.rules.learned import RuleModel, RuleSettings
from qotereg.rules.learning import bill_of, train, training_sizes
from qotereg.weighting.treatment_model import TreatmentModel


def deal(each: list[Subjects], count: int, seed: int) -> Ints:
    """Return everyone's fold. Several arms are dealt evenly, as the levels of a category are."""
    sample = each[0].sample
    if len(each) > 1:
        groups = np.append(sample.groups, sample.groups.max() + 1)
        sample = replace(
            sample, X=np.column_stack([sample.X, arms_of(each)]), groups=groups
        )
    return assign_folds(sample, count, seed)


def quick_problem(fit: AnyFit) -> Problem:
    """Return the fit's problem, with the reduction in place of the LP that it equals."""
    is_slow = fit.problem.options.method == "cvxopt"
    return fit.problem.changed(method="auto") if is_slow else fit.problem


@dataclass(frozen=True, eq=False)
class Folds:
    """One treatment's fits without each fold. ``fold`` is each person's, from 0 to ``count`` - 1.

    A fit is made when it is first asked for, or by `fit_all`. ``own_model`` stands for the fit's
    treatment model, if the subjects have more covariates.
    """

    subjects: Subjects
    problem: Problem
    fold: Ints
    count: int
    own_model: TreatmentModel | None = None
    _refits: dict[int, Refit] = field(default_factory=dict)
    _in_training: dict[int, Estimates] = field(default_factory=dict)

    @classmethod
    def of(cls, subjects: Subjects, fold: Ints, count: int) -> "Folds":
        """An estimator that chooses among models keeps the choice that it made on all the rows."""
        fit = subjects.fit
        return cls(
            subjects, quick_problem(fit).with_choices(fit.marginals), fold, count
        )

    @cached_property
    def of_pair(self) -> "Folds":
        """The same folds of the people whom the marginals are fitted to."""
        if (pair := self.subjects.pair) is None:
            return self
        return Folds(pair.subjects, self.problem, self.fold[pair.rows], self.count)

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        subjects = self.subjects
        return self.own_model or subjects.fit.treatment_model.take(subjects.source)

    def refit(self, held: int) -> Refit:
        """Return the marginals fitted to everyone outside a fold."""
        if held not in self._refits:
            training = self.fold != held
            if self.subjects.pair is None:
                self._refits[held] = Refit.of(
                    self.problem, self.subjects.balanced, training
                )
            else:
                self._refits[held] = self._for_everyone(self.of_pair.refit(held), held)
        return self._refits[held]

    def reuse(self, other: "Folds") -> None:
        """Take another's refits, if they are of the same marginals, people and folds."""
        own, theirs = self.subjects, other.subjects
        if own.fit.marginals is theirs.fit.marginals and np.array_equal(
            [own.ids, self.fold], [theirs.ids, other.fold]
        ):
            for held, refit in other._refits.items():
                effects = Effects(self.problem, refit.effects.marginals)
                self._refits[held] = replace(refit, effects=effects)

    def _for_everyone(self, refit: Refit, held: int) -> Refit:
        """Return a pair's refit, told which of all the rows it reaches."""
        in_pair = cast(Pair, self.subjects.pair).rows
        return replace(
            refit,
            reached=self._reached(held, self.subjects.sample),
            placeholder_row=int(np.flatnonzero(in_pair)[refit.placeholder_row]),
        )

    def refit_for(self, held: int, longer: Sample) -> Refit:
        """Return a refit, told which rows it reaches of a sample that starts with the subjects."""
        return replace(self.refit(held), reached=self._reached(held, longer))

    def _reached(self, held: int, sample: Sample) -> Bools:
        pair, training = self.subjects.pair, np.zeros(len(sample.y), dtype=bool)
        training[: len(self.fold)] = (self.fold != held) & (
            True if pair is None else pair.rows
        )
        return self.problem.estimator.reaches(sample, training & sample.is_seen)

    def _bounds(self, held: int, rows: Bools) -> Estimates:
        """Return some rows' bounds from the fit without a fold.

        They only decide, and the scores judge those decisions. So TM's bounds on the QoTE stand in
        for SI's, as in the scores: they differ by far less than one fold's fit does from another's.
        """
        subjects, refit, problem = self.subjects, self.refit(held), self.problem
        is_si = problem.dependence.name == "SI" and problem.dependence.solver.is_sharp
        if is_si and isinstance(problem.criterion, Quantile):
            dependence = replace(
                problem.dependence, solver=find_dependence("TM", "auto")
            )
            effects = Effects(
                replace(problem, dependence=dependence), refit.effects.marginals
            )
            refit = replace(refit, effects=effects)
        return refit.estimates(subjects.sample.X, subjects.cost, np.flatnonzero(rows))

    @cached_property
    def estimates(self) -> Estimates:
        """Everyone's bounds, each from the fit without their fold."""
        columns = np.empty((len(fields(Estimates)), len(self.fold)))
        with progress(self.count, "Cross-fitting", "fold") as advance:
            for held in range(self.count):
                part = self._bounds(held, self.fold == held)
                columns[:, self.fold == held] = [
                    getattr(part, f.name) for f in fields(part)
                ]
                advance(1)
        return Estimates(*columns)

    def without(self, held: int) -> Estimates:
        """Return everyone's bounds from the fit without one fold."""
        columns = np.array(astuple(self.estimates))
        columns[:, self.fold != held] = astuple(self.in_training(held))
        return Estimates(*columns)

    def in_training(self, held: int) -> Estimates:
        """Return the bounds of the people outside a fold, from the fit to them."""
        if held not in self._in_training:
            self._in_training[held] = self._bounds(held, self.fold != held)
        return self._in_training[held]


def folds_under(fit: AnyFit, each: list[Folds]) -> list[Folds]:
    """Return the same folds for another fit of the same table, on the people whom both have.

    If the two have the same marginals, as after ``update(tau=)``, they are not fitted again.
    """
    first, theirs = each[0], each[0].subjects
    if fit.treatments[0] is theirs.fit:
        return each
    own = subjects_of(fit, MOST_COUNTED)
    is_shared = np.isin(own[0].ids, theirs.ids)
    places = np.searchsorted(theirs.ids, own[0].ids[is_shared])
    factors = np.ones(len(is_shared))
    if theirs.factors is not None:
        factors[is_shared] = theirs.factors[places]
    subsample = Subsample(is_shared, factors)
    folds = [
        Folds.of(one.drawn(subsample), first.fold[places], first.count) for one in own
    ]
    for new, old in zip(folds, each, strict=False):
        new.reuse(old)
    return folds


def fit_all(splits: Sequence[Folds], n_jobs: int | None) -> None:
    """Make every fit that some splits of the same people and treatment lack, in parallel."""
    subjects, problem = splits[0].subjects, splits[0].problem
    wanted = [
        (split, held)
        for split in splits
        for held in range(split.count)
        if held not in split._refits
    ]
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


def trained_without(
    settings: RuleSettings, inputs: Floats, each: list[Folds], held: int
) -> RuleModel:
    """Return a rule's model, learned from the people outside a fold and the fit to them.

    A leaf size that the package chose is a share of the people, and so shrinks with them.
    """
    subjects, rows = each[0].subjects, np.flatnonzero(each[0].fold != held)
    population = Population.of(
        [one.in_training(held) for one in each], subjects.weights(rows)
    )
    rows = rows[population.counted]
    if "min_leaf" in settings.chosen:
        share = subjects.leaf_sizes[rows].sum() / training_sizes(subjects.fit).sum()
        settings = replace(settings, min_leaf=math.ceil(share * settings.min_leaf))
    population = population.take(population.counted)
    heads = subjects.sample.weights[rows], population.weights
    bill = bill_of(settings, subjects.fit, subjects.source[rows], *heads)
    return train(settings, inputs[rows], population, subjects.leaf_sizes[rows], bill)

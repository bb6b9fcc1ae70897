"""A learned rule: its model, where it came from, and how it did there."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from qotereg.common.arrays import Bools, Floats, Ints, weighted_mean
from qotereg.common.findings import Finding
from qotereg.data.columns import clean_numbers
from qotereg.data.design import Design
from qotereg.data.frames import Label
from qotereg.data.predictors import Predictors
from qotereg.data.privacy import without_rows
from qotereg.data.splits import Feature, feature_matrix
from qotereg.data.units import read_units, rounded, unit_means
from qotereg.fit import reach
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.coverage import Coverage
from qotereg.fit.population import Performance, Population
from qotereg.fit.provenance import Caption, Provenance
from qotereg.marginals.auto.learner import Predictor
from qotereg.policy.arms import for_certain
from qotereg.policy.owl import DecisionFunction
from qotereg.policy.tree import EXACT_DEPTH, Node
from qotereg.rules.budgets import Budget
from qotereg.rules.origin import Origin, fitted_under, have_same_people, keywords_of

CERTIFIED = "certified"


@dataclass(frozen=True)
class Claim:
    """The claim that P(gain < 0 | treated by the rule) <= ``max_harm``.

    It is tested at the level ``alpha``: that is the chance, over samples, of certifying a rule
    for which it is false. The test's limit is approximate, and so is that chance, unless it
    is ``exact``.
    """

    max_harm: float
    alpha: float
    seed: int
    predictors: str | None = None  # The bounds are given these too.
    exact: bool | None = None


@dataclass(frozen=True)
class Certificate:
    """The test of the group that is treated, or if none passed, of the first that was tried.

    ``upper`` is the estimated upper bound on the group's share harmed, and ``limit`` is that
    bound's one-sided 1 - alpha confidence limit. Both are None if no group was large enough to
    test, or no test would be valid. The claim holds if limit <= max_harm.
    """

    claim: Claim
    assume: str
    learning_rows: int
    testing_rows: int
    group_rows: int
    upper: float | None
    limit: float | None
    findings: list[Finding]

    @property
    def holds(self) -> bool:
        return self.limit is not None and self.limit <= self.claim.max_harm


@dataclass(frozen=True)
class HarmIndex:
    """The rule that gives the treatment of lowest index, if that is below the cutoff.

    Each treatment has a smooth index that rises with its fitted harm.
    """

    indices: list[Predictor]
    cutoff: float

    def decide(self, inputs: Floats, /) -> Ints:
        values = np.array([index(inputs) for index in self.indices])
        return np.where(values.min(axis=0) < self.cutoff, values.argmin(axis=0) + 1, 0)


# Each has ``decide(inputs)``, which gives every row's arm: 0 or False to withhold treatment.
RuleModel: TypeAlias = Node | DecisionFunction | HarmIndex


@dataclass(frozen=True)
class RuleSettings:
    """How a rule is learned. ``chosen`` names the settings that cross-validation chose.

    With a ``unit``, it decides by that column's means. It ``is_arbitrary`` if a budget made it
    choose, though no tree was shown to beat a lottery.
    """

    kind: str
    seed: int
    depth: int = 2
    min_leaf: int = 1
    penalty: float | None = None
    bandwidth: float | None = None
    bins: int | None = None
    chosen: tuple[str, ...] = ()
    budget: Budget | None = None
    unit: str | None = None
    is_arbitrary: bool | None = None


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """The labels, bounds and weights of the people that a rule was learned from."""

    index: pd.Index
    population: Population


@dataclass(frozen=True)
class Leaf:
    """A leaf's rows and weight, and the mean bounds in it.

    They are those of the arm that it gives, or if there is one treatment, of that.
    """

    rows: int
    weight: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class TrainingSummary:
    """Weighted means over the rows that a rule was learned from.

    ``rules`` has this rule's `Population.performance` as "learned", beside that of the
    "deterministic" one. ``input_sizes`` is each input's mean absolute value.
    ``share_treated_indifferent`` is the share of all who are treated and have both bounds at
    zero. ``is_unconstrained`` says that every decision is that of the deterministic rule.
    """

    nobs: int
    rules: dict[str, Performance]
    input_sizes: Floats
    share_treated_indifferent: float
    is_constant: bool
    is_unconstrained: bool
    leaves: list[Leaf]

    @classmethod
    def of(
        cls, model: RuleModel, inputs: Floats, population: Population
    ) -> "TrainingSummary":
        """Return the means of a model's decisions, by the fitted bounds of these rows."""
        box, weights = population.box, population.weights
        arms, best = model.decide(inputs).astype(int), box.deterministic()
        shown = arms if len(box.lower) > 2 else np.ones(len(arms), dtype=int)
        lower, upper = (
            ends[shown, np.arange(len(arms))] for ends in (box.lower, box.upper)
        )
        leaves = [
            Leaf(
                int(rows.sum()),
                float(weights[rows].sum()),
                weighted_mean(lower[rows], weights[rows]),
                weighted_mean(upper[rows], weights[rows]),
            )
            for rows in (model.leaves(inputs) if isinstance(model, Node) else [])
        ]
        rules = {
            name: population.performance(for_certain(given, len(box.lower) - 1))
            for name, given in (("learned", arms), ("deterministic", best))
        }
        return cls(
            len(weights),
            rules,
            np.average(np.abs(inputs), axis=0, weights=weights),
            weighted_mean((arms > 0) & (lower == 0) & (upper == 0), weights),
            bool(np.all(arms == arms[0])),
            bool(np.all(arms == best)),
            leaves,
        )


@dataclass(frozen=True, eq=False)
class LearnedRule:
    """A model that decides, with the design that reads its inputs, and its history.

    ``labels`` are those of several arms, the control's first. ``coverage`` is None if its fit
    described everyone. ``origin`` is None if the rule was saved before format 5. ``estimates`` is
    its table from `evaluate`, for a rule that has been parted from its fit.

    ``fit`` and ``predictors`` are what it was learned and certified from, so that it can be
    again. They hold rows of variables that the rule does not use, and so are never saved.
    """

    design: Design
    settings: RuleSettings
    features: list[Feature]
    ungrouped: list[str]
    model: RuleModel
    source: Provenance | Caption
    training: TrainingRows | TrainingSummary
    certificate: Certificate | None = None
    inherited: list[Finding] = field(default_factory=list)  # the findings of its fit
    coverage: Coverage | None = None
    origin: Origin | None = None
    predictors: Predictors | None = None
    ranges: reach.Ranges = field(
        default_factory=dict
    )  # of its variables, and of its fit's
    extrapolates: bool = False  # as in `Fit`
    labels: list[Label] | None = None
    people: Ints | None = None  # whose row each is, if people have several
    tallies: Floats | None = None  # how many people each is, under frequency=True
    units: Ints | None = None  # each row's, if it decides for whole units
    estimates: Floats | None = None
    fit: AnyFit | None = None

    @property
    def own_findings(self) -> list[Finding]:
        return [] if self.certificate is None else self.certificate.findings

    @property
    def findings(self) -> list[Finding]:
        return self.own_findings + self.inherited

    @property
    def rows(self) -> TrainingRows:
        if isinstance(self.training, TrainingSummary):
            raise ValueError(
                "This rule was saved without rows=True, so it lacks the sample that this needs. "
                "It can still predict(newdata), print, and be evaluated."
            )
        return self.training

    @property
    def inputs(self) -> Floats:
        """What the model sees of the rows that it was learned from."""
        inputs = feature_matrix(self.features, self.design.full_matrix)
        if self.units is None:
            return inputs
        return rounded(unit_means(inputs, self.units, self.tallies))[self.units]

    def inputs_for(self, frame: pd.DataFrame) -> tuple[Floats, Bools]:
        """Return what the model sees of the complete rows, and which they are."""
        rows, complete = self.design.read(frame)
        inputs = feature_matrix(self.features, self.design.full_matrix_for(rows))
        if self.settings.unit is None:
            return inputs, complete
        units, counts = read_units(frame, self.settings.unit), np.ones(len(frame))
        source = cast(Provenance, self.source)
        if source.frequency and (name := source.weights_name) and name in frame.columns:
            counts = clean_numbers(frame[name], name).fillna(0).to_numpy()
        kept = complete & (units >= 0)
        means = unit_means(inputs[kept[complete]], units[kept], counts[kept])
        return rounded(means)[units[kept]], kept

    @property
    def shown_coverage(self) -> Coverage | None:
        """What a row must be shown to meet, if the rule is certified for only some people."""
        coverage = self.coverage
        if self.certificate is None or coverage is None or coverage.share is None:
            return None
        return coverage.for_certificate

    def decide(self, frame: pd.DataFrame, otherwise: float = np.nan) -> Floats:
        """Return each row's arm: NaN if it lacks a variable, ``otherwise`` if out of reach."""
        far = reach.far_outside(self.ranges, frame)
        outside = far | (left_out := reach.left_out(self.coverage, frame))
        decisions = np.full(len(frame), 0.0 if self.extrapolates else otherwise)
        if (shown := self.shown_coverage) is None:
            is_read = ~outside.rows | self.extrapolates
            decisions[is_read] = self.decide_anyone(frame[is_read])
            if (
                unit := self.settings.unit
            ):  # A row that cannot be read goes with its unit.
                own = pd.Series(np.where(is_read, decisions, np.nan))
                of_unit = (
                    own.groupby(read_units(frame, unit)).transform("first").to_numpy()
                )
                # The budget did not pay for people like those whom the fit left out.
                of_unit = np.where(left_out.rows, np.nan, of_unit)
                decisions = np.where(np.isnan(of_unit), decisions, of_unit)
                outside = replace(outside, rows=outside.rows & np.isnan(of_unit))
            decided = frame[is_read & ~np.isnan(decisions)]
            reach.warn_of(outside, self.extrapolates, self.coverage, decided)
            return decisions
        # A row that is left out may have a level that the rule cannot read.
        covered, own = shown.binding.check(frame), decisions.copy()
        is_read = ~far.rows & (covered != 0)
        own[is_read] = self.decide_anyone(frame[is_read])
        is_own = np.isnan(own) | (~outside.rows & (covered == 1))
        decisions[is_own] = own[is_own]
        outside.warn(self.extrapolates)
        shown.binding.warn_if_unchecked(
            frame[~is_own],
            "The certificate does not cover such rows, so they are not treated.",
        )
        shown.warn_if_unchecked(
            frame[decisions == 1],
            "If some are like those left out, the cap on harm may not hold.",
        )
        return decisions

    def decide_anyone(self, frame: pd.DataFrame) -> Floats:
        """Return the model's decisions, whether or not the fit describes the rows."""
        inputs, complete = self.inputs_for(frame)
        decisions = np.full(len(frame), np.nan)
        decisions[complete] = self.model.decide(inputs)
        return decisions

    @cached_property
    def summary(self) -> TrainingSummary:
        if isinstance(self.training, TrainingSummary):
            return self.training
        return TrainingSummary.of(self.model, self.inputs, self.training.population)

    @property
    def is_exact(self) -> bool:
        """True if the search for the model used no greedy step, bins or approximate kernel."""
        if isinstance(self.model, DecisionFunction):
            return self.model.is_exact
        depth, bins = self.settings.depth, self.settings.bins
        return depth <= 1 or (depth <= EXACT_DEPTH and bins is None)

    def has_rows_of(self, fit: AnyFit) -> bool:
        """Tell whether it was learned from this fit's rows, in any order.

        A rule without an `Origin` is known by the number of its rows and the size of its inputs.
        """
        if self.origin is not None:
            return self.origin.rows == Origin.of(fit).rows
        counted = fit.population.counted
        if fit.rows is not None or counted.sum() != self.summary.nobs:
            return False
        inputs, complete = self.inputs_for(fit.study.frame[counted])
        sizes = np.average(
            np.abs(inputs), axis=0, weights=fit.population.weights[counted][complete]
        )
        return np.allclose(sizes, self.summary.input_sizes, rtol=1e-7, atol=0)

    def fit_beside(self, fit: AnyFit) -> AnyFit | None:
        """Return the fit that it was learned from, if that is of the same people as this one.

        A rule from a file has that made again, from this fit and the options that it recorded.
        """
        if self.fit is not None and have_same_people(self.fit.study, fit.study):
            return self.fit
        if self.origin == Origin.of(fit):
            return fit
        if fit.rows is not None or not self.has_rows_of(fit):
            return None
        if isinstance(source := self.source, Provenance) and source.cost_name != "":
            return fitted_under(fit, keywords_of(source))
        # With no options to go by, these bounds must give it the figures that it has.
        counted = fit.population.counted
        arms = self.decide_anyone(fit.study.frame[counted])
        here = fit.population.take(counted).performance(
            for_certain(arms, len(fit.treatments))
        )
        return (
            fit
            if np.allclose(
                [*here.values()], [*self.summary.rules["learned"].values()], 1e-7, 0
            )
            else None
        )

    def covers_sample(self, fit: AnyFit) -> bool:
        """Tell whether its own fit described the very people that this one does."""
        if self.coverage is None or not isinstance(self.source, Provenance):
            return True
        selection = self.source.problem.selection
        is_same_kind = (
            selection == fit.problem.selection or not selection.describes_only
        )
        return is_same_kind and self.has_rows_of(fit)

    def coefficients(self) -> dict[str, float]:
        """Return a linear rule's coefficients; a constant one has an intercept only."""
        names = ["Intercept", *(feature.name for feature in self.features)]
        model = self.model
        if isinstance(model, DecisionFunction):
            return dict(zip(names, model.original_coefficients().tolist(), strict=True))
        treats = bool(model.decide(np.zeros((1, len(self.features))))[0])
        return dict.fromkeys(names, 0.0) | {"Intercept": 2.0 * treats - 1}

    def without_rows(self) -> "LearnedRule":
        """Return a rule that decides alike, and holds means in place of its sample's rows."""
        if isinstance(self.model, DecisionFunction) and self.model.centres is not None:
            raise ValueError(
                f"A kernel rule is a sum over {len(self.model.centres):,} support points, each "
                "a person's covariates, so it cannot be saved without them. Save it with "
                "rows=True and guard the file, or learn a 'tree' or a 'linear' rule."
            )
        budget = self.settings.budget
        return replace(
            self,
            settings=replace(self.settings, budget=budget and budget.without_rows()),
            units=None,
            design=without_rows(self.design, self.people, self.tallies),
            training=replace(self.summary, leaves=[]),
            people=None,
            tallies=None,
            predictors=None,
            coverage=self.coverage and self.coverage.without_rows(),
            inherited=[finding.without_rows() for finding in self.inherited],
        )

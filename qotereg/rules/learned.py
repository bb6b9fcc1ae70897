"""A learned rule: its model, where it came from, and how it did there."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from qotereg.common.arrays import Bools, Floats, Ints, weighted_mean
from qotereg.common.findings import Finding
from qotereg.data.design import Design
from qotereg.data.predictors import Predictors
from qotereg.data.privacy import without_rows
from qotereg.data.splits import Feature, feature_matrix
from qotereg.fit import reach
from qotereg.fit.coverage import Coverage
from qotereg.fit.estimands import Population, Scores
from qotereg.fit.provenance import Caption, Provenance
from qotereg.policy.decisions import Interval
from qotereg.policy.owl import DecisionFunction
from qotereg.policy.protocol import RuleModel
from qotereg.policy.tree import EXACT_DEPTH, Node
from qotereg.rules.certificate import Certificate
from qotereg.rules.origin import Origin


@dataclass(frozen=True)
class RuleSettings:
    kind: str
    seed: int
    depth: int = 2
    min_leaf: int = 1
    penalty: float | None = None
    bandwidth: float | None = None
    bins: int | None = None


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """The labels, bounds and weights of the people that a rule was learned from."""

    index: pd.Index
    lower: Floats
    upper: Floats
    leaning: Floats
    weights: Floats
    group_shares: Floats
    people: Ints | None = None  # whose row each is, if people have several
    tallies: Floats | None = None  # how many people each is, under frequency=True


@dataclass(frozen=True, eq=False)
class TrainingSummary:
    """Weighted means over the rows that a rule was learned from.

    ``scores`` has this rule as "learned". ``input_sizes`` is each input's mean absolute value.
    ``share_treated_indifferent`` is the share of all who are treated and have both bounds at
    zero. ``is_unconstrained`` says that every decision is that of the deterministic minimax rule.
    """

    nobs: int
    scores: Scores
    input_sizes: Floats
    share_treated_indifferent: float
    is_constant: bool
    is_unconstrained: bool

    def numbers(self) -> Floats:
        """Return the figures by which two summaries are compared."""
        rules = [list(rule.values()) for rule in self.scores.rules.values()]
        return np.hstack([self.nobs, self.scores.mean_bounds, *rules, self.input_sizes])


@dataclass(frozen=True, eq=False)
class LearnedRule:
    """A model that decides, with the design that reads its inputs, and its history.

    ``coverage`` is None if its fit described everyone. ``origin`` is None if the rule was saved
    before format 5. ``predictors`` are those of its certificate. They hold rows of variables that
    the rule does not use, and so are never saved.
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
        return feature_matrix(self.features, self.design.full_matrix)

    def inputs_for(self, frame: pd.DataFrame) -> tuple[Floats, Bools]:
        """Return what the model sees of the complete rows, and which they are."""
        rows, complete = self.design.read(frame)
        return feature_matrix(
            self.features, self.design.full_matrix_for(rows)
        ), complete

    @property
    def shown_coverage(self) -> Coverage | None:
        """What a row must be shown to meet, if the rule is certified for only some people."""
        coverage = self.coverage
        if self.certificate is None or coverage is None or coverage.share is None:
            return None
        return coverage.for_certificate

    def decide(self, frame: pd.DataFrame, otherwise: float = np.nan) -> Floats:
        """Return each row's decision: NaN if it lacks a variable, ``otherwise`` if out of reach."""
        far = reach.far_outside(self.ranges, frame)
        outside = far | reach.left_out(self.coverage, frame)
        decisions = np.full(len(frame), 0.0 if self.extrapolates else otherwise)
        if (shown := self.shown_coverage) is None:
            is_read = ~outside.rows | self.extrapolates
            decisions[is_read] = self.decide_anyone(frame[is_read])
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
        if isinstance(rows := self.training, TrainingSummary):
            return rows
        interval = Interval(rows.lower, rows.upper, rows.leaning)
        return self.summary_on(
            self.inputs, Population(interval, rows.weights, rows.group_shares)
        )

    def summary_on(self, inputs: Floats, population: Population) -> TrainingSummary:
        """Return the rule's scores on some rows, beside the unconstrained and constant rules'."""
        interval, weights = population.interval, population.weights
        decided = self.model.decide(inputs)
        best = interval.deterministic()
        rules: dict[str, np.ndarray] = {"learned": decided, "deterministic": best}
        rules |= {"all": np.ones(len(weights)), "none": np.zeros(len(weights))}
        return TrainingSummary(
            len(weights),
            population.scores(rules),
            np.average(np.abs(inputs), axis=0, weights=weights),
            weighted_mean(decided & (interval.status() == "indifferent"), weights),
            bool(np.all(decided == decided[0])),
            bool(np.all(decided == best)),
        )

    def leaves(self) -> list[tuple[int, float, tuple[float, float]]]:
        """Return each leaf's rows, weight and mean bounds; nothing without the rows."""
        rows, root = self.training, self.model
        if not (isinstance(rows, TrainingRows) and isinstance(root, Node)):
            return []
        leaves = []
        for inside in root.leaves(self.inputs):
            lower = rows.lower[inside]
            upper = rows.upper[inside]
            weights = rows.weights[inside]
            means = weighted_mean(lower, weights), weighted_mean(upper, weights)
            leaves.append((len(weights), weights.sum(), means))
        return leaves

    @property
    def is_exact(self) -> bool:
        """True if the search for the model used no greedy step, bins or approximate kernel."""
        if isinstance(self.model, DecisionFunction):
            return self.model.is_exact
        depth, bins = self.settings.depth, self.settings.bins
        return depth == 1 or (depth <= EXACT_DEPTH and bins is None)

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
        rows = self.training
        people = (rows.people, rows.tallies) if isinstance(rows, TrainingRows) else ()
        return replace(
            self,
            design=without_rows(self.design, *people),
            training=self.summary,
            predictors=None,
            coverage=self.coverage and self.coverage.without_rows(),
            inherited=[finding.without_rows() for finding in self.inherited],
        )

"""Learning a constrained rule from a fit's bounds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qotereg.analysis.fit import Fit
from qotereg.common.arguments import check_count, choose, is_number
from qotereg.common.arrays import Bools, Floats
from qotereg.common.storable import storable
from qotereg.data.design import Design
from qotereg.data.intake import outcome_columns, read_rule_design
from qotereg.data.splits import Feature, feature_matrix, split_features
from qotereg.marginals.protocol import observation_counts
from qotereg.policy.decisions import Interval
from qotereg.policy.owl import learn_function
from qotereg.policy.tree import EXACT_DEPTH, MAX_DEPTH, Node, learn_tree

# The settings that each kind of rule takes.
KINDS = {
    "tree": ("depth", "min_leaf"),
    "linear": ("penalty",),
    "rbf": ("penalty", "bandwidth"),
}


@storable("rule_settings")
@dataclass(frozen=True)
class RuleSettings:
    kind: str
    seed: int
    depth: int = 2
    min_leaf: int = 1
    penalty: float | None = None
    bandwidth: float | None = None


def read_settings(kind: str, seed: int, **given: Any) -> RuleSettings:
    allowed = choose("kind", kind, KINDS)
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        if name not in allowed:
            raise ValueError(
                f"{name}= has no meaning for kind={kind!r}, which takes "
                f"{' and '.join(allowed)}. Leave it out."
            )
        if name in KINDS["tree"]:
            given[name] = check_count(
                name, value, 1, MAX_DEPTH if name == "depth" else None
            )
        elif not (is_number(value) and 0 < value < np.inf):
            raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return RuleSettings(kind.strip().casefold(), check_count("seed", seed, 0), **given)


@storable("learned_rule")
@dataclass(frozen=True, eq=False)
class LearnedRule:
    """A rule, with the bounds and weights of the rows that it was learned from.

    ``model`` is a tree's root, which also serves for a constant rule, or a function.
    """

    design: Design
    settings: RuleSettings
    features: list[Feature]
    ungrouped: list[str]
    model: Any
    index: pd.Index
    lower: Floats
    upper: Floats
    weights: Floats
    treat_ties: bool
    # What the bounds were, in sentences and in short labels.
    context: list[tuple[str, str]]
    labels: dict[str, str]

    @property
    def interval(self) -> Interval:
        return Interval(self.lower, self.upper)

    @property
    def inputs(self) -> Floats:
        """What the model sees of the rows that it was learned from."""
        return feature_matrix(self.features, self.design.full_matrix)

    @cached_property
    def decisions(self) -> Bools:
        return self.model.decide(self.inputs)

    @property
    def is_exact(self) -> bool:
        if isinstance(self.model, Node):
            return self.settings.depth <= EXACT_DEPTH
        return self.model.is_exact

    def coefficients(self) -> dict[str, float]:
        """Return a linear rule's coefficients; a constant one has an intercept only."""
        names = ["Intercept", *(feature.name for feature in self.features)]
        if isinstance(self.model, Node):
            return dict.fromkeys(names, 0.0) | {"Intercept": 2.0 * self.model.treat - 1}
        return dict(
            zip(names, self.model.original_coefficients().tolist(), strict=True)
        )

    def decide(self, frame: pd.DataFrame) -> Floats:
        """Return the decision for each row, or NaN if a variable is missing there."""
        rows, complete = self.design.read(frame)
        inputs = feature_matrix(self.features, self.design.full_matrix_for(rows))
        decisions = np.full(len(frame), np.nan)
        decisions[complete] = self.model.decide(inputs)
        return decisions

    def train(self, inputs: Floats, interval: Interval, weights: Floats) -> Any:
        """Return the model with these settings that is best for some rows."""
        if np.isinf([interval.lower, interval.upper]).any():
            raise ValueError(
                "Some bounds are infinite, so every rule has infinite regret. State "
                "outcome_range=, or assume more."
            )
        scores, settings = interval.score, self.settings
        if settings.kind == "tree":
            # A nudge far below any real stake sends the indifferent the way of ties.
            nudge = 1e-9 * np.average(np.abs(scores), weights=weights)
            scores = np.where(scores == 0, nudge if self.treat_ties else -nudge, scores)
        if not (inputs.shape[1] and scores.min() < 0 < scores.max()):
            total = weights @ scores
            return Node(treat=bool(total > 0 or (total == 0 and self.treat_ties)))
        if settings.kind == "tree":
            sizes = observation_counts(weights)
            # Sampling weights say nothing about how many people a leaf holds.
            sizes = sizes if sizes is weights else np.ones(len(weights))
            return learn_tree(
                inputs, weights * scores, sizes, settings.depth, settings.min_leaf
            )
        given = settings.penalty, settings.bandwidth, settings.seed
        return learn_function(inputs, scores, weights, settings.kind == "rbf", *given)


def learn_rule(
    fit: Fit,
    formula: str,
    settings: RuleSettings,
    variables: Mapping[str, Any],
    context: list[tuple[str, str]],
    labels: dict[str, str],
) -> LearnedRule:
    study, valid = fit.study, ~fit.estimates.refuted
    if not valid.any():
        raise ValueError("No row has bounds, so there is nothing to learn a rule from.")
    frame = study.frame.iloc[fit.positions].iloc[np.flatnonzero(valid)]
    barred = {study.treat, *outcome_columns(study.design.formula)} - set(
        study.design.frame
    )
    # The user's own arrays run over all the rows that were given.
    kept = np.flatnonzero(study.used)[fit.positions][valid]
    own = {
        name: value[kept] if isinstance(value, np.ndarray) else value.iloc[kept]
        for name, value in variables.items()
        if isinstance(value, np.ndarray | pd.Series)
        and value.shape == study.used.shape
        and name in str(formula)
    }
    design = read_rule_design(formula, frame, {**variables, **own}, barred)
    if settings.kind == "tree":
        features, ungrouped = split_features(design)
    else:
        varies = np.ptp(design.full_matrix, axis=0) > 0
        features = [
            Feature(name, place, [])
            for place, name in enumerate(design.all_names)
            if varies[place] and place not in design.redundant
        ]
        ungrouped = []
    interval = fit.estimates.interval.take(valid)
    rule = LearnedRule(
        design=design,
        settings=settings,
        features=features,
        ungrouped=ungrouped,
        model=None,
        index=frame.index,
        lower=interval.lower,
        upper=interval.upper,
        weights=fit.weights[valid],
        treat_ties=fit.question.treat_ties,
        context=context,
        labels=labels,
    )
    return replace(rule, model=rule.train(rule.inputs, interval, rule.weights))

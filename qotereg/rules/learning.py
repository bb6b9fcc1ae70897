"""Learning a constrained rule from a fit's bounds.

With U⁺ = max(upper, 0) and L⁻ = max(-lower, 0), a decision d of 0 or 1 has the maximum regret

    max((1 - d) U⁺, d L⁻) = U⁺ - d (U⁺ - L⁻).

So the rule of least maximum regret in a class maximizes  Σ_i weights_i d(x_i) scores_i,  where
scores = U⁺ - L⁻ (Cui and Han, Lemma 4.1). That is a classification of the scores' signs, in
which an error costs weights * |scores|. Among several arms, an arm's score is the control's
maximum regret less its own.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qotereg.checks.fit_findings import all_findings
from qotereg.common.arguments import check_count, choose, folded, is_number
from qotereg.common.arrays import Floats, Ints, distinct_rows
from qotereg.common.errors import heard_while_reading
from qotereg.data.design import Design
from qotereg.data.sides import outcome_columns, read_rule_design
from qotereg.data.splits import Feature, split_features
from qotereg.data.study import Study
from qotereg.data.units import read_units, unit_means
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.population import Population
from qotereg.fit.reach import ranges_of
from qotereg.marginals.protocol import Sample
from qotereg.policy.budget_tree import learn_tree_within
from qotereg.policy.owl import DecisionFunction, at_margin, kept_within, learn_function
from qotereg.policy.tree import MAX_BINS, MAX_DEPTH, ArmSearch, Node, learn_tree
from qotereg.rules.allocation import Bill
from qotereg.rules.budgets import Budget, Price, Unit, stated_unit
from qotereg.rules.learned import LearnedRule, RuleModel, RuleSettings, TrainingRows
from qotereg.rules.origin import Origin

# The settings that each kind of rule takes.
KINDS = {
    "tree": ("depth", "min_leaf", "bins"),
    "linear": ("penalty",),
    "rbf": ("penalty", "bandwidth"),
}


# The least and the greatest value of each setting of a tree. `policy.tree` explains its limits.
_LIMITS = {"depth": (1, MAX_DEPTH), "min_leaf": (1, None), "bins": (2, MAX_BINS)}
# So many clusters may each be a person, for the guards on saving without rows. Chosen: a few
# clusters are sites, and a level that one site has is nobody's own.
_MANY_CLUSTERS = 30
# The weight of a row that the bounds leave tied, beside the mean |score|. Chosen. A tree's is above
# rounding error, and too small to outweigh a real score. A hinge loss needs more to take notice.
_TIE_WEIGHTS = {"tree": 1e-9, "linear": 0.01, "rbf": 0.01}


def read_settings(kind: str, seed: int, **given: float | None) -> RuleSettings:
    """Return the checked settings. Refuse any that this kind of rule does not take."""
    allowed = choose("kind", kind, KINDS)
    settings: dict[str, Any] = {k: v for k, v in given.items() if v is not None}
    for name, value in settings.items():
        if name not in allowed:
            raise ValueError(
                f"{name}= has no meaning for kind={kind!r}, which takes "
                f"{' and '.join(allowed)}. Leave it out."
            )
        if name in KINDS["tree"]:
            settings[name] = check_count(name, value, *_LIMITS[name])
        elif not (is_number(value) and 0 < value < np.inf):
            raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return RuleSettings(folded(kind), check_count("seed", seed, 0), **settings)


def for_programme(
    settings: RuleSettings, fit: AnyFit, budget: float | None, price: Price, unit: Unit
) -> RuleSettings:
    """Return the settings with a checked budget and unit. Clusters are the default of a budget."""
    frame = fit.study.frame
    if budget is None and price is not None:
        raise ValueError(
            "price= needs budget=. For a cost in the outcome's units, fit with cost=."
        )
    name = None if budget is None and unit is None else stated_unit(unit, fit, frame)
    if not isinstance(name, str | None):
        raise ValueError(
            "A rule for whole units must find them in new rows, so give unit= a column's name. To "
            "decide for each person, give unit=False."
        )
    heads = fit.study.weights[_counted_rows(fit)].sum() or 1.0
    stated = None if budget is None else Budget.of(budget, price, fit, frame, heads)
    return replace(settings, budget=stated, unit=name)


def bill_of(
    settings: RuleSettings, fit: AnyFit, rows: Ints, heads: Floats, described: Floats
) -> Bill:
    """Return the bill of some of a fit's rows.

    Money pays for all their ``heads``, and a share is of the ``described`` ones.
    """
    budget = settings.budget or Budget(1.0, None, 1.0)
    prices = budget.prices_in(fit.study.frame, len(fit.treatments))
    return Bill(prices[:, rows], heads if budget.prices else described, None)


def training_bill(rule: LearnedRule, fit: AnyFit) -> Bill:
    """Return the bill of the rows that a rule is learned from."""
    rows, described = _counted_rows(fit), rule.rows.population.weights
    return bill_of(rule.settings, fit, rows, fit.study.weights[rows], described)


def train(
    settings: RuleSettings,
    inputs: Floats,
    population: Population,
    sizes: Floats,
    bill: Bill,
) -> RuleModel:
    """Return the model that is fitted to maximize Σ weights * decision * scores.

    A tree searches on that sum itself, and `LearnedRule.is_exact` tells whether the search is
    exhaustive. A linear or a kernel rule minimizes a penalized hinge loss in its place, as in
    outcome weighted learning (Zhao, Zeng, Rush and Kosorok, 2012). If there are no inputs, or the
    scores do not take both signs, the rule is a constant.

    Every row must have bounds. ``sizes`` are how many people each row adds to a tree's leaf. The
    ``bill`` matters only under a budget.
    """
    stakes, weights = population.stakes, population.weights
    if np.isinf([stakes.lower, stakes.upper]).any():
        raise ValueError(
            "Some bounds are infinite, so rules cannot be ranked by their regret. State "
            "outcome_range=, or assume more."
        )
    scores = _untied(stakes.scores, stakes.leaning[1:], weights, settings.kind)
    by_arm = np.vstack([np.zeros(len(weights)), weights * scores]).T
    shape = sizes, settings.depth, settings.min_leaf
    costs, capacity = bill.heads * bill.prices, np.inf
    if settings.budget is not None:
        capacity = settings.budget.rate * bill.heads.sum()
    is_bound = costs.max(axis=0).sum() > capacity
    if is_bound and (settings.kind == "tree" or not inputs.shape[1]):
        costs = np.vstack([np.zeros(len(weights)), costs]).T
        return learn_tree_within(inputs, by_arm, costs, capacity, *shape, settings.bins)
    if len(scores) > 1:
        return learn_tree(inputs, by_arm, *shape, search=ArmSearch)
    if is_bound and scores.max() > 0:
        return _function_within(
            settings, inputs, scores[0], weights, costs[0], capacity
        )
    if not (inputs.shape[1] and scores.min() < 0 < scores.max()):
        return Node(treat=bool(weights @ scores[0] > 0))
    if settings.kind == "tree":
        return learn_tree(inputs, by_arm[:, 1].copy(), *shape, settings.bins)
    return _function(settings, inputs, scores[0], weights)


def _function(
    settings: RuleSettings, inputs: Floats, scores: Floats, weights: Floats
) -> DecisionFunction:
    """Return the linear or kernel rule. A unit is classified by its members' mean score."""
    if settings.unit is not None:
        units = distinct_rows(inputs)[1]
        scores = unit_means(scores[:, None], units, weights)[units, 0]
    given = settings.penalty, settings.bandwidth, settings.seed
    return learn_function(inputs, scores, weights, settings.kind == "rbf", *given)


def _function_within(
    settings: RuleSettings,
    inputs: Floats,
    scores: Floats,
    weights: Floats,
    costs: Floats,
    capacity: float,
) -> DecisionFunction:
    """Return the rule that tells who is worth their price, with its bar set by the budget."""
    function = _function(
        settings, inputs, at_margin(scores, costs, weights, capacity), weights
    )
    if not np.ptp(
        function(inputs)
    ):  # Any order does as well, so the first column gives it.
        slopes = np.eye(inputs.shape[1])[0]
        function = DecisionFunction(function.scaling, 0.0, slopes, function.penalty)
    return kept_within(function, inputs, weights * scores, costs, capacity)


def _untied(scores: Floats, leaning: Floats, weights: Floats, kind: str) -> Floats:
    """Return the scores, with a small multiple of its leaning in place of each zero.

    A row that leans neither way is not to be treated.
    """
    size, usual = (
        np.average(np.abs(part), axis=-1, weights=weights).max() or 1.0
        for part in (scores, leaning)
    )
    leaning = np.where(leaning == 0, -1.0, leaning / usual)
    return np.where(scores == 0, _TIE_WEIGHTS[kind] * size * leaning, scores)


def leaf_sizes(sample: Sample) -> Floats:
    """Return how many people each row is for ``min_leaf``. Sampling weights do not say."""
    is_sampled = sample.weight_kind == "sampling"
    return np.ones(len(sample.y)) if is_sampled else sample.counts


def pretreatment_design(
    study: Study,
    formula: str,
    variables: Mapping[str, object],
    rows: Ints | slice = slice(None),
) -> Design:
    """Return the design of a right-hand side, on some of a study's rows.

    It may not use the treatment, nor a column of the outcome that is not also a covariate.
    ``variables`` are the names that it may use besides the data's columns.
    """
    not_pretreatment = {study.treat, *outcome_columns(study.design.formula)}
    barred = not_pretreatment - set(study.design.frame)
    # The user's own arrays run over all the rows that were given.
    kept = np.flatnonzero(study.used)[rows]
    row_variables = {
        name: value[kept] if isinstance(value, np.ndarray) else value.iloc[kept]
        for name, value in variables.items()
        if isinstance(value, np.ndarray | pd.Series)
        and value.shape == study.used.shape
        and name in str(formula)
    }
    return read_rule_design(
        formula,
        study.frame.iloc[rows],
        {**variables, **row_variables},
        barred,
        study.design,
        study.weights[rows],
    )


def untrained_rule(
    fit: AnyFit, formula: str, settings: RuleSettings, variables: Mapping[str, object]
) -> LearnedRule:
    """Return a rule on the formula's terms that has yet to be `trained`.

    It has the fit's rows that have bounds and some weight.
    """
    if fit.labels and (settings.kind != "tree" or settings.bins):
        raise ValueError(
            "With several arms, a rule must have kind='tree', and no bins=."
        )
    if not fit.population.counted.any():
        raise ValueError("No row has bounds, so there is nothing to learn a rule from.")
    with heard_while_reading() as heard:
        design = pretreatment_design(fit.study, formula, variables, _counted_rows(fit))
    rule = rule_of(fit, design, settings)
    own = [finding for finding in heard if finding not in rule.inherited]
    return replace(rule, inherited=own + rule.inherited)


def trained(rule: LearnedRule, fit: AnyFit, settings: RuleSettings) -> LearnedRule:
    """Return the rule with the model that `train` finds under these settings."""
    model = train(
        settings,
        rule.inputs,
        rule.rows.population,
        training_sizes(fit),
        training_bill(rule, fit),
    )
    return replace(rule, settings=settings, model=model)


def training_sizes(fit: AnyFit) -> Floats:
    """Return the `leaf_sizes` of the rows that a rule is learned from."""
    return leaf_sizes(fit.treatments[0].sample)[_counted_rows(fit)]


def _counted_rows(fit: AnyFit) -> Ints:
    return np.arange(len(fit.study.y))[fit.positions][fit.population.counted]


def _column_features(design: Design) -> list[Feature]:
    """Return a feature for each column that varies and is not redundant."""
    varies = np.ptp(design.full_matrix, axis=0) > 0
    return [
        Feature(name, place, [])
        for place, name in enumerate(design.all_names)
        if varies[place] and place not in design.redundant
    ]


def rule_of(fit: AnyFit, design: Design, settings: RuleSettings) -> LearnedRule:
    """Return a rule that treats no one, with the fit's rows, findings and provenance.

    ``design`` must have just the fit's rows that have bounds and some weight, in their order.
    """
    is_tree, study, rows = settings.kind == "tree", fit.study, _counted_rows(fit)
    features, ungrouped = (
        split_features(design, settings.unit is None)
        if is_tree
        else (_column_features(design), [])
    )
    people = _whose_rows(fit.treatments[0].sample)
    units = (
        None if settings.unit is None else read_units(study.frame, settings.unit)[rows]
    )
    if units is not None and (absent := int(np.sum(units < 0))):
        raise ValueError(
            f"unit= is missing in {absent:,} rows. Fill it in, or drop those rows and fit again."
        )
    return LearnedRule(
        design,
        settings,
        features,
        ungrouped,
        Node(),
        fit.provenance,
        TrainingRows(
            study.frame.index[rows], fit.population.take(fit.population.counted)
        ),
        inherited=all_findings(fit),
        coverage=fit.coverage,
        origin=Origin.of(fit),
        ranges=ranges_of(study.design) | ranges_of(design),
        labels=fit.labels,
        people=None if people is None else people[rows],
        tallies=study.weights[rows] if study.frequency else None,
        units=units,
        fit=fit,
    )


def _whose_rows(sample: Sample) -> Ints | None:
    """Return whose row each is: by the panel's units, or by clusters if they could be people."""
    if sample.units is not None or sample.clusters is None:
        return sample.units
    return sample.clusters if sample.clusters.max() + 1 >= _MANY_CLUSTERS else None

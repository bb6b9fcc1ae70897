"""Findings on a group: its size, and what it may tell that the formula does not."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from qotereg.analysis.fit import Fit
from qotereg.analysis.learned_rule import LearnedRule
from qotereg.common.arguments import plain_label
from qotereg.common.findings import (
    Finding,
    warning,
)
from qotereg.data.frames import Label
from qotereg.inference.cross_fit.groups import FEWEST_CLUSTERS, FEWEST_ROWS, Group
from qotereg.inference.cross_fit.scores import Score

_BEYOND_NOISE = 4.0
_NOTABLE_GAP = 0.1
_FEW_CUTS, _FEW_PEOPLE = 3, 30


def is_beyond_formula(fit: Fit, rule: LearnedRule) -> bool:
    return not set(rule.design.frame) <= set(fit.study.covariates())


def is_made_from_fit(fit: Fit, values: np.ndarray) -> bool:
    """Tell whether groups are cut from the fit's own predictions, and not from one covariate."""
    codes = pd.factorize(values, use_na_sentinel=False)[0]
    if fit.rows is not None or not 0 < codes.max() < len(codes) / 10:
        return False

    def is_cut_from(along: np.ndarray) -> bool:
        ranks = pd.factorize(
            along.astype(str) if along.dtype == object else along, sort=True
        )[0]
        pairs = np.unique(np.column_stack([ranks, codes]), axis=0)
        is_function = len(pairs) == len(np.unique(ranks))
        return is_function and int(np.count_nonzero(np.diff(pairs[:, 1]))) <= max(
            2 * codes.max(), _FEW_CUTS
        )

    found = fit.estimates
    if any(
        is_cut_from(column.to_numpy()) for _, column in fit.study.covariates().items()
    ):
        return False
    predictions = (
        found.lower,
        found.upper,
        found.ate_lower,
        found.qte_lower,
        found.interval.score,
        found.status(),
    )
    # With few distinct people, any grouping of them is some cut of their predictions.
    return len(np.unique(found.ate_lower)) > _FEW_PEOPLE and any(
        map(is_cut_from, predictions)
    )


def group_findings(
    groups: Mapping[object, Group],
    needs_model: bool,
    is_given: bool,
    variable: Hashable = None,
) -> list[Finding]:
    """Return the groups that are too small, or in which the scores' models fail.

    ``is_given`` if the groups come from the user, and so may tell more than the formula.
    """
    named = {plain_label(label): g for label, g in groups.items() if g.member.any()}
    name = str(variable) if is_given and variable is not None else None
    findings = _too_small(named, name)
    if not is_given:
        return findings
    tests = {"group_predicts_treatment": _predicts_treatment}
    if needs_model:
        tests["group_predicts_outcome"] = _predicts_outcome
    for finding, fails in tests.items():
        if failed := [label for label, g in named.items() if not g.is_arm and fails(g)]:
            findings.append(warning(finding, groups=failed, variable=name))
    return findings


def _too_small(groups: Mapping[Label, Group], variable: str | None) -> list[Finding]:
    """Return the groups whose smaller arm has too few effective rows, or too few clusters."""
    rows = {label: round(min(group.arm_sizes)) for label, group in groups.items()}
    clusters = {
        label: min(group.arm_units)
        for label, group in groups.items()
        if group.scorer.sample.clusters is not None
        and len(group.rows) < len(group.scorer.fold)
    }
    findings = []
    for sizes, fewest in ((rows, FEWEST_ROWS), (clusters, FEWEST_CLUSTERS)):
        if small := {label: size for label, size in sizes.items() if size < fewest}:
            findings.append(
                warning(
                    "small_group",
                    groups=[*small],
                    sizes=[*small.values()],
                    variable=variable,
                    fewest=fewest,
                    in_clusters=sizes is clusters,
                )
            )
    return findings


def _is_far_from_zero(group: Group, values: np.ndarray, spread: float) -> bool:
    mean = group.mean(Score(values, np.zeros(len(values))))
    return abs(mean.value) > max(_BEYOND_NOISE * mean.std_error, _NOTABLE_GAP * spread)


def _predicts_treatment(group: Group) -> bool:
    scorer = group.scorer
    surprises = scorer.sample.treated - scorer.propensity
    # A group that holds one arm alone has no standard error, and is called too small.
    return _is_far_from_zero(group, surprises, surprises.std())


def _predicts_outcome(group: Group) -> bool:
    scorer = group.scorer
    residuals = scorer.inverse_propensity * scorer.residuals
    arms = (scorer.sample.treated, ~scorer.sample.treated)
    return any(
        _is_far_from_zero(group, arm * residuals, scorer.residuals.std())
        for arm in arms
    )

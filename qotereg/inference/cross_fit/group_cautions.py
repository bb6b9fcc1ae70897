"""Doubts about a group: its size, and what it may tell that the formula does not."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from qotereg.analysis.fit import Fit
from qotereg.analysis.learned_rule import LearnedRule
from qotereg.common.arguments import listing
from qotereg.common.findings import Caution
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


def group_cautions(
    groups: Mapping[object, Group],
    needs_model: bool,
    is_given: bool,
    variable: Hashable = None,
) -> list[Caution]:
    """``is_given`` if the groups come from the user, and so may tell more than the formula."""
    groups = {label: group for label, group in groups.items() if group.member.any()}
    of = f" of {variable}" if is_given and variable is not None else ""
    found = _too_small(groups, of)
    if not is_given:
        return found
    groups = {label: g for label, g in groups.items() if not g.is_arm}
    if named := [
        label for label, group in groups.items() if _predicts_treatment(group)
    ]:
        text = (
            f"In {listing(named)}{of}, the share treated is far from what the propensity "
            "score says, so the figures there may be biased. A group must be fixed before "
            "treatment. If it is, add its variable to the formula or to controls=."
        )
        found.append(Caution("group_predicts_treatment", text))
    if needs_model and (
        named := [n for n, group in groups.items() if _predicts_outcome(group)]
    ):
        text = (
            f"In {listing(named)}{of}, outcomes are far from what the marginals predict, so "
            "only the figures with assume='none' hold there. Add the group's variable to the "
            "formula, or use marginals='auto'."
        )
        found.append(Caution("group_predicts_outcome", text))
    return found


def _too_small(groups: Mapping[object, Group], of: str) -> list[Caution]:
    found = []
    rows = {n: round(min(group.arm_sizes)) for n, group in groups.items()}
    clusters = {
        n: min(group.arm_units)
        for n, group in groups.items()
        if group.scorer.sample.clusters is not None
        and len(group.rows) < len(group.scorer.fold)
    }
    for sizes, least, unit in (
        (rows, FEWEST_ROWS, "effective rows"),
        (clusters, FEWEST_CLUSTERS, "clusters"),
    ):
        if small := {label: size for label, size in sizes.items() if size < least}:
            text = (
                f"Too small for reliable intervals: {listing(small)}{of}. The smaller arm needs "
                f"{least} {unit}, and has {listing(small.values())}."
            )
            found.append(Caution("small_group", text))
    return found


def _is_far_from_zero(group: Group, values: np.ndarray, spread: float) -> bool:
    mean = group.mean(Score(values, np.zeros(len(values))))
    return abs(mean.value) > max(_BEYOND_NOISE * mean.error, _NOTABLE_GAP * spread)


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

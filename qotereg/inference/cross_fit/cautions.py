"""Doubts about whether the scores' normal limits hold, each with its count."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from qotereg.analysis.fit import Fit
from qotereg.analysis.learned_rule import LearnedRule
from qotereg.common.arguments import listing
from qotereg.common.findings import Caution
from qotereg.inference.cross_fit.groups import FEWEST_CLUSTERS, FEWEST_ROWS, Group
from qotereg.inference.cross_fit.scores import Score, Scorer
from qotereg.marginals.estimator import UserEstimator
from qotereg.marginals.folds import units_in_arms
from qotereg.marginals.propensity import ODDS_FACTOR
from qotereg.marginals.protocol import is_table_of_counts

_NOTABLE_SHARE = 0.01
_BEYOND_NOISE = 4.0
_NOTABLE_GAP = 0.1
_FEW_CUTS, _FEW_PEOPLE = 3, 30


def sample_cautions(fit: Fit, scorer: Scorer) -> list[Caution]:
    found, scored, sample = [], scorer.fold >= 0, scorer.sample
    total = int(scored.sum())
    if (thin := int(np.sum(scored & (scorer.overlap < 1)))) > _NOTABLE_SHARE * total:
        text = (
            f"Overlap is poor: {thin:,} of {total:,} rows have odds of treatment "
            f"{ODDS_FACTOR} times off the sample's. Their bounds are widened toward 0 and "
            "100%, and their mean gain rests on the outcome model. trim=0.05 leaves such "
            "rows out."
        )
        found.append(Caution("scored_overlap", text))
    if (lost := int(np.sum(scored & ~scorer.reached))) > _NOTABLE_SHARE * total:
        text = (
            f"{lost:,} of {total:,} rows have a level that an arm lacks once they are held out, so "
            "they get bounds of 0 and 100%. Merge rare levels, or move them to controls=."
        )
        found.append(Caution("unreached", text))
    counts = units_in_arms(sample)
    if sample.clusters is not None and min(counts) < FEWEST_CLUSTERS:
        text = (
            f"The arm {fit.study.arm_name(int(np.argmin(counts)))} has only {min(counts)} "
            f"clusters. With fewer than {FEWEST_CLUSTERS}, the intervals may be too narrow."
        )
        found.append(Caution("few_clusters", text))
    if sample.clusters is not None and fit.study.assignment.clusters is None:
        text = (
            f"The {len(sample.y):,} rows are copies of {sample.clusters.max() + 1:,} distinct "
            "ones, so each set of copies counts as one draw. If they are separate people, "
            "pass frequency=True."
        )
        found.append(Caution("copies", text))
    if is_table_of_counts(sample):
        text = (
            f"Each of the {len(sample.y):,} rows counts as one draw, but they look like a table of "
            "counts. If the weights count people, pass frequency=True."
        )
        found.append(Caution("table_of_counts", text))
    if isinstance(fit.problem.estimator, UserEstimator):
        text = (
            "These intervals take treatment to be as good as random given the covariates, whatever "
            "your estimator of the marginals assumes."
        )
        found.append(Caution("own_estimator", text))
    return found


def model_cautions(fit: Fit, assume: str) -> list[Caution]:
    """Say so if the limits need a good outcome model, and the fit's is known to be poor."""
    if assume == "none" or not any(
        c.name == "misfit" and c.flagged for c in fit.goodness.checks
    ):
        return []
    text = (
        f"Limits under {assume} need an outcome model that is about right, and this one fits "
        "badly. Rely only on those under assume='none', or fit with marginals='auto'."
    )
    return [Caution("needs_model", text)]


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
    groups: Mapping[object, Group], needs_model: bool, is_given: bool
) -> list[Caution]:
    """``is_given`` if the groups come from the user, and so may tell more than the formula."""
    groups = {label: group for label, group in groups.items() if group.member.any()}
    found = _too_small(groups)
    if not is_given:
        return found
    groups = {label: g for label, g in groups.items() if not g.is_arm}
    if named := [
        label for label, group in groups.items() if _predicts_treatment(group)
    ]:
        text = (
            f"In {listing(named)}, the share treated is far from what the propensity score says, "
            "so the figures there may be biased. A group must be fixed before treatment. If "
            "it is, add its variable to the formula or to controls=."
        )
        found.append(Caution("group_predicts_treatment", text))
    if needs_model and (
        named := [n for n, group in groups.items() if _predicts_outcome(group)]
    ):
        text = (
            f"In {listing(named)}, outcomes are far from what the marginals predict, so only the "
            "figures with assume='none' hold there. Add the group's variable to the formula, or "
            "use marginals='auto'."
        )
        found.append(Caution("group_predicts_outcome", text))
    return found


def _too_small(groups: Mapping[object, Group]) -> list[Caution]:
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
                f"Too small for a normal limit: {listing(small)}, with "
                f"{listing(small.values())} {unit} in the smaller arm, where {least} are "
                "needed. Do not rely on those intervals."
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

"""Findings on a group: whether it is too small, and whether the scores are valid within it.

The scores are unbiased given the formula's covariates x. A group G that is not a function of x
needs more: E[D - e | G] = 0, and under PQD, TM or SI, marginals that are right within G. The checks
here test one mean of each, so they can show a fault but cannot rule one out.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Floats
from qotereg.common.findings import (
    Finding,
    warning,
)
from qotereg.data.design import Design
from qotereg.data.frames import Label
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.groups import FEWEST_CLUSTERS, FEWEST_ROWS, Group
from qotereg.inference.cross_fit.scores import Score, Scorer

# Chosen: a mean residual is reported if it is this many standard errors from zero. Noise does that
# 6 times in 100,000, so even 200 groups seldom raise a false alarm.
_BEYOND_NOISE = 4.0
# Chosen: it must also exceed this share of the residuals' standard deviation, so that a very large
# sample does not report a trifle.
_NOTABLE_GAP = 0.1
# Chosen: groups count as cut from a variable if, along it, the label changes at most this often,
# or twice for each group after the first. That allows for groups such as "both tails".
_FEW_CUTS = 3
# Chosen: with no more distinct predictions than this, groups may look like cuts of them by chance.
_FEW_PEOPLE = 30
# Chosen: with about this many rows a group or fewer, the labels count as values and not as cuts.
_ROWS_PER_GROUP = 10


def is_beyond_formula(fit: AnyFit, design: Design) -> bool:
    """Tell whether a design uses a variable that is not among the fit's covariates."""
    return not set(design.frame) <= set(fit.treatments[0].study.covariates())


def is_made_from_fit(fit: Fit, values: np.ndarray) -> bool:
    """Tell whether groups seem to be cut from the fit's predictions, which saw the outcomes.

    Groups are cut from a variable if their label is a function of it that changes only a few times
    as it rises. This is a heuristic. It holds if they are cut from a prediction, and from no
    single covariate.
    """
    codes = pd.factorize(values, use_na_sentinel=False)[0]
    if fit.rows is not None or not 0 < codes.max() < len(codes) / _ROWS_PER_GROUP:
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

    estimates = fit.estimates
    if any(
        is_cut_from(column.to_numpy()) for _, column in fit.study.covariates().items()
    ):
        return False
    predictions = (
        estimates.lower,
        estimates.upper,
        estimates.ate_lower,
        estimates.qte_lower,
        estimates.interval.score,
        estimates.status(),
    )
    return len(np.unique(estimates.ate_lower)) > _FEW_PEOPLE and any(
        map(is_cut_from, predictions)
    )


def group_findings(
    groups: Mapping[object, Group],
    needs_model: bool,
    is_given: bool,
    variable: Hashable = None,
) -> list[Finding]:
    """Return warnings of groups that are too small, or in which the scores' models fail.

    ``is_given`` if the groups come from the user, and so may not be functions of the covariates.
    ``needs_model`` if the scores need a right outcome model, as under any assumption but none.
    """
    named = {
        plain_label(label): g.in_own_rows
        for label, g in groups.items()
        if g.member.any()
    }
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
    """Return the groups whose smaller arm has too few effective rows, or else clusters."""
    rows = {label: round(min(group.arm_sizes)) for label, group in groups.items()}
    clusters = {
        label: min(group.arm_units)
        for label, group in groups.items()
        if group.scorer.sample.clusters is not None
        and len(group.rows) < len(group.scorer.fold)
        and rows[label] >= FEWEST_ROWS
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
    """Tell whether |the group's mean| > max(_BEYOND_NOISE std_error, _NOTABLE_GAP spread)."""
    mean = group.mean(Score(np.zeros(len(values)), values))
    return abs(mean.value) > max(_BEYOND_NOISE * mean.std_error, _NOTABLE_GAP * spread)


def _predicts_treatment(group: Group) -> bool:
    """Tell whether the group's mean of D - e is far from zero."""
    scorer = group.scorer
    residuals = scorer.assigned - scorer.propensity
    # A group that holds one arm alone has no standard error, and is called too small.
    return _is_far_from_zero(group, residuals, residuals.std())


def _predicts_outcome(group: Group) -> bool:
    """Tell whether its mean of D (y - m1) / e, or (1 - D) (y - m0) / (1 - e), is far from 0."""
    scorer = group.scorer
    residuals = scorer.inverse_propensity * scorer.predictions.residuals
    arms = (scorer.sample.treated, ~scorer.sample.treated)
    return any(
        _is_far_from_zero(
            group, arm * residuals, scorer.predictions.residuals[scorer.fold >= 0].std()
        )
        for arm in arms
    )


def treated_findings(
    fit: AnyFit,
    scorers: list[Scorer],
    decided: Floats,
    needs_model: bool,
    is_given: bool,
) -> list[Finding]:
    """Return the `group_findings` of those whom a rule gives each treatment.

    The limits pool several treatments, so then one small group is no fault.
    """
    findings = []
    for k, (scorer, given) in enumerate(zip(scorers, decided, strict=True), 1):
        groups: dict[object, Group] = {"those treated": Group.of(scorer, given)}
        findings += fit.about(k, group_findings(groups, needs_model, is_given))
    return [one for one in findings if len(scorers) == 1 or one.name != "small_group"]

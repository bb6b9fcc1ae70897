"""Findings on whether the scores' limits hold, in the whole sample and within a group.

The scores are unbiased given the formula's covariates x. A group G that is not a function of x
needs more: E[D - e | G] = 0, and under PQD, TM or SI, marginals that are right within G. The checks
here test one mean of each, so they can show a fault but cannot rule one out.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding, note, warning
from qotereg.data.design import Design
from qotereg.data.frames import Label
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.groups import FEWEST_CLUSTERS, FEWEST_ROWS, Group
from qotereg.inference.cross_fit.predictors import Widened
from qotereg.inference.cross_fit.scores import Score, Scorer
from qotereg.marginals.estimator import UserEstimator
from qotereg.marginals.folds import units_in_arms
from qotereg.weighting.checks import ODDS_FACTOR

# Chosen: rows whose scores are scaled down or zero are reported if they exceed this share. Fewer
# move a bound by at most a point.
_NOTABLE_SHARE = 0.01
# Chosen: a pattern is too fine to learn if over this many times as much is left as was learned.
_STEEP = 3.0
# Chosen: a kernel fit counts as poor if more than this share of the rows have few neighbours.
# With 10 covariates such a fit finds false harm under SI (docs/validation/limits.md).
_MOST_ISOLATED = 0.25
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


def allowance_findings(scorer: Scorer) -> list[Finding]:
    """Return a note if the limits allow for leftover confounding, with the mean gain's ``bias``.

    It is a warning if the score was stated, as the study's design is then not what the user says.
    """
    everyone = Group.everyone(scorer)
    own, (score, _) = everyone.in_own_rows.scorer, scorer.gain_bounds
    if own.model is None or not own.model.t:
        return []
    values = {
        "bias": everyone.mean(score).bias if score else np.mean(own.bias()),
        "t": own.model.t,
        "is_steep": own.model.unlearned > _STEEP,
        "is_stated": own.model.overrules,
    }
    return [(warning if values["is_stated"] else note)("allowance", **values)]


def treated_overlap_findings(scorer: Scorer) -> list[Finding]:
    """Return a warning if many of the treated have next to no untreated people like them."""
    own = Group.everyone(scorer).in_own_rows.scorer
    is_alone, weights = own.overlap_of_treated < 1, own.sample.weights * own.assigned
    share = np.average(is_alone, weights=weights)
    return [warning("treated_overlap", share=share)] * bool(share > _NOTABLE_SHARE)


def sample_findings(fit: Fit, scorer: Scorer) -> list[Finding]:
    """Return the ways in which the sample is too unbalanced, thin or dependent to score."""
    findings, sample = [], scorer.sample
    is_scored = scorer.fold >= 0
    total = is_scored.sum()
    if (
        thin := np.sum(is_scored & (scorer.overlap_of_arms < 1))
    ) > _NOTABLE_SHARE * total:
        findings.append(
            warning("scored_overlap", rows=thin, total=total, factor=ODDS_FACTOR)
        )
    if (
        lost := np.sum(is_scored & ~scorer.predictions.reached)
    ) > _NOTABLE_SHARE * total:
        findings.append(warning("unreached", rows=lost, total=total))
    if sample.clusters is not None:
        counts = units_in_arms(sample)
        if min(counts) < FEWEST_CLUSTERS:
            findings.append(
                warning(
                    "few_clusters",
                    arm=np.argmin(counts),
                    clusters=min(counts),
                    fewest=FEWEST_CLUSTERS,
                )
            )
    if isinstance(fit.problem.estimator, UserEstimator):
        findings.append(warning("own_estimator"))
    return findings


def _is_poor(check: Finding) -> bool:
    """Tell whether a check of the marginals shows a misfit, or too many isolated rows."""
    if check.name == "isolated":
        return check["value"] > _MOST_ISOLATED
    return check.name in ("misfit", "effect_misfit") and check.is_flagged


def model_findings(fit: Fit | Widened, assume: str) -> list[Finding]:
    """Return a warning if the limits need a good outcome model, and the fit's is poor."""
    if assume == "none" or not any(map(_is_poor, fit.goodness.checks)):
        return []
    return [warning("needs_model", assume=assume)]


def bound_findings(fit: Fit) -> list[Finding]:
    """Return warnings if the fitted bounds are too poor to correct, which no assumption excuses."""
    smeared = [finding for finding in fit.recorded if finding.name == "coarse_outcome"]
    is_poor = any(map(_is_poor, fit.goodness.checks))
    return smeared or [warning("needs_model", assume=None)] * is_poor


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
        labels = np.zeros(
            ranks.max() + 2, dtype=int
        )  # The first is for a missing value.
        labels[ranks + 1] = codes
        cuts = np.count_nonzero(np.diff(labels[ranks.min() + 1 :]))
        is_function = np.array_equal(labels[ranks + 1], codes)
        return is_function and int(cuts) <= max(2 * codes.max(), _FEW_CUTS)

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

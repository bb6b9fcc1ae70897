"""The people whom all the arms share, and the weights that make any two arms stand for them."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding
from qotereg.data.arms import ArmsStudy
from qotereg.fit.coverage import Condition, Coverage
from qotereg.fit.overlap import comparable, conditions_of
from qotereg.fit.problem import Problem
from qotereg.fit.samples import sample_of
from qotereg.weighting.balance import balanced
from qotereg.weighting.propensity import LOG_ODDS_LIMIT, QuadraticLogit


def shared_rows(
    whole: ArmsStudy, problem: Problem
) -> tuple[ArmsStudy, Coverage | None, list[list[Finding]]]:
    """Return the rows that every arm can be compared in, who they are, and each arm's findings.

    Each arm in turn is held to `comparable`, against all the others. So a row is left out for every
    arm if any lacks its level, or ``trim=`` finds any arm's probability too near 0 or 1. That is
    repeated, without trimming, until no row goes.
    """
    arms = whole
    causes: dict[str, int] = {}
    conditions: list[Condition] = []
    findings: list[list[Finding]] = [[] for _ in whole.labels]
    while True:
        is_kept = np.ones(len(arms.arm), dtype=bool)
        # With two arms, the control's turn would repeat the treatment's.
        for k in range(len(findings) == 2, len(findings)):
            study, left_out, found = comparable(arms.against_all(k), problem)
            findings[k] += [
                finding for finding in found if finding.name == "one_arm_only"
            ]
            if left_out is not None:
                is_kept &= study.used[arms.study.used]
                conditions += conditions_of(left_out, study, problem)
                counts = {
                    "trimmed": left_out.trimmed,
                    "one_arm_only": left_out.unmatched,
                }
                causes |= {cause: rows for cause, rows in counts.items() if rows}
        if is_kept.all():
            break
        if absent := set(arms.arm.tolist()) - set(arms.arm[is_kept].tolist()):
            raise ValueError(
                f"No row with {whole.name(min(absent))} is like those of "
                "every other arm. Leave that arm out, merge levels, or lower trim=."
            )
        arms, problem = arms.take(is_kept), problem.changed(trim=None)
    share = float(arms.study.weights.sum() / whole.study.weights.sum())
    return arms, Coverage([*causes], share, conditions) if causes else None, findings


def inclusion_factors(arms: ArmsStudy, problem: Problem) -> list[Floats | None]:
    """Return each treatment's `Sample.inclusion`, for every row.

    Which arms a row is in may depend on the controls, or on a stated score. The rows of one pair
    then differ from everyone with their covariates, and `balanced` undoes that as it does for one
    arm. The probabilities are stated, or else those of a multinomial logit, fitted by one logit of
    each arm against the control (Begg and Gray, 1984).
    """
    sample, probabilities = sample_of(arms.study, problem), arms.propensities
    treatments = range(1, len(arms.labels))
    if len(treatments) == 1 or (probabilities is None and sample.controls is None):
        return [None for _ in treatments]
    if probabilities is None:
        log_odds = np.zeros((len(arms.labels), len(arms.arm)))
        for k in treatments:
            pair = sample.take(arms.pair_rows(k), with_data=False)
            model = QuadraticLogit.fit(pair, pair.treated, pair.controls)
            log_odds[k] = model.log_odds(sample.X, sample.controls)
        probabilities = softmax(log_odds.clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT), axis=0)
    factors: list[Floats | None] = []
    for k in treatments:
        in_pair = replace(
            sample,
            treated=arms.pair_rows(k),
            propensity=probabilities[0] + probabilities[k],
        )
        factors.append(balanced(in_pair).weights / sample.weights)
    return factors

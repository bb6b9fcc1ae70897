"""The people whom all the arms share, and the weights that make any two arms stand for them."""

from dataclasses import replace

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding
from qotereg.data.arms import ArmsStudy
from qotereg.fit.coverage import Condition, Coverage
from qotereg.fit.overlap import comparable, conditions_of
from qotereg.fit.problem import Problem
from qotereg.fit.samples import sample_of
from qotereg.marginals.protocol import Sample
from qotereg.weighting.balance import balanced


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
    arm.
    """
    samples = [in_pair(arms, problem, k) for k in range(1, len(arms.labels))]
    if len(samples) == 1 or (arms.propensities is None and samples[0].controls is None):
        return [None for _ in samples]
    return [balanced(sample).weights / sample.weights for sample in samples]


def in_pair(arms: ArmsStudy, problem: Problem, k: int) -> Sample:
    """Return every row, with being in arm k or the control as the treatment.

    An arm's probability is that of its pair, times its own within the pair. The pair's has only the
    additive part of the treatment model: its error biases no comparison of the two arms, but only
    whom the comparison is averaged over.
    """
    is_in = np.isin(np.arange(len(arms.labels)), (0, k))
    assignment = arms.study.assignment.contrasting(~is_in, is_in)
    if (stated := arms.propensities) is not None:
        assignment = replace(assignment, propensity=stated[0] + stated[k])
    study = replace(arms.study, treated=arms.pair_rows(k), assignment=assignment)
    return sample_of(study, problem)

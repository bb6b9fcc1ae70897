"""Doubts about whether the scores' normal limits hold, each with its count."""

import numpy as np

from qotereg.analysis.fit import Fit
from qotereg.common.findings import Caution, Check
from qotereg.inference.cross_fit.groups import FEWEST_CLUSTERS
from qotereg.inference.cross_fit.scores import Scorer
from qotereg.marginals.estimator import UserEstimator
from qotereg.marginals.folds import units_in_arms
from qotereg.marginals.protocol import is_table_of_counts
from qotereg.weighting.propensity import ODDS_FACTOR

_NOTABLE_SHARE = 0.01
_MOST_ISOLATED = 0.25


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


def _is_poor(check: Check) -> bool:
    if check.name == "isolated":
        return check.value > _MOST_ISOLATED
    return check.name == "misfit" and check.flagged


def model_cautions(fit: Fit, assume: str) -> list[Caution]:
    """Say so if the limits need a good outcome model, and the fit's is known to be poor."""
    if assume == "none" or not any(map(_is_poor, fit.goodness.checks)):
        return []
    text = (
        f"Limits under {assume} need an outcome model that is about right, and this one fits "
        "badly. Rely only on those under assume='none', or fit with marginals='auto'."
    )
    return [Caution("needs_model", text)]

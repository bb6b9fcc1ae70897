"""Findings on whether the scores' normal limits hold."""

import numpy as np

from qotereg.common.findings import Finding, warning
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.groups import FEWEST_CLUSTERS
from qotereg.inference.cross_fit.predictors import Widened
from qotereg.inference.cross_fit.scores import Scorer
from qotereg.marginals.estimator import UserEstimator
from qotereg.marginals.folds import units_in_arms
from qotereg.weighting.checks import ODDS_FACTOR

# Chosen: rows whose scores are scaled down or zero are reported if they exceed this share. Fewer
# move a bound by at most a point.
_NOTABLE_SHARE = 0.01
# Chosen: a kernel fit counts as poor if more than this share of the rows have few neighbours.
# With 10 covariates such a fit finds false harm under SI (docs/validation/shares.md).
_MOST_ISOLATED = 0.25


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

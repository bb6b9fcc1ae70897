"""Unconfoundedness, or conditional independence (Rosenbaum and Rubin, 1983).

Assumptions:

1. Given the covariates x, the treatment D is independent of each potential outcome.
2. Overlap: 0 < P(D = 1 | x) < 1.

Then each arm identifies its own potential outcome's distribution:

    F_d(y | x) = P(Y_d <= y | x) = P(Y_d <= y | x, D = d) = P(Y <= y | x, D = d).

With ``controls=`` or ``propensity=``, the sample's weights already adjust for those, and the last
probability is the weighted one. The data cannot refute 1. `check_sample` checks 2.
"""

import copy
from dataclasses import dataclass

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding, warning
from qotereg.marginals.estimated import (
    ContinuousMarginals,
    DiscreteMarginals,
    EstimatedMarginals,
)
from qotereg.marginals.estimator import Estimator, UserEstimator
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.prefitted.marginals import ModelMarginals
from qotereg.marginals.protocol import BothArms, Names, Sample, has_cells, is_discrete
from qotereg.selection.base import Selection
from qotereg.weighting.balance import is_adjusted
from qotereg.weighting.checks import lacking_overlap, stated_propensity_findings
from qotereg.weighting.propensity import treatment_log_odds

# Chosen: the share of people who may lack overlap without a warning, as a few extreme rows often
# do.
_MOST_WITHOUT_OVERLAP = 0.05


@dataclass(frozen=True)
class Unconfounded(Selection):
    """Given the covariates, treatment is as good as random. This is the default.

    Then F_d(y | x) = P(Y <= y | x, D = d).

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(500)
    >>> qotereg.qote_policy("y ~ age", "rhc", df, selection=qotereg.Unconfounded()).nobs
    500
    """

    name = "CI"
    meaning = "given the covariates, treatment is as good as random"
    adjusts_for_covariates = True
    has_scores = True

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        """Return the estimator's fit of each arm, as the marginals.

        A discrete outcome keeps its own probabilities, if the estimator gives them. An estimator
        without means of cells gives quantiles alone.
        """
        sample = sample.seen_rows()
        # A user's estimator may keep its fit on itself, which a refit would overwrite.
        fitted = copy.deepcopy(estimator).fit(sample, levels.copy())
        shared = levels, estimator.support(sample, fitted), estimator.is_clipped(sample)
        if not (
            isinstance(fitted, BothArms) and all(map(has_cells, vars(fitted).values()))
        ):
            return EstimatedMarginals(*shared, fitted)
        is_exact = is_discrete(sample) and estimator.gives_probabilities(sample)
        discrete = ModelMarginals if estimator.is_prefitted else DiscreteMarginals
        kind = discrete if is_exact else ContinuousMarginals
        return kind(*shared, fitted)

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        """Return the estimator's findings, and those on the propensity score and on overlap.

        Statistic: the share of people whose fitted odds of treatment differ from the whole sample's
        by a factor of over `weighting.checks.ODDS_FACTOR`. It is descriptive, and has no null.
        Threshold: a warning if it is over _MOST_WITHOUT_OVERLAP.
        """
        seen = sample.seen_rows()
        findings = estimator.findings(seen) + estimator.cell_findings(seen)
        findings += stated_propensity_findings(sample)
        if sample.X.shape[1] == 1 and not is_adjusted(sample):
            return findings
        never, always = lacking_overlap(sample, treatment_log_odds(sample))
        people = round(sample.people.sum())
        if never + always > _MOST_WITHOUT_OVERLAP * people:
            findings.append(
                warning("no_overlap", rows=people, never=never, always=always)
            )
        return findings

    def describe(self, estimator: Estimator, outcome: str) -> list[str]:
        if isinstance(estimator, UserEstimator):
            return ["whatever your estimator of the marginals assumes"]
        return [self.meaning]

    def labels(self) -> dict[str, str]:
        return {}

"""How alike the arms are, before and after weighting by the propensity score.

A column's standardized difference is

    (mean_1 - mean_0) / sqrt((variance_1 + variance_0) / 2),

over the treated and the untreated (Rosenbaum and Rubin, 1985). Before, the means use the
sample's weights w. After, they use w * inverse, where inverse = 1 / P(own arm | x, controls).
The variances use w both times. The standard errors take the propensity score as known.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding, measurement
from qotereg.fit.fit import Fit
from qotereg.marginals.protocol import effective_rows
from qotereg.weighting.balance import (
    effective_size,
    own_arm_probabilities,
    standardized_differences,
)

# A standardized difference above this is worth a note. Cited: the usual rule (Austin, 2009).
_NOTABLE_GAP = 0.1
# The two-sided level of the test of balance, shared among the columns. Chosen by convention.
_COLUMNS_LEVEL = 0.05
# An arm that keeps less of its effective size is flagged. Chosen: its standard errors double.
_FEW_LEFT = 0.25


@dataclass(frozen=True)
class Balance:
    """Standardized differences by column, and each arm's effective size, untreated first."""

    names: list[str]
    before: Floats
    after: Floats
    effective_sizes: list[float]
    checks: list[Finding]

    @classmethod
    def of(cls, fit: Fit, log_odds: Floats) -> "Balance":
        """Return the balance of the covariates and controls, given the log odds of treatment.

        "imbalance" is the largest |after|. It is flagged if any of the m columns has |after|
        above both _NOTABLE_GAP and z * errors, with z = Φ⁻¹(1 - _COLUMNS_LEVEL / 2m) (Bonferroni).

        "effective_share" is the smaller of the two arms'

            shares = (Σ w inverse)² / (Σ w * Σ w inverse²).

        An arm's effective size is Kish's, under the weights w * inverse.
        """
        sample, controls = fit.sample, fit.study.assignment.controls
        varied = np.ptp(sample.X, axis=0) > 0
        columns = dict(
            zip(
                np.array(sample.names)[varied].tolist(), sample.X.T[varied], strict=True
            )
        )
        if controls is not None:
            columns |= zip(controls.names, controls.matrix.T, strict=True)
        inverse = 1 / own_arm_probabilities(sample, log_odds)
        matrix = np.reshape(list(columns.values()), (len(columns), len(log_odds))).T
        before, _ = standardized_differences(sample, matrix, sample.weights)
        after, errors = standardized_differences(
            sample, matrix, sample.weights * inverse
        )
        arms = (~sample.treated, sample.treated)
        shares = [
            effective_size(sample.weights[arm], inverse[arm])
            / sample.weights[arm].sum()
            for arm in arms
        ]
        weighted = replace(sample, weights=sample.weights * inverse)
        sizes = effective_rows(weighted, sample.treated.astype(int)).tolist()
        share = min(shares)
        # Without a stated design the outcome models adjust, and these weights are not used.
        is_weighted_design = controls is not None or sample.propensity is not None
        gaps = np.abs(after)
        beyond_noise = gaps > -ndtri(_COLUMNS_LEVEL / 2 / max(len(gaps), 1)) * errors
        checks = [
            measurement(
                "imbalance",
                gaps.max(initial=0),
                is_weighted_design
                and bool(np.any(beyond_noise & (gaps > _NOTABLE_GAP))),
            ),
            measurement(
                "effective_share", share, is_weighted_design and share < _FEW_LEFT
            ),
        ]
        return cls(list(columns), before, after, sizes, checks)

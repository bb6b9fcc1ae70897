"""How alike the arms are, before and after weighting by the propensity score."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qotereg.analysis.fit import Fit
from qotereg.common.arrays import Floats
from qotereg.common.findings import Check
from qotereg.marginals.balance import (
    effective_size,
    own_arm_probabilities,
    standardized_differences,
)

_NOTABLE_GAP = 0.1
_FEW_LEFT = 0.25


@dataclass(frozen=True)
class Balance:
    """Standardized differences by column, and each arm's effective size, untreated first."""

    names: list[str]
    before: Floats
    after: Floats
    effective_sizes: list[float]
    checks: list[Check]

    @classmethod
    def of(cls, fit: Fit, log_odds: Floats) -> "Balance":
        sample, controls = fit.sample, fit.study.assignment.controls
        varied = np.ptp(sample.X, axis=0) > 0
        columns = dict(
            zip(
                np.array(sample.names)[varied].tolist(), sample.X.T[varied], strict=True
            )
        )
        if controls is not None:
            columns |= zip(controls.names, controls.matrix.T, strict=True)
        matrix = np.reshape(list(columns.values()), (len(columns), len(log_odds))).T
        inverse = 1 / own_arm_probabilities(sample, log_odds)
        before, _ = standardized_differences(sample, matrix, sample.weights)
        after, errors = standardized_differences(
            sample, matrix, sample.weights * inverse
        )
        arms = (~sample.treated, sample.treated)
        sizes = [effective_size(sample.counts[arm], inverse[arm]) for arm in arms]
        share = min(
            size / sample.counts[arm].sum()
            for size, arm in zip(sizes, arms, strict=True)
        )
        # Without a stated design the outcome models adjust, and these weights are not used.
        matters, gaps = (
            controls is not None or sample.propensity is not None,
            np.abs(after),
        )
        beyond_noise = gaps > -ndtri(0.025 / max(len(gaps), 1)) * errors
        checks = [
            Check(
                "imbalance",
                gaps.max(initial=0),
                matters and bool(np.any(beyond_noise & (gaps > _NOTABLE_GAP))),
            ),
            Check("effective_share", share, matters and share < _FEW_LEFT),
        ]
        return cls(list(columns), before, after, sizes, checks)

"""How alike the arms are, before and after weighting by the propensity score."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtri

from qotereg.analysis.fit import Fit
from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding, measurement
from qotereg.marginals.protocol import Sample, effective_rows
from qotereg.weighting.balance import (
    effective_size,
    own_arm_probabilities,
    standardized_differences,
)

_NOTABLE_GAP = 0.1
_FEW_LEFT = 0.25
_MOST_PRODUCTS, _PRODUCT_VALUES = 1000, 20_000_000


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
        if controls is not None:
            columns |= _unbalanced_products(sample, columns, controls.names, inverse)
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
        sizes = (effective_rows(sample, sample.treated.astype(int)) * shares).tolist()
        share = min(shares)
        # Without a stated design the outcome models adjust, and these weights are not used.
        matters = controls is not None or sample.propensity is not None
        gaps = np.abs(after)
        beyond_noise = gaps > -ndtri(0.025 / max(len(gaps), 1)) * errors
        checks = [
            measurement(
                "imbalance",
                gaps.max(initial=0),
                matters and bool(np.any(beyond_noise & (gaps > _NOTABLE_GAP))),
            ),
            measurement("effective_share", share, matters and share < _FEW_LEFT),
        ]
        return cls(list(columns), before, after, sizes, checks)


def _unbalanced_products(
    sample: Sample, columns: dict[str, Floats], controls: list[str], inverse: Floats
) -> dict[str, Floats]:
    """Return the squares of controls, and products with them, that weighting leaves unbalanced.

    A logit balances its own columns almost by construction, so only these can show it wrong.
    """
    is_dummy = {name: len(np.unique(column)) <= 2 for name, column in columns.items()}
    pairs = [
        (a, b)
        for a, b in combinations_with_replacement(columns, 2)
        if b in controls and not (is_dummy[a] and is_dummy[b] and a in controls)
    ][: min(_MOST_PRODUCTS, _PRODUCT_VALUES // len(inverse))]
    found, limit = {}, -ndtri(0.005 / max(len(pairs), 1))
    for a, b in pairs:
        product = (columns[a] - columns[a].mean()) * (columns[b] - columns[b].mean())
        (gap,), (error,) = standardized_differences(
            sample, product[:, None], sample.weights * inverse
        )
        if abs(gap) > max(limit * error, _NOTABLE_GAP):
            found[f"I({a} ** 2)" if a == b else f"{a}:{b}"] = product
    return found

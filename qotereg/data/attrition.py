"""Whether rows with missing values are commoner in one arm than in the other."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.findings import WARNING, Finding, measurement
from qotereg.common.variance import variance_of_sum

# The arms' rates differ beyond noise below this p-value. Chosen, for one false alarm in 100.
_LEVEL = 0.01


@dataclass(frozen=True)
class Attrition:
    """Each arm's dropped rows and their weighted rate, untreated first.

    The variance of the gap between the rates depends on whether the weights count people.
    """

    rows: Ints
    rates: Floats
    variance_if_sampled: float
    variance_if_counted: float

    @classmethod
    def of(
        cls, is_dropped: Bools, treated: Bools, weights: Floats, clusters: Ints | None
    ) -> "Attrition":
        """Find the variances for the score test of equal rates.

        With c = ±w / (the arm's total weight), the gap is Σ c · dropped. At the pooled rate p
        its variance is p (1 - p) Σ c², or the clustered one where that is larger.
        """
        totals = np.bincount(treated, weights, 2)
        rates = np.bincount(treated, weights * is_dropped, 2) / totals
        pooled = rates @ totals / totals.sum()
        contrast = weights * np.where(treated, 1 / totals[1], -1 / totals[0])
        clustered = 0.0
        if clusters is not None:
            residuals = is_dropped - rates[treated.astype(int)]
            clustered = float(variance_of_sum(contrast * residuals, clusters))
        variances = (
            max(
                float(pooled * (1 - pooled) * variance_of_sum(contrast, None, people)),
                clustered,
            )
            for people in (None, weights)
        )
        return cls(np.bincount(treated[is_dropped], minlength=2), rates, *variances)

    def finding(self, is_tallied: bool) -> Finding:
        """Return the gap, treated less untreated. It is a warning if noise does not explain it."""
        variance = self.variance_if_counted if is_tallied else self.variance_if_sampled
        gap = self.rates[1] - self.rates[0]
        p_value = 2 * ndtr(-abs(gap) / np.sqrt(variance)) if variance > 0 else 1.0
        return measurement(
            "attrition",
            gap,
            p_value < _LEVEL,
            WARNING,
            p_value=p_value,
            rates=self.rates,
        )

"""A test of whether rows with missing values are commoner in one arm than in the other.

It is the z test of two proportions, with a pooled variance and Yates's continuity correction,
extended to weights and clusters.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.findings import WARNING, Finding, measurement
from qotereg.common.variance import variance_of_sum

# A p-value below this gives a warning. Chosen, for one false alarm in 100 in large samples.
_LEVEL = 0.01


@dataclass(frozen=True)
class Attrition:
    """Each arm's dropped rows and their weighted rate, untreated first.

    The p-value of equal rates depends on whether the weights count people.
    """

    rows: Ints
    rates: Floats
    p_if_sampled: float
    p_if_counted: float

    @classmethod
    def of(
        cls, is_dropped: Bools, treated: Bools, weights: Floats, clusters: Ints | None
    ) -> "Attrition":
        """Return each arm's rate of dropped rows, and the p-values of the gap between them.

        Let W1 and W0 be the arms' total weights, and c = w / W1 if treated, else -w / W0. The gap
        is Σ c · dropped. If a row is m independent people, who drop at the pooled rate p, then

            variance = p (1 - p) S,    S = Σ c² / m,    z = (|gap| - S / 2) / √variance.

        With equal weights S = 1 / n1 + 1 / n0, and S / 2 is Yates's correction. With G clusters,
        the variance is at least G / (G - 1) Σ_g (Σ_{i in g} c (dropped - its arm's rate))².
        """
        totals = np.bincount(treated, weights, 2)
        rates = np.bincount(treated, weights * is_dropped, 2) / totals
        pooled = rates @ totals / totals.sum()
        contrast = weights * np.where(treated, 1 / totals[1], -1 / totals[0])
        clustered = 0.0
        if clusters is not None:
            residuals = is_dropped - rates[treated.astype(int)]
            clustered = float(variance_of_sum(contrast * residuals, clusters))
        p_values = []
        for people in (None, weights):
            squares = float(variance_of_sum(contrast, None, people))
            variance = max(pooled * (1 - pooled) * squares, clustered)
            excess = max(abs(rates[1] - rates[0]) - squares / 2, 0.0)
            p_values.append(
                float(2 * ndtr(-excess / np.sqrt(variance))) if excess else 1.0
            )
        return cls(np.bincount(treated[is_dropped], minlength=2), rates, *p_values)

    def finding(self, is_tallied: bool) -> Finding:
        """Return the gap, treated less untreated, with its p-value.

        It is a warning if that is below _LEVEL. ``is_tallied`` says that weights count people.
        """
        p_value = self.p_if_counted if is_tallied else self.p_if_sampled
        return measurement(
            "attrition",
            self.rates[1] - self.rates[0],
            p_value < _LEVEL,
            WARNING,
            p_value=p_value,
            rates=self.rates,
        )

"""A test of whether rows with missing values are commoner in one arm than in the other.

It is the z test of two proportions with a pooled variance, extended to weights and clusters.
Its p-value is a normal approximation. That is too small when very few rows are dropped and
they are in much the smaller arm.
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
        """Return each arm's rate of dropped rows, and the variances of the gap between them.

        Let W1 and W0 be the arms' total weights, and c = w / W1 if treated, else -w / W0. The gap
        is Σ c · dropped. If rows drop independently at one rate, estimated by the pooled p, then

            variance_if_sampled = p (1 - p) Σ c²,
            variance_if_counted = p (1 - p) Σ c² / w = p (1 - p) (1 / W1 + 1 / W0),

        where the second takes a row as w independent people. With G clusters, each is raised to
        G / (G - 1) Σ_g (Σ_{i in g} c (dropped - its arm's rate))², if that is larger.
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
        """Return the gap, treated less untreated, with the p-value 2 Φ(-|gap| / √variance).

        It is a warning if that is below _LEVEL. ``is_tallied`` says that weights count people.
        """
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

"""The formula's levels that have few rows in an arm, whose bounds are then too narrow."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Bools, weighted_mean
from qotereg.common.findings import Finding, measurement
from qotereg.data.levels import categorical_terms
from qotereg.fit.fit import Fit
from qotereg.marginals.protocol import effective_rows

# A level is thin below so many effective rows in an arm. Chosen: with fewer, not even one
# outcome is expected below its 5% quantile.
FEW_ROWS = 20


@dataclass(frozen=True)
class ThinLevels:
    """Each such level in words, the fewest rows first, and who is in any of them."""

    names: list[str]
    rows: Bools

    @classmethod
    def of(cls, fit: Fit) -> "ThinLevels":
        """Return the levels whose Kish size, (Σw)² / Σw², is below FEW_ROWS in either arm."""
        design, sample = fit.study.design, fit.sample
        sizes: dict[str, float] = {}
        rows = np.zeros(len(sample.y), dtype=bool)
        # "auto" shrinks a level's own effect away unless the data show it.
        for term in [] if fit.marginals.pools_arms else categorical_terms(design):
            cell = (2 * term.level + sample.treated)[sample.is_seen]
            arm_sizes = effective_rows(fit.outcomes, cell, 2 * len(term.first))
            fewest = arm_sizes.reshape(-1, 2).min(axis=1)
            is_thin = (fewest < FEW_ROWS - 1e-6) & (len(fewest) > 1)
            rows |= is_thin[term.level]
            sizes |= {
                term.describe(level): fewest[level]
                for level in np.flatnonzero(is_thin).tolist()
            }
        return cls(sorted(sizes, key=lambda name: (round(sizes[name], 6), name)), rows)

    def findings(self, fit: Fit) -> list[Finding]:
        """Return a note with the weighted share of rows that are in a thin level, if any is."""
        if not self.names:
            return []
        share = weighted_mean(self.rows, fit.study.weights)
        return [
            measurement("thin_levels", share, True, fewest=FEW_ROWS, levels=self.names)
        ]

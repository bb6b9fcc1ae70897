"""What is observed at one value of an instrument: each arm, and who is treated."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.linear import (
    Scaling,
    redundant_columns,
)
from qotereg.marginals.empirical import CellQuantiles
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.fitted import midpoint_levels
from qotereg.marginals.propensity import LogitPropensity
from qotereg.marginals.protocol import ArmFit, Sample

# With an instrument, an arm needs this many rows for each column to be fitted.
_ROWS_PER_COLUMN = 10
_PROPENSITY_LEVELS = 1000


@dataclass(frozen=True)
class PartFit:
    """A fit to some rows, in which columns may be collinear that elsewhere are not.

    It speaks only for rows that keep the ``relation`` of the dropped to the kept columns.
    """

    fitted: ArmFit | LogitPropensity
    dropped: Ints
    relation: Floats
    slack: Floats

    @classmethod
    def of(
        cls, sample: Sample, fit: Callable[[Sample], ArmFit | LogitPropensity]
    ) -> "PartFit":
        dropped = redundant_columns(sample.X)
        kept = replace(
            sample,
            X=np.delete(sample.X, dropped, axis=1),
            groups=np.delete(sample.groups, dropped),
            names=np.delete(sample.names, dropped).tolist(),
        )
        scaling, columns = Scaling.of(kept.X), sample.X[:, dropped]
        relation = np.linalg.lstsq(scaling(kept.X), columns, rcond=None)[0]
        slack = 1e-6 * np.abs(columns).max(axis=0)
        return cls(
            fit(kept), dropped, scaling.in_original_units(relation.astype(float)), slack
        )

    def covered(self, X: Floats) -> tuple[Bools, Floats]:
        """Return which rows it speaks for, and their columns that it was fitted to."""
        kept = np.delete(X, self.dropped, axis=1)
        known = np.all(
            np.abs(kept @ self.relation - X[:, self.dropped]) <= self.slack, axis=1
        )
        if isinstance(self.fitted, CellQuantiles):
            known &= self.fitted.has_cell(kept)
        return known, kept[known]


@dataclass(frozen=True)
class Stratum:
    """The fits at one value of the instrument. An arm that is too thin is None."""

    label: str | float | None
    propensity: PartFit
    arms: tuple[PartFit | None, PartFit | None]  # untreated, treated

    @classmethod
    def fit(
        cls,
        label: str | float | None,
        estimator: ArmByArm,
        sample: Sample,
        levels: Floats,
        may_skip: bool,
    ) -> "Stratum":
        def fit_arm(treated: bool) -> PartFit | None:
            arm = sample.take(sample.treated == treated, with_data=False)
            if may_skip and arm.counts.sum() < _ROWS_PER_COLUMN * arm.X.shape[1]:
                return None
            return PartFit.of(arm, lambda part: estimator.fit_arm(part, levels))

        def fit_propensity(part: Sample) -> ArmFit | LogitPropensity:
            if estimator.is_linear:
                return LogitPropensity.fit(part)
            # A flexible estimator gives it as the mean of the treatment's quantiles.
            as_outcome = replace(part, y=part.treated.astype(float))
            return estimator.fit_arm(as_outcome, midpoint_levels(_PROPENSITY_LEVELS))

        return cls(
            label, PartFit.of(sample, fit_propensity), (fit_arm(False), fit_arm(True))
        )

    def propensity_scores(self, X: Floats) -> Floats:
        known, kept = self.propensity.covered(X)
        # Where the stratum has no such rows, neither arm is known, so any score serves.
        scores = np.full((len(X), 1), 0.5)
        if known.any():
            scores[known] = self.propensity.fitted.quantiles(kept).mean(
                axis=1, keepdims=True
            )
        return scores

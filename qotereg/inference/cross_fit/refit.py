"""The marginals, fitted again to some of the rows."""

from dataclasses import dataclass, fields, replace

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import muted
from qotereg.common.grids import Grids
from qotereg.common.linear import redundant_columns
from qotereg.fit.effects import Effects, Estimates
from qotereg.fit.problem import Problem
from qotereg.marginals.protocol import Sample


@dataclass(frozen=True, eq=False)
class Refit:
    """The marginals fitted to some training rows, on the ``columns`` of X that those identify.

    ``reached`` marks the rows of the whole sample that it can predict for. The others have a level
    that one arm of the training rows lacks. They are given the covariates of ``placeholder_row``,
    so that every row has grids, and they get no bounds.
    """

    effects: Effects
    columns: Ints
    reached: Bools
    placeholder_row: int

    @classmethod
    def of(cls, problem: Problem, sample: Sample, training: Bools) -> "Refit":
        """Return the fit to the training rows that the estimator reaches.

        A linear estimator loses the columns that are redundant in either arm. ``sample`` must
        already have the weights of `Problem.balanced`, found from all its rows: the training rows
        of a small stratum may lack an arm, and so could not give them.
        """
        _check_arms(sample, training)
        reached = problem.estimator.reaches(sample, training & sample.is_seen)
        _check_arms(sample, training & reached)
        part, columns = sample.take(training & reached), np.arange(sample.X.shape[1])
        if problem.estimator.is_linear:
            for arm in (part.treated, ~part.treated):
                columns = np.delete(
                    columns, redundant_columns(part.X[arm & part.is_seen][:, columns])
                )
            names = [part.names[j] for j in columns]
            part = replace(
                part, X=part.X[:, columns], names=names, groups=part.groups[columns]
            )
        try:
            with muted():
                effects = Effects(problem, problem.fit_balanced(part))
        except ValueError as error:
            raise ValueError(
                f"With {np.sum(~training):,} of {len(training):,} rows held out, the marginals "
                f"cannot be fitted to the rest. There, {error}"
            ) from error
        return cls(
            effects,
            columns,
            reached,
            int(np.argmax(training & reached & sample.is_seen)),
        )

    def _inputs(self, X: Floats, rows: Ints) -> Floats:
        return X[np.where(self.reached[rows], rows, self.placeholder_row)][
            :, self.columns
        ]

    def grids(self, X: Floats, cost: Floats, rows: Ints) -> Grids:
        return self.effects.grids(self._inputs(X, rows), cost[rows])

    def described_shares(self, X: Floats, rows: Ints) -> Floats:
        return self.effects.marginals.described_shares(self._inputs(X, rows))

    def estimates(self, X: Floats, cost: Floats, rows: Ints) -> Estimates:
        """Return the bounds of some rows of the sample; NaN where it does not reach."""
        estimates = self.effects.estimates(self._inputs(X, rows), cost[rows])
        parts = (getattr(estimates, field.name) for field in fields(estimates))
        return Estimates(
            *(np.where(self.reached[rows], part, np.nan) for part in parts)
        )


def _check_arms(sample: Sample, training: Bools) -> None:
    if len(np.unique(sample.treated[training & sample.is_seen])) < 2:
        raise ValueError(
            "Once some rows are held out, the two arms have nothing in common to fit. Use fewer "
            "terms, or merge rare levels. For a table of counts, pass frequency=True."
        )

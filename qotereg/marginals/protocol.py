"""What a marginal estimator is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.marginals.mass_points import REPORTED_AS_TIES

# An outcome with at most so many values can keep their own probabilities. Chosen: the default
# grid has as many atoms, so the bounds cost no more to solve.
MAX_SUPPORT = 100


@dataclass(frozen=True)
class Sample:
    """The checked arrays that an estimator of the marginals is fitted to.

    Attributes
    ----------
    y : ndarray of shape (n,)
        The outcome, in its own units.
    treated : bool ndarray of shape (n,)
    X : ndarray of shape (n, p)
        The design matrix, of full rank, with its intercept first if it has one.
    weights : ndarray of shape (n,)
        Positive weights. An estimator must honour them: the bootstrap resamples
        through them.
    names : list of str
        The names of the columns of X.
    groups : int ndarray of shape (p,)
        -1 for a continuous column. Columns that code one category share a number.
    data : DataFrame
        The same rows of the user's data, for identifiers and the like.
    counts : ndarray of shape (n,)
        How many observations each row is worth, for choosing bandwidths.
    instrument : ndarray of shape (n,)
        The values of ``instrument=``, as floats or as text; zeros if there is none.
    clusters : int ndarray of shape (n,), or None
        A number for each row's cluster. Any folds must keep a cluster whole.
    controls : ndarray of shape (n, q), or None
        The columns of ``controls=``. The weights already adjust for them.
    propensity : ndarray of shape (n,), or None
        The values of ``propensity=``. The weights already adjust for them.
    adjusted_odds : ndarray of shape (n,), or None
        The odds of treatment by which the weights adjust for those two, if they do.
    units, periods, cohorts : int ndarray of shape (n,), or None
        A number for each row's ``unit``, ``time`` and ``group``, if the selection model has them.
    period_labels : ndarray of shape (n,), or None
        Each row's ``time`` as it was given.
    weight_kind : {"sampling", "counts"}
        What the weights mean, from ``frequency=``. Only under "counts" is a row several
        independent people.
    tallies : ndarray of shape (n,), or None
        Under "counts", how many people each row is, whatever else its weight adjusts for.
    log_odds, seen_log_odds : ndarray of shape (n,) and (n, 2), or None
        The fitted log odds of treatment, and of being seen if treated and if not, where they are
        known. The weights already adjust for them, as far as they need to.
    seen : bool ndarray of shape (n,), or None
        False where the outcome is censored or missing. An estimator is never given such rows,
        and the weights of the others already allow for them.
    inclusion : ndarray of shape (n,), or None
        Under `qote_arms`, the factors that make these two arms' rows stand for those of all the
        arms. The weights already have them.
    draw_ratios : ndarray of shape (n, 2), or None
        In a subsample that was drawn by arm, the weight that each row would have had if treated
        and if untreated, over its own.

    Examples
    --------
    An estimator has ``fit(sample, levels)``. That returns an object whose
    ``predict(X)`` gives the pair (q1, q0), each of shape (rows, levels).

    >>> import numpy as np, qotereg
    >>> class IgnoreCovariates:
    ...     def fit(self, sample, levels):
    ...         self.grids = [
    ...             np.quantile(sample.y[arm], levels)
    ...             for arm in (sample.treated, ~sample.treated)
    ...         ]
    ...         return self
    ...     def predict(self, X):
    ...         return [np.tile(grid, (len(X), 1)) for grid in self.grids]
    >>> df = qotereg.datasets.simulate(500)
    >>> res = qotereg.qote_policy("y ~ age", "rhc", df, marginals=IgnoreCovariates())
    >>> len(res.bounds.drop_duplicates())
    1
    """

    y: Floats
    treated: Bools
    X: Floats
    weights: Floats
    names: list[str]
    groups: Ints
    data: Any  # A table, which this layer hands on and never reads.
    counts: Floats
    instrument: np.ndarray
    clusters: Ints | None = None
    controls: Floats | None = None
    propensity: Floats | None = None
    adjusted_odds: Floats | None = None
    units: Ints | None = None
    periods: Ints | None = None
    weight_kind: str = "sampling"
    tallies: Floats | None = None
    log_odds: Floats | None = None
    seen: Bools | None = None
    cohorts: Ints | None = None
    inclusion: Floats | None = None
    period_labels: np.ndarray | None = None
    draw_ratios: Floats | None = None
    seen_log_odds: Floats | None = None

    @property
    def is_seen(self) -> Bools:
        """Whether each row's outcome is known."""
        return np.ones(len(self.y), dtype=bool) if self.seen is None else self.seen

    def seen_rows(self) -> "Sample":
        """Return the rows whose outcome is known."""
        return self if self.seen is None else replace(self, seen=None).take(self.seen)

    @property
    def is_tallied(self) -> bool:
        """Whether each row is a tally of independent people."""
        return self.tallies is not None

    @property
    def people(self) -> Floats:
        """How many independent people each row is: one, unless it is a tally."""
        return np.ones(len(self.y)) if self.tallies is None else self.tallies

    def take(self, rows: np.ndarray, with_data: bool = True) -> "Sample":
        """Return some of the rows, given by position or by a mask."""
        taken: dict[str, Any] = {
            name: values[rows]
            for name, values in vars(self).items()
            if name not in ("names", "groups", "data", "weight_kind")
            and values is not None
        }
        data = self.data.iloc[rows] if with_data and self.data is not None else None
        return replace(self, data=data, **taken)

    def without_columns(self, dropped: Ints) -> "Sample":
        """Return the sample without some columns of X."""
        return replace(
            self,
            X=np.delete(self.X, dropped, axis=1),
            groups=np.delete(self.groups, dropped),
            names=np.delete(self.names, dropped).tolist(),
        )


def is_discrete(sample: Sample) -> bool:
    """Tell whether the outcome has at most MAX_SUPPORT values, and two observations a value."""
    seen = sample.is_seen
    return len(np.unique(sample.y[seen])) <= min(
        MAX_SUPPORT, sample.counts[seen].sum() / 2
    )


def has_ties(sample: Sample) -> bool:
    """Tell whether the outcome is discrete, or has a mass point."""
    return is_discrete(sample) or mass_point(sample) is not None


def mass_point(sample: Sample) -> float | None:
    """Return the commonest outcome, if it repeats and has over REPORTED_AS_TIES of the people."""
    values, people = people_at_values(sample)
    is_common = people.max() > max(1, REPORTED_AS_TIES * people.sum())
    return float(values[people.argmax()]) if is_common else None


def people_at_values(sample: Sample) -> tuple[Floats, Floats]:
    """Return the distinct outcomes, and how many people have each."""
    values, place = np.unique(sample.y[sample.is_seen], return_inverse=True)
    return values, np.bincount(place, sample.people[sample.is_seen]).astype(float)


def effective_rows(sample: Sample, cell: Ints, cells: int = 0) -> Floats:
    """Return each cell's effective size, (Σw)² / Σw² over its people (Kish, 1965).

    A tally of m people with the weight W in all adds m (W / m)² to the squares.
    """
    weights = sample.weights / sample.weights.mean()
    squares = np.bincount(cell, weights**2 / sample.people, cells)
    return np.bincount(cell, weights, cells) ** 2 / np.where(squares > 0, squares, 1.0)


def has_cells(arm: object) -> bool:
    """Tell whether an arm's fit has `cells`. That of a user's subclass may have quantiles only."""
    return callable(getattr(arm, "cells", None))


def cell_edges(levels: Floats) -> Floats:
    """Return 0, 1/k, ..., 1: the edges of the cells of ranks around k midpoint levels."""
    return np.arange(len(levels) + 1) / len(levels)


def cdf_at(support: Floats, values: Floats, cdf: Floats) -> Floats:
    """Return F(s) for each s in ``support``, where F steps to ``cdf`` at the sorted ``values``.

    F(s) is the height at the last value <= s, and 0 before the first.
    """
    return np.insert(cdf, 0, 0.0, axis=-1)[
        ..., np.searchsorted(values, support, "right")
    ]


@dataclass(frozen=True)
class Names:
    """What messages call the outcome, and the untreated and the treated arm."""

    outcome: str
    arms: tuple[str, str]


class ArmFit(Protocol):
    """One arm's fitted conditional distribution."""

    def quantiles(self, X: Floats) -> Floats:
        """Return the quantiles, rows by levels."""

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        """Return the quantiles Q at the k levels, and the mean of the cell of ranks around each.

        Cell i's mean is k ∫ Q(u) du, from (i - 1) / k to i / k. These average to E[Y | x].
        """

    def cdf(self, X: Floats, support: Floats) -> Floats:
        """Return P(Y <= value), rows by the values of a discrete outcome."""


class FittedArms(Protocol):
    """Both arms' fitted conditional distributions."""

    def predict(self, X: Floats) -> Sequence[ArrayLike]:
        """Return the treated and the untreated quantiles, each rows by levels."""


class SupportsFit(Protocol):
    """What ``marginals=`` takes besides a name."""

    def fit(self, sample: Sample, levels: Floats) -> FittedArms:
        """Fit both arms."""


@dataclass(frozen=True)
class BothArms:
    """Two arms that were fitted apart."""

    treated: ArmFit
    untreated: ArmFit

    def predict(self, X: Floats) -> tuple[Floats, Floats]:
        return self.treated.quantiles(X), self.untreated.quantiles(X)

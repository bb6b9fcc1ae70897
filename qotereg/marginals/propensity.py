"""The propensity score: logits of it, their fit, and the overlap of the arms."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import chdtrc, expit, logit

from qotereg.common.arrays import Floats, Ints
from qotereg.common.linear import Scaling, row_products, without_redundant_columns
from qotereg.marginals.logit import fit_logit
from qotereg.marginals.protocol import Sample

# A row lacks overlap if its odds of treatment differ from the sample's by this factor.
ODDS_FACTOR = 50
_OVERLAP_ROWS = 50_000
_ROWS_PER_COLUMN = 10
_MOST_TESTED_COLUMNS = 15
_MOST_TESTED_ROWS = 20_000


@dataclass(frozen=True)
class LogitPropensity:
    """A propensity score, given as the one "quantile" of each row."""

    scaling: Scaling
    coefficients: Floats

    @classmethod
    def fit(cls, sample: Sample) -> "LogitPropensity":
        scaling = Scaling.of(sample.X, sample.weights)
        return cls(
            scaling, fit_logit(scaling(sample.X), sample.treated, sample.weights)
        )

    def quantiles(self, X: Floats) -> Floats:
        return expit(row_products(self.scaling(X), self.coefficients[:, None]))


def logit_misfit(sample: Sample) -> float:
    """Return how far squares and products move the fitted scores, if beyond noise."""
    sample = sample.take(
        np.arange(0, len(sample.y), 1 + len(sample.y) // _MOST_TESTED_ROWS), False
    )
    X = without_redundant_columns(sample.X)
    X = Scaling.of(X)(X)
    pairs = list(combinations_with_replacement(range(X.shape[1]), 2))
    if X.shape[1] > _MOST_TESTED_COLUMNS:
        pairs = [(i, j) for i, j in pairs if i == j]
    rich = without_redundant_columns(
        np.column_stack([X, *(X[:, i] * X[:, j] for i, j in pairs)])
    )
    if not X.shape[1] < rich.shape[1] < len(X) / _ROWS_PER_COLUMN:
        return 0.0
    scores = [
        LogitPropensity.fit(replace(sample, X=Z)).quantiles(Z)[:, 0] for Z in (X, rich)
    ]
    plain, flexible = (np.where(sample.treated, p, 1 - p).clip(1e-12) for p in scores)
    ratio = 2 * (sample.weights / sample.weights.mean()) @ np.log(flexible / plain)
    if chdtrc(rich.shape[1] - X.shape[1], max(ratio, 0.0)) > 1e-4:
        return 0.0
    return float(np.average(np.abs(flexible - plain), weights=sample.weights))


def treatment_log_odds(sample: Sample) -> Floats:
    """Return each row's log odds of treatment: as known, or from a logit.

    The logit is on the formula's columns, their squares, and the controls.
    """
    if sample.propensity is not None:
        return logit(sample.propensity)
    return fitted_log_odds(sample, sample.treated, sample.controls)


def fitted_log_odds(
    sample: Sample, treated: np.ndarray, controls: Floats | None
) -> Floats:
    """Fit that logit to the treatment, or to probabilities of it."""
    scaling = Scaling.of(sample.X, sample.weights)
    if controls is not None:
        controls = np.column_stack([np.ones(len(controls)), controls])
        controls = Scaling.of(controls, sample.weights)(controls)[:, 1:]

    def features(rows: Ints) -> Floats:
        X, more = scaling(sample.X[rows]), [] if controls is None else [controls[rows]]
        return np.column_stack(
            [np.ones(len(X)), X, X[:, sample.groups < 0] ** 2, *more]
        )

    # Each arm is thinned alone, so that a rare arm keeps all its rows.
    most = (
        _OVERLAP_ROWS
        if controls is None and treated is sample.treated
        else len(treated)
    )
    chosen: list[Ints] = []
    weights = []
    for arm in (sample.treated, ~sample.treated):
        chosen.append(np.flatnonzero(arm)[:: 1 + int(arm.sum()) // most])
        kept = sample.weights[chosen[-1]]
        weights.append(kept * sample.weights[arm].sum() / kept.sum())
    rows = np.concatenate(chosen)
    beta = fit_logit(features(rows), treated[rows], np.concatenate(weights))
    blocks = np.array_split(np.arange(len(treated)), 1 + len(treated) // _OVERLAP_ROWS)
    return np.concatenate(
        [row_products(features(rows), beta[:, None])[:, 0] for rows in blocks]
    )


def lacking_overlap(sample: Sample, log_odds: Floats) -> tuple[int, int]:
    """Count the rows that are almost never treated, and almost always."""
    lean = log_odds - logit(np.average(sample.treated, weights=sample.weights))
    limit = np.log(ODDS_FACTOR)
    return int(np.sum(lean < -limit)), int(np.sum(lean > limit))

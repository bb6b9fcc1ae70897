"""The propensity score: logits of it, their fit, and the overlap of the arms."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import chdtrc, expit, logit

from qotereg.common.arrays import Floats, Ints
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import (
    Scaling,
    redundant_columns,
    row_products,
    without_redundant_columns,
)
from qotereg.marginals.logit import fit_logit
from qotereg.marginals.protocol import Sample

# A row lacks overlap if its odds of treatment differ from the sample's by this factor.
ODDS_FACTOR = 50
NOTABLE_MISFIT = 0.02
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


def second_order_pairs(X: Floats) -> Ints:
    """Return the products of standardized columns that add to them: squares only, if many."""
    pairs = np.array(list(combinations_with_replacement(range(X.shape[1]), 2)))
    if X.shape[1] > _MOST_TESTED_COLUMNS:
        pairs = pairs[pairs[:, 0] == pairs[:, 1]]
    X = X[:: 1 + len(X) // _MOST_TESTED_ROWS]
    redundant = redundant_columns(with_products(X, pairs)) - X.shape[1]
    pairs = np.delete(pairs, redundant[redundant >= 0], axis=0)
    return pairs if X.shape[1] + len(pairs) < len(X) / _ROWS_PER_COLUMN else pairs[:0]


def with_products(X: Floats, pairs: Ints) -> Floats:
    return np.hstack([X, X[:, pairs[:, 0]] * X[:, pairs[:, 1]]])


def logit_misfit(sample: Sample, columns: Floats | None = None) -> float:
    """Return how far squares and products move a logit's scores, if beyond noise.

    The logit is on the formula's columns, or on these.
    """
    rows = np.arange(0, len(sample.y), 1 + len(sample.y) // _MOST_TESTED_ROWS)
    sample = sample.take(rows, False)
    X = without_redundant_columns(sample.X)
    X = Scaling.of(X)(X)
    products = with_products(X, second_order_pairs(X))[:, X.shape[1] :]
    if not products.size:
        return 0.0
    X = X if columns is None else columns[rows]
    scores = [
        LogitPropensity.fit(replace(sample, X=Z)).quantiles(Z)[:, 0]
        for Z in (X, np.hstack([X, products]))
    ]
    plain, flexible = (np.where(sample.treated, p, 1 - p).clip(1e-12) for p in scores)
    ratio = 2 * (sample.weights / sample.weights.mean()) @ np.log(flexible / plain)
    if chdtrc(products.shape[1], max(ratio, 0.0)) > 1e-4:
        return 0.0
    return float(np.average(np.abs(flexible - plain), weights=sample.weights))


def logit_misfit_findings(is_logit: bool, parts: Iterable[Sample]) -> list[Finding]:
    """Return a warning if the results rest on a logit of treatment that fits badly."""
    if not is_logit or (misfit := max(map(logit_misfit, parts))) < NOTABLE_MISFIT:
        return []
    return [warning("propensity", misfit_points=100 * misfit)]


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

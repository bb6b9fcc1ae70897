"""Checks of a propensity score: the arms' overlap, and whether the treatment bears it out."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.special import chdtrc, logit, ndtri

from qotereg.common.arrays import Bools, Floats, weighted_mean
from qotereg.common.findings import REFUSAL_LEVEL, Finding, refusal, warning
from qotereg.common.linear import Scaling, without_redundant_columns
from qotereg.common.variance import variance_of_sum
from qotereg.marginals.folds import systematic_rows
from qotereg.marginals.interactions import (
    MOST_TESTED_ROWS,
    second_order_pairs,
    with_products,
)
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import LogitPropensity

# A row lacks overlap if its odds of treatment differ from the sample's by this factor. Chosen:
# where half are treated, that is a score within 0.02 of 0 or 1.
ODDS_FACTOR = 50
# A logit is doubted if products move its scores by this much on average. Chosen, so that a very
# large sample does not report a trifle.
NOTABLE_MISFIT = 0.02
# The p-value that those products must also reach. Chosen, so that noise seldom raises the doubt.
_MISFIT_LEVEL = 1e-4
# The same for the robust test that confirms it. Chosen: higher, as that test has less power.
_ROBUST_LEVEL = 0.01
# A stated score is refused if the treatment is so many standard errors from it. Derived: its two
# tests, each of two sides, take half of REFUSAL_LEVEL.
_IMPLAUSIBLE = float(-ndtri(REFUSAL_LEVEL / 8))
# The other half is shared among its tests against the covariates and controls.
_COLUMNS_LEVEL = REFUSAL_LEVEL / 2


def lacking_overlap(sample: Sample, log_odds: Floats) -> tuple[int, int]:
    """Count the people who are almost never treated, and those who almost always are.

    The ratio of their odds of treatment to the sample's is under 1 / ODDS_FACTOR, or over
    ODDS_FACTOR.
    """
    log_odds_ratio = log_odds - logit(
        np.average(sample.treated, weights=sample.weights)
    )
    limit = np.log(ODDS_FACTOR)
    never, always = log_odds_ratio < -limit, log_odds_ratio > limit
    return round(sample.people @ never), round(sample.people @ always)


def logit_misfit(sample: Sample, columns: Floats | None = None) -> float:
    """Return how far squares and products move a logit's scores, or 0 if noise explains it.

    The plain logit is on the formula's columns, or on ``columns``. The flexible one adds squares
    and products of the formula's. With ``plain`` and ``flexible`` their probabilities of each row's
    own arm, the result is the weighted mean of |flexible - plain|, if the likelihood ratio test
    rejects at _MISFIT_LEVEL. That refers

        deviance = 2 Σ people log(flexible / plain)

    to a chi-squared with a degree of freedom for each added column. That takes people to be
    independent and equally weighted. If they are not, `_robust_score_test` must reject too.
    """
    rows = systematic_rows(
        np.column_stack([sample.X, sample.treated]), MOST_TESTED_ROWS
    )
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
    people = sample.weights * sample.people.sum() / sample.weights.sum()
    deviance = 2 * people @ np.log(flexible / plain)
    if chdtrc(products.shape[1], max(deviance, 0.0)) > _MISFIT_LEVEL:
        return 0.0
    is_simple = sample.clusters is None and np.ptp(people / sample.people) < 1e-9
    if (
        not is_simple
        and _robust_score_test(sample, X, products, scores[0]) > _ROBUST_LEVEL
    ):
        return 0.0
    return float(np.average(np.abs(flexible - plain), weights=sample.weights))


def _robust_score_test(sample: Sample, X: Floats, added: Floats, p: Floats) -> float:
    """Return the p-value of adding some columns to a logit on X, whose probabilities are p.

    Let Z be those columns less their regression on X, with the weights w p (1 - p). The score is
    U = Σ w Z (D - p), and V is its variance, by cluster if there are any. U'V⁻¹U is compared with
    chi-squared, with a degree of freedom for each column (Wooldridge, 1990).
    """
    root = np.sqrt(sample.weights * p * (1 - p))[:, None]
    Z = added - X @ np.linalg.lstsq(root * X, root * added, rcond=None)[0]
    terms = Z * (sample.weights * (sample.treated - p))[:, None]
    variance = variance_of_sum(terms, sample.clusters, sample.people)
    score = terms.sum(axis=0)
    return float(
        chdtrc(len(score), score @ np.linalg.pinv(variance, hermitian=True) @ score)
    )


def logit_misfit_findings(
    parts: Iterable[Sample], name: str = "propensity"
) -> list[Finding]:
    """Return a warning if a logit of treatment fits any of these samples badly."""
    if (misfit := max(map(logit_misfit, parts), default=0.0)) < NOTABLE_MISFIT:
        return []
    return [warning(name, misfit_points=100 * misfit)]


def stated_propensity_findings(sample: Sample) -> list[Finding]:
    """Return a refusal if the treatment contradicts ``propensity=``, alone or given a column.

    If it does so alone only once the rows are weighted, the weights already undo the assignment.
    """
    if (e := sample.propensity) is None:
        return []
    if not _is_contradicted(sample, e, sample.weights):
        return _omitted_column(sample, e)
    is_high = e > weighted_mean(e, sample.weights)
    shares = _shares_treated(sample, e, is_high if np.ptp(e) else None)
    if not _is_contradicted(sample, e, sample.people):
        return [refusal("weighted_twice", **shares)]
    return [refusal("known_propensity", **shares)]


def _shares_treated(
    sample: Sample, e: Floats, is_high: Bools | None
) -> dict[str, float]:
    """Return the stated and the seen share treated: of all, and of the low and the high rows."""
    parts = {"": np.ones(len(e), dtype=bool)}
    if is_high is not None:
        parts |= {"_low": ~is_high, "_high": is_high}
    return {
        kind + part: weighted_mean(values[rows], sample.weights[rows])
        for part, rows in parts.items()
        for kind, values in (("stated", e), ("seen", sample.treated))
    }


def _omitted_column(sample: Sample, e: Floats) -> list[Finding]:
    """Return a refusal if a covariate or a control predicts D - e, as none can if e is right.

    For each of the m `_directions` h, the score is Σ w h (D - e). Its variance is the larger of

        Σ w² h² e (1 - e) / people    and    the sum of its squared terms, by cluster if any.

    The second keeps a rare level, or one that lies in a few clusters, from a false alarm.

    Threshold: a refusal if a score is over Φ⁻¹(1 - _COLUMNS_LEVEL / 2m) standard errors from zero.
    """
    statistics = []
    for _, h in _directions(sample):
        terms = sample.weights * h * (sample.treated - e)
        seen = variance_of_sum(terms, sample.clusters, sample.people)
        variance = max(_stated_variance(sample, e, sample.weights * h), seen)
        statistics.append(abs(terms.sum()) / np.sqrt(variance))
    if not statistics or max(statistics) <= -ndtri(
        _COLUMNS_LEVEL / 2 / len(statistics)
    ):
        return []
    given, h = next(islice(_directions(sample), int(np.argmax(statistics)), None))
    shares = _shares_treated(sample, e, h > 0)
    return [refusal("known_propensity", given=given, **shares)]


def _stated_variance(sample: Sample, e: Floats, multiples: Floats) -> Floats:
    """Return the variance of Σ multiples D, if people were assigned independently by e."""
    return variance_of_sum(multiples * np.sqrt(e * (1 - e)), None, sample.people)


def _directions(sample: Sample) -> Iterator[tuple[str, Floats]]:
    """Yield each column and its square, less their weighted means, after their kind.

    A constant is skipped, and so is the square of a column with two values.
    """
    for kind, columns in (("covariate", sample.X), ("control", sample.controls)):
        for column in () if columns is None else columns.T:
            if not np.ptp(column):
                continue
            h = (column - weighted_mean(column, sample.weights)) / np.ptp(column)
            yield kind, h
            if np.any((column > column.min()) & (column < column.max())):
                yield kind, h**2 - weighted_mean(h**2, sample.weights)


def _is_contradicted(sample: Sample, e: Floats, weights: Floats) -> bool:
    """Tell whether D - e has a mean other than zero, or is correlated with e itself.

    Each is a score test. With h = 1, or h = e less its mean, and w the weights,

        score = Σ w h (D - e),        variance = Σ w² h² e (1 - e) / people

    if e is right and people were assigned independently. With clusters, the variance of the
    clusters' totals is used where it is larger. It is taken of the residuals from a regression of
    D - e on h, so that a wrong e does not inflate it.
    """
    residuals = sample.treated - e
    directions = [np.ones(len(e))]
    if np.ptp(e):
        directions.append(e - weighted_mean(e, weights))
    for h in directions:
        score = weights @ (h * residuals)
        variance = _stated_variance(sample, e, weights * h)
        if sample.clusters is not None:
            unexplained = residuals - h * score / (weights @ h**2)
            clustered = variance_of_sum(weights * h * unexplained, sample.clusters)
            variance = max(variance, clustered)
        if abs(score) > _IMPLAUSIBLE * np.sqrt(variance):
            return True
    return False

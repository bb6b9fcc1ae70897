"""The variance of a sum over rows, which may be clustered or may each count many people.

Every standard error in the package that allows for clusters starts here.
"""

import numpy as np

from qotereg.common.arrays import Floats, Ints


def independent_terms(
    terms: Floats, clusters: Ints | None, people: Floats | None = None, count: int = 0
) -> Floats:
    """Return independent parts T of a sum of terms with mean zero. T'T estimates its variance.

    ``terms`` is a vector, or rows by sums. With clusters, a part is a cluster's total (Liang and
    Zeger, 1986); parts of zero are added to make at least ``count``. Without, a row that stands for
    m ``people`` is m terms of size t / m, whose squares add to t² / m. So its part is t / √m.
    """
    if clusters is None:
        return terms if people is None else (terms.T / np.sqrt(people)).T
    if terms.ndim == 1:
        return np.bincount(clusters, terms, count).astype(float)
    return np.column_stack([np.bincount(clusters, column, count) for column in terms.T])


def small_sample_factor(units: int) -> float:
    """Return G / (G - 1) for G units, or 1 for a single one.

    If G independent parts of equal variance are centred on their own mean, their expected sum of
    squares is (G - 1) / G of their sum's variance. This factor undoes that.
    """
    return units / max(units - 1, 1)


def variance_of_sum(
    terms: Floats, clusters: Ints | None, people: Floats | None = None
) -> Floats:
    """Return T'T for the parts above, times G / (G - 1) if there are G clusters.

    That is a number for a vector of terms, and a covariance matrix for rows by sums.
    """
    parts = independent_terms(terms, clusters, people)
    if clusters is None:
        return parts.T @ parts
    count = int(np.count_nonzero(np.bincount(clusters)))
    return parts.T @ parts * small_sample_factor(count)

"""What must hold for any marginals."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from qotereg import cdf_bounds, qote_bounds
from qotereg.common.threads import limit_threads
from tests.helpers import CLASSES, normal_grid, random_grids

LADDER = (*CLASSES, "RI")
taus = st.sampled_from([0.01, 0.1, 0.25, 0.5, 0.6, 0.75, 0.99])
grids = st.builds(
    lambda seed, k, kind: random_grids(np.random.default_rng(seed), k, kind),
    st.integers(0, 10**6),
    st.integers(1, 120),
    st.sampled_from(["normal", "tied", "heavy"]),
)


@given(grids, taus)
def test_intervals_nest(pair, tau):
    lower, upper = zip(*(qote_bounds(*pair, tau, name) for name in LADDER), strict=True)
    chain = [*lower, *upper[::-1]]
    assert chain == sorted(chain)


@given(grids, taus, st.sampled_from(LADDER), st.sampled_from([1e-8, 3.0, 1e8]))
def test_bounds_follow_shifts_and_rescalings(pair, tau, assume, scale):
    a, b = pair
    expected = scale * (np.array(qote_bounds(a, b, tau, assume)) + 2)
    found = qote_bounds(scale * (a + 7), scale * (b + 5), tau, assume)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9 * scale)


@given(grids, taus, st.sampled_from(LADDER))
def test_quantile_bounds_invert_cdf_bounds(pair, tau, assume):
    effects = np.unique(pair[0][:, None] - pair[1])
    for side, bound in enumerate(qote_bounds(*pair, tau, assume)):
        assert cdf_bounds(*pair, bound, assume)[1 - side] >= tau - 1e-9
        for before in effects[effects < bound - 1e-9 * max(1, abs(bound))][-1:]:
            assert cdf_bounds(*pair, before, assume)[1 - side] < tau - 1e-9


def test_no_assumption_spans_all_permutations():
    a, b = random_grids(np.random.default_rng(0), 6, "normal")
    effects = np.sort([a - np.array(p) for p in itertools.permutations(b)], axis=1)
    for tau, rank in [(0.1, 0), (1 / 3, 1), (0.5, 2), (0.9, 5)]:
        assert qote_bounds(a, b, tau) == (
            effects[:, rank].min(),
            effects[:, rank].max(),
        )


def _ranks(copula, rng, n):
    u, v = rng.random((2, n))
    if copula == "clayton":
        return u, (u**-2.0 * (v ** (-2 / 3) - 1) + 1) ** -0.5
    if copula == "mixture":
        return u, np.where(rng.random(n) < 0.5, u, v)
    if copula == "blocks":
        return u, (np.floor(3 * u) + v) / 3
    return u, norm.cdf(copula * norm.ppf(u) + np.sqrt(1 - copula**2) * norm.ppf(v))


@pytest.mark.parametrize(
    ("copula", "assume"),
    [
        (0.0, "SI"),
        (0.6, "SI"),
        ("clayton", "SI"),
        ("blocks", "TM"),
        ("mixture", "PQD"),
        (-0.9, "none"),
    ],
)
def test_samples_from_allowed_copulas_fall_inside(copula, assume):
    k, (u, v) = 50, _ranks(copula, np.random.default_rng(1), 200_000)
    a, b = np.exp(normal_grid(0.5, 0.8, k)), normal_grid(1, 1, k)
    effects = a[(u * k).astype(int)] - b[np.minimum(v * k, k - 1).astype(int)]
    for tau in (0.1, 0.5, 0.8):
        lower, upper = qote_bounds(a, b, tau, assume)
        assert lower <= np.quantile(effects, tau) <= upper


def test_a_copula_that_breaks_the_assumption_falls_outside():
    a, b = normal_grid(0, 1, 50), normal_grid(0, 1, 50)
    assert qote_bounds(a, b, 0.1, "negative")[0] < qote_bounds(a, b, 0.1, "PQD")[0]


def test_batches_equal_single_rows_on_any_number_of_threads():
    rng = np.random.default_rng(3)
    q1, q0 = rng.normal(size=(2, 30, 40))[:, rng.integers(0, 30, 90)]
    single = np.array(
        [qote_bounds(a, b, 0.3, "SI") for a, b in zip(q1, q0, strict=True)]
    )
    for threads in (1, 3):
        with limit_threads(threads):
            np.testing.assert_array_equal(qote_bounds(q1, q0, 0.3, "SI"), single.T)


@pytest.mark.parametrize(
    ("label", "name"),
    [("makarov", "none"), ("PD(i)", "PQD"), ("pd(ii)", "TM"), ("PD(iii)", "si")],
)
def test_the_papers_labels_work(label, name):
    a, b = normal_grid(3, 2, 30), normal_grid(1, 2, 30)
    assert qote_bounds(a, b, 0.25, label) == qote_bounds(a, b, 0.25, name)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 2, 3], 0.5), "shapes"),
        (([1, np.nan], [1, 2], 0.5), "finite"),
        (([1, 2], [1, 2], 25), "tau=0.25"),
        (([1, 2], [1, 2], 0.5, "SII"), "Did you mean 'SI'"),
        (([1, 2], [1, 2], 0.5, "SI", "cvxpot"), "Did you mean 'cvxopt'"),
        (([1, 2], [1, 2], 0.25, "SY"), "tau=0.5"),
        (([1, 2], [1, 2], 0.5, "Gaussian"), "rho="),
        (([1, 2], [1, 2], 0.5, "RI", "bernstein"), "class of copulas"),
        ((np.ones(400), np.ones(400), 0.5, "SI", "cvxopt"), "too large"),
        ((np.ones(5000), np.ones(5000), 0.5), "2,000"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        qote_bounds(*arguments)

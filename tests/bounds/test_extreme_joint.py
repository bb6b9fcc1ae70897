"""The joint distributions that attain the bounds, checked from the definitions alone."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.stats import binom, multivariate_normal, norm, poisson

from qotereg import SolverError, cdf_bounds, extreme_joint, qote_bounds
from qotereg.bounds.staircase import extreme_copulas, search
from tests.bounds.test_unequal_masses import example, on_masses, payoff_range
from tests.helpers import CLASSES, levels, mean_range, normal_grid, random_grids

pytestmark = pytest.mark.filterwarnings("ignore:The outcome 'y' takes only")
SIDES = ("lower", "upper")


def breach(masses, assume):
    """The most by which a conditional probability moves the way that the class forbids.

    The rows and columns must be in rising order, and have mass.
    """
    worst = 0.0
    for table in (masses, masses.T):
        # Each row holds P(this outcome is its atom, the other is at most each of its own).
        low = table.cumsum(axis=1)
        below, above = low.cumsum(axis=0), low[::-1].cumsum(axis=0)[::-1]
        given_at, given_below, given_above = (
            x / x[:, -1:] for x in (low, below, above)
        )
        rises = {
            "none": [],
            "PQD": [given_below[-1] - given_below],
            "TM": [np.diff(given_below, axis=0), np.diff(given_above, axis=0)],
            "SI": [np.diff(given_at, axis=0)],
        }[assume]
        worst = max([worst, *(rise.max(initial=0.0) for rise in rises)])
    return worst


def quantile(masses, q1, q0, tau):
    effects = np.subtract.outer(q1, q0).ravel()
    order = np.argsort(effects)
    return effects[order][np.argmax(masses.ravel()[order].cumsum() >= tau - 1e-9)]


def assert_in_class(masses, p1, p0, assume, within=1e-10):
    assert masses.min() >= 0
    np.testing.assert_allclose(masses.sum(axis=1), p1, rtol=0, atol=1e-11)
    np.testing.assert_allclose(masses.sum(axis=0), p0, rtol=0, atol=1e-11)
    assert breach(masses, assume) <= within


def test_the_check_of_the_classes_tells_them_apart():
    reversed_ranks = np.eye(3)[::-1] / 3
    only_quadrant = np.array([[2, 0, 1], [0, 3, 0], [1, 0, 2]]) / 9
    only_tails = np.array([[9, 1], [4, 6], [6, 4], [1, 9]]) / 40
    for place, masses in enumerate([reversed_ranks, only_quadrant, only_tails]):
        holds = [breach(masses, assume) < 1e-12 for assume in CLASSES]
        assert holds == [rung <= place for rung in range(4)]


@pytest.mark.parametrize("assume", CLASSES)
@pytest.mark.slow
@pytest.mark.sweep
def test_every_staircase_gets_the_least_mass_of_the_lp(assume):
    # With these atoms of Y1, the event Y1 - Y0 > 0 has any staircase that Y0's choose.
    k, tested = 5, 0
    q1 = np.arange(float(k))
    for steps in combinations_with_replacement(range(k + 1), k):
        q0 = np.array(steps) - 0.5 + np.arange(k) / 100
        effects = q1[:, None] - q0
        if not (effects <= 0).any():
            continue
        t = effects[effects <= 0].max()
        most = mean_range(1.0 * (effects <= t), assume)[1]
        # At this level only a coupling with the greatest P(effect <= t) will do.
        masses = extreme_joint(q1, q0, min(most, 1 - 1e-12), assume)
        assert_in_class(masses, 1 / k, 1 / k, assume)
        assert masses[effects <= t].sum() == pytest.approx(most, abs=1e-10)
        tested += 1
    assert tested == 251


@pytest.mark.parametrize("assume", CLASSES)
@pytest.mark.parametrize("kind", ["normal", "tied", "heavy"])
@pytest.mark.slow
def test_on_small_grids_the_joint_is_as_extreme_as_the_lp_allows(assume, kind):
    rng = np.random.default_rng(1)
    for k, tau in [(1, 0.5), (2, 0.5), (7, 0.1), (8, 0.25), (10, 0.5), (12, 0.8)]:
        q1, q0 = random_grids(rng, k, kind)
        effects = q1[:, None] - q0
        lower, upper = qote_bounds(q1, q0, tau, assume)
        for side, bound, event, end in [
            ("lower", lower, effects <= lower, 1),
            ("upper", upper, effects < upper, 0),
        ]:
            masses = extreme_joint(q1, q0, tau, assume, side)
            assert_in_class(masses, 1 / k, 1 / k, assume)
            assert quantile(masses, q1, q0, tau) == bound
            extreme = mean_range(1.0 * event, assume)[end]
            assert masses[event].sum() == pytest.approx(extreme, abs=1e-9)


@pytest.mark.parametrize("assume", CLASSES)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_on_unequal_masses_the_joint_is_as_extreme_as_the_lp_allows(assume, seed):
    values, *counts = example(seed, 5 + seed)
    q1, q0 = (values[n > 0] for n in counts)
    p1, p0 = (n[n > 0] / n.sum() for n in counts)
    effects, fitted = (
        values[:, None] - values,
        on_masses(values, *counts, assume=assume),
    )
    for tau in (0.03, 0.25, 0.5, 0.93):
        lower, upper = fitted.update(tau=tau).bounds.iloc[0]
        for side, bound, event, end in [
            ("lower", lower, effects <= lower, 1),
            ("upper", upper, effects < upper, 0),
        ]:
            masses = extreme_joint(q1, q0, tau, assume, side, p1=p1, p0=p0)
            assert_in_class(masses, p1, p0, assume)
            assert quantile(masses, q1, q0, tau) == bound
            share = masses[event[np.ix_(counts[0] > 0, counts[1] > 0)]].sum()
            extreme = payoff_range(1.0 * event, *counts, assume)[end]
            assert share == pytest.approx(extreme, abs=1e-7)


def fine_grids(k):
    z = norm.ppf(levels(k))
    rng = np.random.default_rng(k)
    pairs = {
        "equal spreads": (2 + z, z),
        "unequal spreads": (1 + 2 * z, z),
        "skewed": (np.exp(z), 0.5 + z),
        "capped": (np.minimum(0.3 + z, 0.5), np.minimum(z, 0.5)),
        "rough": random_grids(rng, k, "normal"),
        "counts": (poisson.ppf(levels(k), 9), poisson.ppf(levels(k), 7)),
    }
    # Exact differences: cdf_bounds merges those that only rounding sets apart.
    return [np.round(np.array(pair) * 2**20) / 2**20 for pair in pairs.values()]


@pytest.mark.parametrize("assume", CLASSES)
@pytest.mark.parametrize("k", [100, 400])
@pytest.mark.slow
def test_on_fine_grids_a_copula_of_the_class_attains_each_bound(assume, k):
    for (q1, q0), tau in zip(fine_grids(k), [0.25, 0.5, 0.9] * 2, strict=True):
        for side, bound in zip(SIDES, qote_bounds(q1, q0, tau, assume), strict=True):
            masses = extreme_joint(q1, q0, tau, assume, side)
            assert_in_class(masses, 1 / k, 1 / k, assume, within=1e-9)
            assert quantile(masses, q1, q0, tau) == bound
            # It attains the reduction's probability too, which proves that one sharp.
            t = bound if side == "lower" else bound - 2**-21
            extreme = cdf_bounds(q1, q0, t, assume)[side == "lower"]
            share = masses[q1[:, None] - q0 <= t].sum()
            assert share == pytest.approx(extreme, abs=1e-9)


@pytest.mark.parametrize("assume", CLASSES)
@pytest.mark.parametrize("k", [100, 400])
def test_on_many_unequal_masses_the_bound_is_that_of_repeated_atoms(assume, k):
    rng = np.random.default_rng(k)
    q1, q0 = normal_grid(1, 1.5, k), normal_grid(0, 1, k - 30)
    n1, n0 = (
        1 + rng.multinomial(2 * k - len(q), [1 / len(q)] * len(q)) for q in (q1, q0)
    )
    p1, p0 = n1 / (2 * k), n0 / (2 * k)
    bounds = qote_bounds(q1.repeat(n1), q0.repeat(n0), 0.3, assume)
    for side, bound in zip(SIDES, bounds, strict=True):
        masses = extreme_joint(q1, q0, 0.3, assume, side, p1=p1, p0=p0)
        assert_in_class(masses, p1, p0, assume, within=1e-9)
        assert quantile(masses, q1, q0, 0.3) == bound


@pytest.mark.parametrize("assume", [*CLASSES, "RI", "negative"])
def test_rows_and_columns_follow_the_atoms_as_given(assume):
    rng = np.random.default_rng(2)
    q1, q0 = random_grids(rng, 12, "tied")
    rows, columns = rng.permutation(12), rng.permutation(12)
    masses = extreme_joint(q1, q0, 0.3, assume)
    shuffled = extreme_joint(q1[rows], q0[columns], 0.3, assume)
    np.testing.assert_array_equal(shuffled, masses[np.ix_(rows, columns)])


@pytest.mark.parametrize("assume", CLASSES)
def test_tied_atoms_share_their_mass_and_an_atom_may_have_none(assume):
    merged = extreme_joint([0, 1], [0, 1], 0.1, assume, p1=[0.3, 0.7])
    split = extreme_joint([1, -5, 0, 1], [1, 0], 0.1, assume, p1=[0.14, 0, 0.3, 0.56])
    harmed = 0.3 if assume == "none" else 0.15
    np.testing.assert_allclose(merged[0, 1], harmed)
    expected = merged[[1, 0, 0, 1], ::-1] * np.array([0.2, 0, 1, 0.8])[:, None]
    np.testing.assert_allclose(split, expected, atol=1e-15)


@pytest.mark.parametrize("assume", CLASSES)
def test_probabilities_far_below_rounding_keep_their_margins(assume):
    values = np.arange(61)
    p1, p0 = binom.pmf(values, 60, 0.4), binom.pmf(values, 60, 0.3)
    masses = extreme_joint(values, values, 0.25, assume, p1=p1, p0=p0)
    assert_in_class(masses, p1, p0, assume, within=1e-7)
    common = [np.round(1e9 * p).astype(int) for p in (p1, p0)]
    lower = on_masses(1.0 * values, *common, assume=assume, tau=0.25).bounds.iloc[0, 0]
    assert quantile(masses, values, values, 0.25) == lower


def test_many_rows_give_a_joint_each():
    q1, q0 = np.array([normal_grid(m, 2, 9) for m in (0, 1, 2)]), normal_grid(0, 1, 9)
    expected = [extreme_joint(row, q0, 0.4, "SI", "upper") for row in q1]
    np.testing.assert_array_equal(extreme_joint(q1, q0, 0.4, "SI", "upper"), expected)


@pytest.mark.parametrize("side", SIDES)
def test_an_assumption_of_one_coupling_gives_that_coupling(side):
    q1, q0 = normal_grid(1, 2, 4), normal_grid(0, 1, 4)
    for assume, expected in [
        ("RI", np.eye(4) / 4),
        ("negative", np.eye(4)[::-1] / 4),
        ("independent", np.full((4, 4), 1 / 16)),
    ]:
        np.testing.assert_allclose(extreme_joint(q1, q0, 0.3, assume, side), expected)
    options = {"p1": [0.2, 0.8], "p0": [0.6, 0.3, 0.1]}
    paired = extreme_joint([0, 1], [0, 1, 2], 0.3, "RI", side, **options)
    np.testing.assert_allclose(paired, [[0.2, 0, 0], [0.4, 0.3, 0.1]], atol=1e-15)
    normal = extreme_joint([0, 1], [0, 1, 2], 0.3, "Gaussian", side, rho=0.6, **options)
    both_low = multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).cdf(norm.ppf([0.2, 0.6]))
    assert normal[0, 0] == pytest.approx(both_low, abs=1e-5)


@pytest.mark.parametrize(
    ("assume", "options"),
    [
        ("Gaussian", {"rho": (0.2, 1.0)}),
        ("SI", {"method": "cvxopt"}),
        ("none", {"method": "cvxopt"}),
        ("TM", {"method": "bernstein", "degree": 4}),
    ],
)
def test_other_sets_and_methods_attain_their_own_bounds(assume, options):
    q1, q0 = normal_grid(1, 2, 12), normal_grid(0, 1, 12)
    bounds = qote_bounds(q1, q0, 0.25, assume, **options)
    assert bounds[0] < bounds[1]
    for side, bound in zip(SIDES, bounds, strict=True):
        masses = extreme_joint(q1, q0, 0.25, assume, side, **options)
        assert_in_class(masses, 1 / 12, 1 / 12, assume.replace("Gaussian", "SI"))
        assert quantile(masses, q1, q0, 0.25) == bound


def test_a_cover_without_a_certificate_comes_from_cvxopt(monkeypatch):
    monkeypatch.setattr(search, "solve_cover", lambda a, b, t: None)
    for q1, q0 in fine_grids(30):
        for side, bound in zip(SIDES, qote_bounds(q1, q0, 0.3, "SI"), strict=True):
            masses = extreme_joint(q1, q0, 0.3, "SI", side)
            assert_in_class(masses, 1 / 30, 1 / 30, "SI")
            assert quantile(masses, q1, q0, 0.3) == bound


@pytest.mark.parametrize(
    ("assume", "wrong", "message"),
    [
        ("none", np.full((6, 6), 1 / 36), "does not attain the bound"),
        ("none", np.full((6, 6), 1 / 37), "does not have the given marginals"),
        ("none", np.eye(6) / 3 - 1 / 36, "negative masses"),
        ("none", np.full((6, 6), np.nan), "negative masses"),
        ("PQD", np.eye(6)[::-1] / 6, "breaks the assumption"),
    ],
)
def test_a_faulty_construction_is_never_returned(assume, wrong, message, monkeypatch):
    monkeypatch.setattr(extreme_copulas, "cell_masses", lambda *_: wrong)
    with pytest.raises(SolverError, match=message):
        extreme_joint(normal_grid(1, 2, 6), normal_grid(0, 1, 6), 0.5, assume)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"assume": "SY"}, "not a copula"),
        ({"assume": "DC"}, "not a copula"),
        ({"assume": "Gaussian"}, "needs rho="),
        ({"bound": "lowr"}, "Did you mean 'lower'"),
        ({"tau": 50}, "write tau=0.5"),
        ({"q1": [1, 2, 3]}, "same k levels"),
        ({"q1": [1, np.nan]}, "must be finite"),
        ({"q1": [1, np.inf], "p1": [0.5, 0.5]}, "q1 must be finite"),
        ({"q1": [], "p1": []}, "with k from 1"),
        ({"p1": [3, 7]}, "Divide counts by their total"),
        ({"p0": [1.5, -0.5]}, "p0 must hold probabilities"),
        ({"p0": [np.nan, 1]}, "p0 must hold probabilities"),
        ({"p0": [1.0]}, "a probability for each atom"),
        ({"p1": np.full((2, 2), 0.5), "q0": np.zeros((3, 2))}, "same number of rows"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    arguments = {"q1": [1, 5], "q0": [0, 1], "tau": 0.5, "assume": "SI"} | changes
    with pytest.raises(ValueError, match=message):
        extreme_joint(**arguments)

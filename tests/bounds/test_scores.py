"""The scores' masses against the copula LP, and their slopes against finite differences."""

import numpy as np
import pytest

from qotereg.bounds.assumptions import SCORED, find_dependence
from qotereg.bounds.staircase.scores import score_rows
from qotereg.common.atoms import Atoms
from tests.helpers import mean_range, random_grids

NAMES = ("none", "PQD", "TM")


def scores(assume, a, b, t, y, in_first, blend=0.0):
    rows = np.zeros(len(y), dtype=int)
    return score_rows(
        SCORED[assume],
        a.take(rows),
        b.take(rows),
        t,
        y,
        np.full(len(y), in_first),
        blend,
    )


def on(values, masses):
    return Atoms.on(values, np.cumsum(masses)[None])


def random_pair(rng, size=9):
    values = [np.sort(rng.normal(mean, 1, size)) for mean in (0.6, 0)]
    return values, rng.dirichlet(np.full(size, 3.0), 2)


def least(assume, values, masses, t):
    a, b = map(on, values, masses)
    return find_dependence(assume, "auto").least_mass(a, b, np.array([t]))[0]


def expected_score(assume, values, fitted, true, t, blend=0.0):
    a, b = map(on, values, fitted)
    first, second = (
        scores(assume, a, b, t, y, place == 0, blend) for place, y in enumerate(values)
    )
    return first[0, 0] + true[0] @ first[1] + true[1] @ second[1]


@pytest.mark.parametrize("assume", NAMES)
@pytest.mark.parametrize("kind", ["normal", "tied"])
def test_the_fitted_mass_is_the_lps(assume, kind):
    rng = np.random.default_rng(1)
    for _ in range(8):
        a, b = random_grids(rng, 7, kind)
        mass = scores(assume, Atoms(a[None]), Atoms(b[None]), 0.1, np.zeros(1), True)[
            0, 0
        ]
        assert mass == pytest.approx(
            mean_range(1.0 * (a[:, None] - b > 0.1), assume)[0], abs=1e-8
        )


@pytest.mark.parametrize("assume", NAMES)
def test_the_residual_is_the_derivative_toward_the_truth(assume):
    rng, moved = np.random.default_rng(2), 0
    for _ in range(150):
        (values, fitted), true, t = (
            random_pair(rng),
            random_pair(rng)[1],
            rng.normal(0, 0.4),
        )
        ends = [
            least(assume, values, fitted + s * (true - fitted), t)
            for s in (-1e-7, 1e-7)
        ]
        slope = expected_score(assume, values, fitted, true, t) - np.mean(ends)
        assert slope == pytest.approx((ends[1] - ends[0]) / 2e-7, abs=1e-6)
        moved += abs(slope) > 0.01
    assert moved > 100


@pytest.mark.parametrize("blend", [0.0, 0.1])
def test_with_no_assumption_any_model_gives_a_valid_bound(blend):
    rng, positive = np.random.default_rng(3), 0
    for _ in range(200):
        (values, fitted), true = random_pair(rng), rng.dirichlet(np.ones(9), 2)
        found = expected_score("none", values, fitted, true, 0.0, blend)
        assert found <= least("none", values, true, 0.0) + 1e-12
        positive += found > 0.1
    assert positive > 50

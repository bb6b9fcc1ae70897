"""The population tables of Cui and Han, subgroups 1 to 7."""

import numpy as np
import pytest
from scipy.stats import norm

from qotereg import qote_bounds
from tests.helpers import levels, normal_grid

# Means and variances of Y1 and Y0; then, at each tau, the SI and the Makarov bounds.
PUBLISHED = [
    ((2, 3, 1, 9), (-3.48, -1.84, -5.1, -1.1), (-0.16, 1.48, -0.92, 3.10)),
    ((4, 3, 1, 25), (-2.8, -1.19, -4.50, -0.17), (3.19, 4.80, 2.17, 6.50)),
    ((7, 3, 9, 25), (-0.74, 3.91, -4.83, 5.63), (4.08, 8.74, 2.37, 12.83)),
    ((3, 1, 5, 5), (-0.68, 2.54, -3.1, 3.38), (1.46, 4.68, 0.61, 7.10)),
    ((3, 2, 9, 1), (-1.48, 0.16, -3.1, 0.9), (1.84, 3.48, 1.08, 5.10)),
    ((3, 0, 25, 4), (-1.24, 1.92, -4.3, 3.5), (4.08, 7.25, 2.50, 10.25)),
    ((2, 0, 8, 4), (-0.86, 2.17, -3.37, 3.21), (1.82, 4.87, 0.79, 7.37)),
]


@pytest.mark.parametrize(("moments", "at_25", "at_75"), PUBLISHED)
def test_population_bounds(moments, at_25, at_75):
    mean1, mean0, var1, var0 = moments
    a, b = normal_grid(mean1, var1**0.5, 100), normal_grid(mean0, var0**0.5, 100)
    for tau, printed in ((0.25, at_25), (0.75, at_75)):
        assert qote_bounds(a, b, tau, "SI") == pytest.approx(printed[:2], abs=0.07)
        assert qote_bounds(a, b, tau, "none") == pytest.approx(printed[2:], abs=0.25)


@pytest.mark.parametrize("moments", [row[0] for row in PUBLISHED])
@pytest.mark.parametrize("tau", [0.25, 0.75])
def test_makarov_bounds_approach_their_formula(moments, tau):
    """The paper's Makarov figures are coarse, so the formula is the closer check."""
    mean1, mean0, var1, var0 = moments
    Q1, Q0 = norm(mean1, var1**0.5).ppf, norm(mean0, var0**0.5).ppf
    u = levels(100_000)
    lower = np.max(Q1(tau * u) - Q0(1 - tau + tau * u))
    upper = np.min(Q1(tau + (1 - tau) * u) - Q0((1 - tau) * u))
    found = qote_bounds(Q1(levels(2000)), Q0(levels(2000)), tau)
    assert found == pytest.approx((lower, upper), abs=0.01)

"""Bernstein copulas: a degree for each arm, and a warning where they state a false sign."""

import numpy as np
import pytest

from qotereg import QoteWarning, load, qote_bounds
from tests.helpers import fit, normal_grid, on_grids


def test_a_false_sign_is_warned_of_at_the_fit():
    q1, q0 = normal_grid(0.5, 1, 30), normal_grid(0, 1, 30)
    options = {"tau": 0.1, "assume": "SI"}
    assert on_grids(q1, q0, **options).predict()["status"].item() == "ambiguous"
    with pytest.warns(
        QoteWarning, match="1 of 1 rows a status that the assumption does not"
    ):
        res = on_grids(q1, q0, method="bernstein", degree=6, **options)
    assert res.predict()["status"].item() == "withhold"


def test_each_arm_has_its_own_degree():
    q1, q0 = normal_grid(1, 2, 20), normal_grid(0, 1, 20)

    def bounds(first, second, tau, degree):
        return np.ravel(
            qote_bounds(first, second, tau, "SI", "bernstein", degree=degree)
        )

    independent = np.ravel(qote_bounds(q1, q0, 0.26, "independent"))
    np.testing.assert_allclose(bounds(q1, q0, 0.26, (7, 1)), independent)
    mixed = bounds(q1, q0, 0.261, (6, 2))
    np.testing.assert_allclose(mixed, -bounds(q0, q1, 0.739, (2, 6))[::-1])
    assert not np.allclose(mixed, bounds(q1, q0, 0.261, (2, 6)))


@pytest.mark.filterwarnings("ignore:method='bernstein'")
def test_two_degrees_are_saved(df):
    fit(df, "y ~ 1", method="bernstein", degree=[3, 2]).save("fit.qote")
    assert "degree 3 and 2" in " ".join(load("fit.qote").summary(inference=False).notes)

import numpy as np
import pytest

from qotereg.marginals.snapping import snap


@pytest.mark.parametrize("count", [1, 512, 1301])
@pytest.mark.parametrize("words", [1, 1024])
def test_values_move_where_a_full_search_moves_them(count, words):
    rng, rounding = np.random.default_rng(count), 1e-9
    observed, marks = np.sort(rng.normal(size=700)), np.zeros(words, dtype=np.int64)
    for side in (-rounding, rounding):
        snap(observed + side, observed, marks, rounding, True)
    values = rng.choice(observed, count) + rng.uniform(-2, 2, count) * rounding
    values = np.append(np.repeat(values, rng.integers(1, 3, count)), [np.inf, 1e300])
    nearest = observed[np.abs(values[:, None] - observed).argmin(axis=1)]
    expected = np.where(np.abs(nearest - values) <= rounding, nearest, values)
    snap(values, observed, marks, rounding, False)
    np.testing.assert_array_equal(values, expected)

"""A row's bounds do not depend on the row that was solved before it."""

import numpy as np
import pytest

from qotereg import qote_bounds


@pytest.mark.parametrize("assume", ["PQD", "TM", "SI"])
@pytest.mark.parametrize(
    "kind", ["shifts", "stretches", "clipped", "tied", "unrelated"]
)
def test_rows_solved_together_equal_rows_solved_alone(assume, kind):
    rng = np.random.default_rng(0)
    shapes = np.sort(rng.normal(size=(2, 80 if kind == "unrelated" else 1, 30)))
    spreads = 1 + (kind != "shifts") * 0.3 * rng.random((2, 80, 1))
    grids = rng.normal(size=(2, 80, 1)) + spreads * shapes
    q1, q0 = {"clipped": grids.clip(-1, 1.5), "tied": grids.round(1)}.get(kind, grids)
    alone = [qote_bounds(a, b, 0.25, assume) for a, b in zip(q1, q0, strict=True)]
    assert np.array_equal(np.transpose(qote_bounds(q1, q0, 0.25, assume)), alone)

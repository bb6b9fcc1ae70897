import numpy as np
import pytest

from qotereg.marginals.fitted import midpoint_levels
from qotereg.selection.lattices import Lattice, OnCells, OnLevels


@pytest.mark.parametrize("form", [OnLevels, OnCells])
@pytest.mark.parametrize("ends", [(-9.0, 9.0), (-np.inf, np.inf)])
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("shift", [0.0, 0.07])
def test_the_compiled_mixture_is_the_one_that_its_rule_gives(form, ends, way, shift):
    rng, lattice = np.random.default_rng(0), form(midpoint_levels(20), ends, 1e-9)
    own, other = np.sort(rng.normal(size=(2, 60, 20)).round(1))
    other[:10], other[10:20] = ends
    share, noise = rng.random((2, 60, 1)) * [[[1]], [[0.2]]]
    share[::7], share[1::7] = 0, 1
    given = own, other, share, noise, way, -way * shift
    np.testing.assert_array_equal(
        lattice.mixture(*given), Lattice.mixture(lattice, *given)
    )


def test_an_even_mixture_has_the_quantiles_of_the_pooled_atoms():
    own, other = np.sort(np.random.default_rng(0).normal(size=(2, 5, 20)))
    found = OnLevels(midpoint_levels(20), (-9.0, 9.0)).mixture(
        own, other, np.full((5, 1), 0.5), np.zeros((5, 1)), 1, 0.0
    )
    np.testing.assert_array_equal(found, np.sort(np.hstack([own, other]))[:, ::2])

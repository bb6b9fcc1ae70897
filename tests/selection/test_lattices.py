import numpy as np
import pytest

from qotereg.marginals.fitted import midpoint_levels
from qotereg.selection.lattices import OnCells, OnLevels


@pytest.mark.parametrize("form", [OnLevels, OnCells])
def test_an_even_mixture_is_that_of_the_pooled_atoms(form):
    own, other = np.sort(np.random.default_rng(0).normal(size=(2, 5, 20)))
    lattice = form(midpoint_levels(20), (-9.0, 9.0))
    found = lattice.combine(lambda a, b: (a + b) / 2, own, other)
    pairs = np.sort(np.hstack([own, other])).reshape(5, 20, 2)
    expected = pairs[..., 0] if form is OnLevels else pairs.mean(axis=2)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("form", [OnLevels, OnCells])
@pytest.mark.parametrize("ends", [(-9.0, 9.0), (-np.inf, np.inf)])
def test_a_shift_moves_its_mass_to_an_end(form, ends):
    atoms = np.sort(np.random.default_rng(0).normal(size=(5, 20)))
    lattice = form(midpoint_levels(20), ends)
    higher, lower = (lattice.combine(np.asarray, atoms, shift=s) for s in (0.1, -0.1))
    low, high = (np.full((5, 2), end) for end in ends)
    np.testing.assert_allclose(higher, np.hstack([atoms[:, 2:], high]), atol=1e-12)
    np.testing.assert_allclose(lower, np.hstack([low, atoms[:, :-2]]), atol=1e-12)

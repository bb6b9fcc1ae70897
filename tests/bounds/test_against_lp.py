"""The reductions give the copula LP's numbers."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from qotereg import SolverError, cdf_bounds, qote_bounds
from qotereg.bounds.assumptions import find_dependence
from qotereg.bounds.staircase import search
from qotereg.bounds.staircase.covering_fallback import cover_by_cvxopt
from qotereg.common.atoms import Atoms
from tests.helpers import CLASSES, mean_range, normal_grid, random_grids

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("assume", CLASSES)
@pytest.mark.sweep
def test_every_staircase_of_a_small_grid(assume):
    k = 6
    steps = np.array(list(itertools.combinations_with_replacement(range(k + 1), k)))
    assert len(steps) == 924
    # Exactly steps[j] of the atoms 1..k are at most b[j].
    a, b = Atoms(np.tile(np.arange(1.0, k + 1), (924, 1))), Atoms(steps + 0.5)
    # The other side is this one's with the arms swapped, whose staircase is also here.
    fast, direct = (
        find_dependence(assume, method).cdf(a, b, np.zeros(924), upper=True)
        for method in ("auto", "cvxopt")
    )
    np.testing.assert_allclose(fast, direct, rtol=0, atol=1e-11)


@pytest.mark.parametrize("kind", ["normal", "tied", "heavy"])
@pytest.mark.parametrize("assume", [*CLASSES, "RI"])
def test_quantile_bounds_on_random_marginals(assume, kind):
    rng = np.random.default_rng(0)
    for k, tau in [
        (1, 0.5),
        (2, 0.5),
        (9, 0.1),
        (12, 0.25),
        (12, 0.5),
        (20, 0.75),
        (17, 0.97),
    ]:
        a, b = random_grids(rng, k, kind)
        assert qote_bounds(a, b, tau, assume) == qote_bounds(
            a, b, tau, assume, "cvxopt"
        )


@pytest.mark.parametrize("assume", CLASSES)
def test_both_methods_match_an_lp_written_from_the_definitions(assume):
    rng = np.random.default_rng(1)
    for kind in ("normal", "tied", "heavy"):
        a, b = random_grids(rng, 11, kind)
        t = a[5] - b[4]
        expected = mean_range(1.0 * (a[:, None] - b <= t), assume)
        for method in ("auto", "cvxopt"):
            assert cdf_bounds(a, b, t, assume, method) == pytest.approx(
                expected, abs=1e-8
            )


def test_the_cone_solver_agrees_on_a_larger_grid():
    a, b = normal_grid(3, 2.2, 50), normal_grid(1, 2.3, 50)
    direct = cdf_bounds(a, b, 0.5, "SI", "cvxopt")
    assert cdf_bounds(a, b, 0.5, "SI") == pytest.approx(direct, abs=1e-6)


def test_si_is_certified_and_right_at_grid_1000():
    a, b = normal_grid(3, 5**0.5, 1000), normal_grid(1, 5**0.5, 1000)
    found = search.solve_rows(3, True, Atoms(a[None]), Atoms(b[None]), np.array([0.75]))
    assert found[0] == pytest.approx(-0.75, abs=0.01)
    a, b = np.round(a, 1), np.round(b, 1)
    mass = search.solve_rows(
        3, False, Atoms(a[None]), Atoms(b[None]), np.array([-0.75])
    )
    assert mass[0] == pytest.approx(
        cover_by_cvxopt(Atoms(a), Atoms(b), -0.75)[0], abs=1e-9
    )


@pytest.fixture
def uncertified(monkeypatch):
    return lambda: monkeypatch.setattr(
        search,
        "solve_rows",
        lambda kind, searching, a, b, given: np.full(len(a), np.nan),
    )


def test_a_solve_without_a_certificate_goes_to_cvxopt(uncertified):
    a, b = random_grids(np.random.default_rng(2), 25, "normal")
    expected = qote_bounds(a, b, 0.3, "SI"), cdf_bounds(a, b, a[9] - b[12], "SI")
    uncertified()
    assert qote_bounds(a, b, 0.3, "SI") == expected[0]
    assert cdf_bounds(a, b, a[9] - b[12], "SI") == pytest.approx(expected[1], abs=1e-9)


@pytest.mark.parametrize("method", ["auto", "cvxopt", "bernstein"])
def test_a_failed_solver_gives_no_number(method, uncertified, monkeypatch):
    uncertified()
    monkeypatch.setattr("cvxopt.solvers.lp", lambda *a, **k: {"status": "unknown"})
    failed = SimpleNamespace(success=False, message="stalled")
    monkeypatch.setattr("scipy.optimize.linprog", lambda *a, **k: failed)
    with pytest.raises(SolverError, match="did not reach an optimum"):
        qote_bounds(np.arange(8), np.arange(8) * 1.5, 0.5, "SI", method)


def test_highs_takes_over_where_cvxopt_stalls(monkeypatch):
    a, b = random_grids(np.random.default_rng(4), 15, "normal")
    monkeypatch.setattr("cvxopt.solvers.lp", lambda *a, **k: {"status": "unknown"})
    assert qote_bounds(a, b, 0.3, "SI", "cvxopt") == qote_bounds(a, b, 0.3, "SI")


def test_solvers_print_nothing(capfd):
    a, b = normal_grid(3, 2, 10), normal_grid(1, 1, 10)
    qote_bounds(a, b, 0.5, "SI", "cvxopt")
    qote_bounds(a, b, 0.5, "DC")
    assert capfd.readouterr() == ("", "")


def test_real_rows_match_the_lp(rhc, jtpa):
    from tests.helpers import fit

    for res in (fit(rhc), fit(jtpa, "earnings ~ edu + prevearn", "assigned")):
        rows = res.bounds.index[::1500]
        direct = res.update(method="cvxopt", rows=rows)
        assert direct.bounds.equals(res.bounds.loc[rows])

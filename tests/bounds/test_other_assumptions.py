"""Single couplings, ranges of them, and the Bernstein approximation."""

import numpy as np
import pytest
from scipy.stats import gamma, multivariate_normal, norm

from qotereg import QoteWarning, cdf_bounds, qote_bounds
from tests.helpers import CLASSES, levels, normal_grid, on_grids, random_grids


def normal_qote(tau, rho):
    return 2 + norm.ppf(tau) * np.sqrt(9 + 4 - 12 * rho)


@pytest.mark.parametrize(
    ("options", "rho"),
    [
        ({"assume": "negative"}, -1),
        ({"assume": "independent"}, 0),
        ({"assume": "RI"}, 1),
        *(({"assume": "Gaussian", "rho": rho}, rho) for rho in (-1, -0.6, 0.3, 0.9, 1)),
    ],
)
@pytest.mark.slow
def test_known_copulas_recover_the_normal_formula(options, rho):
    a, b = normal_grid(3, 3, 1000), normal_grid(1, 2, 1000)
    for tau in (0.1, 0.5, 0.75):
        assert qote_bounds(a, b, tau, **options) == pytest.approx(
            [normal_qote(tau, rho)] * 2, abs=0.02
        )


def test_gaussian_masses_match_scipy():
    k, rho = 6, -0.4
    a, b = random_grids(np.random.default_rng(0), k, "tied")
    edges = np.clip(norm.ppf(np.arange(k + 1) / k), -9, 9)
    corners = np.stack(np.meshgrid(edges, edges), axis=-1)
    cdf = multivariate_normal([0, 0], [[1, rho], [rho, 1]]).cdf(corners)
    masses = np.diff(np.diff(cdf, axis=0), axis=1)
    for t in range(-3, 4):
        expected = masses[a[:, None] - b <= t].sum()
        assert cdf_bounds(a, b, t, "Gaussian", rho=rho)[0] == pytest.approx(
            expected, abs=1e-6
        )


def test_independence_is_the_quantile_of_all_differences():
    a, b = random_grids(np.random.default_rng(1), 20, "heavy")
    expected = np.quantile(a[:, None] - b, 0.25, method="inverted_cdf")
    assert qote_bounds(a, b, 0.25, "independent") == (expected, expected)


def test_a_range_of_correlations_spans_its_ends_and_lies_within_si():
    a, b = normal_grid(3, 3, 400), normal_grid(1, 2, 400)
    found = qote_bounds(a, b, 0.25, "Gaussian", rho=(0.2, 0.8))
    assert found == pytest.approx(
        (normal_qote(0.25, 0.2), normal_qote(0.25, 0.8)), abs=0.02
    )
    outer = qote_bounds(a, b, 0.25, "SI")
    assert outer[0] < found[0] < found[1] < outer[1]


def test_a_range_finds_an_extreme_between_its_ends():
    a, b = np.exp(normal_grid(0, 1, 200)), -np.exp(-normal_grid(0, 1, 200))
    dense = [
        qote_bounds(a, b, 0.8, "Gaussian", rho=r)[0] for r in np.linspace(-1, 1, 81)
    ]
    assert max(dense) > max(dense[0], dense[-1]) + 0.05
    found = qote_bounds(a, b, 0.8, "Gaussian", rho=(-1, 1))
    assert found == pytest.approx((min(dense), max(dense)), abs=0.02)


def test_symmetry_gives_the_mean_effect_or_objects():
    a, b = normal_grid(3, 3, 50), normal_grid(1, 2, 50)
    assert qote_bounds(a, b, 0.5, "SY") == pytest.approx((2, 2))
    with pytest.warns(QoteWarning, match="contradict SY"):
        qote_bounds(np.exp(a), np.zeros(50), 0.5, "SY")


@pytest.mark.parametrize("effect", [norm(2, 1.5), gamma(2, loc=-1, scale=1.5)])
def test_deconvolution_recovers_the_effects(effect):
    rng = np.random.default_rng(2)
    y0 = rng.normal(size=400_000)
    a, b = (np.quantile(y, levels(200)) for y in (y0 + effect.rvs(len(y0), rng), y0))
    for tau in (0.1, 0.25, 0.5, 0.9):
        assert qote_bounds(a, b, tau, "DC")[0] == pytest.approx(
            effect.ppf(tau), abs=0.1
        )
    res = on_grids(a, b, assume="DC")
    assert res.predict()["misfit"].iloc[0] < 0.02
    assert res.harm_bounds().iloc[0].tolist() == pytest.approx(
        [effect.cdf(0)] * 2, abs=0.02
    )
    assert "Fit:" in res.summary().as_text()


def test_deconvolution_reports_a_treated_outcome_that_is_less_spread():
    with pytest.warns(QoteWarning, match="less spread"):
        res = on_grids(normal_grid(3, 1, 50), normal_grid(1, 2, 50), assume="DC")
    assert res.predict()["contradicted"].all()
    assert "contradict DC" in res.summary().as_text()


@pytest.mark.parametrize("assume", CLASSES)
@pytest.mark.slow
def test_bernstein_approaches_the_grid_bounds_from_inside(assume):
    a, b = normal_grid(3, 2, 12), normal_grid(1, 3, 12)
    sharp = np.array(cdf_bounds(a, b, 0.5, assume))
    gaps = [
        (np.array(cdf_bounds(a, b, 0.5, assume, "bernstein", degree=degree)) - sharp)
        * [1, -1]
        for degree in (2, 5, 12, 30)
    ]
    assert np.all(np.diff(gaps, axis=0) < 1e-9)
    assert np.all(gaps[-1] > -1e-9)
    assert gaps[-1].sum() < 0.7 * gaps[0].sum()


def test_bernstein_of_degree_one_is_independence():
    a, b = random_grids(np.random.default_rng(3), 15, "normal")
    assert qote_bounds(a, b, 0.3, "SI", "bernstein", degree=1) == qote_bounds(
        a, b, 0.3, "independent"
    )


def test_deconvolution_keeps_the_mass_points_of_counts():
    rng = np.random.default_rng(0)
    y0 = rng.poisson(3, 200_000)
    y1 = y0 + 2 * (rng.random(len(y0)) < 0.3)
    a, b = (np.quantile(y, levels(200), method="inverted_cdf") for y in (y1, y0))
    assert [qote_bounds(a, b, tau, "DC")[0] for tau in (0.1, 0.5, 0.9)] == [0, 0, 2]
    assert cdf_bounds(a, b, [-1, 0, 2], "DC")[0] == pytest.approx([0, 0.7, 1], abs=0.05)

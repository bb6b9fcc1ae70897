"""Cross-fitted figures with unseen outcomes, against the sharp bounds of known designs."""

from dataclasses import replace

import numpy as np
import pytest

import qotereg
from qotereg.bounds.assumptions import SCORED
from qotereg.bounds.staircase.scores import score_rows
from qotereg.common.atoms import Atoms
from tests.designs.unseen import DESIGNS

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")


def with_four_columns(name):
    return replace(DESIGNS[name], truth=replace(DESIGNS[name].truth, columns=4))


@pytest.mark.parametrize("assume", ["none", "PQD", "TM"])
def test_a_weighted_residual_is_the_mean_of_each_outcomes(assume):
    rng = np.random.default_rng(0)
    a, b = (Atoms(np.sort(rng.normal(mean, 1, (40, 12)).round(1))) for mean in (1, 0))
    y, in_first = rng.normal(size=40), rng.random(40) < 0.5
    points = np.column_stack([y, np.where(in_first[:, None], a.values, b.values)])
    weights = rng.normal(size=points.shape)
    weights[:, 0] += 1 - weights.sum(axis=1)
    each = [
        score_rows(SCORED[assume], a, b, 0.05, p, in_first, 0.1)[1] for p in points.T
    ]
    found = score_rows(SCORED[assume], a, b, 0.05, y, in_first, 0.1, weights)[1]
    assert found == pytest.approx(np.sum(weights * np.transpose(each), axis=1))


@pytest.mark.parametrize(
    "name",
    [
        "half censored",
        "tied times",
        "at random",
        "by outcome, worst case",
        "by outcome, monotone",
        "direction turns with x",
    ],
)
@pytest.mark.simulation
def test_in_a_large_sample_the_estimates_are_near_the_sharp_bounds_and_outside(name):
    design = with_four_columns(name)
    marginals = (
        "quantreg"
        if design.options.get("missing") in ("weight", "monotone")
        else "distreg"
    )
    marginals = qotereg.DistReg(60) if marginals == "distreg" else marginals
    res = design.fit(design.sample(5, 20_000), grid=50, rows=[0], marginals=marginals)
    crossed = res.cross_fit(folds=3)
    for assume in ("none", "TM"):
        (lower, upper), gain = design.sharp(assume, rows=512, grid=200)
        found = crossed.harm(assume=assume).loc["all"]
        assert -3 * found["lower_se"] < lower - found["lower"] < 0.06
        assert -3 * found["upper_se"] < found["upper"] - upper < 0.06
    found = crossed.evaluate("all").loc["mean_gain"]
    assert -3 < (gain[0] - found["lower"]) / found["lower_se"] < 4
    assert -3 < (found["upper"] - gain[1]) / found["upper_se"] < 4


@pytest.mark.parametrize(
    "name", ["half censored", "by outcome, worst case", "by outcome, monotone"]
)
@pytest.mark.slow
def test_lower_being_better_mirrors_the_shares(name):
    design = with_four_columns(name)
    data = design.sample(0, 600)
    higher = design.fit(data, grid=20, cost=0.1, propensity=0.5).cross_fit()
    lower = design.fit(
        data, grid=20, cost=-0.1, propensity=0.5, better="lower"
    ).cross_fit()
    assert lower.harm().to_numpy() == pytest.approx(
        higher.benefit().to_numpy(), abs=1e-6
    )
    ends = [
        one.evaluate("all").loc["mean_gain", ["lower", "upper"]]
        for one in (higher, lower)
    ]
    assert ends[0].to_numpy() == pytest.approx(-ends[1].to_numpy()[::-1])


@pytest.mark.parametrize(
    "name", ["by outcome, no effect, worst case", "by outcome, no effect, monotone"]
)
@pytest.mark.slow
def test_attrition_by_the_outcome_passes_for_harm_only_if_it_is_dropped(name):
    design = with_four_columns(name)
    data = design.sample(0, 4000)
    dropped = design.fit(data, grid=20, missing="drop", outcome_range=None)
    assert dropped.cross_fit().harm().loc["all", "ci_lower"] > 0.05
    assert design.fit(data, grid=20).cross_fit().harm().loc["all", "ci_lower"] == 0

"""Seeded combinations of options: each is refused clearly, or keeps the invariants."""

import numpy as np
import pandas as pd
import pytest

from qotereg import load, qote_policy

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
CHOICES = {
    "assume": [
        "none",
        "none",
        "PQD",
        "TM",
        "SI",
        "SI",
        "RI",
        "negative",
        "independent",
        "SY",
    ],
    "marginals": ["quantreg", "distreg", "empirical", "kernel", "auto"],
    "welfare": [
        "qote",
        "qote",
        "qote",
        "cvar",
        "vote_margin",
        "disadvantaged_mean",
        "disadvantaged_qote",
    ],
    "selection": [None, None, None, "worst-case", "SD(i)"],
    "better": ["higher", "lower"],
    "cost": [0.0, 0.5, "price"],
    "weights": [None, "w"],
    "ties": ["withhold", "treat"],
    "tau": [0.25, 0.5],
}
LADDER = ["none", "PQD", "TM", "SI", "RI"]
SEEDS = range(40)


def drawn(seed):
    rng = np.random.default_rng(seed)
    options = {
        name: values[rng.integers(len(values))] for name, values in CHOICES.items()
    }
    g, d = rng.integers(2, size=(2, 240))
    y = 10 + g + d * (2 * g - 0.5) + rng.normal(size=240)
    y = [y, y.round(), y.clip(max=11)][rng.integers(3)]
    if options["welfare"].startswith("disadvantaged"):
        options["threshold"] = 10.25
    if options["selection"]:
        options["outcome_range"] = (0, 20)
    return pd.DataFrame(
        {"y": y, "g": g, "d": d, "price": g / 4, "w": rng.integers(1, 4, 240)}
    ), options


def bounds(data, options, **changes):
    res = qote_policy("y ~ g", "d", data, grid=10, **options | changes)
    return res.predict(data.drop_duplicates("g").sort_values("g"))[
        ["lower", "upper"]
    ].to_numpy()


def on_scale(data, options, factor):
    """Return the same problem with the outcome times a factor, which may be negative."""
    options, size = dict(options), abs(factor)
    if factor < 0:
        options["better"] = {"higher": "lower", "lower": "higher"}[options["better"]]
    if "threshold" in options:
        options["threshold"] *= factor
    if "outcome_range" in options:
        options["outcome_range"] = sorted(
            factor * end for end in options["outcome_range"]
        )
    if options["cost"] != "price":
        options["cost"] *= size
    return data.assign(y=factor * data.y, price=size * data.price), options


def is_refused(data, options):
    try:
        bounds(data, options)
    except ValueError as error:
        message = str(error)
    else:
        return False
    assert any(word in message for word in ("Use ", "Choose ", "Assume ")), message
    return True


@pytest.mark.parametrize("seed", SEEDS)
def test_a_combination_is_refused_or_keeps_the_invariants(seed):
    data, options = drawn(seed)
    if is_refused(data, options):
        return
    found = bounds(data, options)
    assert np.all(found[:, 0] <= found[:, 1])
    unit = 1 if options["welfare"] == "vote_margin" else 1024
    np.testing.assert_allclose(
        bounds(*on_scale(data, options, 1024)) / unit, found, atol=1e-5
    )
    res = qote_policy("y ~ g", "d", data, grid=10, **options)
    res.save("fit.qote")
    pd.testing.assert_frame_equal(load("fit.qote").predict(data), res.predict())
    if options["assume"] in LADDER[1:]:
        weaker = bounds(
            data, options, assume=LADDER[LADDER.index(options["assume"]) - 1]
        )
        assert np.all((weaker - found) * [-1, 1] >= -1e-6)
    if (
        options["marginals"] == "auto"
    ):  # Its folds follow the rows, and the outcomes' order.
        return
    if options["weights"]:
        copies = data.loc[data.index.repeat(data.w)]
        np.testing.assert_allclose(
            bounds(copies, options, weights=None), found, atol=1e-5
        )
    flipped = bounds(*on_scale(data, options, -1))
    # A sample quantile is the lowest of those that tie, so a flip may move it by one row.
    np.testing.assert_allclose(flipped, found, atol=largest_gap(data, options))


def largest_gap(data, options):
    """Return how far a tie between two order statistics could move a bound, or zero if none."""
    weights = data.w if options["weights"] else 0 * data.w + 1
    cells = (
        data.assign(n=weights).groupby(["g", "d", "y"])["n"].sum().groupby(["g", "d"])
    )
    shares = cells.cumsum() / cells.transform("sum")
    if (
        not np.isclose((10 * shares) % 1, 0.5).any()
        and options["marginals"] != "distreg"
    ):
        return 1e-5
    at_ties = shares[np.isclose((10 * shares) % 1, 0.5)].index
    following = (
        shares.reset_index()
        .groupby(["g", "d"])["y"]
        .diff(-1)
        .abs()
        .set_axis(shares.index)
    )
    return 1e-5 + 2 * following[at_ties].max() if len(at_ties) else 1e-5


def test_most_combinations_are_fitted():
    assert sum(is_refused(*drawn(seed)) for seed in SEEDS) < len(SEEDS) / 3

"""Seeded combinations of options: each is refused clearly, or keeps the invariants."""

import re

import numpy as np
import pandas as pd
import pytest

from qotereg import SolverError, load, qote_policy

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
    options["frequency"] = bool(options["weights"])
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
@pytest.mark.slow
@pytest.mark.sweep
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
            bounds(copies, options, weights=None, frequency=False), found, atol=1e-5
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


WIDER = {
    "selection": [
        {},
        {},
        {"selection": "confounded", "gamma": 1.5},
        *({"selection": name} for name in ("worst-case", "SD(i)", "SD(ii)", "both")),
        {"selection": "SD(ii)", "instrument": "z"},
        {"selection": "compliers", "instrument": "z"},
        {"selection": "local-copula", "instrument": "z", "marginals": "quantreg"},
        {"selection": "panel", "unit": "unit", "time": "time"},
        *(
            {
                "selection": name,
                "normal": normal,
                "assume": "none",
                "marginals": "quantreg",
            }
            | ({"instrument": "z"} if name == "RY2" else {})
            for name in ("RY", "RY2")
            for normal in (True, False)
        ),
    ],
    "design": [{}, {"cluster": "site"}],
    "adjusted": [{}, {"controls": "v"}, {"controls": "v", "trim": 0.3}, {"trim": 0.3}],
    "range": [{}, {}, {"outcome_range": (0, None)}, {"outcome_range": (0, 30)}],
}
WIDER_SEEDS = range(90)


def drawn_wider(seed):
    """Each selection model in turn, with a study's design, and perhaps no outcome_range."""
    rng = np.random.default_rng([1, seed])
    options = {
        name: values[rng.integers(len(values))] for name, values in CHOICES.items()
    }
    del options["selection"]
    parts = {name: values[rng.integers(len(values))] for name, values in WIDER.items()}
    model = WIDER["selection"][seed % len(WIDER["selection"])]
    name = model.get("selection")
    if name not in (None, "confounded"):
        parts["adjusted"] = {}
    if name not in ("worst-case", "SD(i)", "SD(ii)", "both"):
        parts["range"] = {}
    options |= model | parts["design"] | parts["adjusted"] | parts["range"]
    options.setdefault("frequency", False)
    if options["welfare"].startswith("disadvantaged"):
        options["threshold"] = 10.25
    unit, time = np.divmod(np.arange(480), 4)
    g, z, v = unit % 2, rng.integers(2, size=480), rng.normal(size=480)
    y0 = 10 + g + 0.3 * v + rng.normal(size=480)
    y1 = y0 + 2 * g - 0.5 + rng.normal(size=480)
    d = 0.3 * (y1 - y0) + 0.5 * v + 1.5 * z + rng.normal(size=480) > 0.9
    y = np.where(d, y1, y0)
    columns = {
        "g": g,
        "z": z,
        "v": v,
        "d": d,
        "unit": unit,
        "time": time,
        "site": unit // 3,
    }
    return pd.DataFrame(columns).assign(
        y=[y, y.round(), y.clip(max=11)][rng.integers(3)],
        price=g / 4,
        w=rng.integers(1, 4, 480),
    ), options


def fit_or_none(data, options):
    """Return None for a combination that is refused with a remedy."""
    try:
        return qote_policy("y ~ g", "d", data, grid=10, **options)
    except (ValueError, SolverError) as error:
        message = str(error)
    assert re.search(r"\b(Use|Choose|Assume|Leave|Lower) ", message), message
    return None


@pytest.mark.parametrize("seed", WIDER_SEEDS)
@pytest.mark.slow
@pytest.mark.sweep
def test_no_number_is_missing_without_a_stated_cause(seed):
    """The tests' settings make any warning of NumPy's an error."""
    data, options = drawn_wider(seed)
    if (res := fit_or_none(data, options)) is None:
        return
    table, found = res.predict(), res.findings
    is_refuted = table["status"] == "refuted"
    assert is_refuted.any() == ("refuted" in found.index)
    if "ate_lower" in table:  # Only their bounds are identified.
        table = table.drop(columns=["ate", "qte"])
    assert table[~is_refuted].notna().all(axis=None)
    assert res.harm_bounds()[~is_refuted].notna().all(axis=None)
    assert res.rules.notna().all(axis=None) or is_refuted.all()
    assert np.all((table["lower"] <= table["upper"]) | is_refuted)
    has_infinite = np.isinf(table[["lower", "upper"]]).any(axis=None)
    assert has_infinite == ("infinite_bounds" in found.index)
    assert not re.search(r"\bnan\b", res.summary(False).as_text())
    res.save("fit.qote")
    again = load("fit.qote")
    pd.testing.assert_frame_equal(again.predict(data.loc[table.index]), res.predict())
    pd.testing.assert_frame_equal(again.findings, found)


@pytest.mark.slow
def test_most_of_the_wider_combinations_are_fitted():
    fitted = [fit_or_none(*drawn_wider(seed)) is not None for seed in WIDER_SEEDS[:30]]
    assert sum(fitted) > 15


@pytest.mark.slow
def test_most_combinations_are_fitted():
    assert sum(is_refused(*drawn(seed)) for seed in SEEDS) < len(SEEDS) / 3

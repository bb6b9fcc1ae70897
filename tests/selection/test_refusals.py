"""A design that the data contradict, or that has two readings, gets no number."""

import numpy as np
import pandas as pd
import pytest

from qotereg import ChangesInChanges, Compliers, Panel, qote_policy
from qotereg.data.study import in_order_of_time
from tests.designs import selection as designs


def trending(periods=(1, 2, 3, 4), units=400):
    """Half of the units start a treatment that does nothing, while everyone's outcome rises."""
    rng = np.random.default_rng(0)
    unit, t = np.divmod(np.arange(units * len(periods)), len(periods))
    y = rng.normal(size=units)[unit] + 0.5 * t + rng.normal(size=len(t))
    d = (unit % 2) * (t >= len(periods) - 2)
    return pd.DataFrame(
        {"y": y, "d": d, "id": unit, "g": unit % 2, "t": np.array(periods)[t]}
    )


def fit(data, selection, formula="y ~ 1", **options):
    return qote_policy(formula, "d", data, selection=selection, grid=20, **options)


def test_a_panel_needs_its_periods_or_time_false():
    with pytest.raises(ValueError, match=r"needs time=.*time=False"):
        fit(trending(), "panel", unit="id")
    gains = [
        fit(trending(), "panel", unit="id", time=time).predict()["ate"].mean()
        for time in ("t", False)
    ]
    assert gains == pytest.approx([0, 1], abs=0.15)


def test_a_tied_outcome_with_a_trend_is_refused_and_the_remedy_works():
    data = trending().assign(y=lambda rows: 1 * (rows.y > 0.7))
    with pytest.raises(ValueError, match="Use ChangesInChanges"):
        fit(data, Panel("id", "t"))
    found = fit(data, ChangesInChanges("g", "t")).predict()
    assert found["ate_lower"].max() < 0 < found["ate_upper"].min()


@pytest.mark.parametrize("model", [Panel("id", "t"), ChangesInChanges("g", "t")])
def test_periods_as_text_need_an_order(model):
    expected, seasons = (
        fit(trending(), model).bounds,
        ["spring", "summer", "autumn", "winter"],
    )
    with pytest.raises(ValueError, match="order is unknown"):
        fit(data := trending(seasons), model)
    for rows in (
        data.assign(t=pd.Categorical(data.t, seasons)),
        trending([f"wave {k}" for k in range(8, 12)]),
    ):
        pd.testing.assert_frame_equal(fit(rows, model).bounds, expected)


@pytest.mark.parametrize(
    ("labels", "is_ordered"),
    [
        (["9", "10", "10.5"], True),
        (["2019Q4", "2020Q1", "2020Q2"], True),
        (["2020-9", "2020-10", "2021-1"], True),
        (["30/11/2020", "01/12/2020", "02/01/2021"], False),
        (["Q4 2019", "Q1 2020", "Q2 2020"], False),
        (["baseline", "month 3", "month 12"], False),
    ],
)
def test_which_labels_tell_their_order(labels, is_ordered):
    found = in_order_of_time(pd.Series(labels[::-1]))
    assert (
        hasattr(found, "cat") and found.cat.categories.tolist() == labels
    ) == is_ordered
    assert hasattr(found, "cat") == is_ordered


def test_an_instrument_that_moves_the_outcome_is_refused():
    data = designs.compliers(np.random.default_rng(0), 20_000)
    with pytest.raises(ValueError, match="is not valid"):
        fit(data.assign(y=data.y + 4 * data.z), Compliers("z"))


def chosen(errors):
    rng = np.random.default_rng(0)
    x1, x2 = rng.normal(size=(2, 3000))
    e1, e0 = errors(rng, (2, 3000))
    y1, y0 = x1 + e1, x2 + e0
    return pd.DataFrame({"y": np.maximum(y1, y0), "d": y1 > y0, "x1": x1, "x2": x2})


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
def test_a_roy_model_drops_normality_only_when_its_test_fails():
    normal, skewed = (
        chosen(errors)
        for errors in (
            lambda r, n: r.normal(size=n),
            lambda r, n: r.exponential(size=n) - 1,
        )
    )
    for data, is_normal in ((normal, True), (skewed, False)):
        res = fit(data, "RY", "y ~ x1 + x2")
        expected = fit(data, "RY", "y ~ x1 + x2", normal=is_normal)
        pd.testing.assert_frame_equal(res.bounds, expected.bounds)
        assert ("normality_dropped" in res.findings.index) != is_normal
    assert "not_normal" in fit(skewed, "RY", "y ~ x1 + x2", normal=True).findings.index
    with pytest.raises(ValueError, match="many ties"):
        fit(normal.round(), "RY", "y ~ x1 + x2")


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.simulation
def test_a_trend_too_weak_to_refuse_is_not_in_the_mean_gain(better):
    """Left in, this one would put the mean gain of a treatment that does nothing at 0.06."""
    gains = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        unit, t = np.divmod(np.arange(1200), 4)
        y = rng.normal(size=300)[unit] + 0.1 * t + rng.normal(size=1200) > 0
        d = t >= rng.integers(1, 6, 300)[unit]
        data = pd.DataFrame({"y": y, "d": d, "id": unit, "t": t})
        gains.append(fit(data, Panel("id", "t"), better=better).predict()["ate"].mean())
    assert abs(np.mean(gains)) < 2.5 * np.std(gains) / np.sqrt(20) < 0.04


def test_an_update_does_not_go_on_without_the_rows_that_it_would_weight_for():
    data = trending().assign(y=lambda rows: rows.y.mask(rows.index % 7 == 0))
    for dropping in (
        fit(data, "worst-case"),
        fit(data, None).update(selection="worst-case"),
    ):
        with pytest.raises(ValueError, match="Call qote_policy again"):
            dropping.update(selection=None)


@pytest.mark.parametrize(("code", "rows"), [(999, 30), (9999.99, 2), (-999.9, 30)])
def test_a_code_is_refused_in_a_pile_or_with_decimals(code, rows):
    data = trending().assign(y=np.linspace(0, 300, 1600))
    data.loc[: rows - 1, "y"] = code
    with pytest.raises(ValueError, match="code for a missing value"):
        fit(data, None)

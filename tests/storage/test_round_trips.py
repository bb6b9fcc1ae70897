"""Saved files, pickles and copies."""

import copy
import datetime
import os
import pickle
import stat
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import qotereg
from qotereg import Forest, datasets, load, qote_policy
from tests.helpers import FixedGrids, fit
from tests.selection.test_selection import roy, selected

pytestmark = pytest.mark.slow

STATEFUL = "y ~ bs(age, df=4) + C(sex, Sum) + standardize(np.log(aps1))"
FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_fresh_process_predicts_identically(df):
    res = fit(
        df.assign(w=1.5 + df.index % 2),
        STATEFUL,
        weights="w",
        cost="age",
        better="lower",
    )
    new = df[df["age"].between(40, 50)]
    res.save("fit.qote")
    new.to_pickle("new.pkl")
    code = """
import pandas, qotereg
qotereg.load("fit.qote").predict(pandas.read_pickle("new.pkl")).to_pickle("out.pkl")
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert pd.read_pickle("out.pkl").equals(res.predict(new))


@pytest.mark.parametrize(
    "options",
    [
        *({"marginals": m} for m in ("kernel", "distreg", Forest(trees=5))),
        {"formula": "y ~ sex", "marginals": "empirical", "assume": "SY", "tau": 0.5},
        {"assume": "Gaussian", "rho": (0.1, 0.6), "welfare": "cvar"},
        {"method": "bernstein", "degree": 3, "rows": [1, 2], "grid": 5},
        {"welfare": "disadvantaged_mean", "threshold": 35},
        {
            "data": selected(900),
            "formula": "y ~ x",
            "treat": "d",
            "selection": "SD(i)",
            "instrument": "z",
            "tolerance": 0.1,
        },
        {
            "data": roy(900, cost=1),
            "formula": "y ~ x1 + x0",
            "treat": "d",
            "selection": "RY2",
            "instrument": "z",
        },
    ],
)
@pytest.mark.filterwarnings("ignore:method='bernstein'")
@pytest.mark.sweep
def test_every_kind_of_fit_comes_back_whole(df, options):
    options = {"data": df, "assume": "none"} | options
    res, new = fit(**options), options["data"][:3]
    res.save("fit.qote")
    joblib.dump(res, "fit.joblib")
    assert load("fit.qote").summary().as_text() == res.summary().as_text()
    for back in (
        load("fit.qote"),
        pickle.loads(pickle.dumps(res)),
        copy.deepcopy(res),
        joblib.load("fit.joblib", mmap_mode="r"),
    ):
        assert back.summary(False).as_text() == res.summary(False).as_text()
        assert back.predict(new).equals(res.predict(new))
        assert back.update(cost=1).bounds.equals(res.update(cost=1).bounds)
    assert res.plot_bounds(new[:1]).axes


@pytest.mark.parametrize("kind", ["tree", "linear", "rbf"])
@pytest.mark.sweep
def test_rules_come_back_whole(df, kind):
    rule = fit(df).learn_rule("center(age) + sex + aps1", kind)
    rule.save("rule.qote", rows=True)
    for back in (load("rule.qote"), pickle.loads(pickle.dumps(rule))):
        assert back.predict(df[::7]).equals(rule.predict().iloc[::7])
    assert load("rule.qote").performance.equals(rule.performance)
    assert str(load("rule.qote")) == str(rule)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"p{i % 9}" for i in range(400)], name="id"),
        pd.date_range("2020-03-01", periods=400, tz="Europe/Paris"),
        pd.MultiIndex.from_product(
            [pd.period_range("2000", periods=20, freq="Q"), range(20)],
            names=["t", None],
        ),
        pd.Index([datetime.date(2020, 1, 1 + i % 20) for i in range(400)]),
        pd.CategoricalIndex(list("ab") * 200),
    ],
)
def test_labels_of_every_kind_come_back(df, index):
    data = df.assign(
        band=pd.cut(df["age"], 3),
        aps1=df["aps1"].astype("Int64"),
        sex=df["sex"].astype("string"),
    )
    res = fit(data.set_axis(index), "y ~ band + sex + aps1")
    res.save("fit.qote")
    back = load("fit.qote")
    pd.testing.assert_frame_equal(back.predict(), res.predict(), check_freq=False)
    assert back.predict(data).equals(res.predict(data))


@pytest.mark.parametrize("dtype", [int, np.float32, np.uint8])
def test_contrasts_of_any_type_come_back(res, df, dtype):
    contrast = np.array([[1], [0]], dtype)
    rule = res.learn_rule("aps1 + C(sex, contrast)")
    rule.save("rule.qote", rows=True)
    back = load("rule.qote")
    assert back.predict(df).equals(rule.predict(df))
    assert back._learned.design.objects["contrast"].dtype == contrast.dtype


def test_only_the_columns_that_are_needed_or_named_are_saved(res):
    res.save("fit.qote", columns=["y0"])
    back = load("fit.qote")
    assert str(back.learn_rule("y0", depth=1)) == str(res.learn_rule("y0", depth=1))
    with pytest.raises(ValueError, match="'effect'"):
        back.learn_rule("effect")


@pytest.mark.filterwarnings("ignore:.*fewer than 10 neighbours")
def test_files_of_format_1_still_open():
    expected = pd.read_csv(FIXTURES / "format1.csv")
    for name in expected["file"].unique():
        rows = expected[expected["file"] == name].dropna(axis=1)
        back = load(FIXTURES / name)
        found = pd.DataFrame(back.predict(rows)).filter(["lower", "upper", "decision"])
        np.testing.assert_allclose(found, rows[found.columns], rtol=1e-9)
        assert back.summary().as_text()


def test_a_failed_save_leaves_the_old_file(res, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("No space left")

    res.save("fit.qote")
    old = Path("fit.qote").read_bytes()
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.save("fit.qote")
    assert [path.read_bytes() for path in Path().iterdir()] == [old]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_files_are_private_from_the_start(res, monkeypatch):
    def modes():
        return {stat.S_IMODE(path.stat().st_mode) for path in Path().iterdir()}

    def watching(*arguments, **options):
        seen.update(modes())
        save(*arguments, **options)

    seen, save = set(), np.save
    monkeypatch.setattr(np, "save", watching)
    res.save("fit.qote")
    assert seen == modes() == {0o600}
    Path("fit.qote").chmod(0o640)
    res.save("fit.qote")
    assert modes() == {0o640}


@pytest.mark.skipif(sys.platform == "win32", reason="needs a named pipe")
def test_only_regular_files_are_replaced(res):
    os.mkfifo("pipe")
    Path("folder").mkdir()
    Path("link").symlink_to("pipe")
    for name in ("pipe", "folder", "link"):
        with pytest.raises(ValueError, match="not a qotereg file"):
            res.save(name)
    assert Path("pipe").is_fifo()
    assert len(list(Path().iterdir())) == 3


def test_a_rule_needs_none_of_the_code_of_its_fit(df):
    def profit(y1, y0):
        return y1 - 1.02 * y0

    own = FixedGrids([1, 2], [0, 1])
    res = fit(df, marginals=own, grid=2, welfare=profit, assume="none")
    rule = res.learn_rule("age")
    rule.save("rule.qote")
    back = load("rule.qote")
    assert "function profit" in " ".join(back.summary().as_text().split())
    assert (
        qotereg.compare([res, back]).as_text() == qotereg.compare([res, rule]).as_text()
    )


def test_the_users_own_code_needs_their_word(df):
    def halved(x):
        return x / 2

    def gain(y1, y0):
        return y1 - 1.1 * y0

    res = qotereg.qote_policy("y ~ halved(age)", "rhc", df, grid=8, welfare=gain)
    res.save("fit.qote")
    with pytest.raises(ValueError, match="functions="):
        load("fit.qote")
    for back in (
        load("fit.qote", functions={"halved": halved, "welfare": gain}),
        load("fit.qote", True, {"welfare": gain}),
    ):
        assert back.predict(df[:4]).equals(res.predict()[:4])
    for wrong in (
        {"halved": np.sqrt, "welfare": gain},
        {"halved": halved, "welfare": np.subtract},
    ):
        with pytest.raises(ValueError, match=r"no longer gives|does not give"):
            load("fit.qote", functions=wrong)

    fit(df, "y ~ I(age.rpow(1.01))").save("fit.qote")
    with pytest.raises(ValueError, match="trusted=True"):
        load("fit.qote")
    assert load("fit.qote", trusted=True).nobs == 400


def test_the_users_estimator_is_pointed_to_pickle():
    res = fit(
        datasets.simulate(100), marginals=FixedGrids([1, 2], [0, 1]), grid=2, tau=0.5
    )
    with pytest.raises(ValueError, match=r"FixedGrids.*pickle"):
        res.save("fit.qote")
    assert not list(Path().iterdir())


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
def test_a_welfare_function_is_checked_on_a_row_that_has_bounds():
    rng, x = np.random.default_rng(0), np.arange(2000) % 2
    z = rng.integers(2, size=2000)
    d = np.where(
        x, rng.random(2000) < 0.1 + 0.6 * z, (rng.random(2000) < 0.3 - 0.1 * z)
    )
    data = {"x": x, "z": z, "d": d, "y": rng.normal(size=2000) + d}
    options = {"selection": "compliers", "instrument": "z", "marginals": "empirical"}

    def gain(y1, y0):
        return y1 - y0

    res = qote_policy("y ~ x", "d", data, welfare=gain, grid=10, **options)
    assert res.predict()["status"].iloc[0] == "refuted"
    res.save("fit.qote")
    assert load("fit.qote", functions={"welfare": gain}).bounds.equals(res.bounds)
    with pytest.raises(ValueError, match="does not give the bounds"):
        load("fit.qote", functions={"welfare": lambda y1, y0: y1 - y0 + 1})

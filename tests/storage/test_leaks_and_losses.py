"""Saving shows no one's data unasked, and destroys nothing."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from qotereg import Auto, QoTE, datasets, load, qote_arms, qote_policy
from tests.helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")


def content(path):
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def rules(formula="age", **options):
    two = datasets.simulate(300).rename("id{}".format)
    several = datasets.simulate_arms(300).rename("id{}".format)
    two, several = (
        rows.assign(household=np.arange(300) // 3, ward=["A"] * 3 + ["B"] * 297)
        for rows in (two, several)
    )
    arms = qote_arms("y ~ age", "arm", several, control="placebo", grid=10, **options)
    return fit(two, **options).learn_rule(formula), arms.learn_rule(formula)


@pytest.mark.slow
def test_a_rule_holds_no_one_by_default():
    for rule in rules():
        ages = (
            (getattr(rule, "_learned", None) or rule._tree)
            .design.frame["age"]
            .to_numpy()
        )
        rule.save("with.qote", rows=True)
        rule.save("without.qote")
        assert ages.tobytes() in content("with.qote")
        for held in (content("without.qote"), pickle.dumps(rule)):
            assert ages[:2].tobytes() not in held
            assert b"id17" not in held
        for again in (load("without.qote"), pickle.loads(pickle.dumps(rule))):
            assert again.predict({"age": ages}).equals(rule.predict({"age": ages}))


def test_a_level_of_one_person_is_refused_before_anything_is_written():
    for rule in rules("ward", cluster="household"):
        with pytest.raises(ValueError, match="values of ward that one person has"):
            rule.save("rule.qote")
    assert not os.listdir()


@pytest.mark.parametrize("marginals", ["quantreg", Auto()])
@pytest.mark.slow
def test_a_pickle_has_no_column_that_the_fit_does_not_use(df, marginals):
    df["diagnosis"] = "a secret"
    res = fit(df, "y ~ age", marginals=marginals)
    several = datasets.simulate_arms(300).assign(diagnosis="a secret")
    arms = qote_arms(
        "y ~ age", "arm", several, control="placebo", grid=10, marginals=marginals
    )
    made = [
        *(res, res.model, QoTE.from_formula("y ~ age", "rhc", df)),
        *(res.cross_fit(predictors="aps1"), res.diagnostics(), res.sensitivity()),
        *(res.bootstrap(2, newdata=df[:2]), res.get_prediction(df[:2], reps=2)),
        *(res.sensitivity(vary="gamma"), res.certify_rule(predictors="aps1")),
        *(arms, arms.cross_fit()),
    ]
    for one in made:
        text = str(one.summary()) if hasattr(one, "summary") else ""
        held = pickle.dumps(one)
        assert b"a secret" not in held, type(one)
        if text and not hasattr(one, "to_sql"):
            assert str(pickle.loads(held).summary()) == text


@pytest.mark.parametrize("name", ["trial.csv", "trial.zip"])
def test_only_a_file_of_ours_is_replaced(df, res, name):
    df.to_csv(name)
    before = Path(name).read_bytes()
    with pytest.raises(ValueError, match=f"{name} exists and is not a qotereg file"):
        res.save(name)
    assert Path(name).read_bytes() == before
    Path("empty").touch()
    for _ in range(2):
        res.save("empty")
    assert load("empty").nobs == res.nobs


def test_an_error_names_the_users_path(res):
    with pytest.raises(FileNotFoundError, match=r"'absent/fit\.qote'"):
        res.save("absent/fit.qote")


@pytest.mark.slow
def test_a_termination_signal_leaves_no_partial_file():
    program = """
import os, signal, pathlib, numpy as np
from qotereg.storage import archive
os.fsync = lambda file: signal.raise_signal(signal.SIGTERM)
archive.write_archive(pathlib.Path("fit.qote"), {}, [np.arange(9)])
"""
    ended = subprocess.run([sys.executable, "-c", program], check=False)
    assert ended.returncode == -signal.SIGTERM
    assert not os.listdir()


@pytest.mark.slow
def test_a_rule_never_forgets_whom_its_fit_left_out():
    """Telling who they are takes a level of one person, which only a file with rows may hold."""
    rows = datasets.simulate(600).assign(ward=np.tile(list("abc"), 200))
    rows.loc[rows.ward == "c", "rhc"] = 0
    rows.loc[0, "ward"] = "other"
    rule = qote_policy("y ~ age + ward", "rhc", rows).learn_rule("age")
    with pytest.raises(ValueError, match=r"the fit's terms.*one person has.*rows=True"):
        rule.save("rule.qote")
    rule.save("rule.qote", rows=True)
    for again in (load("rule.qote"), pickle.loads(pickle.dumps(rule))):
        assert again.predict(rows[rows.ward == "c"]).isna().all()


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
@pytest.mark.slow
def test_a_copy_keeps_what_a_pickle_leaves_out(duplicate):
    for rule in rules():
        assert duplicate(rule).predict().equals(rule.predict())
    res = duplicate(qote_policy("y ~ age", "rhc", datasets.simulate(300)))
    assert len(res.learn_rule("aps1", depth=1).predict()) == 300

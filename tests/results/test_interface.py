"""The public names, and the options that everything downstream honours."""

import copy
import inspect
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import qotereg
from qotereg import QoTE, cdf_bounds, datasets, qote_bounds, qote_policy
from qotereg.fit.options import (
    FIT_OPTIONS,
    PROBLEM_OPTIONS,
    Options,
)
from qotereg.fit.problem import Problem
from qotereg.marginals.quantreg import ExactQuantReg
from tests.helpers import FORMULA, assert_same, fit


@pytest.mark.slow
def test_the_cards_call_on_the_heart_data(rhc, monkeypatch):
    monkeypatch.setattr("cvxopt.solvers.lp", None)  # The compiled path must suffice.
    monkeypatch.setattr("scipy.optimize.linprog", None)
    res = qote_policy(
        "y ~ age + sex + aps1", treat="rhc", data=rhc, tau=0.25, assume="SI"
    )
    assert res.nobs == len(res.bounds.dropna()) == 5735
    assert "cap of 30" in " ".join(res.summary().notes)
    assert (
        res.update(tau=0.5)
        .predict()["status"]
        .value_counts(normalize=True)["indifferent"]
        > 0.9
    )


def test_results_are_the_bounds_of_their_own_quantiles(res):
    (q1, q0), found = res.quantiles(), res.predict()
    np.testing.assert_array_equal(res.bounds.T, qote_bounds(q1, q0, 0.25, "SI"))
    np.testing.assert_allclose(res.cdf_bounds(1.5).T, cdf_bounds(q1, q0, 1.5, "SI"))
    np.testing.assert_allclose(
        found["qte"], np.quantile([q1, q0], 0.25, 2, method="inverted_cdf").T @ [1, -1]
    )


def test_the_true_qote_lies_within_the_estimated_bounds():
    data = datasets.simulate(5000)
    assert (
        datasets.true_qote(data, 0.25)
        .between(*fit(data, grid=50).bounds.T.to_numpy())
        .mean()
        > 0.99
    )


def test_harm_is_strict_and_the_cdf_is_not(df):
    res = fit(df.assign(y=df["y"].clip(upper=41)), "y ~ 1", assume="RI", rows=[0])
    gains = np.subtract(*res.quantiles())
    assert (
        res.harm_bounds().iloc[0, 0]
        == np.mean(gains < 0)
        < np.mean(gains <= 0)
        == res.cdf_bounds(0).iloc[0, 0]
    )


def test_both_doors_and_update_agree(df, monkeypatch):
    expected = fit(df, tau=0.6, assume="TM", cost=1)
    assert_same(
        QoTE.from_formula(
            FORMULA, "rhc", df, grid=20, cost=1, marginals="quantreg"
        ).fit(tau=0.6, assume="pd(ii)"),
        expected,
    )
    first = fit(df, assume="Gaussian", rho=0.2)
    assert_same(first.update(grid=10, assume="SI"), fit(df, grid=10))
    monkeypatch.setattr(ExactQuantReg, "fit_arm", None)
    assert_same(first.update(tau=0.6, assume="TM", cost=1), expected)
    assert (first.tau, first.assume) == (0.25, "Gaussian")


def test_returned_tables_are_copies(df):
    res = fit(df)
    rule = res.learn_rule("age + aps1", "linear", penalty=0.01)
    getters = [res.predict, rule.predict, lambda: res.quantiles()[0]]
    getters += [partial(getattr, rule, name) for name in ("params", "performance")]
    for name in ("bounds", "decisions", "rules", "regret", "params", "levels"):
        getters.append(partial(getattr, res, name))
    for get in getters:
        before, table = copy.deepcopy(get()), get()
        # Writing to the array gets past pandas' copy on write.
        values = np.asarray(
            table.iloc[:, 0] if isinstance(table, pd.DataFrame) else table
        )
        values.flags.writeable = True
        values[...] = -7
        np.testing.assert_array_equal(get(), before)


def test_lower_is_better_is_the_negated_outcome(df):
    lower, negated = (
        fit(df, better="lower", cost=0.5),
        fit(df.assign(y=-df["y"]), cost=0.5),
    )
    pd.testing.assert_frame_equal(lower.predict(df), negated.predict(df))
    pd.testing.assert_frame_equal(lower.harm_bounds(), negated.harm_bounds())
    assert "y if untreated minus y if treated" in lower.summary().as_text()
    assert lower.quantiles()[0].min() > 0


def test_cost_comes_off_each_gain(df):
    df["price"] = df["age"] / 20
    free, columns = fit(df), ["lower", "upper", "qte", "ate"]
    for cost, amount in (
        (2, 2),
        ("price", df["price"]),
        (df["price"].to_numpy(), df["price"]),
    ):
        paid = fit(df, cost=cost)
        np.testing.assert_allclose(
            paid.predict()[columns],
            free.predict()[columns].sub(amount, axis=0),
            atol=1e-12,
        )
        np.testing.assert_allclose(paid.harm_bounds(), free.cdf_bounds(amount))
    priced = fit(df, cost="price")
    assert (
        priced.predict(df[:3].assign(price=[0, np.nan, 0]))["lower"]
        .iloc[[0, 2]]
        .equals(free.bounds["lower"].iloc[[0, 2]])
    )
    with pytest.raises(ValueError, match="no column 'price'"):
        priced.predict(df.drop(columns="price"))


def test_a_cost_that_equals_the_gain_is_a_tie(df):
    res = fit(df.assign(y=0.2 + 0.1 * df["rhc"]), marginals="distreg", cost=0.1)
    assert set(res.predict()["status"]) == {"indifferent"}
    assert res.update(ties="treat").predict()["decision"].all()


def test_chosen_rows_get_the_same_bounds(df):
    whole = fit(df).bounds
    assert fit(df, rows=[5, 2]).bounds.equals(whole.loc[[5, 2]])
    assert fit(df, rows=df["age"] > 85).bounds.equals(whole[df["age"] > 85])


def test_every_public_name_is_documented_with_an_example():
    names = [getattr(qotereg, n) for n in qotereg.__all__] + [
        getattr(datasets, n) for n in datasets.__all__
    ]
    for item in filter(callable, names):
        assert ">>>" in item.__doc__, item
        for name, member in inspect.getmembers(item, inspect.isfunction):
            if not name.startswith("_") and member.__module__.startswith("qotereg"):
                assert inspect.getdoc(member), name


def test_every_option_is_in_the_signature_and_its_docstring():
    parameters = inspect.signature(qote_policy).parameters
    assert set(FIT_OPTIONS) - set(parameters) == {"group"}  # Only an object takes it.
    assert all(f"\n{name} : " in inspect.getdoc(qote_policy) for name in parameters)
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    assert (
        Options.of(**{name: defaults.get(name) for name in PROBLEM_OPTIONS})
        == Options()
    )
    assert Options().reading(defaults) == Options().reading({})


def test_options_are_parsed_once(df, monkeypatch):
    parsed, parse = [], Problem.of
    monkeypatch.setattr(Problem, "of", lambda o: parsed.append(o) or parse(o))
    fit(df).summary()
    assert len(parsed) == 1


@pytest.mark.slow
def test_importing_leaves_the_heavy_libraries_alone():
    code = "import sys, qotereg; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numba", "matplotlib", "sklearn", "cvxopt", "pooch", "joblib"} & set(
        loaded
    )

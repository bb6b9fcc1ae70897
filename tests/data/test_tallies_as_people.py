"""A few tallies of many people are as many people as their rows would be."""

import numpy as np
import pandas as pd
import pytest

from qotereg import load, qote_policy

COUNTED = {"weights": "n", "frequency": True}


@pytest.fixture
def table():
    cells = pd.MultiIndex.from_product([[0, 1]] * 3, names=["x", "d", "y"])
    return cells.to_frame(index=False).assign(n=[90, 30, 80, 40, 70, 60, 20, 110])


def test_neighbours_and_degrees_of_freedom_count_people(table, tmp_path):
    rows = table.loc[table.index.repeat(table["n"])]
    by_row = qote_policy("y ~ x", "d", rows, marginals="kernel")
    qote_policy("y ~ x", "d", table, marginals="kernel", **COUNTED).save(tmp_path / "f")
    res = load(tmp_path / "f")
    np.testing.assert_allclose(
        res.diagnostics().neighbours.repeat(table["n"]), by_row.diagnostics().neighbours
    )
    res.predict({"x": 0})
    res = res.update(marginals="distreg")
    assert (res.nobs, res.df_resid) == (8, 496)


def test_a_rule_from_tallies_can_be_saved_without_rows(table, tmp_path):
    rule = qote_policy("y ~ x", "d", table, marginals="distreg", **COUNTED).learn_rule(
        "x"
    )
    rule.save(tmp_path / "whole")
    load(tmp_path / "whole").save(tmp_path / "bare", rows=False)
    assert load(tmp_path / "bare").predict(table).equals(rule.predict(table))


def test_only_a_tally_of_one_is_one_persons_level(table, tmp_path):
    table = table.assign(ward=list("aaaaaabc"), n=[90, 30, 80, 40, 70, 60, 20, 1])
    res = qote_policy("y ~ x", "d", table, marginals="distreg", **COUNTED)
    with pytest.raises(ValueError, match="hold 1 values of ward that one person has"):
        res.learn_rule("ward").save(tmp_path / "bare", rows=False)

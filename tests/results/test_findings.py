"""Findings are data, which rules, audits and files inherit."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qotereg
from qotereg import QoteWarning, compare, load
from qotereg.checks.findings import SENTENCES
from qotereg.checks.sentences.measurements import MEANINGS
from tests.helpers import fit

# These come from the cross-fit, which a rule does not keep.
OF_LIMITS = ["needs_model", "allowance"]


@pytest.fixture
def doubted(df):
    df.loc[df.index[df["rhc"] == 1][-40:], "age"] = np.nan
    df["aps1"] = df["aps1"].astype(float).mask(df.index == 20, 9876.25)
    with pytest.warns(QoteWarning) as caught:
        res = fit(df)
    return res, [str(one.message) for one in caught]


def test_the_warnings_are_the_gravest_findings_and_the_notes_tell_each_once(doubted):
    res, warned = doubted
    found = res.findings
    assert list(found) == ["severity", "text", "values"]
    assert list(found["text"][:1]) == warned
    assert list(found.index[found["severity"] == "warning"]) == [
        "attrition",
        "needs_model",
    ]
    assert list(found["severity"].unique()) == ["warning", "note", "info"]
    assert found.loc["attrition", "values"]["rates"][0] == 0
    assert found.loc["missing", "values"]["by_column"] == {"age": 40}
    notes = res.summary(False).notes
    # These have one cause with "misfit": the wild value.
    is_told = ~found.index.isin(["edge", "repair_size", "effect_misfit", *OF_LIMITS])
    flagged = found["text"][(found["severity"] != "info") & is_told]
    assert all(sum(text in note for note in notes) == 1 for text in flagged)


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.slow
def test_all_that_is_made_from_a_fit_has_its_findings(doubted):
    res = doubted[0]
    rule, certified = res.learn_rule("age"), res.certify_rule(0.6)
    res.save("fit.qote")
    rule.save("rule.qote", rows=True)
    text, of_fit = (
        res.findings.loc["attrition", "text"],
        res.findings.drop(OF_LIMITS, errors="ignore"),
    )
    for made in (rule, certified, res.cross_fit(), load("fit.qote"), load("rule.qote")):
        pd.testing.assert_frame_equal(made.findings.loc[of_fit.index], of_fit)
        assert text in " ".join(made.summary().notes)
    for report in (res.diagnostics(), res.bootstrap(2), res.sensitivity()):
        assert text in " ".join(report.summary().notes)
    assert f"(1), (2): {text}" in " ".join(compare([res, rule], inference=False).notes)


def test_a_rule_without_rows_keeps_the_findings_but_nobody_s_values(doubted):
    res = doubted[0]
    res.learn_rule("age").save("rule.qote", rows=False)
    found = load("rule.qote").findings
    assert found["severity"].equals(
        res.findings["severity"].drop(OF_LIMITS, errors="ignore")
    )
    assert found.loc["attrition"].equals(res.findings.loc["attrition"])
    assert "9876.25" in repr(res.findings.to_dict())
    assert "9876.25" not in repr(found.to_dict())
    assert repr(res.model.endog.max().item()) not in repr(found.to_dict())


def test_changing_the_frame_does_not_change_the_fit(doubted):
    doubted[0].findings.loc["attrition", "values"].clear()
    assert doubted[0].findings.loc["attrition", "values"]


@pytest.mark.slow
def test_every_finding_that_the_source_makes_has_its_words():
    made = set()
    for path in Path(qotereg.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            maker = getattr(getattr(node, "func", None), "id", "")
            if re.fullmatch("note|warning|refusal|measurement", maker):
                made.add(getattr(node.args[0], "value", None))
    assert len(made) > 50
    assert made - {None} <= SENTENCES.keys() | MEANINGS.keys()

"""A summary opens with its findings, and gives one note for one cause."""

import pytest

from qotereg import QoteWarning, qote_policy
from tests.designs.truths import TUNED
from tests.helpers import FORMULA, fit
from tests.inference.test_welfare import two_groups


def lines(res, **options):
    return res.summary(**options).as_frames()[1]["value"]


def test_the_header_has_the_cross_fitted_figures(res):
    header, cf = res.summary().as_frames()[0]["value"], res.cross_fit()
    welfare = cf.welfare()
    for label, row in {
        "Mean gain": cf.evaluate("all").loc["mean_gain"],
        "Share helped": cf.benefit().iloc[0],
        "Share harmed": cf.harm().iloc[0],
        "Least welfare": welfare.loc["welfare"],
        "Greatest regret": welfare.loc["max_regret"],
    }.items():
        row = row.rename({"lower": "estimate"})
        assert header[label] == pytest.approx(row[list(header[label])].to_dict())
    share = res.rules.loc["deterministic", "share_treated"]
    assert header["Share treated"]["estimate"] == pytest.approx(share)


def test_it_says_whom_to_treat_and_how_sure_that_is():
    res = fit(two_groups(), "y ~ x + g", "d", tau=0.5)
    assert "For 100% of them g > 0.5, against 0% of the others" in lines(res)["Treat"]
    assert lines(res)["How sure"].startswith("shown to beat treating no one")
    assert lines(res, inference=False)["How sure"].startswith("not tested")
    assert "get_prediction()" in lines(res.update(welfare="cvar"))["How sure"]
    assert (
        "limits assume SI, which RI implies"
        in lines(res.update(assume="RI"))["How sure"]
    )
    assert lines(res.update(cost=9))["Treat"].startswith("no one")


def test_it_says_when_ties_loosen_welfare_and_regret():
    df = two_groups()
    assert "Ties" not in lines(fit(df, "y ~ x + g", "d"))["How sure"]
    tied = fit(df.assign(y=df["y"].round()), "y ~ x + g", "d", marginals="distreg")
    assert "Ties" in lines(tied)["How sure"]
    assert "Ties" not in lines(tied, inference=False)["How sure"]


def test_with_no_effect_nothing_is_shown():
    truth = TUNED["null"]
    res = fit(truth.sample(0), truth.formula, "d", tau=0.5)
    assert lines(res)["How sure"].startswith("NOT shown")


def test_a_poor_model_gets_one_note_and_findings_has_the_rest():
    res = fit(TUNED["wave"].sample(0), "y ~ x0 + x1 + x2", "d")
    notes = res.summary().notes
    assert "fits badly" in notes[0]
    assert sum("marginals=" in note for note in notes) == 1
    with pytest.warns(QoteWarning, match="fits badly"):
        findings = res.cross_fit().findings.query("severity != 'info'")
    assert {"misfit", "needs_model"} <= set(findings.index)
    assert {note[4:] for note in notes} < set(findings["text"])
    assert lines(res)["How sure"].endswith("see the notes.")


def test_the_heart_study_fits_a_page(rhc):
    summary = qote_policy(
        FORMULA, treat="rhc", data=rhc, tau=0.25, assume="SI"
    ).summary()
    assert len(summary.notes) <= 4
    assert len(summary.as_text().splitlines()) <= 74


@pytest.mark.parametrize(
    "report",
    [
        lambda res: res.summary(inference=False),
        lambda res: res.learn_rule("age").summary(),
        lambda res: res.sensitivity().summary(),
        lambda res: res.bootstrap(3).summary(),
    ],
)
def test_fitted_regret_is_called_optimistic(res, report):
    assert "optimistic" in report(res).as_text().lower()

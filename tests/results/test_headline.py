"""A summary fits one screen, and says only what is shown."""

import numpy as np
import pytest

from qotereg import QoteWarning, datasets, qote_policy
from tests.designs.truths import TUNED
from tests.helpers import FORMULA, fit
from tests.inference.test_welfare import two_groups

pytestmark = pytest.mark.slow


def lines(res, **options):
    """Return the summary's labelled lines."""
    frames = res.summary(**options).as_frames()
    return {
        label: text
        for frame in frames
        if "value" in frame
        for label, text in frame["value"].items()
    }


def test_the_heart_call_fits_one_screen(rhc):
    text = qote_policy(FORMULA, "rhc", rhc, 0.25, "SI").summary().as_text()
    assert len(text.splitlines()) <= 40
    assert "plug-in" not in text


def test_its_figures_are_those_of_the_methods(res):
    _, everyone, _, against, _ = res.summary().as_frames()
    for label, method in {
        "Mean gain": res.mean_gain,
        "Share helped": res.benefit,
        "Share harmed": res.harm,
    }.items():
        assert everyone.loc[label].iloc[1] == method().iloc[0, -2:].to_dict()
    for label, baseline in {
        "Treating no one": None,
        "Treating everyone": "all",
        "A lottery": "lottery",
    }.items():
        table = res.evaluate(baseline=baseline).drop(columns=["lower_se", "upper_se"])
        assert against.loc[label].tolist() == [
            table.loc[name].to_dict() for name in ("mean_gain", "welfare")
        ]


def test_it_says_whom_to_treat_and_what_that_beats():
    res = fit(two_groups(), "y ~ x + g", "d", tau=0.5)
    assert "For 100% of them g > 0.5, against 0% of the others" in lines(res)["Rule"]
    assert lines(res)["Verdict"].startswith("In mean gain it is shown to beat all")
    assert lines(res, inference=False)["Verdict"].startswith("Not tested")
    assert (
        "plug-in maximum regret"
        in lines(res.update(welfare="cvar", assume="none"))["Verdict"]
    )
    assert "assuming SI, which RI implies" in lines(res.update(assume="RI"))["Limits"]


def test_a_rule_that_treats_no_one_has_no_welfare(res):
    dear = res.update(cost=9.5)
    assert lines(dear)["Rule"].startswith("treats no one")
    assert dear.welfare().loc["welfare"].tolist() == [0, 0, 0, 0]


def test_it_says_when_ties_loosen_welfare_and_regret():
    df = two_groups()
    assert "Ties" not in lines(fit(df, "y ~ x + g", "d"))["Limits"]
    tied = fit(df.assign(y=df["y"].round()), "y ~ x + g", "d", marginals="distreg")
    assert "Ties" in lines(tied)["Limits"]


def test_with_no_effect_no_group_is_described():
    truth = TUNED["null"]
    said = lines(fit(truth.sample(0), truth.formula, "d", tau=0.5))
    assert "Targeting is not shown to help" in said["Rule"]
    assert "of them" not in said["Rule"]
    assert "is shown to beat" not in said["Verdict"]


def test_open_signs_are_called_ignorance_beside_what_the_mean_gain_shows():
    data = datasets.simulate(1000).assign(y=lambda t: t["y0"] + 1.5 * t["rhc"])
    verdict = lines(fit(data, "y ~ sex", assume="none"))["Verdict"]
    assert "every sign open, so the rule is a choice under ignorance" in verdict
    assert "on average treating everyone helps" in verdict


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.parametrize(("lone", "is_said"), [(1, False), (60, True)])
def test_only_a_real_loss_of_rows_changes_whom_it_describes(df, lone, is_said):
    df["site"] = np.where(
        df.index.isin(df.index[df["rhc"] == 1][:lone]), "lone", "usual"
    )
    assert ("Averages over" in lines(fit(df, "y ~ age + site"))) == is_said


def test_columns_may_be_named_as_rules_are(df):
    named = df.assign(all=1, none=0, lottery=df["rhc"], deterministic=1)
    assert str(fit(named).summary(full=True)) == str(fit(df).summary(full=True))
    with pytest.raises(ValueError, match="both a name in your data"):
        fit(named).evaluate("stochastic", baseline="lottery")


def test_a_poor_model_gets_one_note_and_findings_has_the_rest():
    res = fit(TUNED["wave"].sample(0), "y ~ x0 + x1 + x2", "d")
    notes = res.summary().notes
    assert "fits badly" in notes[0]
    assert sum("marginals=" in note for note in notes) == 1
    with pytest.warns(QoteWarning, match="fits badly"):
        findings = res.cross_fit().findings.query("severity != 'info'")
    assert {"misfit", "needs_model"} <= set(findings.index)
    assert {note[4:] for note in notes} < set(findings["text"])
    assert lines(res)["Verdict"].endswith("see the notes.")

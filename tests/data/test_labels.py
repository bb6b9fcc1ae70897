"""Labels as people type them give the result of clean ones."""

import numpy as np
import pandas as pd
import pytest

from qotereg import Panel, QoteWarning, load, qote_arms, qote_policy

pytestmark = pytest.mark.filterwarnings("ignore:.*differ only in case")
QUICK = {"marginals": "quantreg", "grid": 20}


def clean(n=600):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "region": rng.choice(["South", "North East"], n),
            "arm": rng.choice(["drug", "placebo"], n),
            "site": [f"site {i % 60}" for i in range(n)],
            "wave": np.arange(n) // 60,
            "status": rng.choice(["Dead", "Alive"], n, p=[0.8, 0.2]),
            "t": rng.exponential(100, n),
        }
    )
    return data.assign(
        y=rng.normal(size=n) + 4 * (data.region == "South") * (data.arm == "drug")
    )


def mistyped(data, name, share=0.3):
    rng, data = np.random.default_rng(1), data.copy()
    rows = (data.arm == "drug") & (rng.random(len(data)) < share)
    ways = [str.lower, str.upper, " {} ".format, "{}\u00a0".format]
    data.loc[rows, name] = [
        ways[i % 4](text) for i, text in enumerate(data.loc[rows, name])
    ]
    return data


@pytest.mark.parametrize("share", [0.3, 1])
@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("region", "y ~ region", {}),
        ("region", "y ~ C(region, Treatment('South'))", {}),
        ("region", "y ~ region.isin(['south'])", {}),
        ("region", "y ~ 1", {"controls": "region"}),
        ("arm", "y ~ region", {}),
        ("site", "y ~ region", {"cluster": "site"}),
        ("site", "y ~ 1", {"selection": Panel("site", "wave")}),
        ("status", "Surv(t, status == 'Dead') ~ 1", {"horizon": 80}),
    ],
)
@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.slow
def test_mistyped_labels_give_the_clean_result(name, formula, options, share):
    right, typed = (
        qote_policy(formula, "arm", data, treated="drug", **QUICK, **options)
        for data in (clean(), mistyped(clean(), name, share))
    )
    assert "similar_labels" in typed.findings.index
    assert typed.nobs == 600
    pd.testing.assert_frame_equal(typed.bounds, right.bounds, atol=1e-6)


def test_a_mistyped_arm_is_no_further_arm():
    with pytest.warns(QoteWarning, match="'DRUG'"):
        arms = qote_arms(
            "y ~ 1", "arm", mistyped(clean(), "arm"), control="Placebo", **QUICK
        )
    assert set(arms.learn_rule("region").predict()) <= {"drug", "placebo"}


def test_a_blank_arm_is_a_missing_one():
    data = clean()
    blank, missing = (
        qote_arms("y ~ 1", "arm", rows, control="placebo", **QUICK).bounds
        for rows in (data.assign(arm=data.arm.mask(data.index < 4, " ")), data[4:])
    )
    pd.testing.assert_frame_equal(blank, missing)


@pytest.mark.parametrize("formula", ["region", "I(region == 'South')"])
def test_new_rows_may_be_mistyped(formula):
    res = qote_policy("y ~ region", "arm", clean(), treated="drug", cost=2, **QUICK)
    rule = res.learn_rule(formula)
    rule.save("rule.qote")
    new = {"region": ["South", " sOUTH", "north  east"]}
    for one in (rule, load("rule.qote")):
        assert one.predict(new).tolist() == [1, 1, 0]


@pytest.mark.parametrize("codes", [["AA", "Aa"], ["AaBb", "aABb"], ["m", "M"]])
def test_codes_whose_case_may_matter_are_refused_unless_categorical(codes):
    data = clean().assign(gene=codes * 300)
    with pytest.raises(ValueError, match="case may matter"):
        qote_policy("y ~ gene", "arm", data, treated="drug", **QUICK)
    data = data.astype({"gene": "category"})
    res = qote_policy("y ~ gene", "arm", data, treated="drug", **QUICK)
    assert len(res.predict({"gene": codes}).drop_duplicates()) == 2


def test_a_comparison_with_one_of_a_categoricals_spellings_is_refused():
    data = mistyped(clean(), "status").astype({"status": "category"})
    with pytest.raises(ValueError, match=r"astype\(object\)"):
        qote_policy(
            "Surv(t, status == 'Dead') ~ 1", "arm", data, treated="drug", horizon=80
        )


def test_str_reads_text_as_it_is_spelled_before_and_after_saving():
    data = mistyped(clean(), "region")
    res = qote_policy("y ~ region", "arm", data, treated="drug", cost=2, **QUICK)
    rule = res.learn_rule("region.str.startswith('S')")
    rule.save("rule.qote")
    expected = data.region.str.startswith("S").tolist()
    assert (
        rule.predict(data).tolist()
        == load("rule.qote").predict(data).tolist()
        == expected
    )

"""Summaries, exports and figures."""

import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from qotereg import compare, datasets, qote_policy
from qotereg.common.numbers import number_format, percent
from tests.helpers import fit

pytestmark = pytest.mark.slow

OUTCOME, TREAT, LEVEL = "=pay_$<b>&%$", "@{a}^~#\\x", "$\\bad$ <i>é"


@pytest.fixture(scope="module")
def awkward():
    data = datasets.simulate(400).rename(
        columns={"y": OUTCOME, "rhc": TREAT, "sex": "-s_$x^$"}
    )
    data = data.replace({"Male": LEVEL, "Female": "#1"})
    return fit(data, f'Q("{OUTCOME}") ~ age + Q("-s_$x^$") + aps1', TREAT, grid=10)


@pytest.fixture(scope="module")
def summaries(awkward):
    rule = awkward.learn_rule('age + Q("-s_$x^$") + aps1')
    many = [awkward.update(tau=tau) for tau in np.linspace(0.1, 0.9, 9)]
    return [
        awkward.summary(full=True),
        awkward.summary_params(),
        awkward.diagnostics().summary(),
        awkward.sensitivity().summary(),
        awkward.update(welfare="cvar", assume="none")
        .bootstrap(reps=4, rules={"=r_1": rule})
        .summary(),
        rule.summary(),
        compare([*many, rule], names=[f"=fit_{i}" for i in range(10)]),
    ]


def test_the_summary_shows_the_fit(res):
    summary = res.summary(full=True)
    assert isinstance(summary, Summary)
    assert all(isinstance(table, SimpleTable) for table in summary.tables)
    text = str(summary)
    for part in (
        "Treated (rhc = 1)",
        "stochastic increasingness",
        "SIMULATED",
        "ambiguous",
        "Maximin",
    ):
        assert part in text
    for row, (_, exact) in zip(
        summary.tables[7].data[1:], res.rules.iterrows(), strict=True
    ):
        assert row[1] == f"{exact['share_treated']:.1%}"
        assert row[3].startswith(f"{exact['max_regret']:.2f} [")
    for row, side in zip(summary.tables[5].data[1:], ("lower", "upper"), strict=False):
        bound = res.bounds[side]
        quartiles = np.quantile(bound, np.linspace(0, 1, 5), method="inverted_cdf")
        decimals = len(row[1].partition(".")[2])
        assert decimals >= 2
        assert row[1:] == [f"{x:.{decimals}f}" for x in (bound.mean(), *quartiles)]
    counts = {
        row[0]: int(row[2]) for row in summary.tables[6].data[1:] if row[2] != "0"
    }
    assert counts == res.predict()["status"].value_counts().to_dict()


def test_text_is_80_columns_wide_whatever_the_names_and_sizes(summaries, df):
    long = df.rename(columns={"y": "y" * 90, "rhc": "d" * 70})
    extreme = [
        fit(long, "y" * 90 + " ~ age", "d" * 70),
        *(fit(df.assign(y=df["y"] * s)) for s in (1e-8, 1e5, 1e12)),
    ]
    for summary in [*summaries, *(res.summary() for res in extreme)]:
        assert max(map(len, summary.as_text().splitlines())) == 80


def test_html_keeps_names_as_text(summaries):
    class Reader(HTMLParser):
        tags, text = frozenset(), ""

        def handle_starttag(self, tag, attrs):
            self.tags |= {tag}

        def handle_data(self, data):
            self.text += data

    reader = Reader()
    reader.feed("".join(summary._repr_html_() for summary in summaries))
    assert reader.tags <= {
        "div",
        "p",
        "strong",
        "table",
        "tr",
        "td",
        "th",
        "br",
        "caption",
    }
    assert OUTCOME in reader.text
    assert LEVEL in reader.text


def test_csv_holds_no_formula(summaries):
    cells = [
        c for s in summaries for row in csv.reader(io.StringIO(s.as_csv())) for c in row
    ]
    assert "'=fit_0" in cells
    for cell in cells:
        if cell.startswith(("=", "+", "-", "@")):
            assert float(cell.rstrip("%")) < 0


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(summaries):
    body = "\n\\newpage\n".join(summary.as_latex() for summary in summaries)
    Path("t.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}",
        "utf-8",
    )
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "t.tex"], capture_output=True
    )
    log = run.stdout.decode(errors="replace")
    assert run.returncode == 0, log[-1500:]
    overflows = re.findall(r"Overfull \\[hv]box \(([\d.]+)pt", log)
    assert max(map(float, overflows), default=0) < 1, log[-3000:]


def test_small_numbers_keep_their_sign():
    show = number_format([1234.5, -0.0004])
    assert [show(1234.5), show(-0.0004), show(-0.0), show(np.nan)] == [
        "1,234",
        "-0.0004",
        "0",
        "n/a",
    ]
    assert [percent(0), percent(1e-5), percent(1 - 1e-5)] == ["0.0%", "<0.1%", ">99.9%"]


def test_compare_sets_the_numbers_side_by_side(res):
    other = res.update(assume="none")
    rows = {
        row[0]: row[1:]
        for row in csv.reader(io.StringIO(compare({"a": res, "b": other}).as_csv()))
        if row
    }
    assert rows["Assumption"] == ["SI", "none"]
    assert [
        float(cell.split()[0]) for cell in rows["Cross-fitted regret"]
    ] == pytest.approx([r.regret["deterministic"] for r in (res, other)], abs=0.005)


def test_every_figure_draws_with_awkward_names(awkward, monkeypatch):
    # Loading the backend sets attributes on show, so it must stay a function.
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("A plot called show()."))
    people = {"age": [30, 70], "aps1": [50, 60], "-s_$x^$": [LEVEL, "#1"]}
    boot = awkward.bootstrap(reps=5, newdata=people)
    rules = [
        awkward.learn_rule('age + Q("-s_$x^$")', kind) for kind in ("tree", "linear")
    ]
    for draw in (
        awkward.plot_bounds,
        awkward.plot_tau,
        awkward.plot_params,
        awkward.plot_budget,
        awkward.diagnostics().plot,
        awkward.sensitivity().plot,
        lambda: awkward.plot_policy(
            "age", "aps1", {"-s_$x^$": LEVEL}, rule="stochastic", steps=5
        ),
        lambda: awkward.plot_policy("-s_$x^$"),
        awkward.bootstrap(reps=3).plot,
        *(boot.plot, boot.plot_bounds, boot.plot_tau),
        *(rule.plot for rule in rules),
    ):
        figure = draw()
        figure.savefig("figure.png", dpi=30)
        assert figure.axes[0].has_data() or figure.axes[0].texts
        pyplot.close(figure)


def test_plot_bounds_draws_the_cdf_bounds(res):
    figure, axis = pyplot.subplots()
    person = {"age": 50, "sex": "Male", "aps1": 60}
    assert res.plot_bounds(person, assume="SI", ax=axis) is figure
    for line, side in zip(axis.lines[:2], ("lower", "upper"), strict=True):
        t, drawn = line.get_data()
        assert drawn[100] == res.cdf_bounds(t[100], person)[side].item()
    assert axis.lines[-1].get_ydata()[0] == 0.25


def test_plot_policy_draws_the_decisions(res):
    at = {"sex": "Female", "age": [30, 60, 85], "aps1": [20, 95]}
    figure = res.plot_policy(
        "age", "aps1", at, rule=["qote", "qte", "ate"], tau=[0.25, 0.75]
    )
    assert [axis.get_title() for axis in figure.axes][1::3] == [
        "QoTE, tau = 0.75",
        "ATE",
    ]
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("age", "aps1")
    people = {"age": at["age"] * 2, "aps1": np.repeat(at["aps1"], 3), "sex": "Female"}
    treated = figure.axes[0].collections[0].get_array().ravel() <= 2
    assert treated.tolist() == (res.predict(people)["decision"] == 1).tolist()
    with pytest.raises(ValueError, match="Did you mean 'aps1'"):
        res.plot_policy("age", "aps")


def test_a_map_marks_only_the_rows_near_what_it_holds_fixed(df):
    data = df.assign(z=np.random.default_rng(0).normal(size=len(df)))
    res = qote_policy("y ~ age + sex + aps1 + z", "rhc", data, marginals="quantreg")
    figure = res.plot_policy("age", "aps1", {"sex": "Female", "z": 1}, steps=3)
    near = (data["sex"] == "Female") & ((data["z"] - 1).abs() <= data["z"].std() / 2)
    assert figure.axes[0].lines[0].get_xdata().tolist() == data["age"][near].tolist()


def test_a_map_tells_a_sure_gain_from_a_bound_of_zero(df):
    """A success goes from no one to all, or from a third to three fifths."""
    lifted = np.random.default_rng(0).random(len(df)) < 0.6
    for y, label in ((lifted | True, "treat"), (lifted, "treat (lower bound is zero)")):
        base = (df.index % 3 == 0) & (label != "treat")
        data = df.assign(y=1.0 * np.where(df["rhc"], y, base))
        res = qote_policy("y ~ sex", "rhc", data, 0.6, marginals="empirical")
        assert res.plot_policy("sex").legends[0].get_texts()[0].get_text() == label


def test_a_trees_audit_names_the_cost(df):
    res = fit(df, cost=1.5)
    figure = res.plot_tree(res.learn_rule("age", depth=1, min_leaf=100))
    assert "less a cost of 1.5" in " ".join(figure.axes[0].get_title().split())


@pytest.mark.parametrize(
    ("ties", "action"), [("treat", "treated"), ("withhold", "not treated")]
)
def test_a_map_says_what_becomes_of_the_indifferent(df, ties, action):
    figure = fit(df.assign(y=1.0), ties=ties).plot_policy("age", "aps1", steps=3)
    assert figure.legends[0].get_texts()[0].get_text() == f"indifferent ({action})"

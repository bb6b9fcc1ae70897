"""Summaries as tables that can be edited, as data frames, and in a paper."""

import csv
import pickle
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from qotereg import compare, datasets
from qotereg.report.kit.blocks import table as table_block
from qotereg.report.kit.summary import Summary
from tests.helpers import fit

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def schools():
    data = datasets.simulate(6400)
    data["band"] = np.where(
        data["age"] >= 65,
        "≥65",
        np.where(data["age"] > 50, "<script>", "ė北\N{GREEK SMALL LETTER BETA}"),
    )
    data["school"] = np.arange(6400) % 80
    return fit(
        data, "y ~ C(band, Treatment('<script>')) + aps1 + C(school)", grid=6, rows=[0]
    )


def exports(summary):
    return (
        summary.as_text(),
        summary.as_html(),
        summary.as_csv(),
        summary.as_latex(),
        summary.as_latex(caption="A"),
    )


def test_every_export_follows_edits_to_the_tables(res):
    summary = res.summary(inference=False)
    assert all("Formula" in text for text in exports(summary))
    summary.tables.pop()
    summary.tables[1][1][0].data = "Least"
    summary.add_table_2cols(
        res, title="Mine", gleft=[("Waves:", [7])], gright=[("Site:", ["<b>x"])]
    )
    summary.add_extra_txt(["Funded by nobody"])
    for text in exports(summary):
        assert "Formula" not in text
        assert all(
            part in text for part in ("Least", "Mine", "Waves:", "Funded by nobody")
        )
    assert "<b>" not in summary.as_html()
    assert summary.as_frames()[-1].loc["Waves", "value"] == 7
    summary.add_table_2cols(
        res, gleft=[("Dep. Variable:", None), ("Df Residuals:", None)], gright=[]
    )
    assert summary.as_frames()[-1].loc["Df Residuals"].iloc[0] == str(res.nobs - 8)


def test_a_single_table_escapes_its_text(schools):
    table = schools.summary_params().tables[0]
    assert "&lt;script&gt;" in table.as_html()
    assert (
        "<script>"
        not in table.as_html() + table._repr_html_() + table.as_latex_tabular()
    )


def test_frames_hold_the_numbers_unrounded(res):
    frames = pickle.loads(pickle.dumps(res.summary(full=True))).as_frames()
    statuses, rules = frames[6:8]
    assert rules["treats"].tolist() == res.rules["share_treated"].tolist()
    assert [cell["upper"] for cell in rules["max. regret"]] == res.rules[
        "max_regret"
    ].tolist()
    assert statuses["rows"].sum() == res.nobs
    treated = res.summary_params([res.levels[5]]).tables[0].as_frame().iloc[:, 0]
    assert treated["age"] == res.params.loc["treated", "age"].iloc[5]
    assert treated["age (std err)"] == pytest.approx(
        res.bse.loc["treated", "age"].iloc[5]
    )
    for report in (res.diagnostics(), res.bootstrap(3), res.sensitivity(vary="gamma")):
        frames = report.summary().as_frames()
        # Only the table of settings is all text.
        assert sum(frame.select_dtypes("number").empty for frame in frames) <= 1


def test_compare_shows_cross_fitted_intervals_in_a_table_for_a_paper(res):
    crossed = res.cross_fit(folds=3)
    both = compare({"five": res, "three": crossed, "tree": res.learn_rule("age")})
    frame = both.as_frames()[0]
    assert frame.index[0] == "Mean gain"
    assert [cell["ci_upper"] for cell in frame.loc["Share harmed"][:2]] == [
        one.harm()["ci_upper"].iloc[0] for one in (res.cross_fit(), crossed)
    ]
    latex = both.as_latex(
        caption="50% & more",
        label="tab:a",
        notes="Ours.",
        rows=["Cross-fitted regret", "Share harmed"],
    )
    assert latex.count(r"\begin{tabular") == latex.count(r"\begin{table}") == 1
    assert all(
        part in latex
        for part in (r"\caption{50\% \& more}\label{tab:a}", "\n\\toprule", "Ours.")
    )
    assert latex.index("Cross-fitted regret") < latex.index("Share harmed")
    assert "welfare" not in latex
    assert "Share harmed" not in compare([res], inference=False).as_text()
    with pytest.raises(
        ValueError, match=r"No row is labelled 'Share harm'.*'Share harmed'"
    ):
        both.as_latex(rows="Share harm")


def test_fixed_effects_are_folded_unless_asked_for(schools):
    text = schools.summary_params().as_text()
    assert text.count("C(school): 79 effects") == 3
    assert "[T.7]" not in text
    assert len(schools.summary_params(terms="C(school)").tables[0].as_frame()) == 2 * 79
    figure = schools.plot_params()
    assert len(figure.axes) == 4
    assert all(len(axis.collections) == 2 for axis in figure.axes)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_long_and_wide_tables_compile_and_stay_on_the_page(schools, res):
    every, wide = (
        schools.summary_params(terms="all"),
        schools.summary_params(np.arange(1, 12, 2) / 12),
    )
    parts = [
        every.as_latex(label="tab:all"),
        every._repr_latex_(),
        wide.as_latex(),
        res.summary().as_latex(caption="Fit"),
    ]
    parts += [
        compare([res] * 9 + [schools]).as_latex(),
        wide.tables[0].as_latex_tabular(),
    ]
    body = "\n\\clearpage\n".join(parts)
    preamble = (
        r"\documentclass{article}\IfFileExists{booktabs.sty}{\usepackage{booktabs}}{}"
    )
    Path("t.tex").write_text(
        f"{preamble}\\begin{{document}}\n{body}\n\\end{{document}}", "utf-8"
    )
    run = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "t.tex"], capture_output=True
    )
    log = run.stdout.decode(errors="replace")
    assert run.returncode == 0, log[-1500:]
    assert r"\geq" in body
    assert not re.search(r"Overfull \\[hv]box \([1-9]|too large", log), log[-3000:]


def test_a_forest_plot_draws_each_groups_own_figures(res, df):
    crossed = res.cross_fit()
    (axis,) = crossed.plot_forest(["sex", "age"], alpha=0.1).axes
    thin, thick = (
        [segment[:, 0] for segment in lines.get_segments()]
        for lines in axis.collections
    )
    expected = crossed.harm("sex", 0.1)
    assert len(thin) == 1 + 2 + 3
    np.testing.assert_allclose(thick[1:3], expected[["lower", "upper"]])
    np.testing.assert_allclose(thin[1:3], expected[["ci_lower", "ci_upper"]])
    assert "quantile" in crossed.plot_forest("status", "quantile").axes[0].get_xlabel()


def test_a_trees_leaves_are_audited_out_of_fold(res):
    crossed, tree = res.cross_fit(), res.learn_rule("aps1", depth=1)
    (axis,) = crossed.plot_tree(tree).axes
    (leaf,) = (
        text.get_text() for text in axis.texts if text.get_text().startswith("TREAT")
    )
    audit = crossed.evaluate(tree).loc["harmed_among_treated"]
    assert f"n = {tree.predict().sum():,}\nmean bounds" in leaf
    assert (
        f"harmed {audit['lower']:.1%} to {audit['upper']:.1%}\n95% CI [{audit['ci_lower']:.1%}"
        in leaf
    )
    with pytest.raises(ValueError, match="takes a tree"):
        crossed.plot_tree(res.learn_rule("aps1", kind="linear"))


def test_a_kernel_map_greys_out_the_places_with_few_rows(df):
    res = fit(df, "y ~ age + aps1", marginals="kernel", grid=4, rows=[0])
    kinds = (
        res.plot_policy("age", "aps1", steps=11)
        .axes[0]
        .collections[0]
        .get_array()
        .reshape(11, 11)
    )
    assert kinds[0, 0] == kinds[-1, -1] == kinds.max() > kinds[5, 5]


@pytest.mark.parametrize("control", "\r\n\t\v\f\0\x1b\x1e\x85\u2028\u202e")
def test_a_control_character_stays_in_its_cell(control):
    level, leading = f"a{control}=2+2", f"{control}=3+3"
    block = table_block([level, leading], [[level, "1"], [leading, "2"]])
    summary = Summary(level, [block], [level])
    for text in (summary.as_csv(), summary.tables[0].as_csv()):
        rows = list(csv.reader(text.splitlines()))
        assert ["a =2+2", "1"] in rows
        assert ["'=3+3", "2"] in rows
        assert not any(cell.startswith("=") for row in rows for cell in row)
    for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
        assert text.replace("\n", "").isprintable()
    assert summary.as_frames()[0].index[0] == level


def test_a_forest_tells_narrow_thirds_apart_and_names_a_gap(df):
    born = 1979.5 + np.linspace(0, 1.5, len(df))
    data = df.assign(born=born, kind=np.where(df.index % 3, "a", None))
    (axis,) = fit(data).plot_forest(["born", "kind"]).axes
    labels = [tick.get_text().split(" (")[0] for tick in axis.get_yticklabels()]
    assert [label[:7] for label in labels if " to " in label] == [
        "1979.5 ",
        "1980.00",
        "1980.50",
    ]
    assert "missing" in labels

"""Files of released versions give the numbers that they gave."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest

from qotereg import QoteWarning, compare, load
from tests.fixtures import cases

NAMES = [*cases.FITS, *cases.RULES]
VERSIONS = [
    "version1",
    "version2",
    "version3",
    "version4",
    "version5",
    "version6",
    "version7",
    "version8",
]


def assert_answers(saved, version, name):
    expected = json.loads((cases.FOLDER / version / "answers.json").read_text())[name]
    found = cases.tables_of(saved)
    assert list(found) == list(expected)
    for title, now in found.items():
        then = pd.DataFrame(
            np.reshape(expected[title], now.shape), now.index, now.columns
        )
        np.testing.assert_allclose(now.astype(float), then, 1e-6, 1e-8, err_msg=title)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *product(VERSIONS, NAMES),
        *product(VERSIONS[2:], cases.SINCE_VERSION_3 | cases.CERTIFIED),
        *product(VERSIONS[3:], cases.SINCE_VERSION_4),
        *product(VERSIONS[5:], [*cases.SINCE_VERSION_6, "tied_tree"]),
        *product(VERSIONS[6:], ["chosen_tree", "arms_tree", "arms_certified"]),
        *product(VERSIONS[7:], cases.SINCE_VERSION_8),
        *product(VERSIONS[4:], [*cases.SINCE_VERSION_5, *cases.COVERING]),
    ],
)
@pytest.mark.slow
def test_saved_files_open_whole_and_can_be_saved_again(version, name):
    path = cases.FOLDER / version / f"{name}.qote"
    opened = load(path, functions=cases.FUNCTIONS)
    assert_answers(opened, version, name)
    first = next(one for one in VERSIONS if (cases.FOLDER / one / path.name).exists())
    if version not in (first, VERSIONS[-1]):
        return  # The first file passes through every migration that the others do.
    cases.save(opened, "again.qote")
    again = load("again.qote", functions=cases.FUNCTIONS)
    assert_answers(again, version, name)
    # Cross-fitting every file of every version would take minutes.
    options = {"inference": name == "quantreg"} if hasattr(opened, "nobs") else {}
    assert again.summary(**options).as_text() == opened.summary(**options).as_text()


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
def test_bounds_that_were_saved_loose_say_so_and_are_sharpened_by_update():
    old = load(cases.FOLDER / "version3" / "sd1.qote")
    assert "outdated" in old.findings.index
    new = old.update().bounds
    assert new.equals(cases.fit("sd1").bounds)
    assert np.all(
        (new["lower"] > old.bounds["lower"]) & (new["upper"] <= old.bounds["upper"])
    )


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.slow
@pytest.mark.sweep
def test_a_saved_rule_is_still_known_to_its_saved_fit(version):
    rule, res, other = (
        load(cases.FOLDER / version / f"{name}.qote")
        for name in ("tree", "quantreg", "distreg")
    )
    expected = cases.fit("quantreg").evaluate(cases.rule("tree"))
    np.testing.assert_allclose(res.evaluate(rule), expected)
    assert "Assumption: SI" in " ".join(compare([res, rule]).notes)
    with pytest.warns(QoteWarning, match="held fixed"):
        other.evaluate(rule)


@pytest.mark.parametrize("version", VERSIONS)
def test_saved_cautions_keep_their_topic(version):
    checks = load(cases.FOLDER / version / "no_overlap.qote").diagnostics()
    assert checks.table.loc["no_overlap", "flagged"]
    assert "barely overlap" in checks.summary().notes[0]


@pytest.mark.parametrize("name", cases.WITHOUT_ROWS)
def test_saved_rules_without_rows_decide_as_they_did(name):
    folder = cases.FOLDER / "version2"
    whole, rule = (load(folder / f"{name}{end}.qote") for end in ("", "_without_rows"))
    assert rule.predict(cases.data()).equals(whole.predict())
    np.testing.assert_allclose(rule.performance, whole.performance)


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.parametrize("name", cases.COVERING)
def test_saved_rules_without_rows_still_know_whom_they_cover(name):
    folder = cases.FOLDER / "version5"
    whole, rule = (load(folder / f"{name}{end}.qote") for end in ("", "_without_rows"))
    rows = cases.data().dropna()
    with pytest.warns(QoteWarning, match="like those left out"):
        assert rule.predict(rows).equals(whole.predict(rows))

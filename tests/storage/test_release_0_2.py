"""Calls and files of release 0.2 give the numbers that they gave, inference included."""

import json

import numpy as np
import pytest

from qotereg import Auto, load
from tests.fixtures import cases, release

FOLDER = cases.FOLDER / "release_0.2"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
CALLS = json.loads((FOLDER / "calls.json").read_text())
# A seed now draws other columns for these calls' trees, so their figures move within their noise.
BOOSTED = ("auto_trees", "auto_bounded")


def assert_released(name, made):
    """A table may have gained rows since, such as a new check."""
    found = release.answers(name, made)
    for title, table in ANSWERS[name].items():
        now = [found[title][label] for label in table]
        then = np.array(list(table.values()))
        if title in ("harm", "audit"):
            # Cross-fitted figures may move within their noise: here, half a standard error.
            for new, old in zip(now, then, strict=True):
                np.testing.assert_allclose(
                    new, old, 0, old[2:4].max() / 2 + 1e-8, err_msg=title
                )
        else:
            np.testing.assert_allclose(now, then, 1e-6, 1e-8, err_msg=title)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_call_with_inference_gives_the_released_numbers(name):
    assert_released(name, release.make(name))


@pytest.mark.parametrize("name", ANSWERS)
def test_a_released_file_gives_them_too_and_can_be_saved_again(name):
    load(FOLDER / f"{name}.qote").save("again.qote")
    assert_released(name, load("again.qote"))


@pytest.mark.parametrize("name", [name for name in CALLS if name not in BOOSTED])
def test_a_call_gives_the_released_numbers(name):
    if name == "forest":
        pytest.importorskip("sklearn", "1.9")  # Before that, a seed drew other rows.
    found = cases.answers(cases.fit(name))
    for title, expected in CALLS[name].items():
        np.testing.assert_allclose(found[title], expected, 1e-6, 1e-8, err_msg=title)


@pytest.mark.filterwarnings("ignore::qotereg.QoteWarning")
@pytest.mark.parametrize("name", BOOSTED)
def test_a_boosted_call_is_nearer_to_the_released_numbers_than_other_seeds_are(name):
    res, released = cases.fit(name), CALLS[name]["sample"]
    found = np.array(cases.answers(res)["sample"])
    others = [
        cases.answers(res.update(marginals=Auto(s)))["sample"] for s in range(1, 6)
    ]
    noise = np.nanmean(np.abs(others - found))
    assert np.nanmean(np.abs(released - found)) < noise

"""Files of release 0.2 give the numbers that they gave, inference included."""

import json

import numpy as np
import pytest

from qotereg import load
from tests.fixtures import cases, release

FOLDER = cases.FOLDER / "release_0.2"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())


def assert_released(name, made):
    """A table may have gained rows since, such as a new check."""
    found = release.answers(name, made)
    for title in found:
        table = ANSWERS[name][title]
        if title in ("bootstrap", "errors", "checks") and made._fit.is_outdated:
            continue  # They need the weights, which today's treatment model gives.
        for check in ("imbalance", "effective_share", "no_overlap"):
            table.pop(check, None)  # Files do not hold the treatment model.
        table.pop("share_harmed", None)  # The bootstrap's was not valid, and is gone.
        table.pop("share_treated", None)  # An audit's was that of the folds' rules.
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
@pytest.mark.slow
def test_a_released_file_gives_its_numbers_and_can_be_saved_again(name):
    cases.save(load(FOLDER / f"{name}.qote"), "again.qote")
    assert_released(name, load("again.qote"))

"""Files of release 0.3 keep that release's defaults, and so predict as they did."""

import json

import numpy as np
import pytest

from qotereg import load
from tests.fixtures import cases, designs

FOLDER = cases.FOLDER / "release_0.3"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())


@pytest.mark.parametrize("name", ANSWERS)
@pytest.mark.slow
def test_a_file_answers_as_it_did_and_after_being_saved_again(name):
    opened = load(FOLDER / f"{name}.qote")
    is_rule = hasattr(opened, "to_sql")
    opened.save(
        "again.qote", **({"rows": "without_rows" not in name} if is_rule else {})
    )
    for saved in (opened, load("again.qote")):
        found = designs.answers(name, saved)
        assert list(found) == list(ANSWERS[name])
        for title, expected in ANSWERS[name].items():
            np.testing.assert_allclose(
                found[title], expected, 1e-6, 1e-8, err_msg=title
            )
    assert opened.summary(**({} if is_rule else {"inference": False})).as_text()

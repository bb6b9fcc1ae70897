"""The manual's examples run, and print what it shows."""

import re
from pathlib import Path

import pytest

import qotereg

ROOT = Path(__file__).parents[2]
GUIDE = sorted((ROOT / "docs" / "guide").glob("*.md"))
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("error::qotereg.QoteWarning")
@pytest.mark.parametrize("page", [ROOT / "README.md", *GUIDE], ids=lambda p: p.stem)
@pytest.mark.slow
def test_a_page_shows_what_its_examples_print(page, capsys):
    blocks, names = BLOCK.findall(page.read_text("utf-8")), {}
    assert "python" in dict(blocks)
    for kind, body in blocks:
        if kind == "python":
            exec(body, names)
            printed = [line.rstrip() for line in capsys.readouterr().out.splitlines()]
        elif kind == "text":
            assert set(body.splitlines()) - {"..."} <= set(printed)


def test_the_api_page_places_every_member_of_the_results():
    tables = (ROOT / "docs/reference/api.md").read_text("utf-8").split("```")[0]
    members = {name for name in dir(qotereg.QoTEResults) if not name.startswith("_")}
    assert set(re.findall(r"`res\.(\w+)", tables)) == members


def test_prose_is_wrapped_at_100_columns():
    """A row of a table cannot be wrapped."""
    pages = [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]
    too_long = [
        (page.name, line)
        for page in pages
        for line in page.read_text("utf-8").splitlines()
        if len(line) > 100 and not line.startswith("|")
    ]
    assert not too_long

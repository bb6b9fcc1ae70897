"""Settings for the tests, and for the examples in the docstrings."""

import gc
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
settings.load_profile("seeded")

if folder := os.environ.get("QOTEREG_DATA"):
    os.environ["QOTEREG_DATA"] = str(Path(folder).resolve())


def pytest_collection_modifyitems(items):
    skip = pytest.mark.skip(
        reason="needs the real data: set QOTEREG_DATA to their folder"
    )
    for item in items:
        needs_data = "datasets.real" in item.name or {"rhc", "jtpa", "real_data"} & set(
            item.fixturenames
        )
        if needs_data and not os.environ.get("QOTEREG_DATA"):
            item.add_marker(skip)


def pytest_collection_finish():
    # The imported modules never become garbage, and need not be searched again and again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _clean_room(tmp_path, monkeypatch):
    """Run each test in an empty folder, and leave no figure open."""
    monkeypatch.chdir(tmp_path)
    yield
    from matplotlib import pyplot

    pyplot.close("all")

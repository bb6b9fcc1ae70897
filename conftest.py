"""Settings for the tests, and for the examples in the docstrings."""

import gc
import os
import zlib
from collections import defaultdict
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


def pytest_addoption(parser):
    parser.addoption("--every-case", action="store_true", help="run all of each sweep")


def thin_sweeps(config, items):
    """Keep every third case of each sweep. The seed of the tests' order picks which third."""
    seed, left_out = str(config.getoption("random_order_seed")), set()
    start, sweeps = int(seed) if seed.isdigit() else 0, defaultdict(list)
    for item in items:
        if item.get_closest_marker("sweep"):
            sweeps[item.nodeid.partition("[")[0]].append(item.nodeid)
    for cases in sweeps.values():
        # A hash mixes the cases, so that no value of one parameter is always left out.
        cases.sort(key=lambda name: zlib.crc32(name.encode()))
        left_out |= set(cases) - set(cases[start % min(3, len(cases)) :: 3])
    config.hook.pytest_deselected(
        items=[one for one in items if one.nodeid in left_out]
    )
    items[:] = [item for item in items if item.nodeid not in left_out]


def pytest_collection_modifyitems(config, items):
    if not config.getoption("every_case"):
        thin_sweeps(config, items)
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

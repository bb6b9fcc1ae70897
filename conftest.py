"""Settings for the tests, and for the examples in the docstrings."""

import os
from collections import Counter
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


SLOW_TESTS = Path(__file__).parent / "tests" / "slow.txt"
# A test is listed as slow past this. Chosen so that the others take about a minute on two cores.
SLOW_SECONDS = 0.2


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out tests/slow.txt")
    parser.addoption(
        "--list-slow", action="store_true", help="write tests/slow.txt anew"
    )


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("--list-slow"):
        seconds = Counter()
        for outcome in ("", "passed"):  # Setting up is reported under no outcome.
            for report in terminalreporter.stats.get(outcome, []):
                seconds[report.nodeid] += report.duration
        slow = sorted(name for name in seconds if seconds[name] > SLOW_SECONDS)
        SLOW_TESTS.write_text("\n".join(slow) + "\n", encoding="utf-8")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        slow = set(SLOW_TESTS.read_text(encoding="utf-8").splitlines())
        config.hook.pytest_deselected(items=[i for i in items if i.nodeid in slow])
        items[:] = [item for item in items if item.nodeid not in slow]
    skip = pytest.mark.skip(
        reason="needs the real data: set QOTEREG_DATA to their folder"
    )
    for item in items:
        needs_data = "datasets.real" in item.name or {"rhc", "jtpa", "real_data"} & set(
            item.fixturenames
        )
        if needs_data and not os.environ.get("QOTEREG_DATA"):
            item.add_marker(skip)


@pytest.fixture(autouse=True)
def _clean_room(tmp_path, monkeypatch):
    """Run each test in an empty folder, and leave no figure open."""
    monkeypatch.chdir(tmp_path)
    yield
    from matplotlib import pyplot

    pyplot.close("all")

import os
from pathlib import Path

import pytest

from qotereg import datasets, qote_policy
from tests.helpers import FORMULA


@pytest.fixture(scope="session")
def rhc():
    return datasets.load_rhc()


@pytest.fixture(scope="session")
def jtpa():
    return datasets.load_jtpa()


@pytest.fixture(scope="session")
def real_data():
    """The folder of the real data. A test that asks for it skips without them."""
    return Path(os.environ["QOTEREG_DATA"])


@pytest.fixture
def df():
    return datasets.simulate(400, seed=3)


@pytest.fixture(scope="session")
def res():
    return qote_policy(
        FORMULA, "rhc", datasets.simulate(800, seed=1), 0.25, "SI", grid=40
    )

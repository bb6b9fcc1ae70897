"""Runs that are kept in build/runs, so that any benchmark can be stopped and resumed.

Delete that folder after a change to the method. SAMPLES in the environment sets the samples of each
design.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

RUNS = Path("build/runs")
SAMPLES = int(os.environ.get("SAMPLES", "200"))


def quietly(function, name, case, given):
    warnings.simplefilter("ignore")
    found = function(name, case, *given)
    if not isinstance(found, dict):
        found = dict(enumerate(np.ravel(found).astype(float)))
    return {"case": case} | found


def runs_of(function, name, cases, *given):
    """Return a row of ``function(name, case, *given)`` for each case, running those not on disk.

    The function and the name key the file, so they must settle whatever else is given.
    """
    RUNS.mkdir(parents=True, exist_ok=True)
    label = name if isinstance(name, str) else ", ".join(map(str, name))
    path = RUNS / f"{function.__name__}, {label}.csv"
    done = set(pd.read_csv(path).case) if path.exists() else set()
    tasks = (
        delayed(quietly)(function, name, one, given) for one in cases if one not in done
    )
    for row in Parallel(-1, return_as="generator")(tasks):
        pd.DataFrame([row]).to_csv(
            path, mode="a", header=not path.exists(), index=False
        )
    runs = pd.read_csv(path)
    return runs[runs.case.isin(cases)]


def repeated(function, name, *given, samples=SAMPLES):
    """Return the function's numbers, with a row for each seed."""
    return runs_of(function, name, range(samples), *given).iloc[:, 1:].to_numpy()

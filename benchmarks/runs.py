"""Runs that are kept in build/runs, so that a benchmark can be stopped and resumed."""

import warnings
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

RUNS = Path("build/runs")


def quietly(function, name, case):
    warnings.simplefilter("ignore")
    return {"case": case} | function(name, case)


def runs_of(function, name, cases):
    """Return a row for each case, running only those that are not yet on disk."""
    RUNS.mkdir(parents=True, exist_ok=True)
    path = RUNS / f"{function.__name__}, {name}.csv"
    done = set(pd.read_csv(path).case) if path.exists() else set()
    tasks = (delayed(quietly)(function, name, one) for one in cases if one not in done)
    for row in Parallel(-1, return_as="generator")(tasks):
        pd.DataFrame([row]).to_csv(
            path, mode="a", header=not path.exists(), index=False
        )
    return pd.read_csv(path)

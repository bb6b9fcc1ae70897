"""Timing, and the rows of the report."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Result:
    work: str
    measured: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def is_met(self):
        return (self.at_least or -1e300) <= self.value <= (self.at_most or 1e300)

    def cells(self):
        target = (
            f"≥ {self.at_least:,}"
            if self.at_least
            else f"≤ {self.at_most:,}"
            if self.at_most
            else ""
        )
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        return (
            self.work,
            self.measured,
            f"{value} {self.unit}",
            target + " MISSED" * (not self.is_met),
        )


def timed(work, repeats=3):
    """Return the median time and the result. A warm-up comes first, if it repeats."""
    times = []
    for _ in range(repeats + (repeats > 1)):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return sorted(times[-repeats:])[repeats // 2], result


def in_turn(measures, rounds):
    """Return each measure's median. They take turns, so a drift in speed affects all alike."""
    return np.median(
        [[measure() for measure in measures] for _ in range(rounds)], axis=0
    )


def python(code, **variables):
    """Run code in a new process, and return its output."""
    return subprocess.check_output(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | variables,
        text=True,
    )


def alone(function, *arguments):
    """Run a function in a new process. Return its result, and the peak memory in GB."""
    code = (
        f"import json, re, pathlib; from {function.__module__} import {function.__name__} as f\n"
        f"found = f(*{arguments!r})\n"
        "status = pathlib.Path('/proc/self/status').read_text()\n"
        r"print(json.dumps([found, int(re.search(r'VmHWM:\s*(\d+)', status)[1]) * 1024 / 1e9]))"
    )
    return json.loads(python(code))

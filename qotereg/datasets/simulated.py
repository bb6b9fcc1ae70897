"""Simulated patients whose individual effects are known."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qotereg.common.arguments import check_count, check_share

# Chosen: that of Y1 and Y0 given the covariates. It is positive so that SI holds, and below 1
# so that effects differ among people who look alike.
_CORRELATION = 0.7


def _moments(data: pd.DataFrame) -> tuple[Any, Any, Any, Any]:
    """Return E[Y0], E[Y1 - Y0], sd(Y1) and sd(Y0) given each row's covariates.

    The coefficients are made up, so that some groups gain and some lose.
    """
    age, severity = data["age"] - 60, data["aps1"] - 55
    baseline = 40 - 0.1 * age - 0.15 * severity
    effect = 2 - 0.08 * age + 0.09 * severity + 1.0 * (data["sex"] == "Female")
    return baseline, effect, 5 + 0.03 * severity, 3.5


def simulate(n: int = 2000, seed: int = 0) -> pd.DataFrame:
    """Simulate a randomized trial. These are **not real patients**.

    The columns have the names of the heart data. Given the covariates, the two
    outcomes are jointly normal with correlation 0.7, so "SI" holds, and their
    quantiles are linear. Treatment helps the young and the severely ill most, and
    harms some people in every group.

    Parameters
    ----------
    n : int, default 2000
    seed : int, default 0

    Returns
    -------
    DataFrame
        ``y``, ``rhc``, ``age``, ``sex`` and ``aps1``, and the truth that real data
        never show: ``y1``, ``y0`` and ``effect``. ``attrs["simulated"]`` is True.

    Examples
    --------
    >>> import qotereg
    >>> list(qotereg.datasets.simulate(100, seed=1))
    ['y', 'rhc', 'age', 'sex', 'aps1', 'y1', 'y0', 'effect']
    """
    n = check_count("n", n, 1)
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "rhc": rng.binomial(1, 0.5, n),
            "age": rng.uniform(25, 90, n).round(1),
            "sex": rng.choice(["Female", "Male"], n),
            "aps1": rng.integers(10, 101, n),
        }
    )
    baseline, effect, spread1, spread0 = _moments(data)
    shared, independent = rng.standard_normal((2, n))
    shock = _CORRELATION * shared + np.sqrt(1 - _CORRELATION**2) * independent
    data["y1"] = baseline + effect + spread1 * shock
    data["y0"] = baseline + spread0 * shared
    data["effect"] = data["y1"] - data["y0"]
    data.insert(0, "y", data["y1"].where(data["rhc"] == 1, data["y0"]))
    data.attrs["simulated"] = True
    return data


def true_qote(data: pd.DataFrame, tau: float) -> pd.Series:
    """Return the true QoTE of each row under the model of `simulate`.

    Given the covariates, Y1 - Y0 is normal with mean m and variance
    v = s1^2 + s0^2 - 2 (0.7) s1 s0, so its quantile is m + Phi^-1(tau) sqrt(v). Here
    m = 2 - 0.08 (age - 60) + 0.09 (aps1 - 55), plus 1 for women,
    s1 = 5 + 0.03 (aps1 - 55) and s0 = 3.5.

    Parameters
    ----------
    data : DataFrame
        With the columns ``age``, ``sex`` and ``aps1``.
    tau : float

    Returns
    -------
    Series

    Examples
    --------
    >>> import pandas as pd, qotereg
    >>> person = pd.DataFrame({"age": [60], "sex": ["Male"], "aps1": [55]})
    >>> qotereg.datasets.true_qote(person, 0.5).tolist()
    [2.0]
    """
    _, effect, spread1, spread0 = _moments(data)
    variance = spread1**2 + spread0**2 - 2 * _CORRELATION * spread1 * spread0
    return (effect + ndtri(check_share("tau", tau)) * variance**0.5).rename("qote")


def simulate_arms(n: int = 1500, seed: int = 0) -> pd.DataFrame:
    """Return a made-up trial of two treatments and a placebo, in equal shares.

    With z = (age - 50) / 15, the mean of ``y`` is z under "placebo". "drug" adds 1 - z, and
    "therapy" adds 1 + z. The noise is standard normal, and ``sex`` has no effect.

    Parameters
    ----------
    n : int, default 1500
    seed : int, default 0

    Returns
    -------
    DataFrame
        ``y``, ``arm``, ``age`` and ``sex``.

    Examples
    --------
    >>> import qotereg
    >>> sorted(qotereg.datasets.simulate_arms()["arm"].unique())
    ['drug', 'placebo', 'therapy']
    """
    rng = np.random.default_rng(check_count("seed", seed, 0))
    age = rng.uniform(20, 80, check_count("n", n, 1)).round(1)
    arm, z = rng.choice(["placebo", "drug", "therapy"], n), (age - 50) / 15
    gain = np.select([arm == "drug", arm == "therapy"], [1 - z, 1 + z])
    sex = rng.choice(["Female", "Male"], n)
    frame = pd.DataFrame(
        {"y": z + gain + rng.normal(size=n), "arm": arm, "age": age, "sex": sex}
    )
    frame.attrs["simulated"] = True
    return frame

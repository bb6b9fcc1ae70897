"""Observational studies of a treatment that does nothing. Each gives (formula, data, options)."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.designs.confounded import observed


def weight_loss(rng, rows=300):
    """Those who lost weight between two visits get a supplement, and are weaker."""
    before = rng.normal(75, 9, rows)
    data = pd.DataFrame(
        {
            "before": before,
            "after": before + rng.normal(0, 5, rows),
            "age": rng.uniform(60, 90, rows),
            "female": rng.integers(2, size=rows),
            "drugs": rng.poisson(3, rows),
        }
    )
    formula = "y ~ " + " + ".join(data)
    wasting = expit(80 * (0.96 - data.after / data.before))
    mean = -2.2 * wasting - data.age / 20 - 0.4 * data.female - data.drugs / 10
    log_odds = 2.6 * wasting - 1 + (data.age - 75) / 50
    return formula, observed(rng, data, log_odds, mean), {}


def travelling_season(rng, rows=10_000):
    """The season peaks later further north, and brings both prescriptions and symptoms."""
    data = pd.DataFrame(
        {
            "week": rng.integers(1, 53, rows),
            "latitude": rng.uniform(30, 60, rows),
            "age": rng.uniform(18, 85, rows),
            "bmi": rng.lognormal(3.25, 0.16, rows),
            "income": rng.lognormal(0, 0.6, rows),
            "visits": rng.negative_binomial(2, 0.4, rows),
            "health": rng.integers(1, 6, rows),
            "female": rng.integers(2, size=rows),
            "smoker": rng.binomial(1, 0.2, rows),
            "asthma": rng.binomial(1, 0.15, rows),
            "urban": rng.binomial(1, 0.65, rows),
        }
    )
    formula = "y ~ " + " + ".join(data) + " + C(insurer)"
    data["insurer"] = rng.choice(4, rows, p=[0.4, 0.3, 0.2, 0.1])
    peak = 10 + 0.9 * (data.latitude - 30)
    season = np.exp(2 * np.cos(2 * np.pi * (data.week - peak) / 52) - 2)
    season *= 0.7 + 0.3 * data.urban
    log_odds = 2.3 * season - 1 + 0.4 * data.asthma + 0.1 * data.insurer
    mean = (
        2 * season
        + 0.6 * data.asthma
        + 0.4 * data.smoker
        + data.age / 60
        - data.health / 5
    )
    return formula, observed(rng, data, log_odds, mean), {"better": "lower"}


def rent_burden(rng, rows=1000):
    """Aid and stress follow the share of income spent on rent. Rural homes are oversampled."""
    urban = rng.integers(2, size=rows)
    data = pd.DataFrame(
        {
            "income": rng.lognormal(1.1 + 0.2 * urban, 0.45),
            "rent": rng.lognormal(0.3 * urban - 0.1, 0.4),
            "children": rng.poisson(1.1, rows),
            "age": rng.uniform(20, 70, rows),
            "savings": rng.gamma(1.5, 2, rows),
            "single": rng.binomial(1, 0.35, rows),
            "urban": urban,
        }
    )
    formula = "y ~ " + " + ".join(data) + " + C(region)"
    data["region"] = rng.integers(4, size=rows)
    data["w"] = (1 + urban) * rng.lognormal(0, 0.3, rows)
    strain = expit(16 * (data.rent / data.income - 0.33)) * np.exp(
        -((data.savings / 4) ** 2)
    )
    log_odds = 2.9 * strain - 1.2 + 0.12 * data.children
    mean = 2.8 * strain + 0.3 * data.single - data.age / 60 + 0.1 * data.region
    return (
        formula,
        observed(rng, data, log_odds, mean),
        {"weights": "w", "better": "lower"},
    )


def market_towns(rng, rows=1000):
    """In villages of eight, farms near any of three towns take more loans, and earn more."""
    village = np.arange(rows) // 8
    east, north = rng.uniform(0, 100, (2, rows))[:, village]
    data = pd.DataFrame(
        {
            "land": rng.lognormal(0, 0.6, rows),
            "schooling": rng.binomial(12, 0.5, rows),
            "adults": 1 + rng.poisson(1.5, rows),
            "irrigated": rng.binomial(1, 0.3, rows),
            "east": east,
            "north": north,
            "village": village,
        }
    )
    towns = [(20, 25), (45, 80), (82, 42)]
    distance = np.min([np.hypot(east - a, north - b) for a, b in towns], axis=0)
    access = np.exp(-((distance / 22) ** 2))
    shared = rng.normal(size=(2, rows))[:, village]
    log_odds = 2.8 * access - 1.3 + 0.3 * data.irrigated + shared[0] / 4
    mean = (
        2.2 * access
        + 0.7 * np.log(data.land)
        + 0.4 * data.irrigated
        + data.schooling / 12
        + 0.4 * shared[1]
    )
    return (
        "y ~ land + schooling + adults + irrigated",
        observed(rng, data, log_odds, mean),
        {"controls": "east + north", "cluster": "village"},
    )


def unsteady_pressure(rng, rows=1000):
    """Those whose three readings disagree are treated more often, and have strokes sooner."""
    readings = rng.normal(140, 9, (rows, 1)) + rng.normal(0, 11, (rows, 3))
    data = pd.DataFrame(readings.round()).add_prefix("pressure")
    unsteady = expit((data.std(axis=1) - 10) / 2.5)
    data = data.assign(
        age=rng.uniform(50, 85, rows),
        male=rng.integers(2, size=rows),
        diabetes=rng.binomial(1, 0.25, rows),
        stage=rng.choice([1, 2, 3], rows, p=[0.5, 0.3, 0.2]),
    )
    formula = "Surv(time, event) ~ " + " + ".join(data)
    log_odds = 1.9 * unsteady - 1 + 0.3 * data.diabetes
    risk = unsteady + (data.age - 67) / 50 + 0.25 * data.diabetes + 0.1 * data.stage
    data["d"] = 1 * (rng.logistic(size=rows) < log_odds)
    lifetime = 8 * np.exp(-risk) * rng.weibull(1.5, rows)
    follow_up = np.minimum(rng.exponential(14, rows), rng.uniform(5, 10, rows))
    data = data.assign(
        time=np.minimum(lifetime, follow_up), event=1 * (lifetime <= follow_up)
    )
    return formula, data, {"horizon": 5.0}


def job_mismatch(rng, rows=1000):
    """Workers with too much or too little schooling for their grade retrain, and quit, more."""
    grade = rng.integers(1, 6, rows)
    data = pd.DataFrame(
        {
            "schooling": np.clip(rng.normal(11 + 0.8 * grade, 2.4), 8, 20).round(),
            "grade": grade,
            "age": rng.uniform(22, 60, rows),
            "tenure": rng.exponential(5, rows),
            "commute": rng.gamma(3, 10, rows),
            "female": rng.integers(2, size=rows),
            "union": rng.binomial(1, 0.3, rows),
            "part_time": rng.binomial(1, 0.2, rows),
        }
    )
    formula = "y ~ " + " + ".join(data) + " + C(sector)"
    data["sector"] = rng.integers(3, size=rows)
    gap = data.schooling - (8.5 + 1.7 * grade)
    mismatch = 1 - np.exp(-((gap / np.where(gap > 0, 2.2, 3)) ** 2))
    log_odds = 2.3 * mismatch - 1.1 - (data.age - 40) / 50
    mean = 1.8 * mismatch - 1 - data.tenure / 20 + data.commute / 100 - 0.3 * data.union
    data = observed(rng, data, log_odds, mean)
    return formula, data.assign(y=1 * (data.y > 0)), {"better": "lower"}


HELD_OUT = [
    weight_loss,
    travelling_season,
    rent_burden,
    market_towns,
    unsteady_pressure,
    job_mismatch,
]

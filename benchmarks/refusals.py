"""Whether ordinary data are refused: python -m benchmarks.refusals [real] [simulated]

The target is no refusal of the real data, and under 1 in 1,000 clean samples.
"""

import os
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

from benchmarks.designs import print_table
from qotereg import (
    ChangesInChanges,
    Panel,
    QoteWarning,
    datasets,
    qote_arms,
    qote_policy,
)

SAMPLES = 1000


def real_calls():
    """Yield each data set's name, and the call that its description asks for."""

    def read(name):
        return pd.read_csv(Path(os.environ["QOTEREG_DATA"]) / f"{name}.csv.gz")

    heart = datasets.load_rhc(confounders=True, follow_up=True)
    yield "heart", qote_policy, ("y ~ age + sex + aps1", "rhc", heart), {}
    controls = " + ".join(heart.columns[9:].drop(["days", "died"]))
    yield (
        "heart, adjusted",
        qote_policy,
        ("y ~ age", "rhc", heart),
        {"controls": controls},
    )
    jobs = (
        "earnings ~ male + edu + hsorged + prevearn",
        "assigned",
        datasets.load_jtpa(),
    )
    yield "job training", qote_policy, jobs, {"propensity": 2 / 3}
    trained = "earnings ~ male + black", "trained", datasets.load_jtpa(instrument=True)
    yield (
        "its compliers",
        qote_policy,
        trained,
        {"selection": "compliers", "instrument": "assigned"},
    )
    hiv = "Surv(days, cens) ~ age + cd40 + karnof", "arms", datasets.load_actg175()
    yield "HIV", qote_arms, hiv, {"horizon": 1000, "propensity": 0.25}
    yield "HIV, late CD4", qote_arms, ("cd496 - cd40 ~ age", *hiv[1:]), {}
    asthma = "log_auc ~ baseline", "treatment", datasets.load_asthma()
    yield "asthma", qote_arms, asthma, {"control": "P", "cluster": "subject"}
    acic = "y ~ " + " + ".join(f"x_{j}" for j in range(1, 59))
    for number in (2, 4, 5):
        yield f"ACIC {number}", qote_policy, (acic, "d", read(f"acic2016_{number}")), {}
    covariates = read("acic2016_4").filter(like="x_")
    for setting, rows in read("acic2016_contest").groupby("setting"):
        data = covariates.assign(y=rows["y"].to_numpy(), d=rows["d"].to_numpy())
        yield (
            f"ACIC setting {setting}",
            qote_policy,
            (acic, "d", data),
            {"rows": [0, 1, 2, 3]},
        )
    eyes = "Surv(futime, status) ~ age + risk", "trt", read("retinopathy")
    yield (
        "retinopathy",
        qote_policy,
        eyes,
        {"horizon": 48, "cluster": "id", "propensity": 0.5},
    )
    yield (
        "Brazil",
        qote_policy,
        ("y ~ .", "d", read("brazil_school")),
        {"cluster": "school"},
    )
    star = "y ~ . - read - math", "d", read("star")
    yield "STAR", qote_policy, star, {"controls": "school"}
    yield (
        "Behaghel",
        qote_policy,
        ("y ~ .", "d", read("behaghel")),
        {"weights": "weight"},
    )
    injury = read("injury").query("ky == 1").eval("d = highearn * afchnge")
    model = ChangesInChanges("highearn", "afchnge")
    yield (
        "injury",
        qote_policy,
        ("log(durat) ~ male", "d", injury),
        {"selection": model},
    )
    yield "Job Corps", qote_policy, ("logwage208 ~ 1", "treat", read("jobcorps")), {}
    penn = "inuidur1 ~ female + black", "tg", read("penn_bonus")
    quarters = "q2 + q3 + q4 + q5 + q6"
    yield "Pennsylvania", qote_arms, penn, {"controls": quarters, "better": "lower"}


def outcome_of(call, arguments, options):
    """Return the error, or "", and the first words of each warning."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", QoteWarning)
        try:
            call(*arguments, **options)
        except ValueError as error:
            return str(error), []
    return "", [" ".join(str(one.message).split()[:6]) for one in heard]


def real():
    calls = list(real_calls())
    found = Parallel(-1)(delayed(outcome_of)(*call[1:]) for call in calls)
    rows = [
        [call[0], error, "; ".join(warned)]
        for call, (error, warned) in zip(calls, found, strict=True)
    ]
    print_table(["Data", "Refusal", "Warnings"], rows)


OUTCOMES = {
    "normal": lambda index, rng: index,
    "score": lambda index, rng: np.round(50 + 10 * index).clip(0, 99),
    "binary": lambda index, rng: 1 * (index > 0.5),
    "count": lambda index, rng: rng.poisson(np.exp(1 + index / 2)),
    "cost": lambda index, rng: np.round(np.exp(4 + index)) * (index > -1),
}


def clean_sample(seed):
    """Return a design's name, and a call on data that meet its assumptions."""
    rng = np.random.default_rng([38, seed])
    n, share = rng.choice([120, 400, 1200]), rng.choice([0.1, 0.3, 0.5])
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "age": rng.integers(18, 100, n),
            "income": np.round(rng.lognormal(5, 1, n)),
            "sex": rng.choice(["f", "m"], n),
            "site": np.arange(n) // 4,
        }
    )
    call, formula, options = qote_policy, "y ~ x + age + income + sex", {}
    d, noise = rng.random(n) < share, rng.standard_t(8, n)
    outcome = OUTCOMES[rng.choice(list(OUTCOMES))]
    design = DESIGNS[seed % len(DESIGNS)]
    match design:
        case "trial":
            options = {"propensity": share}
        case "weighted trial in strata":
            data["p"] = np.where(data["age"] > 50, 0.6, share)
            d = rng.random(n) < data["p"]
            options = {"propensity": "p", "weights": rng.lognormal(0, 0.5, n)}
        case "clustered trial":
            d, noise = d[data["site"]], noise + rng.normal(size=n)[data["site"]]
            options = {"propensity": share, "cluster": "site"}
        case "observational":
            d = rng.random(n) < expit(data["x"] - data["age"] / 60)
            formula, options = "y ~ sex + income", {"controls": "x + age"}
        case "several arms":
            call, d, options = qote_arms, rng.integers(0, 3, n), {"propensity": 1 / 3}
        case "compliers":
            data["z"] = rng.integers(0, 2, n)
            d = noise / 2 + 2 * data["z"] + rng.normal(size=n) > 1
            formula, options = "y ~ x", {"selection": "compliers", "instrument": "z"}
        case "panel":
            data["t"] = np.arange(n) % 4
            data["x"] = data["x"].to_numpy()[data["site"]]
            d = data["t"] >= rng.integers(1, 6, n)[data["site"]]
            formula, options = "y ~ x", {"selection": Panel("site", "t")}
    data["d"] = 1 * np.asarray(d)
    data["y"] = outcome(data["x"] / 2 + 0.3 * (data["d"] > 0) + noise, rng)
    if design == "missing outcomes":
        data["y"] = data["y"].mask(
            rng.random(n) < expit(data["x"] - rng.choice([1, 4]))
        )
        options = {"propensity": share}
    return design, (call, (formula, "d", data), {"grid": 10, **options})


DESIGNS = [
    *("trial", "weighted trial in strata", "clustered trial", "observational"),
    *("missing outcomes", "several arms", "compliers", "panel"),
]


def simulated():
    samples = [clean_sample(seed) for seed in range(SAMPLES)]
    found = Parallel(-1)(delayed(outcome_of)(*call) for _, call in samples)
    refused, warned = Counter(), Counter()
    for seed, ((design, _), (error, heard)) in enumerate(
        zip(samples, found, strict=True)
    ):
        refused[design] += bool(error)
        warned[design] += bool(heard)
        if error:
            print(f"Seed {seed}, {design}: {error}")
    rows = [[design, refused[design], warned[design]] for design in DESIGNS]
    print_table(
        [f"Design, of {SAMPLES // len(DESIGNS)} samples", "Refused", "Warned"], rows
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("real", "simulated"):
        {"real": real, "simulated": simulated}[name]()

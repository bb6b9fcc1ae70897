"""Where users wait: the first call, "auto", and a large sample's summary.

Each is timed in a new process.
"""

import os
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import qotereg
from benchmarks.designs import ACIC, HEART, read_acic
from benchmarks.speed.timing import Result, alone, in_turn, python, timed
from benchmarks.speed.work import NAMES, large_sample

README = """
from qotereg import datasets, qote_policy
df = datasets.simulate()
print(qote_policy("y ~ age + sex + aps1", treat="rhc", data=df, tau=0.25, assume="SI").summary())
"""


def first_and_later():
    with tempfile.TemporaryDirectory() as cache:
        return [
            timed(lambda: python(README, NUMBA_CACHE_DIR=cache), 1)[0] for _ in range(2)
        ]


def first_call():
    ((first, later),) = in_turn([first_and_later], 3)
    yield Result(
        "The README's call and summary, with nothing compiled",
        f"{first:.1f} s, then {later:.1f} s",
        first / later,
        "times a later run",
        at_most=3.5,
    )


def harm_seconds(marginals):
    warnings.simplefilter("ignore")
    data = read_acic(4)

    def work(formula):
        res = qotereg.qote_policy(formula, "d", data, marginals=marginals)
        return res.cross_fit().harm()

    work("y ~ x_1 + x_3")  # This loads the compiled code.
    return timed(lambda: work(ACIC), 1)[0]


def boosting_seconds():
    """Return the time of one untuned fit of boosting to each arm."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    data = read_acic(4)
    X = pd.get_dummies(data.filter(regex="^x_")).to_numpy(dtype=float)

    def work():
        for arm in (data["d"] == 0, data["d"] == 1):
            HistGradientBoostingRegressor().fit(X[arm], data["y"][arm])

    return timed(work)[0]


def median_alone(function, *arguments):
    """Return the median of three runs, each in a new process."""
    return in_turn([lambda: alone(function, *arguments)[0]], 3)[0]


def auto_on_acic():
    ours = median_alone(harm_seconds, "auto")
    peer = alone(boosting_seconds)[0]
    yield Result(
        '"auto" and its interval for harm, ACIC 4',
        f"{ours:.1f} s; untuned boosting of each arm {peer:.2f} s",
        ours / peer,
        "times as long",
        at_most=12,
    )


def dualbounds_seconds():
    from benchmarks.cross_fit import ours, theirs

    warnings.simplefilter("ignore")
    *_, fold, study = ours(ACIC, read_acic(4), "quantreg")
    return theirs(study, fold, ["ridge"])[0]


def quantreg_on_acic():
    ours = median_alone(harm_seconds, "quantreg")
    peer = alone(dualbounds_seconds)[0]
    yield Result(
        "Quantile regression and its interval for harm, ACIC 4",
        f"{ours:.1f} s; dualbounds {peer:.0f} s",
        peer / ours,
        "times faster",
        20,
    )


def replicate_seconds(name):
    from tests.designs.truths import TUNED, UNTUNED

    truth = (TUNED | UNTUNED)[name]
    data = truth.sample(0, 2000)
    res = qotereg.qote_policy(truth.formula, "d", data, 0.25, "SI", marginals="auto")
    warnings.simplefilter("ignore")
    return timed(lambda: res.get_prediction(data[:1], reps=40), 1)[0] / 40


def prediction_under_auto():
    for name in ("linear", "step"):
        yield Result(
            f'A replicate under "auto", 2,000 rows, a {name} effect',
            "the mean of 40",
            median_alone(replicate_seconds, name),
            "s",
        )


def million_seconds():
    """Return the seconds of the fit and of its summary, and whether that has limits."""
    data = large_sample(1_000_000)[0]

    def call(part):
        return qotereg.qote_policy("y ~ " + " + ".join(NAMES), "d", part, 0.25, "SI")

    call(data[:500]).summary()
    fit, res = timed(lambda: call(data), 1)
    summary, text = timed(lambda: res.summary().as_text(), 1)
    return fit, summary, "[95% limits]" in text


def million_with_summary():
    (fit, summary, has_limits), memory = alone(million_seconds)
    assert has_limits
    yield Result(
        "A million rows under SI, and a summary with limits",
        f"{fit:.0f} and {summary:.0f} s",
        fit + summary,
        "s",
        at_most=60,
    )
    yield Result("Its peak memory", "with the data", memory, "GB", at_most=2)


def assuming_si():
    data = qotereg.datasets.simulate(5735)

    def seconds(assume):
        return timed(
            lambda: qotereg.qote_policy(HEART, "rhc", data, 0.25, assume).summary(), 1
        )[0]

    seconds("SI")
    si, none = in_turn([lambda: seconds("SI"), lambda: seconds("none")], 7)
    work = "The call and its summary on 5,735 simulated rows, under SI"
    yield Result(
        work,
        f"{si:.2f} s; {none:.2f} s under none",
        si / none,
        "times as long",
        at_most=1.5,
    )


def second_figures():
    warnings.simplefilter("ignore")
    pupils = pd.read_csv(Path(os.environ["QOTEREG_DATA"]) / "brazil_school.csv.gz")
    terms = "financial_autonomy_index + family_receives_cash_transfer + is_female"

    def summarized(data):
        res = qotereg.qote_policy("y ~ .", "d", data, 0.25, "SI", cluster="school")
        res.summary()
        return res

    summarized(pupils[::20]).learn_rule(terms, depth=2).plot()
    first, res = timed(lambda: summarized(pupils), 1)
    terms = " + ".join(res._fit.study.covariates())
    for name, work in {
        "another rule's table": lambda: res.evaluate("stochastic"),
        "a tree, learned and plotted": lambda: res.learn_rule(terms, depth=2).plot(),
        "the population's quantile": res.quantile,
        "a certified rule": res.certify_rule,
    }.items():
        seconds = timed(work, 1)[0]
        measured = f"{seconds:.2f} s; the fit and its summary {first:.1f} s"
        yield Result(
            f"Brazil: {name}", measured, seconds / first, "of the time", at_most=0.25
        )

"""Where users wait: the first call, "auto", and a large sample's summary.

Each is timed in a new process.
"""

import tempfile
import warnings

import pandas as pd

import qotereg
from benchmarks.marginals import ACIC, read_acic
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
    """Return the time of untuned boosting of each arm, with 3-fold residuals."""
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.model_selection import cross_val_predict

    data = read_acic(4)
    X = pd.get_dummies(data.filter(regex="^x_")).to_numpy(dtype=float)

    def work():
        for arm in (data["d"] == 0, data["d"] == 1):
            model = HistGradientBoostingRegressor()
            cross_val_predict(model, X[arm], data["y"][arm], cv=3)
            model.fit(X[arm], data["y"][arm])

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
    )
    yield Result("Its peak memory", "with the data", memory, "GB", at_most=3)

"""What "auto" gets right on real covariates and on counts: python -m benchmarks.marginals

Excess regret is the fitted minimax rule's maximum regret under the true bounds, above that of the
best rule, for new people. docs/validation/limits.md reports the results.
"""

import numpy as np

import qotereg
from benchmarks.designs import (
    ACIC,
    GRID,
    fit,
    normal_scores,
    percents,
    print_table,
    read_acic,
)
from benchmarks.runs import repeated
from tests.designs.truths import UNTUNED, Truth, poisson


def true_stakes(q1, q0, tau=0.25):
    """Return what treating each person takes off the maximum regret."""
    lower, upper = qotereg.qote_bounds(q1, q0, tau, "SI")
    return np.maximum(upper, 0) - np.maximum(-lower, 0)


def excess_regret(stakes, decisions):
    """Someone who gets no decision goes untreated."""
    return np.mean(np.maximum(stakes, 0) - stakes * np.nan_to_num(decisions))


def acic_fold(number, held):
    data = read_acic(number)
    out = data.index % 5 == held
    people, z = data[out], normal_scores(GRID)
    for name in data.select_dtypes(
        exclude="number"
    ):  # A level that was never seen has no fit.
        people = people[people[name].isin(data.loc[~out, name])]
    stakes = true_stakes(people[["mu1"]].to_numpy() + z, people[["mu0"]].to_numpy() + z)
    decisions = fit(ACIC, data[~out], "auto").predict(people)["decision"]
    decided = decisions.notna().to_numpy()
    return (
        excess_regret(stakes, decisions),
        excess_regret(stakes[decided], decisions[decided]),
        1 - decided.mean(),
    )


def acic():
    print_table(
        ["ACIC, each fifth held out", "Excess regret", "If decided", "Undecided"],
        ([n, *repeated(acic_fold, n, samples=5).mean(axis=0).round(3)] for n in "45"),
    )


COUNTS = {
    "rates near 3": Truth(
        poisson(lambda x, d: 1.0 + 0.3 * x[0] + d * (0.6 + 0.4 * x[1])), columns=3
    ),
    "rates near 1": Truth(
        poisson(lambda x, d: 0.5 * x[0] + d * (0.8 + 0.6 * x[1])), columns=3
    ),
    "counts": UNTUNED["counts"],
}


def share_treated(study, seed, people):
    name, tau, estimator = study
    res = fit(COUNTS[name].formula, COUNTS[name].sample(seed), estimator, tau=tau)
    return res.predict(people)["decision"].mean()


def counts():
    def row(name, tau):
        people = COUNTS[name].people(1000, np.random.default_rng(2**31))
        q1, q0 = COUNTS[name].quantiles(people, 400)
        stakes = true_stakes(q1, q0, tau)
        # Where nothing is at stake, the rule follows the mean gain.
        true = np.mean(np.where(stakes == 0, np.mean(q1 - q0, axis=1), stakes) > 0)
        shares = [
            repeated(share_treated, (name, tau, estimator), people, samples=20).mean()
            for estimator in ("quantreg", "auto")
        ]
        return [name, tau, *percents([true, *shares])]

    header = ["Share treated", "tau", "Truth", "quantreg", "auto"]
    print_table(header, (row(name, tau) for name in COUNTS for tau in (0.25, 0.5)))


if __name__ == "__main__":
    acic()
    counts()

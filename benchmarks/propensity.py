"""How often a wrong propensity score passes for an effect, and how often that is warned of.

python -m benchmarks.propensity SAMPLES

The targets are in TARGETS; docs/cross-fitting.md reports the results.
"""

import sys
import warnings

import numpy as np
from joblib import Parallel, delayed

import qotereg
from benchmarks.designs import print_table
from tests.designs.confounded import RIGHT_SCORE, WRONG_SCORE

TARGETS = """Benefit or harm is falsely shown, without a warning, in at most 6% of samples.
On the factors and on twenty confounders, it is shown in at most 8% with or without one.
The check warns in at most 5% of samples where the score is right."""


def one_sample(design, seed):
    """Return if the check warned, and if an effect was shown: under none, SI, and silently."""
    warnings.simplefilter("ignore", qotereg.QoteWarning)
    formula, data, options = design(np.random.default_rng([27, seed]))
    res = qotereg.qote_policy(formula, "d", data, 0.25, "SI", grid=50, **options)
    cf = res.cross_fit()
    shown = [
        any(f(assume=assume).loc["all", "ci_lower"] > 0 for f in (cf.harm, cf.benefit))
        for assume in ("none", "SI")
    ]
    is_silent = not cf.findings["severity"].eq("warning").any()
    return "wrong_propensity" in cf.findings.index, *shown, any(shown) and is_silent


if __name__ == "__main__":
    rows = []
    for design in WRONG_SCORE + RIGHT_SCORE:
        seeds = range(int(sys.argv[1]))
        runs = Parallel(-1)(delayed(one_sample)(design, seed) for seed in seeds)
        rows.append([design.__name__, *(f"{p:.1%}" for p in np.mean(runs, axis=0))])
    print_table(["Design", "Check warns", "Shown: none", "SI", "With no warning"], rows)

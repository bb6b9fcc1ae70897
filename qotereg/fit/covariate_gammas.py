"""The gamma that each recorded variable would have, if it had been left out.

A person's odds of treatment are fitted with the variable and without it, by a logit on the columns
and their squares. Gamma is the ratio of the two, or its inverse if that is greater.
"""

import numpy as np
import pandas as pd

from qotereg.common.arrays import two_valued, weighted_quantiles
from qotereg.common.linear import redundant_columns
from qotereg.common.progress import progress
from qotereg.common.threads import one_blas_thread
from qotereg.fit.fit import Fit
from qotereg.weighting.propensity import as_one_arm, fitted_log_odds, stand_ins

# Chosen: the model caps everyone's ratio, but the very largest is set by one outlying row.
LEVEL = 0.95
# Chosen, for time: each variable needs a logit, on at most about so many rows.
_MOST_ROWS = 10_000


def covariate_gammas(fit: Fit) -> pd.Series:
    """Return the gamma that LEVEL of people are within, for each variable from the strongest."""
    design, controls = fit.study.design, fit.study.assignment.controls
    terms = [
        *np.delete(design.column_terms, design.redundant),
        *(controls.terms if controls else []),
    ]
    people = stand_ins(fit.sample, _MOST_ROWS)[0]
    X = as_one_arm(people).X
    varies, bends = np.ptp(X, axis=0) > 0, ~two_valued(X)
    X = np.hstack([X[:, varies], (X - X.mean(axis=0))[:, bends] ** 2])
    variables = design.term_variables
    if controls and controls.design:
        variables |= controls.design.term_variables
    places = [*np.flatnonzero(varies), *np.flatnonzero(bends)]
    factors = [variables.get(terms[j], [terms[j]]) for j in places]

    def log_odds(without: str) -> np.ndarray:
        columns = np.column_stack(
            [np.ones(len(X)), X[:, [without not in own for own in factors]]]
        )
        columns = np.delete(columns, [0, *redundant_columns(columns)], axis=1)
        return fitted_log_odds(columns, people.treated, people.weights)

    gammas = dict.fromkeys((name for own in factors for name in own), np.nan)
    with (
        one_blas_thread(),
        progress(len(gammas), "Leaving each out", "variable") as advance,
    ):
        full = log_odds("")
        for name in gammas:
            ratios = np.exp(np.abs(full - log_odds(name)))
            gammas[name] = weighted_quantiles(
                ratios, people.weights, np.array([LEVEL])
            ).item()
            advance(1)
    return pd.Series(gammas, dtype=float, name="gamma").sort_values(ascending=False)

"""Studies with known joint outcomes, for a programme that can pay for only some people.

Each function draws so many people, whose first covariate is moved by ``shift``. It returns their
table, with each one's ``gain`` and its mean given the covariates, ``effect``.
"""

import numpy as np
import pandas as pd
from scipy.special import expit


def _people(rng, n, shift, width=3):
    people = pd.DataFrame(rng.normal(size=(n, width))).add_prefix("x")
    return people.assign(x0=people.x0 + shift, fee=rng.uniform(100, 400, n).round())


def _observed(rng, people, untreated, effect, d):
    gain = effect + 0.5 * rng.normal(size=len(people))
    y = untreated + rng.normal(size=len(people)) + d * gain
    return people.assign(d=1 * d, y=y, gain=gain, effect=effect)


def trial(rng, n, shift=0.0):
    p = _people(rng, n, shift)
    effect = 0.5 + 0.6 * p.x0 + 0.3 * p.x1
    return _observed(rng, p, p.x0 + p.x2, effect, rng.random(n) < 0.5)


def constant(rng, n, shift=0.0):
    p = _people(rng, n, shift)
    return _observed(rng, p, p.x0 + p.x2, np.full(n, 0.5), rng.random(n) < 0.5)


def schools(rng, n, shift=0.0):
    """Schools of 5 to 19 pupils are assigned whole, and differ in covariates and outcomes."""
    school = np.repeat(np.arange(n), rng.integers(5, 20, n))[:n]
    level, shock, coin = rng.normal(size=(3, n))[:, school]
    p = _people(rng, n, 0.0).assign(school=school)
    p["x0"] = (p.x0 + level) / np.sqrt(2) + shift
    effect = 0.5 + 0.6 * p.x0 + 0.3 * p.x1
    return _observed(rng, p, p.x0 + 0.5 * shock, effect, coin > 0)


def survey(rng, n, shift=0.0):
    """A column that the fit lacks raises both the gain and the sampling weight."""
    p, rare = _people(rng, n, shift), rng.random(n) < 0.3
    effect = 0.2 + 0.6 * p.x0 + 0.5 * rare
    drawn = _observed(rng, p, p.x0 + p.x2, effect, rng.random(n) < 0.5)
    return drawn.assign(w=np.where(rare, 3.5, 1.0))


def referrals(rng, n, shift=0.0):
    """Ten covariates, a corner in the effect, and a score that is not an additive logit."""
    p = _people(rng, n, shift, 10)
    effect = 1.5 * (p.x0 > 0.5) * (p.x1 > -0.5)
    chance = expit(0.6 * p.x2 + 0.8 * np.sign(p.x3 * p.x4))
    return _observed(rng, p, p.x2 + p.x3 * p.x4, effect, rng.random(n) < chance)


OPTIONS = {"schools": {"cluster": "school"}, "survey": {"weights": "w"}}


def formula_of(people):
    return "y ~ " + " + ".join(people.filter(regex="^x"))

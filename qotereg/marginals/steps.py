"""The check for a step in the effect, which a linear model of each arm passes over.

`misfit` asks how much of the ranks' variance can be predicted. A step in one arm leaves little,
and yet moves the bounds of everyone near it. So this check looks for just that.
"""

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding, measurement
from qotereg.common.linear import Scaling
from qotereg.common.variance import independent_terms
from qotereg.marginals.protocol import Sample

# Chosen: the quantile levels of the cuts that are tried in each continuous column.
_CUT_LEVELS = np.arange(2, 19) / 20
# Chosen: the nominal level, shared among all the cuts.
# docs/validation/checks.md has the measured one.
_LEVEL = 0.05
# Chosen: a step in rank that is worth a note. It is about a third of a normal standard deviation.
_NOTABLE_STEP = 0.1
# Chosen: a cut needs so many rows of each arm on each side, for its t to be about normal.
_FEWEST_ROWS = 15


def step_check(sample: Sample, ranks: Floats) -> list[Finding]:
    """Return "effect_misfit": the difference between the arms' steps in rank, at the clearest cut.

    ``ranks`` are the outcomes' ranks in their fitted distributions. In each arm they are regressed
    on the design and 1{x > cut}, for each continuous column x and each of its cuts.

    Statistic: the largest t of the difference between the two arms' coefficients, by the sandwich.
    Null: that difference is zero at every cut.
    Threshold: flagged beyond Bonferroni's limit for _LEVEL, if the step is over _NOTABLE_STEP.

    A curve in the effect is flagged too. A sample with no cut to try gets no finding.
    """
    X, arms = Scaling.of(sample.X)(sample.X), (sample.treated, ~sample.treated)
    roots = np.sqrt(sample.weights / sample.weights.mean())
    bases = [np.linalg.qr(X[arm] * roots[arm, None])[0] for arm in arms]
    tried = []
    for column in np.flatnonzero(sample.groups < 0):
        x = sample.X[:, column]
        cuts = np.unique(np.quantile(x, _CUT_LEVELS, method="lower"))
        is_above, influence = x[:, None] > cuts, np.zeros((len(x), len(cuts)))
        steps, is_fit = np.zeros(len(cuts)), np.ones(len(cuts), dtype=bool)
        for sign, arm, basis in zip((1, -1), arms, bases, strict=True):
            both = np.column_stack([ranks[arm], is_above[arm]]) * roots[arm, None]
            both -= basis @ (basis.T @ both)
            y, dummies = both[:, :1], both[:, 1:]
            squares, above = np.sum(dummies**2, axis=0), is_above[arm].sum(axis=0)
            is_fit &= np.minimum(above, arm.sum() - above) >= _FEWEST_ROWS
            is_fit &= squares > 1  # Otherwise the design already has that step.
            terms = sign * dummies * y / squares.clip(1)
            steps += terms.sum(axis=0)
            # Under the null, so that few clusters cannot inflate t.
            influence[arm] = terms
        errors = np.linalg.norm(independent_terms(influence, sample.clusters), axis=0)
        t = np.abs(steps) / (errors + 1e-12)
        tried += [
            (t[j], abs(steps[j]), column, cuts[j]) for j in np.flatnonzero(is_fit)
        ]
    if not tried:
        return []
    t, step, column, cut = max(tried)
    finding = measurement(
        "effect_misfit",
        step,
        t > -ndtri(_LEVEL / 2 / len(tried)) and step > _NOTABLE_STEP,
    )
    if finding.is_flagged:
        x = sample.X[:, column]
        digits = 2 - int(np.floor(np.log10(x.std())))
        between = round((cut + x[x > cut].min()) / 2, digits)
        finding = finding.with_values(columns=[sample.names[column]], at=between + 0.0)
    return [finding]

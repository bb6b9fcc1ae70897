"""Checks for what a linear model of the quantiles misses, and for what a flexible one does.

Under the right model, an outcome's rank in its fitted distribution is uniform whatever
the covariates. So splines and products try to predict that rank, and its distance from
one half, in rows that they have not seen.

`misfit` asks how much of the ranks' variance can be predicted. A step in one arm leaves little,
and yet moves the bounds of everyone near it. So this check looks for just that.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding, measurement
from qotereg.common.linear import Scaling
from qotereg.common.threads import one_blas_thread
from qotereg.common.variance import independent_terms
from qotereg.marginals.auto.splines import SplineLearner
from qotereg.marginals.folds import assign_folds, units_in_arms
from qotereg.marginals.protocol import Sample

# The folds of the check of ranks. Chosen: few, since it runs for every summary.
_FOLDS = 3
# It needs so many rows, or clusters, in each arm. Chosen: five for each fold.
_FEWEST_UNITS = 15
# It is skipped past so many columns. Chosen for speed.
_MOST_COLUMNS = 100
# The rate at which its learner may admit needless products. Chosen, to keep it small.
_FALSE_PRODUCTS = 0.01
# The share of variance that is worth a note. Chosen, so that a large sample flags no trifle.
_NOTABLE_SHARE = 0.015
# The z that it must pass too. Chosen: noise takes one of three normal z past it about 0.8% of
# the time.
_CRITICAL_Z = 2.8
# The level of the check of means, shared among its tests. Chosen: low, as it runs unasked.
_MEANS_LEVEL = 0.01
# The gap in means that is worth a note, in standard deviations of the errors. Chosen.
_NOTABLE_GAP = 0.05
# Chosen: the quantile levels of the cuts that are tried in each continuous column.
_CUT_LEVELS = np.arange(2, 19) / 20
# Chosen: the nominal level, shared among all the cuts.
# docs/validation/designs.md has the measured one.
_LEVEL = 0.05
# Chosen: a step in rank that is worth a note. It is about a third of a normal standard deviation.
_NOTABLE_STEP = 0.1
# Chosen: a cut needs so many rows of each arm on each side, for its t to be about normal.
_FEWEST_ROWS = 15


def misfit_checks(sample: Sample, quantiles: Floats) -> list[Finding]:
    """Return "misfit": the larger share of variance predicted, of the rank and of its square.

    ``quantiles`` has each row's k fitted quantiles in its own arm. They cut the line into k + 1
    cells, which are taken to be equally likely; that is off by O(1 / k). An outcome's rank less
    1/2, R, is taken as uniform on [low, high], over the cells that the outcome touches. This is
    the randomized probability integral transform, which is uniform under ties too. In place of a
    draw, the targets are its moments:

        E[R] = (low + high) / 2,    E[R²] = (low² + low high + high²) / 3.

    The first finds errors of location, and the second errors of spread. The finding is flagged if
    either has both a notable share and a large z. A sample too small or too wide gets none.

    A curve in a sum of many covariates hides in products that are each too small to find. So if
    neither is flagged, a spline of the fitted median tries to predict E[R], as in Ramsey's (1969)
    RESET. Its share is reported only if it is flagged. `step_check`'s finding follows.
    """
    if (
        not 1 < sample.X.shape[1] <= _MOST_COLUMNS
        or min(units_in_arms(sample)) < _FEWEST_UNITS
    ):
        return []
    y, cells = sample.y[:, None], quantiles.shape[1] + 1
    low = np.sum(quantiles < y, axis=1) / cells - 0.5
    high = (np.sum(quantiles <= y, axis=1) + 1) / cells - 0.5
    targets = (low + high) / 2, (low**2 + low * high + high**2) / 3
    fold = assign_folds(sample, _FOLDS, 0)
    with one_blas_thread():
        learner = SplineLearner.for_outcome(
            sample, fold, targets[0], false_rate=_FALSE_PRODUCTS
        )
        shares_and_z = [_held_out_r_squared(learner, target) for target in targets]
        flagged = any(_is_notable(*pair) for pair in shares_and_z)
        if not flagged:
            median = _with_only(sample, np.median(quantiles, axis=1))
            learner = SplineLearner.for_outcome(median, fold, targets[0])
            reset = _held_out_r_squared(learner, targets[0])
            if flagged := _is_notable(*reset):
                shares_and_z.append(reset)
    share = max(0.0, *(share for share, _ in shares_and_z))
    return [measurement("misfit", share, flagged), *step_check(sample, targets[0])]


def _is_notable(share: float, z: float) -> bool:
    return share > _NOTABLE_SHARE and z > _CRITICAL_Z


def _with_only(sample: Sample, column: Floats) -> Sample:
    """Return the sample with an intercept and this continuous column as its design."""
    X = np.column_stack([np.ones(len(column)), column])
    return replace(sample, X=X, names=["Intercept", "column"], groups=np.full(2, -1))


def _held_out_r_squared(learner: SplineLearner, target: Floats) -> tuple[float, float]:
    """Return the share of the variance that is predicted out of fold, and a z statistic.

    With t the target less its arm's mean, p its prediction from the other folds, and weights w,

        share = 1 - Σ w (t - p)² / Σ w t²,    z = Σ w p t / std_error.

    Σ w p t has a mean near zero if t cannot be predicted. Its standard error is the root of the
    sum of its squared terms, by cluster if there are any. That ignores the correlation between
    folds, and that the learner's products were screened on all of them. So z is only roughly
    standard normal.
    """
    sample, arm = learner.sample, learner.arm
    weights = sample.weights / sample.weights.sum()
    target = (
        target - (np.bincount(arm, weights * target) / np.bincount(arm, weights))[arm]
    )
    predicted = learner.learn(target, weights).held_out
    products = weights * predicted * target
    std_error = np.linalg.norm(
        independent_terms(products, sample.clusters, sample.people)
    )
    explained = weights @ (target**2 - (target - predicted) ** 2)
    return explained / (weights @ target**2 + 1e-12), products.sum() / (
        std_error + 1e-12
    )


def mean_misfit_check(sample: Sample, errors: Floats) -> Finding:
    """Return "mean_misfit": the largest gap in mean error between the two sides of a column.

    ``errors`` are the outcomes less their fitted means. Ranks and the CRPS hardly see a few
    extreme outcomes, which can decide a mean. In each arm, and for each column x,

        gap = |E[errors | x > E x] - E[errors | x <= E x]| = |Σ contrast * centered|,

    in weighted means. It is reported over ``spread``, the errors' standard deviation in the arm.
    Its standard error is the larger of the sandwich, by cluster if there are any, and the one for
    independent errors of equal variance. It is flagged if above both _NOTABLE_GAP * spread and
    critical_z standard errors. With p columns there are 2p two-sided tests, so by Bonferroni
    critical_z = Φ⁻¹(1 - _MEANS_LEVEL / 4p).
    """
    worst, flagged = 0.0, False
    critical_z = -ndtri(_MEANS_LEVEL / (4 * sample.X.shape[1]))
    for arm in (sample.treated, ~sample.treated):
        weights, X = sample.weights[arm] / sample.weights[arm].sum(), sample.X[arm]
        centered = errors[arm] - weights @ errors[arm]
        spread = np.sqrt(weights @ centered**2)
        clusters = None if sample.clusters is None else sample.clusters[arm]
        people = sample.people[arm]
        for high in (weights @ X < X).T:
            if not (0 < high.sum() < len(high) and spread > 1e-6 * sample.y.std()):
                continue
            contrast = weights * np.where(
                high, 1 / (weights @ high), -1 / (weights @ ~high)
            )
            std_error = max(
                np.linalg.norm(
                    independent_terms(contrast * centered, clusters, people)
                ),
                spread * np.linalg.norm(independent_terms(contrast, None, people)),
            )
            gap = abs(contrast @ centered)
            worst = max(worst, gap / spread)
            flagged |= bool(gap > max(critical_z * std_error, _NOTABLE_GAP * spread))
    return measurement("mean_misfit", worst, flagged)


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

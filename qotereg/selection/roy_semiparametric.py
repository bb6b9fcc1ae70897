"""The Roy models with errors of any shape, after D'Haultfœuille and Maurel (2013).

Higher outcomes are better here; otherwise Y is negated. The assumptions are:

1. Y0 = g(x) + e, and the gain is Y1 - Y0 = s(x) - cV, with a scale c > 0. The errors (e, V) are
   independent of x and of any instrument z, and V is continuous.
2. A person is treated if the gain reaches a cost C(x, z). Under RY the cost is zero.
3. g, s and C are linear.

So a person is treated if V <= i, for the index i = (s - C) / c. The probability of treatment p(i)
is V's cdf, and the choices identify i and p. As Y = Y0 + D (C + c (i - V)), and E[max(i - V, 0)] is
the integral of p up to i,

    E[Y | x, z] = g(x) + c ∫ p di + C p,

where g absorbs e's mean. Least squares on this gives c and C, and so s = c i + C. The gain falls as
V rises, so its quantile at the level u is

    Q(u | x) = s(x) - c p⁻¹(1 - u).

That is identified if p reaches 1 - u in the data, and is otherwise bounded on one side. The model
is used for the gain alone: it gives neither F_1 nor F_0.

If a check in `_first_fault` fails, RY keeps only P(gain > 0 | x) = P(D = 1 | x). That rests on
assumption 2 alone.

In the Roy model a person is treated if the gain is positive, so P(gain > 0 | x) = p(x), the
propensity score. `GainSigns` uses that alone. `AdditiveGains` also has gain = x'slopes + V, with
V independent of x, so the gain's quantile is x'slopes + Q_V(u).

The grids put the untreated outcome at zero, so that the treated one is the gain.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.atoms import Atoms
from qotereg.common.findings import Finding, measurement, warning
from qotereg.common.grids import Grids
from qotereg.common.linear import Scaling, row_products
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.interactions import second_order_pairs, with_products
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression
from qotereg.selection.assignment_terms import what_columns_add
from qotereg.selection.base import PartialSelection, Verdict
from qotereg.selection.instruments import linear_first_stage
from qotereg.selection.roy import ExtendedRoy, Roy
from qotereg.selection.single_index import FEWEST_VALUES, SingleIndex, hat_basis
from qotereg.weighting.checks import NOTABLE_MISFIT, logit_misfit
from qotereg.weighting.propensity import LogitPropensity

# Chosen: the least probability of either choice, so that a separated logit rules out neither sign.
_LEAST_PROBABILITY = 1e-5
# Chosen: c must be this many standard errors above zero. It is more than the usual two, as that
# error leaves out the noise in i and p.
_LEAST_Z = 3.0
# Chosen: the level of the tests of the additive form. It is strict, as a rejection under RY gives
# up the gains' size.
_LEVEL = 1e-3
# Chosen: the least relative change in c that counts, so that a very large sample alone fails no
# check.
_NOTABLE_CHANGE = 0.15
# Chosen likewise: the least variation in the residuals' spread, as a share of its mean.
_NOTABLE_SPREAD = 0.1


@dataclass(frozen=True, eq=False)
class GainMarginals(Marginals):
    """The gain is in ``sign`` times Y."""

    scaling: Scaling
    sign: int

    @abstractmethod
    def _gains(self, X: Floats) -> Grids:
        """Return the grids of the gain, for standardized columns."""

    def grids(self, X: Floats) -> Grids:
        grids = self._gains(self.scaling(X))
        return grids if self.sign > 0 else grids.negated()

    def quantile_effects(self, grids: Grids, level: float) -> list[Floats]:
        """Return no limits: the gain does not determine Q_Y1(level) - Q_Y0(level)."""
        return [np.full(len(grids), end) for end in (-np.inf, np.inf)]


def _between(lowest: Atoms, highest: Atoms, means: Grids | None = None) -> Grids:
    """Return the grids of a gain whose distribution lies between these two."""
    zero = lowest.with_values(np.zeros(lowest.values.shape))
    return Grids((lowest, zero), (highest, zero), means)


@dataclass(frozen=True, eq=False)
class AdditiveGains(GainMarginals):
    """The gain is x'slopes + V. ``errors`` has the least and the most of Q_V at each level."""

    slopes: Floats
    errors: tuple[Floats, Floats]

    def _gains(self, X: Floats) -> Grids:
        """Return the limits x'slopes + errors on the gain's quantiles.

        An inner cell's mean is approximated by the quantile at its middle.
        """
        lowest, highest = (
            row_products(X, self.slopes[:, None]) + e for e in self.errors
        )
        # No choice shows how far out the tails go, so the outermost cells' means are unbounded.
        low_means, high_means = lowest.copy(), highest.copy()
        low_means[:, 0], high_means[:, -1] = -np.inf, np.inf
        return _between(
            Atoms(lowest), Atoms(highest), _between(Atoms(low_means), Atoms(high_means))
        )


@dataclass(frozen=True, eq=False)
class GainSigns(GainMarginals):
    """Those who choose treatment gain, and the others lose, by unknown amounts.

    The lowest such distribution puts 1 - p(x) at -inf and p(x) just above zero. The highest puts
    1 - p(x) just below zero and p(x) at inf. p is a logit with the products in ``pairs``.
    """

    pairs: Ints
    propensity: LogitPropensity

    @property
    def is_rejected(self) -> bool:
        return True

    def _gains(self, X: Floats) -> Grids:
        p = self.propensity.quantiles(with_products(X, self.pairs)).clip(
            _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY
        )
        cdf = np.hstack([1 - p, np.ones(p.shape)])
        # Twice the rounding error, so that it is not taken for a tie with zero.
        least_gain = 2 * self.rounding
        lowest, highest = (
            Atoms(np.tile(values, (len(X), 1)), cdf)
            for values in ([-np.inf, least_gain], [-least_gain, np.inf])
        )
        return _between(lowest, highest)

    def without_noise(self, gain: Floats) -> Floats:
        """Return the gains, with zero for the tiny values that stand for a sign alone."""
        return np.where(np.abs(gain) <= 4 * self.rounding, 0.0, gain)


class _Fault(NamedTuple):
    """A way in which the additive model fails, and the statistic that shows it."""

    fault: str
    size: float = 0.0


@dataclass(frozen=True)
class _Estimate:
    """The two steps' fits: ``choice`` has i and p, and ``regression`` has c, g and C.

    ``y`` is the standardized outcome, and ``columns`` are its regressors, in that order.
    """

    sample: Sample
    scaling: Scaling
    choice: SingleIndex
    index: Floats
    columns: Floats
    regression: Regression
    y: Floats

    @classmethod
    def of(cls, sample: Sample, sign: int, has_cost: bool) -> "_Estimate | None":
        """Return the fit, or None if there is no index with enough values.

        The index is i = x'a + a_z z, in standardized columns. Since s does not depend on z, the
        cost is C = x'k - c a_z z for some k. So the module's equation is linear in (c, g, k):

            E[Y | x, z] = c (∫ p di - a_z z p) + x'g + (p x)'k.

        Under RY, the terms in z and k are absent. The integral's lower end only moves g's
        intercept.
        """
        scaling = Scaling.of(sample.X, sample.weights)
        X = scaling(sample.X)
        W = X[:, 1:]
        if has_cost:
            z = (sample.instrument - sample.instrument.mean()) / sample.instrument.std()
            W = np.column_stack([W, z])
        if not W.size or (choice := SingleIndex.fit(W, sample)) is None:
            return None
        index = W @ choice.slopes
        columns = np.column_stack([choice.integrals(index), X])
        if has_cost:
            scores = choice.probabilities(index)
            columns[:, 0] -= choice.slopes[-1] * z * scores
            columns = np.hstack([columns, X * scores[:, None]])
        y = sign * (sample.y - sample.y.mean()) / sample.y.std()
        regression = Regression.of(sample, columns, y)
        return cls(sample, scaling, choice, index, columns, regression, y)

    @property
    def scale(self) -> float:
        """The estimate of c, in standard deviations of the outcome."""
        return float(self.regression.coefficients[0])

    @property
    def scale_z(self) -> float:
        """c over its robust standard error, which takes i and p as known."""
        return self.scale / np.sqrt(max(self.regression.covariance[0, 0], 1e-300))

    def gains(self, levels: Floats, sign: int) -> AdditiveGains:
        """Return Q(u | x) = x'(c a + k) - c p⁻¹(1 - u) at the levels, in the outcome's units.

        The upper limit on p⁻¹ gives the lower limit on Q, and the reverse.
        """
        size, sd = self.sample.X.shape[1], self.sample.y.std()
        coefficients = self.scale * np.append(0.0, self.choice.slopes[: size - 1])
        if len(cost := self.regression.coefficients[1 + size :]):
            coefficients += cost
        lower, upper = self.choice.inverse(1 - levels)
        errors = -sd * self.scale * upper, -sd * self.scale * lower
        shared = levels, np.unique(self.sample.y), False
        return AdditiveGains(*shared, self.scaling, sign, sd * coefficients, errors)

    def misspecification(self, has_cost: bool) -> _Fault | None:
        """Return the first of three checks that fails, or None. Each takes i and p as known.

        "one_index". Null: the probability of treatment depends on the index alone. Statistic: the
        likelihood ratio for adding x's squares and products to its logit. Threshold: that of
        `logit_misfit`, and a mean change in the probabilities of at least NOTABLE_MISFIT.

        "products". Null: g is linear, so that those squares and products add nothing to the
        regression. Statistic: Wald's robust F for them. Threshold: p < _LEVEL, and c changes by
        over _NOTABLE_CHANGE of itself.

        "spread", under RY only. There Y - g(x) = e + c max(i - V, 0), whose distribution depends on
        x through i alone. Null: given i, x does not predict |residual| / its mean. Statistic:
        Wald's robust F for x. Threshold: p < _LEVEL, and x's fitted part has a standard deviation
        of over _NOTABLE_SPREAD.
        """
        sample, X = self.sample, self.scaling(self.sample.X)
        basis = hat_basis(self.index, self.choice.knots)
        if (misfit := logit_misfit(sample, basis)) >= NOTABLE_MISFIT:
            return _Fault("one_index", 100 * misfit)
        products = with_products(X, second_order_pairs(X))[:, X.shape[1] :]
        richer = Regression.of(sample, np.hstack([self.columns, products]), self.y)
        p_value = richer.test(self.columns.shape[1] + np.arange(products.shape[1]))[1]
        change = abs(richer.coefficients[0] / self.scale - 1)
        if p_value < _LEVEL and change > _NOTABLE_CHANGE:
            return _Fault("products", change)
        if has_cost:
            return None
        deviations = np.abs(self.regression.residuals)
        deviations /= deviations.mean()
        # The index is one combination of the columns, so one of them is redundant.
        others = np.delete(X[:, 1:], np.abs(self.choice.slopes).argmax(), axis=1)
        p_value, change = what_columns_add(sample, deviations, basis, others)
        if p_value < _LEVEL and change > _NOTABLE_SPREAD:
            return _Fault("spread", change)
        return None


@dataclass(frozen=True)
class SemiparametricRoy(PartialSelection, Roy):
    """The module's model without a cost: `Roy` with ``normal=False``."""

    meaning = "each person chose the better of two outcomes"
    title = "Roy model without normality"
    infinite_remedy = (
        "The choices show only the quantiles that the probability of treatment reaches."
    )

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        self.require_design(sample)
        estimate = _Estimate.of(sample, sign, has_cost=self.takes("instrument"))
        if estimate is None or estimate.scale <= 0:
            return self._without_scale(sample, levels, sign)
        return estimate.gains(levels, sign)

    def _without_scale(self, sample: Sample, levels: Floats, sign: int) -> Marginals:
        """Return the gains' signs alone, with P(gain > 0 | x) from a second-order logit."""
        scaling = Scaling.of(sample.X, sample.weights)
        pairs = second_order_pairs(X := scaling(sample.X))
        propensity = LogitPropensity.fit(replace(sample, X=with_products(X, pairs)))
        return GainSigns(
            levels, np.unique(sample.y), False, scaling, sign, pairs, propensity
        )

    def after_rejection(
        self, fitted: Marginals, sample: Sample, sign: int
    ) -> Marginals:
        return self._without_scale(sample, fitted.levels, sign)

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        """Reject the additive form if `_first_fault` finds a fault.

        If c is over _LEAST_Z standard errors below zero, the warning says that people seem to
        choose their worse outcome.
        """
        estimate = _Estimate.of(sample, sign, has_cost=False)
        if (fault := _first_fault(estimate, has_cost=False)) is None:
            return Verdict(_evidence(estimate))
        is_reversed = estimate is not None and estimate.scale_z < -_LEAST_Z
        signs_only = warning("signs_only", **fault._asdict(), is_reversed=is_reversed)
        return Verdict([signs_only], rejects=True)

    def require_outcomes(self) -> None:
        raise ValueError(
            f"The {self.title} gives the distribution of the gain, and not those of the two "
            "outcomes. Use cdf_bounds() or plot_tau()."
        )

    def describe_dependence(self, correlation: float | None) -> str:
        return "not assumed: people's choices show the distribution of the gain"

    def population(self) -> str:
        return "everyone, treated or not. The QTE and the ATE are not identified"

    def labels(self) -> dict[str, str]:
        return super().labels() | {"normal": "no"}


@dataclass(frozen=True)
class SemiparametricExtendedRoy(SemiparametricRoy, ExtendedRoy):
    """The module's model with a cost: `ExtendedRoy` with ``normal=False``."""

    meaning = f"{SemiparametricRoy.meaning}, net of a cost that the instrument shifts"
    title = "extended Roy model without normality"

    def _without_scale(self, sample: Sample, levels: Floats, sign: int) -> Marginals:
        """Refuse: with an unknown cost, a choice does not show the gain's sign."""
        stage = linear_first_stage(sample)
        raise ValueError(
            "The size of the gains cannot be estimated: the mean outcome does not bend with "
            f"the choices as it must, or their index takes under {FEWEST_VALUES} values. The "
            f"first-stage F of {self.instrument!r} is {stage['F']:.1f}. With an unknown cost, "
            "choices do not "
            "show the gains' sign either. Use selection='compliers' or 'worst-case'."
        )

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        estimate = _Estimate.of(sample, sign, has_cost=True)
        findings = [linear_first_stage(sample), *_evidence(estimate)]
        if fault := _first_fault(estimate, has_cost=True):
            findings.append(warning("not_additive", **fault._asdict()))
        return Verdict(findings)


def _first_fault(estimate: _Estimate | None, has_cost: bool) -> _Fault | None:
    """Return why the size of the gains cannot be trusted, or None if no check fails.

    "few_values": the index has too few values to fit p. "no_bend": the null c <= 0 is not rejected,
    as c's z statistic is under _LEAST_Z. The others are those of `_Estimate.misspecification`.
    """
    if estimate is None:
        return _Fault("few_values")
    if estimate.scale_z < _LEAST_Z:
        return _Fault("no_bend", estimate.scale_z)
    return estimate.misspecification(has_cost)


def _evidence(estimate: _Estimate | None) -> list[Finding]:
    """Return the levels u at which Q(u | x) is identified, and c's relative standard error.

    The levels run from 1 - p at the index's last knot to 1 - p at its first.
    """
    if estimate is None:
        return []
    low, high = estimate.choice.probabilities(estimate.choice.knots[[0, -1]])
    return [
        measurement("reach", 1 - high, highest=1 - low),
        measurement("gain_scale", 1 / estimate.scale_z),
    ]

"""The Roy models with errors of any shape.

The gain is s(x) - cV, and a person is treated if it reaches the cost C. So treatment has the
probability p(i) = P(V <= i) at the index i = (s - C) / c, and

    E[Y | x, z] = g(x) + c ∫ p di + C p.

The choices give i and p, and least squares then gives c and C (D'Haultfœuille and Maurel,
2013). g, s and C are linear, and under RY the cost is zero.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.findings import (
    Finding,
    measurement,
    warning,
)
from qotereg.common.linear import Scaling
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.interactions import second_order_pairs, with_products
from qotereg.marginals.protocol import Sample
from qotereg.marginals.regression import Regression
from qotereg.selection.base import PartialSelection, Verdict
from qotereg.selection.instruments import linear_first_stage
from qotereg.selection.roy import ExtendedRoy, Roy, require_roy_design
from qotereg.selection.roy_gains import AdditiveGains, GainSigns
from qotereg.selection.single_index import FEWEST_VALUES, SingleIndex, hats
from qotereg.weighting.checks import NOTABLE_MISFIT, logit_misfit
from qotereg.weighting.propensity import LogitPropensity

_LEAST_Z, _SIGNIFICANT = 3.0, 1e-3
_NOTABLE_CHANGE, _NOTABLE_SPREAD = 0.15, 0.1


class _Fault(NamedTuple):
    """A way in which the additive model fails, and the statistic that shows it."""

    fault: str
    size: float = 0.0


@dataclass(frozen=True)
class _Estimate:
    """``columns`` are the regression's: c's first, and then g's and C's."""

    sample: Sample
    scaling: Scaling
    choice: SingleIndex
    index: Floats
    columns: Floats
    regression: Regression
    y: Floats

    @classmethod
    def of(
        cls, sample: Sample, sign: int, shifter: tuple[str, Floats] | None
    ) -> "_Estimate | None":
        require_roy_design(sample, shifter)
        scaling = Scaling.of(sample.X, sample.weights)
        X = scaling(sample.X)
        z = (
            []
            if shifter is None
            else [(shifter[1] - shifter[1].mean()) / shifter[1].std()]
        )
        W = np.column_stack([X, *z])[:, 1:]
        if not W.size or (choice := SingleIndex.fit(W, sample)) is None:
            return None
        index = W @ choice.slopes
        columns = np.column_stack([choice.integrals(index), X])
        if z:
            scores = choice.probabilities(index)
            columns[:, 0] -= choice.slopes[-1] * z[0] * scores
            columns = np.hstack([columns, X * scores[:, None]])
        y = sign * (sample.y - sample.y.mean()) / sample.y.std()
        return cls(
            sample,
            scaling,
            choice,
            index,
            columns,
            Regression.of(sample, columns, y),
            y,
        )

    @property
    def scale(self) -> float:
        return float(self.regression.coefficients[0])

    @property
    def scale_z(self) -> float:
        return self.scale / np.sqrt(max(self.regression.covariance[0, 0], 1e-300))

    def gains(self, levels: Floats, sign: int) -> AdditiveGains:
        p, unit = self.sample.X.shape[1], self.sample.y.std()
        coefficients = self.scale * np.append(0.0, self.choice.slopes[: p - 1])
        if len(cost := self.regression.coefficients[1 + p :]):
            coefficients += cost
        least, most = (
            -unit * self.scale * end for end in self.choice.inverse(1 - levels)[::-1]
        )
        observed = np.unique(self.sample.y)
        return AdditiveGains(
            levels,
            observed,
            False,
            self.scaling,
            sign,
            unit * coefficients,
            (least, most),
        )

    def misspecification(self, has_cost: bool) -> _Fault | None:
        """Return how the additive form fails, if it does."""
        sample, X = self.sample, self.scaling(self.sample.X)
        basis = hats(self.index, self.choice.knots)
        if (misfit := logit_misfit(sample, basis)) >= NOTABLE_MISFIT:
            return _Fault("one_index", 100 * misfit)
        products = with_products(X, second_order_pairs(X))[:, X.shape[1] :]
        richer = Regression.of(sample, np.hstack([self.columns, products]), self.y)
        added, change = (
            np.arange(products.shape[1]),
            abs(richer.coefficients[0] / self.scale - 1),
        )
        if (
            richer.test(self.columns.shape[1] + added)[1] < _SIGNIFICANT
            and change > _NOTABLE_CHANGE
        ):
            return _Fault("products", change)
        if has_cost:
            return None
        # Additive errors leave the outcome's spread to depend on the index alone.
        sizes = np.abs(self.regression.residuals)
        others = np.column_stack(
            [Regression.of(sample, basis, x).residuals for x in X.T[1:]]
        )
        others = np.delete(others, np.abs(self.choice.slopes).argmax(), axis=1)
        spread = Regression.of(sample, np.hstack([others, basis]), sizes / sizes.mean())
        added = np.arange(others.shape[1])
        change = np.std(others @ spread.coefficients[added])
        if spread.test(added)[1] < _SIGNIFICANT and change > _NOTABLE_SPREAD:
            return _Fault("spread", float(change))
        return None


@dataclass(frozen=True)
class SemiparametricRoy(PartialSelection, Roy):
    normal: bool = field(default=False, kw_only=True)

    meaning = "each person chose the better of two outcomes"
    title = "Roy model without normality"
    infinite_remedy = (
        "The choices show only the quantiles that the probability of treatment reaches."
    )

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        found = _Estimate.of(sample, sign, self._cost_shifter(sample))
        if found is None or found.scale <= 0:
            return self._without_scale(sample, levels, sign)
        return found.gains(levels, sign)

    def _without_scale(self, sample: Sample, levels: Floats, sign: int) -> Marginals:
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
        estimate = _Estimate.of(sample, sign, None)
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
    normal: bool = field(default=False, kw_only=True)

    name = ExtendedRoy.name
    meaning = f"{SemiparametricRoy.meaning}, net of a cost that the instrument shifts"
    title = "extended Roy model without normality"

    def _without_scale(self, sample: Sample, levels: Floats, sign: int) -> Marginals:
        stage = linear_first_stage(sample)
        raise ValueError(
            "The size of the gains cannot be estimated: the mean outcome does not bend with "
            f"the choices as it must, or their index takes under {FEWEST_VALUES} values. The "
            f"first-stage F of {self.instrument!r} is {stage['F']:.1f}. With an unknown cost, "
            "choices do not "
            "show the gains' sign either. Use selection='compliers' or 'worst-case'."
        )

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        estimate = _Estimate.of(sample, sign, self._cost_shifter(sample))
        findings = [linear_first_stage(sample), *_evidence(estimate)]
        if fault := _first_fault(estimate, has_cost=True):
            findings.append(warning("not_additive", **fault._asdict()))
        return Verdict(findings)


def _first_fault(estimate: _Estimate | None, has_cost: bool) -> _Fault | None:
    """Return why the size of the gains cannot be trusted, or None if it can."""
    if estimate is None:
        return _Fault("few_values")
    if estimate.scale_z < _LEAST_Z:
        return _Fault("no_bend", estimate.scale_z)
    return estimate.misspecification(has_cost)


def _evidence(estimate: _Estimate | None) -> list[Finding]:
    """Return the levels of the gains' quantiles that are identified, and the error of c."""
    if estimate is None:
        return []
    low, high = estimate.choice.probabilities(estimate.choice.knots[[0, -1]])
    return [
        measurement("reach", 1 - high, highest=1 - low),
        measurement("gain_scale", 1 / estimate.scale_z),
    ]

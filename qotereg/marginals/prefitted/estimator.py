"""Two fitted statsmodels models, as an estimator of the marginals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from qotereg.common.arrays import Bools, Floats
from qotereg.common.findings import Finding, refusal, warning
from qotereg.common.linear import Scaling, row_products
from qotereg.marginals.estimator import Estimator, UserEstimator
from qotereg.marginals.prefitted.given import GivenModel, Match
from qotereg.marginals.prefitted.laws import NEGLIGIBLE_TAIL, Discrete, Law
from qotereg.marginals.protocol import (
    BothArms,
    FittedArms,
    Names,
    Sample,
    effective_rows,
)

FittedModels = Sequence[Any] | Mapping[Any, Any]

# Chosen: a model's probabilities are kept exactly if the sample's rows can take at most so
# many values. The bounds' time grows with that number, so beyond it the grid is used.
_MOST_EXACT = 300
# Chosen: the ranks at which fit is checked. Between them a cdf of uniform ranks moves by 0.02.
_LEVELS = np.arange(1, 50) / 50
# Derived: Kolmogorov's limit P(sqrt(n) D > c) = 2 exp(-2 c^2) is 1% at this c. Estimated
# parameters make D smaller, so the test errs toward silence.
_KOLMOGOROV_CRITICAL = 1.63
# Chosen: a smaller gap in probability is not worth a warning, however large the sample.
_NOTABLE_GAP = 0.03
# Chosen: a GLM's scale nearer to 1 than this moves a spread by about 5% at most, and gets no
# warning.
_NOTABLE_SCALE = 0.1
# Chosen: nor does one within so many times sqrt(2 / n), the standard error of a chi-square
# over its n degrees of freedom. Small counts make the true error larger, so this is high.
_SCALE_ERRORS = 4
_HOW = "Write marginals=(treated_fit, untreated_fit)."


@dataclass(frozen=True)
class ModelArm:
    """One arm's distribution: ``law`` at the index scaling(X) @ slopes."""

    scaling: Scaling
    slopes: Floats
    law: Law
    levels: Floats

    def index(self, X: Floats) -> Floats:
        return row_products(self.scaling(X), self.slopes[:, None])

    def quantiles(self, X: Floats) -> Floats:
        return self.cells(X)[0]

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        return self.law.cells(self.index(X), self.levels)

    def cdf(self, X: Floats, support: Floats) -> Floats:
        return self.law.cdf_on_support(self.index(X), support)

    def support_for(self, X: Floats) -> Floats:
        """Return the values that these rows can take under a discrete law."""
        return cast(Discrete, self.law).support(self.index(X))

    def has_few_values(self, X: Floats) -> Bools:
        """Mark the rows whose discrete law needs at most _MOST_EXACT values."""
        values = self.support_for(X)
        if len(values) <= _MOST_EXACT:
            return np.ones(len(X), dtype=bool)
        reached = self.law.cdf(self.index(X), values[[_MOST_EXACT - 1]])[:, 0]
        return reached >= 1 - NEGLIGIBLE_TAIL


@dataclass(frozen=True, eq=False)
class Prefitted(Estimator):
    """The user's two fitted models. In each pair the treated arm's comes first.

    The sample that they were matched to gets the user's own estimates. On any other sample,
    such as a fold or a resample, they are fitted again.
    """

    models: tuple[GivenModel, GivenModel]
    matches: tuple[Match, ...] = ()
    matched: Sample | None = None

    is_prefitted = True
    quickly_refitted_rows = 20_000

    @classmethod
    def of(cls, given: FittedModels) -> "Prefitted":
        """Return the estimator of a pair, or of a dict keyed by 1 and 0 or "treated" and
        "untreated".
        """
        if isinstance(given, Mapping):
            keys = next(
                (k for k in (("treated", "untreated"), (1, 0)) if set(k) == set(given)),
                (),
            )
            given = [given[key] for key in keys]
        if len(given) != 2 or not all(map(is_fitted_model, given)):
            raise ValueError(
                f"marginals= takes two fitted statsmodels models, the results of .fit(). {_HOW}"
            )
        return cls((GivenModel.of(given[0]), GivenModel.of(given[1])))

    def label(self) -> str:
        return self.without_code().label()

    def without_code(self) -> Estimator:
        names = " and ".join(dict.fromkeys(model.name for model in self.models))
        return UserEstimator(f"statsmodels {names}")

    def matched_to(self, sample: Sample, names: Names) -> Estimator:
        """Return the estimator with each model's rows and columns matched with its arm's."""
        arms = sample.treated, ~sample.treated
        models = self.models[0].oriented(sample), self.models[1].oriented(sample)
        fits_own_arm, fits_other_arm = (
            [
                model.shared_rows(sample.take(rows)) is not None
                for model, rows in zip(models, order, strict=True)
            ]
            for order in (arms, arms[::-1])
        )
        if all(fits_other_arm) and not any(fits_own_arm):
            raise ValueError(f"The two models are the wrong way round. {_HOW}")
        matches = tuple(
            model.match(sample, rows, name)
            for model, rows, name in zip(models, arms, names.arms[::-1], strict=True)
        )
        return replace(
            self, models=models, matches=matches, matched=replace(sample, data=None)
        )

    def require_refits(self, method: str) -> None:
        for match in self.matches:
            if match.obstacle:
                raise ValueError(
                    f"{match.obstacle}, so it cannot be fitted again as {method} needs. Fit it "
                    "plainly to just that arm's rows, or use a built-in marginals=."
                )

    def fit(self, sample: Sample, levels: Floats) -> BothArms:
        """Return both arms' laws, from the user's estimates or from a refit to this sample.

        A model's columns are Z A, where Z is the formula's standardized columns and A is
        ``match.columns``. So its index is Z (A b), for its slopes b.
        """
        is_original = all(
            np.array_equal(getattr(sample, name), getattr(self.matched, name))
            for name in ("y", "weights")
        )
        if not is_original:
            self.require_refits("this")
        arms = []
        for model, match, rows in zip(
            self.models, self.matches, (sample.treated, ~sample.treated), strict=True
        ):
            estimate = model.estimate
            if not is_original:
                X = match.scaling(sample.X[rows]) @ match.columns
                estimate = model.family.refit(
                    sample.y[rows], X, sample.weights[rows], estimate
                )
            law = model.family.law(estimate.rest, match.values)
            arms.append(
                ModelArm(match.scaling, match.columns @ estimate.slopes, law, levels)
            )
        return BothArms(*arms)

    def __deepcopy__(self, memo: object) -> "Prefitted":
        return self  # Fitting changes nothing in it.

    def _exact_support(self, sample: Sample, fitted: FittedArms) -> Floats | None:
        """Return the values that both arms can take, if they are few enough to keep exactly."""
        arms = [cast(ModelArm, arm) for arm in vars(fitted).values()]
        if not all(isinstance(arm.law, Discrete) for arm in arms):
            return None
        values = np.unique(
            np.concatenate([sample.y, *(arm.support_for(sample.X) for arm in arms)])
        )
        return values if len(values) <= _MOST_EXACT else None

    def _as_given(self) -> BothArms:
        """Return the laws of the user's own estimates."""
        return self.fit(cast(Sample, self.matched), _LEVELS)

    def gives_probabilities(self, sample: Sample) -> bool:
        return self._exact_support(sample, self._as_given()) is not None

    def support(self, sample: Sample, fitted: FittedArms) -> Floats:
        values = self._exact_support(sample, fitted)
        return np.unique(sample.y) if values is None else values

    def findings(self, sample: Sample) -> list[Finding]:
        """Return doubts about each model's terms, distribution and scale.

        The bounds use a model's whole distribution, and not only its mean. It is doubted if
        Kolmogorov's distance D of its fitted ranks exceeds max(1.63 / sqrt(n), 0.03), with n
        the arm's effective rows.
        """
        found: list[Finding] = []
        for match, arm in zip(self.matches, (1, 0), strict=True):
            found += [finding.with_values(arm=arm) for finding in match.findings]
        sizes = effective_rows(sample, sample.treated.astype(int))
        laws = vars(self._as_given()).values()
        for model, fitted, arm in zip(self.models, laws, (1, 0), strict=True):
            gap = _kolmogorov_distance(
                fitted, sample.take(sample.treated == arm, with_data=False)
            )
            if gap > max(_KOLMOGOROV_CRITICAL / np.sqrt(sizes[arm]), _NOTABLE_GAP):
                found.append(warning("model_shape", model=model.name, arm=arm, gap=gap))
            scale, noise = model.quasi_scale, _SCALE_ERRORS * np.sqrt(2 / sizes[arm])
            if abs(scale - 1) > max(noise, _NOTABLE_SCALE):
                found.append(
                    refusal("model_scale", model=model.name, arm=arm, scale=scale)
                )
        return found


def _kolmogorov_distance(fitted: ModelArm, arm: Sample) -> float:
    """Return the largest gap between the fitted ranks' distribution and the uniform.

    A row's rank is uniform between low = F(y- | x) and high = F(y | x), which are equal for a
    continuous law. Under the true F it is then uniform on (0, 1), with or without ties. So

        D = max over u of |weighted mean of clip((u - low) / (high - low), 0, 1) - u|.
    """
    index = fitted.index(arm.X)
    y = arm.y[:, None]
    low, high = (fitted.law.cdf(index, at) for at in (np.nextafter(y, -np.inf), y))
    below = ((_LEVELS - low) / np.maximum(high - low, 1e-12)).clip(0, 1)
    return float(np.abs(np.average(below, axis=0, weights=arm.weights) - _LEVELS).max())


def is_fitted_model(value: object) -> bool:
    """Tell whether a value is the results of a statsmodels fit."""
    return (
        type(value).__module__.startswith("statsmodels.")
        and hasattr(value, "params")
        and hasattr(value, "model")
    )


def is_meant_as_models(value: object) -> bool:
    """Tell statsmodels' objects, and containers of them, from the user's own estimator.

    That may itself be a container, such as a namedtuple, but it has a method ``fit``.
    """
    if type(value).__module__.startswith("statsmodels."):
        return True
    has_fit = callable(getattr(value, "fit", None))
    return isinstance(value, list | tuple | Mapping) and not has_fit

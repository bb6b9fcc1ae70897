"""The user's own regressor, as a learner of the location and the spread.

Each arm gets its own copies: one for E[y | x], and one for the mean relative size of the
out-of-fold residuals. The spread is that second fit, shrunk toward 1.
"""

import inspect
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from qotereg.common.arrays import Floats, Ints
from qotereg.marginals.auto.learner import Learned, Predictor, arm_numbers
from qotereg.marginals.auto.location_scale import LARGEST_RATIO, Spreads, relative_sizes
from qotereg.marginals.protocol import Sample

# Chosen: the least spread, as a share of the typical one. A regressor may predict zero or less,
# and the residuals are divided by it.
_LEAST_RATIO = 0.2


class Regressor(Protocol):
    """A regressor in scikit-learn's style."""

    def fit(self, X: Any, y: Any) -> object:
        """Fit the mean of y."""

    def predict(self, X: Any) -> ArrayLike:
        """Return the fitted mean."""


def is_regressor(value: object) -> bool:
    """Tell a regressor from an estimator of the marginals, whose fit takes a sample."""
    fit = getattr(value, "fit", None)
    if isinstance(value, type) or not (callable(fit) and hasattr(value, "predict")):
        return False
    return list(inspect.signature(fit).parameters)[:2] == ["X", "y"]


@dataclass(frozen=True)
class _Mean:
    """A fitted regressor on the columns that vary, with its predictions checked."""

    model: Regressor
    columns: Ints

    def __call__(self, X: Floats) -> Floats:
        predictions = np.asarray(
            self.model.predict(X[:, self.columns]), dtype=float
        ).ravel()
        if predictions.shape != (len(X),) or not np.isfinite(predictions).all():
            raise ValueError(
                f"{type(self.model).__name__}.predict must give one finite number for each "
                "row, so no result is given. Check the regressor."
            )
        return predictions


@dataclass(frozen=True)
class _LogRatio:
    """One arm's log spread, from its fitted relative size. ``trust`` is the shrinkage factor."""

    size: Predictor
    trust: float

    def __call__(self, X: Floats) -> Floats:
        return _log_ratio(self.size(X), self.trust)


def _log_ratio(sizes: Floats, shrinkage: float) -> Floats:
    """Return log(1 + shrinkage (size - 1)), with the ratio kept above _LEAST_RATIO."""
    return np.log(np.maximum(1 + shrinkage * (sizes - 1), _LEAST_RATIO))


def _takes_weights(model: Any) -> bool:
    """A search over parameters hands them on to the model that it wraps."""
    if "sample_weight" in inspect.signature(model.fit).parameters:
        return True
    return (
        hasattr(model, "cv")
        and hasattr(model, "estimator")
        and _takes_weights(model.estimator)
    )


def fitted_copy(
    model: Any, X: Floats, y: np.ndarray, weights: Floats, seed: int
) -> Any:
    """Return a seeded copy of a scikit-learn model, fitted to these rows with their weights.

    In a pipeline the weights go to the last step.
    """
    from sklearn.base import clone

    model = clone(model, safe=False)
    if hasattr(model, "get_params"):
        unset = [n for n, v in model.get_params().items() if v is None]
        model.set_params(**{n: seed for n in unset if n.endswith("random_state")})
    steps = getattr(model, "steps", None)
    last, prefix = (steps[-1][1], f"{steps[-1][0]}__") if steps else (model, "")
    if np.ptp(weights) == 0:
        model.fit(X, y)
    elif _takes_weights(last):
        model.fit(X, y, **{f"{prefix}sample_weight": weights / weights.mean()})
    else:
        raise ValueError(
            f"{type(last).__name__}.fit takes no sample_weight, and these rows have weights: from "
            "weights=, or for an outcome model from controls=, propensity=, the bootstrap or "
            "missing outcomes. Choose a model that does."
        )
    return model


def _fitted(regressor: Regressor, part: Sample, columns: Ints, seed: int) -> _Mean:
    from sklearn.base import is_classifier

    is_known = hasattr(regressor, "get_params") and hasattr(regressor, "predict_proba")
    if is_known and is_classifier(regressor):
        raise ValueError(
            f"{type(regressor).__name__} is a classifier. Pass a regressor, for a 0/1 outcome too."
        )
    return _Mean(
        fitted_copy(regressor, part.X[:, columns], part.y, part.weights, seed), columns
    )


def learn_by_regressor(
    regressor: Regressor, sample: Sample, fold: Ints, y: Floats, seed: int
) -> Learned:
    """Return a copy of the regressor for each arm, and predictions without each row's fold.

    A row is predicted only by the fit without its own fold. Every column of ``by_fold`` holds that.
    """
    sample = replace(sample, y=y, data=None)
    arm = arm_numbers(sample)
    columns = np.flatnonzero(np.ptp(sample.X, axis=0))
    arms: list[Predictor] = []
    held_out = np.empty(len(y))
    for rows in (arm == number for number in np.unique(arm)):
        arms.append(_fitted(regressor, sample.take(rows), columns, seed))
        for tested in (rows & (fold == k) for k in np.unique(fold[rows])):
            mean = _fitted(regressor, sample.take(rows & ~tested), columns, seed)
            held_out[tested] = mean(sample.X[tested])
    return Learned(
        arms, np.broadcast_to(held_out[:, None], (len(y), fold.max() + 1)), fold
    )


def spread_by_regressor(
    regressor: Regressor, sample: Sample, fold: Ints, residuals: Floats, seed: int
) -> Spreads:
    """Return the spread 1 + shrinkage (fitted size - 1), for a regression of the relative sizes.

    ``shrinkage`` is the weighted least-squares slope of size - 1 on the out-of-fold fit less 1,
    through the origin, and is held in [0, 1]. A fit of noise thus gives a near-constant spread.
    """
    sizes = relative_sizes(residuals, sample.weights, arm_numbers(sample))[0].clip(
        max=LARGEST_RATIO
    )
    learned = learn_by_regressor(regressor, sample, fold, sizes, seed)
    predicted = learned.held_out - 1
    shrinkage = (
        sample.weights
        @ (predicted * (sizes - 1))
        / (sample.weights @ predicted**2 + 1e-300)
    )
    shrinkage = float(np.clip(shrinkage, 0.0, 1.0))
    log_spreads = Learned(
        [_LogRatio(size, shrinkage) for size in learned.arms],
        _log_ratio(learned.by_fold, shrinkage),
        fold,
    )
    return Spreads.of(log_spreads, *np.zeros((2, len(log_spreads.arms))))

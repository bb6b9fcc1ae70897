"""The user's own regressor, as a learner of the location and the spread."""

import inspect
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from qotereg.common.arrays import Floats, Ints
from qotereg.marginals.auto.learner import Learned, Predictor, arm_numbers
from qotereg.marginals.auto.spread import LARGEST_RATIO, Spreads, relative_sizes
from qotereg.marginals.protocol import Sample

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
    model: Regressor
    columns: Ints

    def __call__(self, X: Floats) -> Floats:
        found = np.asarray(self.model.predict(X[:, self.columns]), dtype=float).ravel()
        if found.shape != (len(X),) or not np.isfinite(found).all():
            raise ValueError(
                f"{type(self.model).__name__}.predict must give one finite number for each "
                "row, so no result is given. Check the regressor."
            )
        return found


@dataclass(frozen=True)
class _LogRatio:
    size: Predictor
    trust: float

    def __call__(self, X: Floats) -> Floats:
        return _log_ratio(self.size(X), self.trust)


def _log_ratio(sizes: Floats, trust: float) -> Floats:
    return np.log(np.maximum(1 + trust * (sizes - 1), _LEAST_RATIO))


def _fitted(regressor: Regressor, part: Sample, columns: Ints, seed: int) -> _Mean:
    from sklearn.base import clone, is_classifier

    model = clone(regressor, safe=False)
    if hasattr(model, "get_params"):
        if hasattr(model, "predict_proba") and is_classifier(model):
            raise ValueError(
                f"{type(model).__name__} is a classifier. Pass a regressor, for a 0/1 outcome too."
            )
        unset = [n for n, v in model.get_params().items() if v is None]
        model.set_params(**{n: seed for n in unset if n.endswith("random_state")})
    X, y, weights = part.X[:, columns], part.y, part.weights / part.weights.mean()
    steps = getattr(model, "steps", None)
    last, prefix = (steps[-1][1], f"{steps[-1][0]}__") if steps else (model, "")
    if np.ptp(weights) == 0:
        model.fit(X, y)
    elif "sample_weight" in inspect.signature(last.fit).parameters:
        model.fit(X, y, **{f"{prefix}sample_weight": weights})
    else:
        raise ValueError(
            f"{type(last).__name__}.fit takes no sample_weight, which weights=, controls=, "
            "propensity= and the bootstrap need. Choose a regressor that does."
        )
    return _Mean(model, columns)


def learn_by_regressor(
    regressor: Regressor, sample: Sample, fold: Ints, y: Floats, seed: int
) -> Learned:
    """Fit a copy of the regressor to each arm, with all its rows and without each fold."""
    sample, arm = replace(sample, y=y, data=None), arm_numbers(sample)
    columns = np.flatnonzero(np.ptp(sample.X, axis=0))
    arms, held_out = list[Predictor](), np.empty(len(y))
    for rows in (arm == own for own in np.unique(arm)):
        arms.append(_fitted(regressor, sample.take(rows), columns, seed))
        for out in (rows & (fold == held) for held in np.unique(fold[rows])):
            mean = _fitted(regressor, sample.take(rows & ~out), columns, seed)
            held_out[out] = mean(sample.X[out])
    return Learned(
        arms, np.broadcast_to(held_out[:, None], (len(y), fold.max() + 1)), fold
    )


def spread_by_regressor(
    regressor: Regressor, sample: Sample, fold: Ints, residuals: Floats, seed: int
) -> Spreads:
    """Regress the residuals' sizes, and trust that fit as far as it holds out of fold."""
    sizes = relative_sizes(residuals, sample.weights, arm_numbers(sample))[0].clip(
        max=LARGEST_RATIO
    )
    learned = learn_by_regressor(regressor, sample, fold, sizes, seed)
    guess = learned.held_out - 1
    trust = (
        sample.weights @ (guess * (sizes - 1)) / (sample.weights @ guess**2 + 1e-300)
    )
    trust = float(np.clip(trust, 0.0, 1.0))
    logs = Learned(
        [_LogRatio(size, trust) for size in learned.arms],
        _log_ratio(learned.by_fold, trust),
        fold,
    )
    return Spreads.of(logs, *np.zeros((2, len(logs.arms))))

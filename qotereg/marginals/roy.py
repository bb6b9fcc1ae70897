"""The Roy and extended Roy models, which fix the marginals and their dependence."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from qotereg.common.arrays import Floats
from qotereg.common.linear import Scaling, redundant_columns, row_products
from qotereg.common.storable import storable
from qotereg.marginals.protocol import Sample


@storable("roy_fit")
@dataclass(frozen=True)
class RoyFit:
    """Estimates in the outcome's units: Y1's, Y0's, the cost's, two spreads and rho."""

    labels: list[tuple[str, str]]
    params: Floats
    errors: Floats
    levels: Floats

    @property
    def correlation(self) -> float:
        return float(self.params[-1])

    def predict(self, X: Floats) -> tuple[Floats, Floats]:
        means = row_products(X, self.params[: 2 * X.shape[1]].reshape(2, -1).T)
        scores = ndtri(self.levels)
        return (
            means[:, :1] + self.params[-3] * scores,
            means[:, 1:] + self.params[-2] * scores,
        )


def fit_roy(
    sample: Sample, levels: Floats, sign: int, instrument: tuple[str, Floats] | None
) -> RoyFit:
    """Fit the model in which people choose the higher ``sign`` times Y."""
    from qotereg.marginals.roy_likelihood import RoyLikelihood

    if not np.all(sample.X[:, 0] == 1) or np.ptp(sample.y) == 0:
        raise ValueError(
            "The Roy model needs an intercept, and an outcome that varies."
        )
    scaling = Scaling.of(sample.X, sample.weights)
    to_original = scaling.in_original_units(np.eye(sample.X.shape[1]))
    W, cost_to_original, cost_names = np.empty((len(sample.y), 0)), np.empty((0, 0)), []
    if instrument is not None:
        W, cost_names = (
            np.column_stack([sample.X, instrument[1]]),
            [*sample.names, instrument[0]],
        )
        if len(redundant_columns(W)):
            raise ValueError(
                f"The instrument {instrument[0]!r} is constant, or collinear with the "
                "covariates. It must vary, and be left out of the formula."
            )
        cost_scaling = Scaling.of(W, sample.weights)
        cost_to_original = cost_scaling.in_original_units(np.eye(W.shape[1]))
        W = cost_scaling(W)
    center, spread = sample.y.mean(), sample.y.std()
    weights = sample.weights / sample.weights.mean()
    model = RoyLikelihood(
        sign * (sample.y - center) / spread,
        scaling(sample.X),
        W,
        sample.treated,
        weights,
    )
    # Whole weights may be frequencies or sampling weights; this is safe for both.
    found, covariance = model.maximize(robust=bool(np.ptp(weights) > 0))
    spreads, rho = spread * np.exp(found[-3:-1]), np.tanh(found[-1])
    slopes = block_diag(
        sign * spread * to_original,
        sign * spread * to_original,
        spread * cost_to_original,
        np.diag([*spreads, 1 - rho**2]),
    )
    params = slopes @ found
    params[[0, sample.X.shape[1]]] += center
    params[-3:] = (*spreads, rho)
    labels = [
        (part, name) for part in ("treated", "untreated") for name in sample.names
    ]
    labels += [("cost", name) for name in cost_names]
    labels += [
        ("errors", name) for name in ("sd treated", "sd untreated", "correlation")
    ]
    return RoyFit(
        labels, params, np.sqrt(np.diag(slopes @ covariance @ slopes.T)), levels
    )

"""The likelihood of the Roy model with jointly normal errors, on statsmodels.

Y1 and Y0 are linear in X, and a person is treated when Y1 - Y0 reaches a cost that is
linear in W. The parameters are those of Y1, of Y0 and of the cost, and then
log sigma1, log sigma0 and artanh rho.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_fprime

from qotereg.common.arrays import Bools, Floats
from qotereg.common.errors import SolverError

_STARTING_CORRELATIONS = (-0.5, 0.0, 0.6)
_LARGEST_CORRELATION = 0.999


class RoyLikelihood(GenericLikelihoodModel):
    """It expects an outcome and columns that are on a standard scale."""

    def __init__(
        self, y: Floats, X: Floats, W: Floats, treated: Bools, weights: Floats
    ) -> None:
        self.W, self.treated, self.weights = W, treated, weights
        extra = [f"extra{i}" for i in range(X.shape[1] + W.shape[1] + 3)]
        super().__init__(y, X, extra_params_names=extra)

    def _parts(self, params: Floats) -> tuple[Floats, ...]:
        """Return, for each row, what concerns the outcome seen and the one forgone."""
        p, treated = self.exog.shape[1], self.treated
        mean1, mean0 = self.exog @ params[:p], self.exog @ params[p : 2 * p]
        cost = self.W @ params[2 * p : -3]
        sd1, sd0 = np.exp(params[-3:-1])
        own, other = np.where(treated, sd1, sd0), np.where(treated, sd0, sd1)
        error = (self.endog - np.where(treated, mean1, mean0)) / own
        lead = (self.endog - np.where(treated, mean0 + cost, mean1 - cost)) / other
        index = np.cosh(params[-1]) * lead - np.sinh(params[-1]) * error
        return own, other, error, lead, index

    def loglikeobs(self, params: Floats) -> Floats:
        own, _, error, _, index = self._parts(params)
        density = -0.5 * error**2 - np.log(own * np.sqrt(2 * np.pi))
        return self.weights * (density + log_ndtr(index))

    def score_obs(self, params: Floats, **unused: object) -> Floats:
        own, other, error, lead, index = self._parts(params)
        cosh, sinh = np.cosh(params[-1]), np.sinh(params[-1])
        mills = np.exp(-0.5 * index**2 - log_ndtr(index)) / np.sqrt(2 * np.pi)
        seen, forgone = (error + mills * sinh) / own, -mills * cosh / other
        seen_sd, forgone_sd = seen * own * error - 1, forgone * other * lead
        treated = self.treated
        return self.weights[:, None] * np.column_stack(
            [
                np.where(treated, seen, forgone)[:, None] * self.exog,
                np.where(treated, forgone, seen)[:, None] * self.exog,
                np.where(treated, forgone, -forgone)[:, None] * self.W,
                np.where(treated, seen_sd, forgone_sd),
                np.where(treated, forgone_sd, seen_sd),
                mills * (sinh * lead - cosh * error),
            ]
        )

    def score(self, params: Floats) -> Floats:
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Floats) -> Floats:
        slopes = approx_fprime(params, self.score, epsilon=1e-5, centered=True)
        return (slopes + slopes.T) / 2

    def maximize(self, labels: list[tuple[str, str]]) -> tuple[Floats, Floats]:
        """Return the estimates and the inverse information, after checking the maximum."""
        with np.errstate(all="ignore"):  # Convergence is judged below.
            tried = [self._climb(rho) for rho in _STARTING_CORRELATIONS]
            params = max(
                tried, key=lambda x: np.nan_to_num(self.loglike(x), nan=-np.inf)
            )
            information, score = -self.hessian(params), self.score(params)
        total = self.weights.sum()
        is_peak = (
            np.isfinite(information).all()
            and abs(np.tanh(params[-1])) < _LARGEST_CORRELATION
            and np.linalg.eigvalsh(information)[0] > 1e-8 * total
            and score @ np.linalg.solve(information, score) < 1e-9 * total
        )
        if not is_peak:
            raise SolverError(
                "The Roy model's likelihood has no clear maximum here, so no result is "
                f"given: {_runaway(params, information, labels)}. It needs a roughly normal "
                "outcome, and covariates or an instrument that move the choice. Use "
                "normal=False or selection='SD(i)', which assume less."
            )
        covariance = np.linalg.inv(information)
        params = params + covariance @ score
        return params, np.asarray(covariance, dtype=float)

    def _climb(self, rho: float) -> Floats:
        lines = [
            np.linalg.lstsq(self.exog[arm], self.endog[arm], rcond=None)[0]
            for arm in (self.treated, ~self.treated)
        ]
        start = np.concatenate(
            [*lines, np.zeros(self.W.shape[1] + 2), [np.arctanh(rho)]]
        )
        rows = len(self.endog)
        return minimize(
            lambda params: -self.loglike(params) / rows,
            start,
            jac=lambda params: -self.score(params) / rows,
            method="BFGS",
            options={"maxiter": 1000, "gtol": 1e-8},
        ).x


def _runaway(params: Floats, information: Floats, labels: list[tuple[str, str]]) -> str:
    """Name the parameter that the data do not hold."""
    if abs(rho := np.tanh(params[-1])) >= _LARGEST_CORRELATION:
        return f"the correlation runs to {np.sign(rho):+.0f}"
    is_finite = np.isfinite(information).all()
    flattest = (
        np.linalg.eigh(information)[1][:, 0] if is_finite else np.nan_to_num(params)
    )
    part, name = labels[int(np.abs(flattest).argmax())]
    return f"it is flat, or still rising, along {name!r} ({part})"

"""The likelihood of the Roy model with jointly normal errors, on statsmodels.

Y1 = X b1 + sigma1 e1 and Y0 = X b0 + sigma0 e0, where e1 and e0 are standard normal with the
correlation rho. A person is treated when Y1 - Y0 >= W c, a cost. The parameters are b1, b0 and
c, and then log sigma1, log sigma0 and theta = artanh rho.

Each person shows one outcome y and forgoes the other. Let

    error = (y - the seen outcome's mean) / sd_seen,
    margin = (y ∓ cost - the forgone outcome's mean) / sd_forgone,

with - for the treated and + for the untreated. The choice says that the forgone outcome's
standardized error is below ``margin``. Given ``error``, that is N(rho error, 1 - rho²). So
a row's likelihood is φ(error) Φ(index) / sd_seen, where

    index = (margin - rho error) / sqrt(1 - rho²) = cosh(theta) margin - sinh(theta) error.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_fprime

from qotereg.common.arrays import Bools, Floats
from qotereg.common.errors import SolverError

# Chosen: the likelihood may have several peaks, so the search starts from each sign of rho and 0.
_STARTING_CORRELATIONS = (-0.5, 0.0, 0.6)
# Chosen: a correlation beyond this is taken to be running to ±1, where there is no maximum.
_LARGEST_CORRELATION = 0.999
# Chosen: the least information per row, in any direction, that does not count as flat.
_LEAST_INFORMATION = 1e-8
# Chosen: at a maximum, score' information⁻¹ score per row is below this.
_TOLERANCE = 1e-9


class RoyLikelihood(GenericLikelihoodModel):
    """It expects an outcome and columns that are on a standard scale."""

    def __init__(
        self, y: Floats, X: Floats, W: Floats, treated: Bools, weights: Floats
    ) -> None:
        self.W, self.treated, self.weights = W, treated, weights
        extra = [f"extra{i}" for i in range(X.shape[1] + W.shape[1] + 3)]
        super().__init__(y, X, extra_params_names=extra)

    def _parts(self, params: Floats) -> tuple[Floats, ...]:
        """Return each row's sd_seen, sd_forgone, error, margin and index."""
        p = self.exog.shape[1]
        treated = self.treated
        mean1, mean0 = self.exog @ params[:p], self.exog @ params[p : 2 * p]
        cost = self.W @ params[2 * p : -3]
        sd1, sd0 = np.exp(params[-3:-1])
        sd_seen, sd_forgone = np.where(treated, sd1, sd0), np.where(treated, sd0, sd1)
        error = (self.endog - np.where(treated, mean1, mean0)) / sd_seen
        margin = (
            self.endog - np.where(treated, mean0 + cost, mean1 - cost)
        ) / sd_forgone
        index = np.cosh(params[-1]) * margin - np.sinh(params[-1]) * error
        return sd_seen, sd_forgone, error, margin, index

    def loglikeobs(self, params: Floats) -> Floats:
        """Return each row's weight times log(φ(error) Φ(index) / sd_seen)."""
        sd_seen, _, error, _, index = self._parts(params)
        log_density = -0.5 * error**2 - np.log(sd_seen * np.sqrt(2 * np.pi))
        return self.weights * (log_density + log_ndtr(index))

    def score_obs(self, params: Floats, **unused: object) -> Floats:
        """Return each row's weighted score, rows by parameters.

        With mills = φ(index) / Φ(index), the log likelihood has these derivatives:

            in the seen mean        (error + mills sinh) / sd_seen
            in the forgone mean     -mills cosh / sd_forgone
            in the cost             that again if treated, and else minus that
            in log sd_seen          (error + mills sinh) error - 1
            in log sd_forgone       -mills cosh margin
            in theta                mills (sinh margin - cosh error)
        """
        sd_seen, sd_forgone, error, margin, index = self._parts(params)
        cosh, sinh = np.cosh(params[-1]), np.sinh(params[-1])
        mills = np.exp(-0.5 * index**2 - log_ndtr(index)) / np.sqrt(2 * np.pi)
        by_seen_mean = (error + mills * sinh) / sd_seen
        by_forgone_mean = -mills * cosh / sd_forgone
        by_seen_sd = by_seen_mean * sd_seen * error - 1
        by_forgone_sd = by_forgone_mean * sd_forgone * margin
        treated = self.treated
        return self.weights[:, None] * np.column_stack(
            [
                np.where(treated, by_seen_mean, by_forgone_mean)[:, None] * self.exog,
                np.where(treated, by_forgone_mean, by_seen_mean)[:, None] * self.exog,
                np.where(treated, by_forgone_mean, -by_forgone_mean)[:, None] * self.W,
                np.where(treated, by_seen_sd, by_forgone_sd),
                np.where(treated, by_forgone_sd, by_seen_sd),
                mills * (sinh * margin - cosh * error),
            ]
        )

    def score(self, params: Floats) -> Floats:
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Floats) -> Floats:
        """Return the central differences of the score, made symmetric."""
        slopes = approx_fprime(params, self.score, epsilon=1e-5, centered=True)
        return (slopes + slopes.T) / 2

    def maximize(self, labels: list[tuple[str, str]]) -> tuple[Floats, Floats]:
        """Return the estimates and the inverse information, after checking the maximum.

        The best of several local searches must have |rho| < 1, a positive definite information
        and a score near zero. One Newton step then refines it. ``labels`` name the parameters
        for the error that is raised otherwise.
        """
        with np.errstate(all="ignore"):  # Convergence is judged below.
            tried = [self._local_maximum(rho) for rho in _STARTING_CORRELATIONS]
            params = max(
                tried, key=lambda x: np.nan_to_num(self.loglike(x), nan=-np.inf)
            )
            information, score = -self.hessian(params), self.score(params)
        total = self.weights.sum()
        is_peak = (
            np.isfinite(information).all()
            and abs(np.tanh(params[-1])) < _LARGEST_CORRELATION
            and np.linalg.eigvalsh(information)[0] > _LEAST_INFORMATION * total
            and score @ np.linalg.solve(information, score) < _TOLERANCE * total
        )
        if not is_peak:
            raise SolverError(
                "The Roy model's likelihood has no clear maximum here, so no result is "
                f"given: {_why_no_maximum(params, information, labels)}. It needs a roughly normal "
                "outcome, and covariates or an instrument that move the choice. Use "
                "normal=False or selection='SD(i)', which assume less."
            )
        covariance = np.linalg.inv(information)
        params = params + covariance @ score
        return params, np.asarray(covariance, dtype=float)

    def _local_maximum(self, rho: float) -> Floats:
        """Return where BFGS ends, from each arm's least squares, no cost, unit sds and this rho."""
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


def _why_no_maximum(
    params: Floats, information: Floats, labels: list[tuple[str, str]]
) -> str:
    """Name the parameter that the data do not determine, for the error's message."""
    if abs(rho := np.tanh(params[-1])) >= _LARGEST_CORRELATION:
        return f"the correlation runs to {np.sign(rho):+.0f}"
    is_finite = np.isfinite(information).all()
    flattest = (
        np.linalg.eigh(information)[1][:, 0] if is_finite else np.nan_to_num(params)
    )
    part, name = labels[int(np.abs(flattest).argmax())]
    return f"it is flat, or still rising, along {name!r} ({part})"

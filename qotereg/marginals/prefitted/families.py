"""The kinds of statsmodels model: the law that each fit gives, and how to fit it again."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.errors import SolverError
from qotereg.marginals.prefitted.laws import Binary, Counts, Gamma, Law, Normal, Ordered

# Chosen: a negative binomial's dispersion below this is taken as zero. The search over its
# logarithm would not converge there, and the law is all but Poisson's.
_NO_DISPERSION = 1e-4


@dataclass(frozen=True)
class Estimate:
    """The slopes of the linear index, and the other parameters in statsmodels' form."""

    slopes: Floats
    rest: Floats


class Family(ABC):
    """A kind of model: how to read its estimates, the law they give, and how to refit it."""

    @abstractmethod
    def read(self, results: Any) -> Estimate:
        """Return what statsmodels estimated."""

    @abstractmethod
    def law(self, rest: Floats, values: Floats) -> Law:
        """Return the law, for an arm whose outcomes take these values."""

    @abstractmethod
    def refit(self, y: Floats, X: Floats, weights: Floats, start: Estimate) -> Estimate:
        """Fit the same model to other rows."""


@dataclass(frozen=True)
class Generalized(Family):
    """A GLM's family. Least squares, logits, probits and Poisson models are cases of it.

    The mean is mu = g^-1(X b), and the variance is phi V(mu). ``scale`` says where phi comes
    from, as in statsmodels' ``fit(scale=)``: "X2", "dev" or a fixed number. Only the normal
    and the gamma law have a free phi. ``models_zeros`` says that mu is P(Y = 0).
    """

    family: Any
    scale: str | float = "X2"
    models_zeros: bool = False

    def read(self, results: Any) -> Estimate:
        weights = weights_of(results.model)
        return self._with_scale(
            results.model.endog, results.model.exog, weights, np.asarray(results.params)
        )

    def _with_scale(
        self, y: Floats, X: Floats, weights: Floats, slopes: Floats
    ) -> Estimate:
        """Return the slopes with phi = n / (n - rank X) times the weighted mean of r^2.

        r is Pearson's residual (y - mu) / sqrt(V(mu)), or under "dev" the deviance residual.
        The weights are taken as sampling weights, so their size does not matter.
        """
        if not isinstance(self.scale, str):
            return Estimate(slopes, np.array([self.scale]))
        mean = self.family.link.inverse(X @ slopes)
        squares = (
            self.family.resid_dev(y, mean) ** 2
            if self.scale == "dev"
            else (y - mean) ** 2 / self.family.variance(mean)
        )
        df_resid = max(len(y) - np.linalg.matrix_rank(X), 1)
        phi = np.average(squares, weights=weights) * len(y) / df_resid
        return Estimate(slopes, np.array([phi]))

    def law(self, rest: Floats, values: Floats) -> Law:
        mean = self.family.link.inverse
        name = type(self.family).__name__
        if name == "Gaussian":
            return Normal(mean, max(float(np.sqrt(rest[0])), 1e-300))
        if name == "Gamma":
            return Gamma(mean, 1 / rest[0])
        if name == "Binomial":
            return Binary(mean, self.models_zeros)
        return Counts(mean, getattr(self.family, "alpha", 0.0))

    def refit(self, y: Floats, X: Floats, weights: Floats, start: Estimate) -> Estimate:
        from statsmodels.genmod.generalized_linear_model import GLM

        y = 1 - y if self.models_zeros else y
        model = GLM(
            y, X, copy.deepcopy(self.family), var_weights=weights / weights.mean()
        )
        return self._with_scale(
            y, X, weights, _converged(model.fit(start.slopes)).params
        )


class _Unweighted(Family):
    """A model that takes no weights, so that whole ones are given as repeated rows."""

    @abstractmethod
    def _model(self, y: Floats, X: Floats) -> Any:
        """Return statsmodels' model of these rows."""

    def read(self, results: Any) -> Estimate:
        return Estimate(
            *np.split(np.asarray(results.params), [results.model.exog.shape[1]])
        )

    def refit(self, y: Floats, X: Floats, weights: Floats, start: Estimate) -> Estimate:
        """Return the maximum likelihood estimate, by BFGS from ``start``.

        Row i is repeated weights[i] / min(weights) times, which must be a whole number. The
        columns are divided by their largest sizes for the search, and the slopes are
        converted back.
        """
        repeats = weights / weights.min()
        if np.abs(repeats - repeats.round()).max() > 1e-9:
            raise ValueError(
                "This statsmodels model takes no weights, which this resample needs."
            )
        rows = np.repeat(np.arange(len(y)), repeats.round().astype(int))
        # Columns of like size let the search converge whatever their units.
        sizes = np.abs(X).max(axis=0).clip(1e-300)
        model = self._model(y[rows], X[rows] / sizes)
        start_params = np.append(start.slopes * sizes, start.rest)
        with np.errstate(all="ignore"):
            results = model.fit(
                start_params, method="bfgs", maxiter=1000, disp=False, skip_hessian=True
            )
        scaled = self.read(_converged(results))
        return Estimate(scaled.slopes / sizes, scaled.rest)


@dataclass(frozen=True)
class NegativeBinomial(_Unweighted):
    """Counts with mean mu = exp(X b) and variance mu + alpha mu^power. ``rest`` is alpha."""

    power: float

    def law(self, rest: Floats, values: Floats) -> Law:
        return Counts(np.exp, max(float(rest[0]), 0.0), self.power)

    def _model(self, y: Floats, X: Floats) -> Any:
        from statsmodels.discrete import discrete_model as models

        if self.power in (1, 2):  # This one keeps the dispersion positive.
            return models.NegativeBinomial(
                y, X, f"nb{self.power:.0f}", check_rank=False
            )
        return models.NegativeBinomialP(y, X, p=self.power, check_rank=False)

    def refit(self, y: Floats, X: Floats, weights: Floats, start: Estimate) -> Estimate:
        """Return the maximum likelihood estimate, or Poisson's if the counts are not
        overdispersed.

        With mu from a Poisson fit, least squares of ((y - mu)^2 - y) / mu on mu^(power - 1)
        gives

            alpha = sum w mu^(power - 2) ((y - mu)^2 - y) / sum w mu^(2 power - 2).

        Its numerator is twice the likelihood's slope in alpha at zero. So if alpha is not
        positive, zero is a maximum on the boundary. Otherwise the search starts from alpha.
        """
        from statsmodels.genmod.families import Poisson

        slopes = Generalized(Poisson()).refit(y, X, weights, start).slopes
        mean = np.exp(X @ slopes)
        dispersion = (
            weights
            @ (mean ** (self.power - 2) * ((y - mean) ** 2 - y))
            / (weights @ mean ** (2 * self.power - 2))
        )
        if dispersion <= _NO_DISPERSION:
            return Estimate(slopes, np.zeros(1))
        return super().refit(y, X, weights, Estimate(slopes, np.array([dispersion])))


@dataclass(frozen=True)
class OrderedResponse(_Unweighted):
    """An ordered logit or probit.

    statsmodels keeps the first cut and the logarithms of the gaps between cuts, so cuts =
    cumsum(rest[0], exp(rest[1]), exp(rest[2]), ...).
    """

    errors: Any

    def law(self, rest: Floats, values: Floats) -> Law:
        return Ordered(
            values, np.cumsum(np.append(rest[0], np.exp(rest[1:]))), self.errors
        )

    def _model(self, y: Floats, X: Floats) -> Any:
        from statsmodels.miscmodels.ordinal_model import OrderedModel

        return OrderedModel(y, X, distr=self.errors)

    def refit(self, y: Floats, X: Floats, weights: Floats, start: Estimate) -> Estimate:
        if len(np.unique(y)) != len(start.rest) + 1:
            raise ValueError(
                "A resample lacks a value of the ordered outcome. Merge its rare values."
            )
        return super().refit(y, X, weights, start)


def weights_of(model: Any) -> Floats:
    """Return the weight that the user gave each row of a model, or ones.

    For a GLM that is freq_weights times var_weights. Its attribute ``weights`` holds the
    working weights of the last iteration instead.
    """
    if hasattr(model, "freq_weights"):
        return np.asarray(model.freq_weights * model.var_weights, dtype=float)
    return np.ones(len(model.endog)) * getattr(model, "weights", 1.0)


def is_converged(results: Any) -> bool:
    details = getattr(results, "mle_retvals", None) or {}
    return bool(details.get("converged", True) and getattr(results, "converged", True))


def _converged(results: Any) -> Any:
    """Return a refit's results, or raise if it did not converge."""
    if not (is_converged(results) and np.isfinite(results.params).all()):
        raise SolverError(
            "Your statsmodels model did not converge when it was fitted again."
        )
    return results


def _scale_option(results: Any) -> str | float:
    """Return the ``scale=`` that gave a GLM's results their scale.

    It is told from the numbers, since the model remembers only its latest fit.
    """
    if not hasattr(results, "pearson_chi2"):  # A penalized fit has no scale.
        return "X2"
    for option, statistic in (("X2", results.pearson_chi2), ("dev", results.deviance)):
        if np.isclose(results.scale * results.df_resid, statistic, rtol=1e-6, atol=0):
            return option
    return float(results.scale) if 0 < results.scale < np.inf else "X2"


def quasi_scale(results: Any) -> float:
    """Return the scale of a GLM whose law has none, such as a quasi-Poisson; else 1."""
    family = type(getattr(results.model, "family", None)).__name__
    if family not in ("Poisson", "NegativeBinomial", "Binomial"):
        return 1.0
    scale = float(getattr(results, "scale", 1.0))
    if isinstance(getattr(results.model, "scaletype", None), str):
        # statsmodels' estimate grows with var_weights, which are sampling weights here.
        scale /= np.average(
            results.model.var_weights, weights=results.model.freq_weights
        )
    return scale


def family_of(results: Any) -> Family:
    """Return the kind of a fitted model. Refuse one that gives no whole distribution."""
    from statsmodels.genmod import families

    model = results.model
    name = type(model).__name__
    plain = {
        "OLS": families.Gaussian,
        "WLS": families.Gaussian,
        "Poisson": families.Poisson,
        "Logit": families.Binomial,
        "Probit": lambda: families.Binomial(families.links.Probit()),
    }
    if name in plain:
        return Generalized(plain[name]())
    if name == "OrderedModel":
        return OrderedResponse(model.distr)
    if name == "NegativeBinomialP":
        return NegativeBinomial(model.parameterization)
    if name == "NegativeBinomial":
        power = {"nb1": 1, "nb2": 2}.get(model.loglike_method)
        return (
            NegativeBinomial(power)
            if power
            else Generalized(families.NegativeBinomial(alpha=1.0))
        )
    if name == "GLM":
        family = type(model.family).__name__
        is_binary = np.isin(model.endog, (0, 1)).all()
        if family in ("Gaussian", "Gamma", "Poisson", "NegativeBinomial") or (
            family == "Binomial" and is_binary
        ):
            has_scale = family in ("Gaussian", "Gamma")
            scale = _scale_option(results) if has_scale else "X2"
            own_family = copy.deepcopy(model.family)
            if family == "Binomial":
                # It holds each row's trials, which other rows would not match.
                own_family.n = 1
            return Generalized(own_family, scale)
        name = f"GLM of the {family} family"
    raise ValueError(
        f"marginals= cannot take a distribution from this {name}. It takes OLS, WLS, Poisson, "
        "negative binomial, logit, probit and ordered models, and a GLM that is Gaussian, gamma, "
        "Poisson, negative binomial or binary. For quantile regression, leave marginals= out."
    )

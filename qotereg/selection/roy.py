"""The Roy and extended Roy models with normal errors, which identify the joint distribution.

With sign = 1 if higher outcomes are better, and else -1, the assumptions are:

1. Y_d = x'b_d + sigma_d e_d, where (e_1, e_0) is standard bivariate normal with the correlation
   rho, and is independent of x and of any instrument z.
2. A person knows both outcomes, and is treated if sign (Y1 - Y0) is at least a cost. The cost is
   zero in Roy's (1951) model. In the extended model it is (x, z)'c, with no error of its own.

Maximum likelihood estimates every parameter: see `roy_likelihood`. Everyone's marginals are then

    F_d(y | x) = Φ((y - x'b_d) / sigma_d),

and their copula is Gaussian with the correlation rho. Nobody shows both outcomes, so rho rests on
these assumptions. `roy_normality` checks the errors' shape.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.findings import Finding, note, refusal, warning
from qotereg.common.grids import Grids
from qotereg.common.linear import Scaling, redundant_columns, row_products
from qotereg.common.normal import density
from qotereg.common.variance import variance_of_sum
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import Marginals, Parameters
from qotereg.marginals.protocol import Names, Sample, cell_edges, mass_point
from qotereg.marginals.quantreg import ExactQuantReg
from qotereg.selection.base import Selection, Verdict, checked_option, column_option
from qotereg.selection.instruments import linear_first_stage
from qotereg.selection.roy_normality import normality_gap


@dataclass(frozen=True, eq=False)
class RoyMarginals(Marginals):
    """The estimates, in the outcome's units and in the order b_1, b_0, c, sigma_1, sigma_0, rho."""

    estimates: Parameters

    @property
    def correlation(self) -> float:
        return float(self.estimates.values[-1])

    def parameters(self) -> Parameters:
        return self.estimates

    def grids(self, X: Floats) -> Grids:
        """Return the quantiles x'b_d + sigma_d Φ⁻¹(level), and the means of their k cells.

        A standard normal's mean between the ranks u and u + 1 / k is k
        [φ(Φ⁻¹(u)) - φ(Φ⁻¹(u + 1 / k))], because the integral of t φ(t) is -φ(t).
        """
        values, scores = self.estimates.values, ndtri(self.levels)
        means = row_products(X, values[: 2 * X.shape[1]].reshape(2, -1).T)
        heights = density(ndtri(cell_edges(self.levels)))

        def arms(errors: Floats) -> tuple[Atoms, Atoms]:
            y1 = means[:, :1] + values[-3] * errors
            y0 = means[:, 1:] + values[-2] * errors
            return Atoms(self.repair(y1)), Atoms(self.repair(y0))

        cells = Grids.known(*arms(-np.diff(heights) * len(scores)))
        return Grids.known(*arms(scores), cells)


def _read_normal(normal: Any) -> bool | None:
    if not isinstance(normal, bool | np.bool_ | None):
        raise ValueError(f"normal must be True or False, not {normal!r}.")
    return None if normal is None else bool(normal)


@dataclass(frozen=True)
class Roy(Selection):
    """Each person chose the better of the two outcomes (Roy, 1951): ``selection="RY"``.

    Y_d = x'b_d + e_d with jointly normal errors, and D = 1 if Y_1 is the better. The model
    gives the joint distribution, so it takes the place of ``marginals=`` and ``assume=``.

    Parameters
    ----------
    normal : bool, optional
        False lets the errors have any shape, and gives the distribution of the gain alone. By
        default they are normal, unless a test shows that they are not.

    Examples
    --------
    >>> import qotereg
    >>> qotereg.Roy(normal=False).settings
    {'normal': False}
    """

    normal: bool | None = checked_option(None, _read_normal, kw_only=True)

    name = "RY"
    meaning = "each person chose the better of two jointly normal outcomes"
    title: ClassVar[str] = "Roy model"
    default_marginals = "quantreg"  # It stands for the model's own linear marginals.

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        self.require_design(sample)
        estimates = fit_roy(sample, sign, self.settings.get("instrument"))
        return RoyMarginals(levels, np.unique(sample.y), False, estimates)

    def require_design(self, sample: Sample) -> None:
        """Refuse a constant outcome, or a formula with no intercept."""
        if not np.all(sample.X[:, 0] == 1) or np.ptp(sample.y) == 0:
            raise ValueError(
                "The Roy model needs an outcome that varies, and the formula's own intercept: "
                "leave out any '0 +' or '- 1'."
            )

    def check_estimator(self, estimator: Estimator) -> None:
        if estimator != ExactQuantReg():
            raise ValueError(
                f"The {self.title} has its own marginals. Leave marginals= out, or choose "
                "another selection=."
            )

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        """Refuse an outcome with a mass point, which continuous errors cannot produce."""
        return [] if mass_point(sample) is None else [refusal("tied_outcome")]

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        """Drop normality if `normality_gap` rejects it, or warn if ``normal=True`` insists."""
        values = cast(RoyMarginals, fitted).estimates.values
        if not (gap := normality_gap(values, sample, sign)):
            return Verdict()
        if self.normal:
            return Verdict([warning("not_normal", gap=gap)])
        return self.without_solution()

    def without_solution(self) -> Verdict:
        if self.normal is not None:
            return Verdict()
        return Verdict([note("normality_dropped")], weaker={"normal": False})

    def allowance_for_clusters(self) -> str:
        return "" if self.normal is False else "standard errors"

    def describe_dependence(self, correlation: float | None) -> str:
        """Say how the model takes the two outcomes to move together."""
        return f"jointly normal, with correlation estimated at {correlation:.3f}"

    def marginals_label(self, estimator: Estimator) -> str:
        return self.title


@dataclass(frozen=True)
class ExtendedRoy(Roy):
    """Each person chose by the gain, net of a cost: ``selection="RY2"``.

    As in `Roy`, but D = 1 if the gain is at least a cost that is linear in x and z.

    Parameters
    ----------
    instrument : str
        The numeric column z, which shifts the cost but not the outcomes.
    normal : bool, optional
        As in `Roy`.

    Examples
    --------
    >>> import qotereg
    >>> qotereg.ExtendedRoy("distance").instrument
    'distance'
    """

    instrument: str = column_option("")

    name = "RY2"
    meaning = f"{Roy.meaning}, net of a cost that the instrument shifts"
    title = "extended Roy model"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.instrument:
            raise ValueError(
                f"selection={self.name!r} needs instrument=, a column that shifts the "
                "cost of treatment but not the outcomes. Without one, use 'RY'."
            )

    def require_design(self, sample: Sample) -> None:
        """Also refuse an instrument that is text, or that the covariates span."""
        super().require_design(sample)
        if sample.instrument.dtype.kind != "f":
            raise ValueError(
                f"The instrument {self.instrument!r} enters the cost linearly, so it "
                "must be numeric. Recode it as numbers."
            )
        if len(redundant_columns(np.column_stack([sample.X, sample.instrument]))):
            raise ValueError(
                f"The instrument {self.instrument!r} is constant, or collinear with the "
                "covariates. It must vary, and be left out of the formula."
            )

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        if (normality := super().examine(fitted, sample, sign)).weaker:
            return normality
        return Verdict([*normality.findings, linear_first_stage(sample)])


def fit_roy(sample: Sample, sign: int, instrument: str | None) -> Parameters:
    """Return the maximum likelihood estimates in the outcome's units, with standard errors.

    The likelihood is maximized for sign (y - center) / spread, on standardized columns. The cost
    has x and the ``instrument``, or without one no columns. With I the likelihood's information,
    the estimates' covariance V is

        I⁻¹                 for independent people, be they rows or counts;
        I⁻¹ meat I⁻¹        under other weights or clusters, where meat is the score's variance.

    The map back to the original units is linear in the coefficients, and undoes the log of each
    sigma and the artanh of rho. By the delta method, the covariance is then jacobian V jacobian',
    where the last three derivatives are sigma_1, sigma_0 and 1 - rho².
    """
    from qotereg.selection.roy_likelihood import RoyLikelihood

    cost_names = [*sample.names, instrument] if instrument else []
    p, q = len(sample.names), len(cost_names)
    columns = np.column_stack([sample.X, sample.instrument])
    scaling = Scaling.of(columns, sample.weights)
    columns, to_original = scaling(columns), scaling.in_original_units(np.eye(p + 1))
    center, spread = sample.y.mean(), sample.y.std()
    y = sign * (sample.y - center) / spread
    weights = sample.weights / sample.weights.mean()
    model = RoyLikelihood(y, columns[:, :p], columns[:, :q], sample.treated, weights)
    parts = {
        "treated": sample.names,
        "untreated": sample.names,
        "cost": cost_names,
        "errors": ["sd treated", "sd untreated", "correlation"],
    }
    labels = [(part, name) for part, names in parts.items() for name in names]
    estimates, covariance = model.maximize(labels)
    if sample.clusters is None and np.array_equal(sample.weights, sample.people):
        # The likelihood is that of the people, but its weights were scaled to a mean of 1.
        covariance = covariance / sample.people.mean()
    elif sample.clusters is not None or np.ptp(weights) > 0:
        scores = model.score_obs(estimates)
        meat = variance_of_sum(scores, sample.clusters, sample.people)
        covariance = covariance @ meat @ covariance
    spreads, rho = spread * np.exp(estimates[-3:-1]), np.tanh(estimates[-1])
    jacobian = block_diag(
        sign * spread * to_original[:p, :p],
        sign * spread * to_original[:p, :p],
        spread * to_original[:q, :q],
        np.diag([*spreads, 1 - rho**2]),
    )
    params = jacobian @ estimates
    params[[0, p]] += center
    params[-3:] = (*spreads, rho)
    errors = np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))
    return Parameters(labels, params, errors)

"""The Roy and extended Roy models, which fix the marginals and their dependence."""

from dataclasses import dataclass, field
from typing import ClassVar, cast

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.findings import (
    Finding,
    warning,
)
from qotereg.common.grids import Grids
from qotereg.common.linear import Scaling, redundant_columns, row_products
from qotereg.common.normal import density
from qotereg.common.variance import variance_of_sum
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import Marginals, Parameters
from qotereg.marginals.protocol import Names, Sample, cell_edges, has_ties
from qotereg.marginals.quantreg import ExactQuantReg
from qotereg.selection.base import Selection, Verdict, column_option
from qotereg.selection.instruments import linear_first_stage
from qotereg.selection.roy_normality import normality_gap


@dataclass(frozen=True, eq=False)
class RoyMarginals(Marginals):
    """Estimates in the outcome's units: Y1's, Y0's, the cost's, two spreads and rho."""

    estimates: Parameters

    @property
    def correlation(self) -> float:
        return float(self.estimates.values[-1])

    def parameters(self) -> Parameters:
        return self.estimates

    def grids(self, X: Floats) -> Grids:
        values, scores = self.estimates.values, ndtri(self.levels)
        means = row_products(X, values[: 2 * X.shape[1]].reshape(2, -1).T)
        heights = density(ndtri(cell_edges(self.levels)))
        (q1, q0), (cells1, cells0) = (
            [
                Atoms(self.repair(means[:, [arm]] + values[arm - 3] * z))
                for arm in (0, 1)
            ]
            for z in (scores, -np.diff(heights) * len(scores))
        )
        return Grids.known(q1, q0, Grids.known(cells1, cells0))


@dataclass(frozen=True)
class Roy(Selection):
    """Each person chose the better of the two outcomes (Roy, 1951): ``selection="RY"``.

    Y_d = x'b_d + e_d with jointly normal errors, and D = 1 if Y_1 is the better. The model
    gives the joint distribution, so it takes the place of ``marginals=`` and ``assume=``.

    Parameters
    ----------
    normal : bool, default True
        False lets the errors have any shape, and gives the distribution of the gain alone.

    Examples
    --------
    >>> import qotereg
    >>> qotereg.Roy(normal=False).settings
    {'normal': False}
    """

    normal: bool = field(default=True, kw_only=True)

    name = "RY"
    aliases: ClassVar[tuple[str, ...]] = ("Roy",)
    meaning = "each person chose the better of two jointly normal outcomes"
    title: ClassVar[str] = "Roy model"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.normal, bool | np.bool_):
            raise ValueError(f"normal must be True or False, not {self.normal!r}.")

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        estimates = fit_roy(sample, sign, self._cost_shifter(sample))
        return RoyMarginals(levels, np.unique(sample.y), False, estimates)

    def _cost_shifter(self, sample: Sample) -> tuple[str, Floats] | None:
        return None

    def check_estimator(self, estimator: Estimator) -> None:
        if estimator != ExactQuantReg():
            raise ValueError(
                f"The {self.title} has its own "
                f"{'normal marginals' if self.normal else 'estimator'}. Leave marginals= out, "
                "or choose another selection=."
            )

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        return [warning("tied_outcome")] if has_ties(sample) else []

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        values = cast(RoyMarginals, fitted).estimates.values
        if not (gap := normality_gap(values, sample, sign)):
            return Verdict()
        return Verdict([warning("not_normal", gap=gap)])

    def allowance_for_clusters(self) -> str:
        return "standard errors" if self.normal else ""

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
    normal : bool, default True
        As in `Roy`.

    Examples
    --------
    >>> import qotereg
    >>> qotereg.ExtendedRoy("distance").instrument
    'distance'
    """

    instrument: str = column_option("")

    name, aliases = "RY2", ()
    meaning = f"{Roy.meaning}, net of a cost that the instrument shifts"
    title = "extended Roy model"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.instrument:
            raise ValueError(
                f"selection={self.name!r} needs instrument=, a column that shifts the "
                "cost of treatment but not the outcomes. Without one, use 'RY'."
            )

    def _cost_shifter(self, sample: Sample) -> tuple[str, Floats]:
        if sample.instrument.dtype.kind != "f":
            raise ValueError(
                f"The instrument {self.instrument!r} enters the cost linearly, so it "
                "must be numeric. Recode it as numbers."
            )
        return self.instrument, sample.instrument

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        normality = super().examine(fitted, sample, sign).findings
        return Verdict([*normality, linear_first_stage(sample)])

    def describe(self, estimator: Estimator, outcome: str) -> list[str]:
        return [
            *super().describe(estimator, outcome),
            f"{self.instrument} is an instrument",
        ]

    def labels(self) -> dict[str, str]:
        return super().labels() | {"instrument": self.instrument}


def require_roy_design(sample: Sample, instrument: tuple[str, Floats] | None) -> None:
    if not np.all(sample.X[:, 0] == 1) or np.ptp(sample.y) == 0:
        raise ValueError(
            "The Roy model needs an outcome that varies, and the formula's own intercept: leave "
            "out any '0 +' or '- 1'."
        )
    if instrument and len(
        redundant_columns(np.column_stack([sample.X, instrument[1]]))
    ):
        raise ValueError(
            f"The instrument {instrument[0]!r} is constant, or collinear with the "
            "covariates. It must vary, and be left out of the formula."
        )


def fit_roy(
    sample: Sample, sign: int, instrument: tuple[str, Floats] | None
) -> Parameters:
    """Fit the model in which people choose the higher ``sign`` times Y."""
    from qotereg.selection.roy_likelihood import RoyLikelihood

    require_roy_design(sample, instrument)
    scaling = Scaling.of(sample.X, sample.weights)
    to_original = scaling.in_original_units(np.eye(sample.X.shape[1]))
    W, cost_to_original, cost_names = np.empty((len(sample.y), 0)), np.empty((0, 0)), []
    if instrument is not None:
        W = np.column_stack([sample.X, instrument[1]])
        cost_names = [*sample.names, instrument[0]]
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
    labels = [
        (part, name) for part in ("treated", "untreated") for name in sample.names
    ]
    labels += [("cost", name) for name in cost_names]
    labels += [
        ("errors", name) for name in ("sd treated", "sd untreated", "correlation")
    ]
    found, covariance = model.maximize(labels)
    if sample.clusters is None and np.array_equal(sample.weights, sample.people):
        # The likelihood is that of the people, but its weights were scaled to a mean of 1.
        covariance = covariance / sample.people.mean()
    elif sample.clusters is not None or np.ptp(weights) > 0:
        meat = variance_of_sum(model.score_obs(found), sample.clusters, sample.people)
        covariance = covariance @ meat @ covariance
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
    return Parameters(labels, params, np.sqrt(np.diag(slopes @ covariance @ slopes.T)))

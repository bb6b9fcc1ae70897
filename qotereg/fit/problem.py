"""The one frozen problem that the options state, and that all the inner code sees."""

import math
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any, NoReturn

from qotereg.bounds.assumptions import (
    SCORED,
    Assumption,
    find_assumption,
    find_dependence,
)
from qotereg.bounds.bernstein import Degree, read_degrees
from qotereg.bounds.dependence import Copulas, Dependence
from qotereg.bounds.gaussian import gaussian, read_correlation
from qotereg.bounds.welfare.criteria import find_criterion
from qotereg.bounds.welfare.criterion import Criterion
from qotereg.bounds.welfare.mean import MeanGain
from qotereg.bounds.welfare.quantile import Quantile
from qotereg.common.arguments import (
    check_count,
    check_share,
    choose,
    folded,
    is_number,
)
from qotereg.common.grids import MAX_GRID, ample_grid
from qotereg.data.named_columns import KEEPING_ROWS, read_horizon, read_missing
from qotereg.data.study import Study
from qotereg.fit.options import Options
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.estimators import find_estimator
from qotereg.marginals.fitted import Marginals, midpoint_levels
from qotereg.marginals.protocol import Sample
from qotereg.selection.base import Selection
from qotereg.selection.models import (
    BOUNDED_ATTRITION,
    SELECTION_NAMES,
    make_selection,
)
from qotereg.selection.roy import Roy
from qotereg.weighting.balance import balanced, weighted_by
from qotereg.weighting.censoring import Censoring
from qotereg.weighting.missing_at_random import missing_at_random
from qotereg.weighting.unseen import Loss

# Which way each value of ``ties=`` leans, whatever the data.
TIES = {"mean": 0.0, "withhold": -1.0, "treat": 1.0}
# The grid, unless tau or gamma needs a finer one. Chosen: docs/validation/speed.md has its error.
_USUAL_GRID = 100
# Refits share threads from so many rows. Chosen: a smaller one spends most of its time in the
# interpreter, which runs one thread at a time.
_FEW_ROWS = 2000
# And up to so many. Chosen: larger refits side by side take much memory, and hold up Ctrl-C.
_MANY_ROWS = 20_000


@dataclass(frozen=True)
class AssumedDependence:
    """An assumption that the user named, with the solver of its method."""

    name: str
    assumption: Assumption
    solver: Dependence
    rho: tuple[float, float] | None = None

    @property
    def label(self) -> str:
        ends = " to ".join(f"{end:g}" for end in sorted(set(self.rho or ())))
        return f"{self.name}, rho = {ends}" if ends else self.name

    @property
    def scored(self) -> str:
        """The strongest assumption that this implies, among those that have scores."""
        if self.name in SCORED:
            return self.name
        return "none" if min(self.rho or [0]) < 0 else self.assumption.implies

    def describe(self, correlation: float | None) -> str:
        return f"{self.label} ({self.assumption.title}): {self.assumption.meaning}"

    def solver_for(self, marginals: Marginals) -> Dependence:
        return self.solver

    def require_assumed(self, consequence: str) -> None:
        """Refuse what only an assumed dependence allows."""

    def compared_with(self) -> list[str]:
        """Return the assumptions that a figure shows unless it is told otherwise."""
        return ["none", self.name]


@dataclass(frozen=True)
class EstimatedDependence(AssumedDependence):
    """The Gaussian copula that a Roy model estimates. Nothing else is assumed.

    A model that gives the gain itself has no correlation, and any copula serves.
    """

    model: Roy = field(default_factory=Roy)

    def describe(self, correlation: float | None) -> str:
        return self.model.describe_dependence(correlation)

    def solver_for(self, marginals: Marginals) -> Dependence:
        return gaussian(
            *read_correlation(
                1 if self.model.normal is False else marginals.correlation
            )
        )

    def require_assumed(self, consequence: str) -> NoReturn:
        raise ValueError(
            f"The {self.model.title} takes the place of assume=, so {consequence}"
        )

    def compared_with(self) -> list[str]:
        return [self.name]


@dataclass(frozen=True, eq=False)
class Problem:
    """What to estimate and to bound. ``options`` states it in the standard spelling."""

    options: Options
    selection: Selection
    estimator: Estimator
    grid: int
    sign: int  # 1 if a higher outcome is better, and -1 if a lower one is
    dependence: AssumedDependence
    criterion: Criterion
    # Resamples keep the whole sample's verdict on the selection model.
    is_rejected: bool = False

    @classmethod
    def of(cls, options: Options) -> "Problem":
        """Check the options, one by one and in combination."""
        _refuse_selection_as_assumption(options.assume)
        missing = read_missing("drop" if options.missing is None else options.missing)
        horizon = read_horizon(options.horizon)
        selection = make_selection(
            options.selection, options.selection_options, missing
        )
        estimator = find_estimator(
            selection.default_marginals
            if options.marginals is None
            else options.marginals
        )
        sign = choose("better", options.better, {"higher": 1, "lower": -1})
        tau = check_share("tau", options.tau)
        treat_ties = choose("ties", options.ties, TIES) > 0
        dependence = _dependence(options, selection)
        welfare = options.welfare
        criterion = find_criterion(welfare, tau, options.threshold, sign, treat_ties)
        grid = options.grid
        if grid is None:
            grid = max(
                _USUAL_GRID, ample_grid(least_grid(criterion, selection.tail_stretch))
            )
        grid = check_count("grid", grid, 2, MAX_GRID)
        _check_together(selection, dependence, criterion)
        if estimator.is_prefitted:
            selection.require_unconfounded("A fitted model of each arm")
        selection.check_estimator(estimator)
        if horizon is not None:
            _check_unseen("A censored time", selection, estimator)
        if missing in KEEPING_ROWS:
            _check_unseen(f"missing={missing!r}", selection, estimator)
        if (
            options.missing is None
            and horizon is None
            and _weights(selection, estimator)
        ):
            missing = "weight"
        standard = replace(
            options,
            tau=tau,
            assume=dependence.assumption.name,
            method=folded(options.method),
            rho=dependence.rho,
            degree=None if options.degree is None else _degree(options.degree),
            welfare=welfare if callable(welfare) else folded(welfare),
            threshold=criterion.threshold if criterion.threshold_role else None,
            ties=folded(options.ties),
            marginals=estimator,
            grid=grid,
            better=folded(options.better),
            trim=_trim(options.trim, selection),
            missing=missing if missing in KEEPING_ROWS else "drop",
            horizon=horizon,
            chosen=(),
        ).changed(selection=selection)
        unstated = [
            name
            for name in ("marginals", "grid", "missing")
            if getattr(options, name) is None
        ]
        return cls(
            replace(standard, chosen=(*options.chosen, *unstated)),
            selection,
            estimator,
            grid,
            sign,
            dependence,
            criterion,
        )

    @property
    def can_weight(self) -> bool:
        """Whether it can weight for missing outcomes."""
        return _weights(self.selection, self.estimator)

    @property
    def is_of_mean(self) -> bool:
        """Whether the criterion is the mean gain, so that a rule's welfare is its mean gain."""
        return isinstance(self.criterion, MeanGain)

    @property
    def tau(self) -> float:
        return self.criterion.tau

    @property
    def scored(self) -> str:
        """The assumption of its limits. Hidden confounding has scores under none alone."""
        return "none" if self.selection.takes("gamma") else self.dependence.scored

    @property
    def is_thread_safe(self) -> bool:
        """True unless the estimator or the criterion is the user's own code."""
        return self.estimator.is_ours and self.criterion.function is None

    def suits_threads(self, sample: Sample, with_bounds: bool = True) -> bool:
        """Tell whether refits to this sample should run side by side in threads.

        Slow bounds already share the cores among their rows.
        """
        is_slow = with_bounds and self.criterion.seconds_per_row(
            self.dependence.solver, self.grid
        )
        return (
            self.is_thread_safe
            and self.estimator.releases_gil(sample)
            and not is_slow
            and _FEW_ROWS <= len(sample.y) <= _MANY_ROWS
        )

    def with_choices(self, marginals: Marginals) -> "Problem":
        """Return the problem whose estimator keeps the model that it chose, if just one."""
        if len(choices := marginals.choices()) != 1:
            return self
        return replace(self, estimator=self.estimator.with_choices(choices))

    def changed(self, **changes: Any) -> "Problem":
        return Problem.of(self.options.changed(**changes))

    def has_marginals_of(self, other: "Problem") -> bool:
        """Tell whether the two problems would fit the same marginals to the same data."""
        parts = attrgetter("selection", "estimator", "grid", "sign", "options.trim")
        return parts(self) == parts(other)

    def fit_marginals(self, sample: Sample) -> Marginals:
        """Return the marginals, fitted with the weights of `balanced`."""
        return self.fit_balanced(self.balanced(sample, self.loss(sample)))

    def loss(self, sample: Sample) -> Loss | None:
        """Return the model of which outcomes are unseen, if weights are to allow for them."""
        if self.options.horizon is not None:
            return None if sample.seen is None else Censoring.of(sample)
        return missing_at_random(sample) if self.options.missing == "weight" else None

    @staticmethod
    def balanced(sample: Sample, loss: Loss | None) -> Sample:
        """Return the sample, weighted for any controls, stated propensity and unseen outcomes."""
        sample = balanced(sample)
        return sample if loss is None else weighted_by(sample, loss.weights)

    def for_study(self, study: Study) -> "Problem":
        """Return the problem without its ``missing=``, if no outcome is missing."""
        if study.seen is not None:
            return self
        if self.options.missing in BOUNDED_ATTRITION:
            return self.changed(
                missing="drop", **dict.fromkeys(self.selection.settings)
            )
        return replace(self, options=self.options.changed(missing="drop"))

    def fit_balanced(self, sample: Sample) -> Marginals:
        """Fit a sample whose weights are `balanced` already."""
        fitted = self.selection.fit(
            self.estimator, sample, midpoint_levels(self.grid), self.sign
        )
        if self.is_rejected:
            return self.selection.after_rejection(fitted, sample, self.sign)
        return fitted


def least_grid(criterion: Criterion, stretch: float) -> int:
    """Return the least grid that resolves the level min(tau, 1 - tau) / stretch.

    A grid of k atoms resolves no probability below 1 / k. Any grid does for a criterion that has
    no tau.
    """
    tail = min(criterion.tau, 1 - criterion.tau)
    return math.ceil(stretch / tail - 1e-9) if criterion.uses_tau else 1


def grid_too_coarse(problem: Problem, needed: int) -> str:
    """Return the error for bounds that need a finer grid, and would be too narrow on this one."""
    asked = f"tau={problem.tau:g}"
    if (gamma := problem.selection.tail_stretch) > 1:
        asked += f" with gamma={gamma:g}"
    remedy = f"Leave grid= out, or give grid={ample_grid(needed)}."
    if needed > MAX_GRID:
        remedy = f"The finest has {MAX_GRID:,}, so choose a tau that is nearer to 0.5."
    return (
        f"{asked} needs quantiles further out than grid={problem.grid} has: a grid of at least "
        f"{needed:,} levels. {remedy}"
    )


def _refuse_selection_as_assumption(assume: object) -> None:
    names = {folded(name): kind for name, kind in SELECTION_NAMES.items()}
    if named := names.get(folded(assume)):
        raise ValueError(
            f"{named.name!r} is about who was treated, so write selection="
            f"{named.name!r}. assume= is about how the two outcomes move together."
        )


def _check_unseen(option: str, selection: Selection, estimator: Estimator) -> None:
    """Refuse a selection model or an estimator that cannot allow for unseen outcomes."""
    if not selection.adjusts_for_covariates:
        raise ValueError(
            f"{option} cannot be combined with {selection.option}, whose tests and estimates "
            "need every outcome. Leave one of them out."
        )
    if estimator.is_prefitted:
        raise ValueError(
            f"{option} cannot be combined with fitted models as marginals=, which take no weights "
            "from here. Name an estimator, such as marginals='auto'."
        )


def _degree(degree: Degree) -> Degree:
    first, second = read_degrees(degree)
    return first if first == second else (first, second)


def _trim(trim: float | None, selection: Selection) -> float | None:
    if trim is None:
        return None
    if not (is_number(trim) and 0 <= trim < 0.5):
        raise ValueError(
            f"trim must be a probability from 0 to below 0.5, such as 0.05, not {trim!r}."
        )
    selection.require_unconfounded("trim=")
    return float(trim) or None


def _dependence(options: Options, selection: Selection) -> AssumedDependence:
    """Return the assumption with its solver, or the copula that a Roy model estimates."""
    assumption = find_assumption(options.assume)
    solver = find_dependence(
        options.assume, options.method, options.rho, options.degree
    )
    if not isinstance(selection, Roy):
        rho = None if options.rho is None else read_correlation(options.rho)
        return AssumedDependence(assumption.name, assumption, solver, rho)
    if (assumption.name, folded(options.method)) != ("none", "auto"):
        raise ValueError(
            f"The {selection.title} estimates how the two outcomes move together, so assume= "
            "and method= have no use. Leave them out, or choose another selection=."
        )
    return EstimatedDependence(selection.name, assumption, solver, model=selection)


def _check_together(
    selection: Selection, dependence: AssumedDependence, criterion: Criterion
) -> None:
    """Refuse a selection model, an assumption and a criterion that do not go together.

    Marginals that are only bounded need a criterion that rises with Y1 and falls with Y0, and an
    assumption about the copula alone. Only then are its extremes at the marginals' bounds.
    """
    dependence.assumption.check_tau(criterion.tau)
    if dependence.assumption.median_only and not isinstance(
        criterion, Quantile | MeanGain
    ):
        raise ValueError(
            f"assume={dependence.name!r} fixes the median effect only, so it says "
            f"nothing about the {criterion.title}. Choose another assumption."
        )
    if not isinstance(dependence.solver, Copulas):
        need = f"assume={dependence.name!r} needs known marginals"
        selection.require_identified(need, "Assume 'none', 'PQD', 'TM' or 'SI'.")
    if not criterion.is_monotone:
        need = f"The {criterion.title} need not be extreme at the marginals' bounds"
        selection.require_identified(
            need, "Use welfare='qote', 'cvar' or 'vote_margin'."
        )


def _weights(selection: Selection, estimator: Estimator) -> bool:
    return selection.adjusts_for_covariates and not estimator.is_prefitted

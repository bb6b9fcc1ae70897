"""`QoTEResults`, and the model `QoTE`. They share a file because each returns the other."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qotereg.checks.findings import warn_of
from qotereg.common.arguments import check_share, choose_name, refuse_keywords
from qotereg.common.arrays import Bools, Floats
from qotereg.common.errors import user_variables
from qotereg.common.immutable import Immutable
from qotereg.data.frames import Rows, Table
from qotereg.data.intake import read_study
from qotereg.data.study import Study
from qotereg.fit.fit import Fit
from qotereg.fit.options import (
    FIT_OPTIONS,
    PROBLEM_OPTIONS,
    READING_OPTIONS,
    Options,
)
from qotereg.fit.problem import Problem
from qotereg.report import wording
from qotereg.results.allocation import AllocationViews
from qotereg.results.coefficients import CoefficientViews
from qotereg.results.diagnostics import Diagnostics
from qotereg.results.people import PeopleViews
from qotereg.results.plots import PlotViews
from qotereg.results.population import PopulationViews
from qotereg.results.rules import RuleViews
from qotereg.results.sensitivity import ConfoundingSensitivity, Sensitivity

# What a user of statsmodels may look for, and what to use instead.
_ELSEWHERE = {
    **dict.fromkeys(
        ("fittedvalues", "resid"),
        "It fits whole distributions: quantiles() gives them, and predict() the bounds.",
    ),
    **dict.fromkeys(
        ("rsquared", "prsquared", "llf", "aic", "bic"), "diagnostics() checks the fit."
    ),
    **dict.fromkeys(
        ("t_test", "f_test", "wald_test"),
        "summary_params() compares the arms, and cov_params(level) gives what other tests need.",
    ),
    "get_robustcov_results": "bse is robust already. For clusters, fit with cluster=.",
    "summary2": "Use summary().as_frames(), or qotereg.compare().",
}


class QoTEResults(
    PopulationViews[Fit],
    RuleViews[Fit],
    AllocationViews,
    PeopleViews,
    PlotViews,
    CoefficientViews,
):
    """Bounds, decisions and regret for a sample, from `qote_policy`.

    Its figures for the population come from one cross-fit, which is made when it is first needed.
    Nothing changes a result: `update` and `cross_fit` return new ones.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(500)
    >>> res = qotereg.qote_policy("y ~ age + sex + aps1", "rhc", df, 0.25, "SI")
    >>> res.nobs, list(res.bounds), list(res.regret.index)
    (500, ['lower', 'upper'], ['deterministic', 'stochastic'])
    """

    def __repr__(self) -> str:
        fit = self._fit
        return (
            f"<QoTEResults: {fit.study.design.formula}; {wording.criterion_label(fit.problem)}; "
            f"assume {fit.problem.dependence.label}; {self.nobs:,} rows. See .summary()>"
        )

    if not TYPE_CHECKING:  # A type checker would take this to allow any name.

        def __getattr__(self, name):
            if name in _ELSEWHERE:
                raise AttributeError(f"QoTEResults has no {name}. {_ELSEWHERE[name]}")
            return object.__getattribute__(self, name)

    @property
    def model(self) -> "QoTE":
        """The model: ``endog``, ``exog``, their names and the ``formula``."""
        return QoTE._of(self._fit)

    def diagnostics(self) -> Diagnostics:
        """Check overlap, balance, calibration, repairs, the grid and caps. See `Diagnostics`.

        This fits the marginals once more, on twice the grid.
        """
        return Diagnostics(self._fit)

    def sensitivity(
        self,
        newdata: Table | None = None,
        *,
        vary: str | None = None,
        alpha: float = 0.05,
    ) -> Sensitivity | ConfoundingSensitivity:
        """Show how the bounds and the decisions depend on an assumption.

        Parameters
        ----------
        newdata : table, optional
            The default is the sample.
        vary : {"assume", "gamma"}, optional
            The dependence assumption, or the strength of hidden confounding. The default
            is "gamma" if the fit has a ``gamma``, and otherwise "assume".
        alpha : float, default 0.05
            For the limits behind the robustness values, as in `harm`.

        Returns
        -------
        Sensitivity or ConfoundingSensitivity

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ sex", "rhc", qotereg.datasets.simulate(300))
        >>> res.sensitivity(vary="gamma").table.index[:3].tolist()
        [1.0, 1.1, 1.25]
        """
        default = "gamma" if self._fit.problem.selection.takes("gamma") else "assume"
        if choose_name("vary", vary or default, ("assume", "gamma")) == "gamma":
            return ConfoundingSensitivity(
                self._inference, newdata, check_share("alpha", alpha)
            )
        return Sensitivity(self._fit, newdata)

    def update(self, **changes: Any) -> "QoTEResults":
        """Return new results with some options changed, and any settings of `cross_fit` kept.

        Parameters
        ----------
        **changes
            Options of `qote_policy`, other than ``treated``, ``weights``, ``frequency``,
            ``missing``, ``horizon``, ``cluster``, ``controls`` and ``propensity``.
            The fitted marginals are reused unless a change concerns them. Rows that were
            dropped for missing values stay out, even if their column is no longer used.

        Returns
        -------
        QoTEResults
            With the same settings of `cross_fit`.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> res.update(tau=0.25, assume="PD(iii)").assume
        'SI'
        """
        fit, settings = self._fit.update(warn_of, **changes), self._inference.settings
        if settings is None or not fit.problem.selection.has_scores:
            return QoTEResults(fit, None, self)
        more = None if fit.problem.selection.takes("gamma") else settings.predictors
        if more and not more.are_of(fit.study):
            more = QoTEResults(fit)._predictors(more.formula)
        return QoTEResults(fit, replace(settings, predictors=more), self)


class QoTE(Immutable):
    """A checked sample, ready to be fitted. Make one with `from_formula`.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(500)
    >>> model = qotereg.QoTE.from_formula("y ~ age + sex", "rhc", df)
    >>> model.fit(tau=0.25, assume="SI").nobs
    500
    """

    def __init__(self, study: Study, options: Options, rows: Rows = None) -> None:
        if not isinstance(study, Study):
            raise TypeError(
                "Use QoTE.from_formula(formula, treat, data) to make a model."
            )
        self._study, self._options, self._rows = study, options, rows
        self._fit: Fit | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {
            "_study": self._study.keeping([*self._options.columns.values()])
        }

    @classmethod
    def _of(cls, fit: Fit) -> "QoTE":
        """Return the model of some results. Its arrays leave out any rows that the fit did."""
        model = cls(fit.study, fit.problem.options)
        model._fit = fit
        return model

    def __repr__(self) -> str:
        return f"<QoTE: {self.formula}; treatment {self._study.treat}; {len(self._study.y):,} rows>"

    @classmethod
    def from_formula(
        cls, formula: str, treat: str, data: Table, **options: Any
    ) -> "QoTE":
        """Read and check the data. The arguments are those of `qote_policy`."""
        refuse_keywords(options, dict.fromkeys((*FIT_OPTIONS, *READING_OPTIONS)))
        rows = options.get("rows")
        stated = Options.of(**{n: options[n] for n in PROBLEM_OPTIONS if n in options})
        study = read_study(
            formula,
            treat,
            data,
            user_variables(),
            stated.reading(options),
            stated.columns,
        )
        return cls(study, stated, rows)

    def fit(
        self,
        tau: float | None = None,
        assume: str | None = None,
        **changes: Any,
    ) -> QoTEResults:
        """Fit the marginals and bound each row's criterion.

        It takes the options of `qote_policy` other than ``treated``, ``weights``,
        ``frequency``, ``missing``, ``horizon``, ``cluster``, ``controls`` and ``propensity``.
        They override those given to `from_formula`.
        """

        refuse_keywords(changes, FIT_OPTIONS)
        given = {"tau": tau, "assume": assume}.items()
        options: dict[str, Any] = {
            **changes,
            **{k: v for k, v in given if v is not None},
        }
        return QoTEResults(self._fitted(options))

    def _fitted(self, options: dict[str, Any]) -> Fit:
        """Return the fit under these options. A model that came from results updates their fit."""
        if self._fit is not None:
            return self._fit.update(warn_of, **options)
        study, rows = self._study, options.pop("rows", self._rows)
        if "cost" in options:
            study = study.with_cost(options.pop("cost"))
        problem = Problem.of(self._options.changed(**options))
        return Fit.of(study, problem, study.positions(rows), warn_of)

    @property
    def formula(self) -> str:
        """The formula."""
        return self._study.design.formula

    @property
    def endog(self) -> Floats:
        """The outcome of the rows used. It is NaN where that is censored or missing."""
        seen = self._study.seen
        return np.where(True if seen is None else seen, self._study.y, np.nan)

    @property
    def exog(self) -> Floats:
        """Their design matrix, without the treatment or any collinear column."""
        return self._study.design.matrix.copy()

    @property
    def treated(self) -> Bools:
        """Which of them were treated."""
        return self._study.treated.copy()

    @property
    def weights(self) -> Floats:
        """Their weights."""
        return np.array(self._study.weights)

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._study.outcome

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of `exog`."""
        return self._study.design.names

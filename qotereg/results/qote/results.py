"""`QoTEResults`, and the model `QoTE`. They share a file because each returns the other."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qotereg.common.arguments import refuse_keywords
from qotereg.common.arrays import Bools, Floats
from qotereg.common.caller import user_variables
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
from qotereg.fit.overview import Overview
from qotereg.fit.problem import Problem
from qotereg.inference.cross_fit.harm_overview import HarmOverview
from qotereg.inference.cross_fit.summary_folds import Skipped
from qotereg.report import fit as report
from qotereg.report import wording
from qotereg.report.findings import warn_of
from qotereg.report.kit.summary import Summary
from qotereg.results.qote.coefficients import CoefficientViews
from qotereg.results.qote.inference import InferenceViews
from qotereg.results.qote.plots import PlotViews
from qotereg.results.qote.policies import PolicyViews
from qotereg.storage import saving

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


class QoTEResults(CoefficientViews, InferenceViews, PlotViews, PolicyViews):
    """Bounds, decisions and regret for a sample, from `qote_policy`.

    Nothing changes a result: `update` returns a new one.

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

    def summary(self, inference: bool = True) -> Summary:
        """Return the sample, the assumptions, the bounds and each rule's performance.

        Parameters
        ----------
        inference : bool, default True
            Give the findings with their limits, from ``cross_fit()``. That takes the
            time of a few fits, once. A large sample gets them from a random subsample.

        Returns
        -------
        Summary
            It prints, and has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500))
        >>> "Minimax regret, stochastic" in res.summary().as_text()
        True
        """
        harm = self._harm_overview if inference else None
        return report.summarize(self._fit, Overview.of(self._fit), harm)

    @cached_property
    def _harm_overview(self) -> HarmOverview | Skipped:
        return HarmOverview.of(self._fit)

    def update(self, **changes: Any) -> "QoTEResults":
        """Return new results with some options changed.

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

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> res.update(tau=0.25, assume="PD(iii)").assume
        'SI'
        """
        return QoTEResults(self._fit.update(warn_of, **changes))

    def save(self, path: str | os.PathLike[str], columns: Sequence[str] = ()) -> None:
        """Write the results to a file that `qotereg.load` reads.

        The file holds each person's index label, bounds, and values in the columns that
        the fit used, so guard it as you do the data. An existing file is replaced only if it is
        a qotereg file, and only once the new one is complete.

        Parameters
        ----------
        path : str or path
        columns : list of str, optional
            More columns to keep, such as clusters or a later rule's variables.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> res.save("fit.qote", columns=["sex"])
        >>> qotereg.load("fit.qote").nobs
        300
        """
        saving.save(self._fit.keeping(np.atleast_1d(columns).tolist()), path)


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

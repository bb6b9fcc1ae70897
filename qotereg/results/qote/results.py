"""The results of a fit."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Unpack

import numpy as np

from qotereg.analysis.fit import Fit
from qotereg.analysis.fit_findings import first_findings
from qotereg.analysis.options import Updates
from qotereg.analysis.overview import Overview
from qotereg.common.arguments import choose_name
from qotereg.data.frames import PerRow, Table
from qotereg.inference.bootstrap import bootstrap
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.inference.cross_fit.harm_overview import HarmOverview, Skipped
from qotereg.render.summary import Summary
from qotereg.reports import fit as report
from qotereg.reports import wording
from qotereg.reports.findings import warn_of
from qotereg.results.bootstrap import BootstrapResults
from qotereg.results.confounding import ConfoundingSensitivity
from qotereg.results.cross_fit.results import CrossFitResults
from qotereg.results.diagnostics import Diagnostics
from qotereg.results.prediction import PredictionResults
from qotereg.results.qote.coefficients import CoefficientViews
from qotereg.results.qote.estimates import prediction_table
from qotereg.results.qote.model import QoTE
from qotereg.results.qote.plots import PlotViews
from qotereg.results.qote.policies import PolicyViews
from qotereg.results.rule import Rule, unwrapped
from qotereg.results.sensitivity import Sensitivity
from qotereg.storage import saving

# What a user of statsmodels may look for, and what stands in its place.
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


class QoTEResults(CoefficientViews, PlotViews, PolicyViews):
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
    def model(self) -> QoTE:
        """The model: ``endog``, ``exog``, their names and the ``formula``."""
        return QoTE._of(self._fit)

    def summary(self, inference: bool = True) -> Summary:
        """Return the sample, the assumptions, the bounds and each rule's performance.

        Parameters
        ----------
        inference : bool, default True
            End with the share harmed and its interval, from ``cross_fit()``. That takes the
            time of a few fits, once. A large or slow fit says how to get it instead.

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

    def update(self, **changes: Unpack[Updates]) -> "QoTEResults":
        """Return new results with some options changed.

        Parameters
        ----------
        **changes
            Options of `qote_policy`, other than ``treated``, ``weights``, ``missing``,
            ``cluster``, ``controls`` and ``propensity``.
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
        return announced(self._fit.update(**changes), self._fit)

    def diagnostics(self) -> Diagnostics:
        """Check overlap, balance, calibration, repairs, the grid and caps. See `Diagnostics`.

        This fits the marginals once more, on twice the grid.
        """
        return Diagnostics(self._fit)

    def sensitivity(
        self, newdata: Table | None = None, *, vary: str | None = None
    ) -> Sensitivity | ConfoundingSensitivity:
        """Show how the bounds and the decisions depend on an assumption.

        Parameters
        ----------
        newdata : table, optional
            The default is the sample.
        vary : {"assume", "gamma"}, optional
            The dependence assumption, or the strength of hidden confounding. The default
            is "gamma" if the fit has a ``gamma``, and otherwise "assume".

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
        default = "assume" if self._fit.problem.options.gamma is None else "gamma"
        if choose_name("vary", vary or default, ("assume", "gamma")) == "gamma":
            return ConfoundingSensitivity(self._fit, newdata)
        return Sensitivity(self._fit, newdata)

    def cross_fit(
        self,
        folds: int = 5,
        seed: int = 0,
        *,
        repeats: int = 1,
        n_jobs: int | None = None,
        frequency: bool = False,
    ) -> CrossFitResults:
        """Fit the marginals without each fold, for honest shares of the population.

        Each row's fitted bound is corrected by its own outcome, which the fit did not
        see. So noise in the marginals widens the bounds, and does not pass for a finding.

        Parameters
        ----------
        folds : int, default 5
        seed : int, default 0
            A seed gives the same result for any ``n_jobs``.
        repeats : int, default 1
            Deal the folds so many times, and average, so that the seed matters less.
        n_jobs : int, optional
            joblib's number of workers for the folds; -1 for all cores.
        frequency : bool, default False
            By default a row is one draw, and carries its weight, as survey weights need.
            True takes a whole weight as that many independent people.

        Returns
        -------
        CrossFitResults
            It describes every row used, whatever ``rows=`` chose.

        References
        ----------
        Ji, W., L. Lei and A. Spector, "Model-Agnostic Covariate-Assisted Inference on
        Partially Identified Causal Effects", for the case of no assumption.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(), grid=40)
        >>> harm = res.cross_fit().harm().loc["all"]
        >>> bool(harm["ci_lower"] <= harm["lower"] <= harm["upper"] <= harm["ci_upper"])
        True
        """
        return CrossFitResults(
            CrossFitting.of(self._fit, folds, seed, repeats, n_jobs, frequency)
        )

    def bootstrap(
        self,
        reps: int = 200,
        seed: int = 0,
        cluster: PerRow | None = None,
        newdata: Table | None = None,
        n_jobs: int | None = None,
        *,
        rules: Mapping[str, Rule | float | PerRow] | None = None,
        frequency: bool = False,
    ) -> BootstrapResults:
        """Resample the data, and fit everything again, for confidence intervals.

        It suits a person's bounds. For shares of the population, use `cross_fit`.

        Parameters
        ----------
        reps : int, default 200
        seed : int, default 0
            A seed gives the same result for any ``n_jobs``.
        cluster : str or array_like, optional
            Resample these groups whole. The default is the fit's ``cluster``.
        newdata : table, optional
            People whose own bounds are wanted.
        n_jobs : int, optional
            joblib's number of workers; -1 for all cores. ``joblib.parallel_config``
            chooses the backend, Dask's included.
        rules : dict, optional
            More rules to score, by name: anything that `evaluate` takes. Their decisions
            are held fixed.
        frequency : bool, default False
            By default a row is one draw, and carries its weight, as survey weights need.
            True takes a whole weight as that many independent people.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ 1", "rhc", qotereg.datasets.simulate(500), grid=20)
        >>> boot = res.bootstrap(reps=40, seed=1)
        >>> boot.reps, boot.n_failed
        (40, 0)
        """
        if not isinstance(rules, Mapping | None):
            raise ValueError(
                "rules= must be a dict of names and rules, as in {'tree': rule}."
            )
        fixed = {str(name): unwrapped(rule) for name, rule in (rules or {}).items()}
        people = None if newdata is None else self._fit.people(newdata)
        found = bootstrap(
            self._fit, reps, seed, cluster, people, n_jobs, fixed, frequency
        )
        return BootstrapResults(found)

    def get_prediction(
        self,
        newdata: Table | None = None,
        *,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int | None = None,
        frequency: bool = False,
    ) -> PredictionResults:
        """Return each person's bounds and decision, with a confidence interval.

        The intervals are those of `bootstrap`, which has the parameters' meanings. This is
        quicker, as it bounds the chosen people alone.

        Returns
        -------
        PredictionResults

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500), grid=20)
        >>> row = res.get_prediction({"age": 60}, reps=40).summary_frame(alpha=0.1).iloc[0]
        >>> bool(row["ci_lower"] < row["lower"] <= row["upper"] < row["ci_upper"])
        True
        """
        people = self._fit.people(newdata)
        found = bootstrap(
            self._fit, reps, seed, None, people, n_jobs, {}, frequency, False
        )
        self._warn_about(found.estimate.people)
        predicted = prediction_table(found.fit, people, found.estimate.people)
        return PredictionResults(predicted, BootstrapResults(found))

    def save(self, path: str | os.PathLike[str], columns: Sequence[str] = ()) -> None:
        """Write the results to a file that `qotereg.load` reads.

        The file holds each person's index label, bounds, and values in the columns that
        the fit used, so guard it as you do the data. An existing file is replaced only once
        the new one is complete.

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


def announced(fit: Fit, before: Fit | None = None) -> QoTEResults:
    """Warn of a new fit's findings, and return its results.

    If it keeps the marginals of the fit ``before``, only its bounds are news.
    """
    is_refitted = before is None or fit.marginals is not before.marginals
    news = first_findings(fit) if is_refitted else fit.findings_on(fit.estimates)
    warn_of(news, fit.provenance)
    return QoTEResults(fit)

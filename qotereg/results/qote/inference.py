"""Checks, sensitivity analyses and confidence intervals, as methods of a fit."""

from collections.abc import Mapping

from qotereg.common.arguments import choose_name
from qotereg.common.caller import user_variables
from qotereg.data.frames import PerRow, Table
from qotereg.data.predictors import read_predictors
from qotereg.inference.bootstrap import bootstrap
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.results.bootstrap import BootstrapResults
from qotereg.results.confounding import ConfoundingSensitivity
from qotereg.results.cross_fit.results import CrossFitResults
from qotereg.results.diagnostics import Diagnostics
from qotereg.results.prediction import PredictionResults
from qotereg.results.qote.estimates import EstimateViews, prediction_table
from qotereg.results.rule import Rule, unwrapped
from qotereg.results.sensitivity import Sensitivity


class InferenceViews(EstimateViews):
    """The part of `QoTEResults` that gives diagnostics, sensitivity analyses and intervals."""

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
        default = "gamma" if self._fit.problem.selection.takes("gamma") else "assume"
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
        predictors: str | None = None,
    ) -> CrossFitResults:
        """Fit the marginals without each fold, to estimate shares of the population.

        Each row's fitted bound is corrected by its own outcome, which the fit did not
        see. So noise in the marginals widens the bounds, and is not mistaken for harm.

        Parameters
        ----------
        folds : int, default 5
        seed : int, default 0
            A seed gives the same result for any ``n_jobs``.
        repeats : int, default 1
            Draw the folds this many times, and average, so that the seed matters less.
        n_jobs : int, optional
            joblib's number of workers for the folds; -1 for all cores.
        predictors : str, optional
            More variables from before treatment, as a right-hand side, or "." for the fit's
            controls. They narrow the bounds on shares. The policy, its statuses, welfare and
            regret still depend on the formula alone. PQD, TM or SI is then assumed given these
            too. A missing value is filled in and marked, and drops no one.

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
        instrument = self._fit.problem.selection.settings.get("instrument")
        more = read_predictors(
            self._fit.study, predictors, user_variables(), instrument
        )
        return CrossFitResults(
            CrossFitting.of(self._fit, folds, seed, repeats, n_jobs, more)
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
        people = None
        if newdata is not None:
            people, estimates = self._fit.answers(newdata)
            self._warn_about(estimates)
        replicates = bootstrap(self._fit, reps, seed, cluster, people, n_jobs, fixed)
        return BootstrapResults(replicates)

    def get_prediction(
        self,
        newdata: Table | None = None,
        *,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> PredictionResults:
        """Return each person's bounds and decision, with a confidence interval.

        The intervals are those of `bootstrap`, which has the parameters' meanings. This is
        quicker, as it bounds the chosen people alone. They are too short if the effect has a step
        that the formula lacks, even with "auto".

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
        people = self._fit.answers(newdata)[0]  # It warns as `predict` does.
        replicates = bootstrap(self._fit, reps, seed, None, people, n_jobs, {}, False)
        self._warn_about(replicates.estimate.people)
        predicted = prediction_table(replicates.fit, people, replicates.estimate.people)
        return PredictionResults(predicted, BootstrapResults(replicates))

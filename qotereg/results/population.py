"""What treatment does to the population: its mean gain, and the shares helped and harmed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qotereg.checks.findings import warn_of
from qotereg.common.arguments import check_share, choose, choose_name
from qotereg.common.arrays import Floats
from qotereg.common.errors import user_variables
from qotereg.data.arms import arm_number
from qotereg.data.frames import Label, PerRow
from qotereg.data.subgroups import subgroup_columns
from qotereg.inference.cross_fit.projection import (
    SIDES,
    TARGETS,
    projection,
    projection_findings,
)
from qotereg.inference.cross_fit.scores import BENEFIT, HARM
from qotereg.inference.cross_fit.shares import gain_axis
from qotereg.report import wording
from qotereg.report.estimates import (
    assumed,
    cdf_frame,
    exact_share_frame,
    mean_gain_frame,
    quantile_frame,
    required,
    share_frame,
)
from qotereg.report.forest import plot_forest, with_sizes
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.regression import with_safe_summaries
from qotereg.results.base import F, Results
from qotereg.rules.learning import pretreatment_design

# The most values of t that cdf() takes. Chosen: enough for a smooth curve. Each needs its own
# scores for every row.
_MOST_POINTS = 200


class PopulationViews(Results[F]):
    """The part of the results that is about everyone, or about groups.

    Gains are net of cost. Each interval covers both bounds, and each of its ends is set to err with
    probability at most ``alpha / 2``. That rests on a large-sample approximation, and on the right
    propensity score. Under "PQD", "TM" and "SI" the outcome model must be about right too.

    Several arms have a row each, and but for `quantile` their limits hold together.
    """

    def mean_gain(
        self, by: PerRow | None = None, alpha: float = 0.05, *, among: str = "all"
    ) -> pd.DataFrame:
        """Return the mean gain from treating everyone: the average treatment effect, net of cost.

        It needs no assumption on dependence. ``lower`` and ``upper`` both hold its estimate, unless
        the marginals are only bounded. The columns are those of `harm`.

        Parameters
        ----------
        by, alpha
            As in `harm`.
        among : {"all", "treated"}, default "all"
            "treated" gives the mean gain of those who were treated. It needs untreated people like
            them, but not the reverse, and so survives where many people are never treated.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(800), grid=40)
        >>> bool(res.mean_gain().loc["all", "ci_lower"] > 0)
        True
        """
        of_treated = choose("among", among, {"all": False, "treated": True})
        return mean_gain_frame(
            self._inference, by, check_share("alpha", alpha), of_treated
        )

    def harm(
        self,
        by: PerRow | None = None,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
        exact: bool = False,
    ) -> pd.DataFrame:
        """Bound the share of people whom treatment leaves worse off, P(gain < 0).

        Parameters
        ----------
        by : str or array_like, optional
            A column that was fixed before treatment, or the treatment itself; or "status",
            for each row's status by the fit without its fold.
        alpha : float, default 0.05
        assume : {"none", "PQD", "TM", "SI"}, optional
            The default is the strongest that the fit's assumption implies. Another needs no new
            fit.
        exact : bool, default False
            Give limits that are proved for any sample size, outcome and outcome model, with no
            assumption on dependence. They are a little wider. This needs a trial with a stated
            ``propensity=``, and any strata in ``controls=``.

        Returns
        -------
        DataFrame
            A row for each group, or the one row "all". ``lower`` and ``upper`` are the
            estimated bounds, ``lower_se`` and ``upper_se`` their standard errors, and
            ``ci_lower`` and ``ci_upper`` the interval. A model that has no scores gives
            plug-in bounds without limits, and the name of the columns says so.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate(800)
        >>> res = qotereg.qote_policy("y ~ sex", "rhc", df, grid=40, propensity=0.5)
        >>> res.harm(by="sex").shape
        (2, 6)
        >>> res.harm(exact=True).columns.name
        'exact; assume none'
        """
        frame = exact_share_frame if exact else share_frame
        return frame(self._inference, HARM, by, check_share("alpha", alpha), assume)

    def benefit(
        self,
        by: PerRow | None = None,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
        exact: bool = False,
    ) -> pd.DataFrame:
        """Bound the share of people whom treatment leaves better off, P(gain > 0). See `harm`."""
        frame = exact_share_frame if exact else share_frame
        return frame(self._inference, BENEFIT, by, check_share("alpha", alpha), assume)

    def cdf(
        self,
        t: ArrayLike | None = None,
        by: PerRow | None = None,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Bound the share of people whose gain is at most t.

        Parameters
        ----------
        t : float or array_like, optional
            With several, the intervals are a uniform band: in each group they hold all at
            once. The default is about 40 that span the plausible gains.
        by, alpha, assume
            As in `harm`.

        Returns
        -------
        DataFrame
            The columns of `harm`. With several t, they are in the index, sorted.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(800), grid=40)
        >>> res.cdf([-5, 0, 5])["ci_upper"].is_monotonic_increasing
        True
        """
        inference, is_axis = self._inference, t is None or bool(np.ndim(t))
        if t is None:
            t = gain_axis(required(inference, "cdf() without t=").splits[0].of_shares)
        return cdf_frame(
            inference, _read_points(t), is_axis, by, check_share("alpha", alpha), assume
        )

    def quantile(
        self,
        tau: float | None = None,
        by: PerRow | None = None,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Bound the population's QoTE: the tau-quantile of everyone's gains together.

        That is not the mean of each person's conditional quantile, which `bounds` has.

        Parameters
        ----------
        tau : float, optional
            The default is the fit's.
        by, alpha, assume
            As in `harm`.

        Returns
        -------
        DataFrame
            ``lower``, ``upper``, ``ci_lower`` and ``ci_upper``. An end that the data cannot
            bound is infinite.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(800), grid=40)
        >>> list(res.quantile(0.5))
        ['lower', 'upper', 'ci_lower', 'ci_upper']
        """
        tau = self.tau if tau is None else check_share("tau", tau)
        return quantile_frame(
            self._inference, tau, by, check_share("alpha", alpha), assume
        )

    def regress(
        self,
        formula: str,
        of: str = "mean",
        *,
        assume: str | None = None,
        arm: Label | None = None,
    ) -> Any:
        """Regress the mean gain, or a bound, on some terms, to see which covariates matter.

        A coefficient is a slope of the best linear summary of that quantity across people. It
        describes who gains, and is not the effect of changing the covariate.

        Parameters
        ----------
        formula : str
            A right-hand side such as "age + sex", in which "." is the fit's covariates. Use
            variables that were fixed before treatment.
        of : {"mean", "lower", "upper", "harm_lower", "harm_upper"}
            A person's mean gain, a bound on their QoTE, or a bound on their probability of harm.
        assume : str, optional
            As in `harm`.
        arm : label
            Which of several treatments.

        Returns
        -------
        statsmodels.regression.linear_model.RegressionResults
            Of the cross-fitted scores, with the fit's weights, and robust or clustered errors.
            The scores are very noisy, so its R-squared says nothing.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(), grid=40)
        >>> slopes = res.regress("age + aps1")
        >>> bool(slopes.params["aps1"] > 0 and slopes.pvalues["aps1"] < 0.05)
        True
        """
        fit, of = self._fit, choose_name("of", of, TARGETS)
        fit.problem.selection.require_unconfounded("regress()")
        fit.problem.selection.require_identified(
            "regress() needs known marginals", "Compare groups with harm(by=)."
        )
        k = arm_number(arm, fit.labels[1:], "arm") if fit.labels else 0
        crossed = required(self._inference, f"regress(of={of!r})", of in SIDES)
        crossed = crossed.without_predictors if of in SIDES else crossed
        name = assumed(self._inference, assume, of in SIDES)
        design = pretreatment_design(fit.study, formula, user_variables())
        warn_of(projection_findings(crossed, k, design, of), fit.provenance)
        return with_safe_summaries(projection(crossed, k, design, of, name))

    def plot_forest(
        self,
        by: PerRow | Sequence[str] | None = None,
        what: str = "harm",
        alpha: float = 0.05,
        *,
        assume: str | None = None,
        ax: Ax = None,
    ) -> Drawn:
        """Draw each subgroup's bounds and confidence interval, as a forest plot.

        Parameters
        ----------
        by : str, array_like or list of them, optional
            Each is as in `harm`, but one with over ten numbers is cut into thirds. The
            default is the formula's variables, without any that has over 20 levels.
        what : {"harm", "benefit", "quantile", "mean_gain"}
            The method whose figures are drawn.
        alpha, assume
            As in `harm`. The intervals hold one at a time.
        ax : Axes, optional

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(800), grid=40)
        >>> figure = res.plot_forest(["sex", "age"])
        """
        gain = wording.short_gain(self._fit.provenance)
        titles = {
            "harm": "Share harmed",
            "benefit": "Share helped",
            "quantile": f"{self.tau:g}-quantile of the {gain}",
            "mean_gain": f"Mean {gain}",
        }
        what, crossed = (
            choose_name("what", what, titles),
            required(self._inference, "plot_forest()"),
        )
        options = {} if what == "mean_gain" else {"assume": assume}
        sections = {
            title: with_sizes(
                crossed, column, getattr(self, what)(by=column, alpha=alpha, **options)
            )
            for title, column in {
                "": None,
                **subgroup_columns(self._fit.study, by),
            }.items()
        }
        label = f"{titles[what]} ({sections[''].columns.name})"
        return plot_forest(sections, label, alpha, what in ("harm", "benefit"), ax)


def _read_points(t: ArrayLike) -> Floats:
    """Return the distinct values of t, checked and sorted."""
    points = np.ravel(t)
    if (
        points.dtype.kind not in "iuf"
        or not 0 < len(points) <= _MOST_POINTS
        or not np.isfinite(points).all()
    ):
        raise ValueError(
            f"t must be a finite number, or up to {_MOST_POINTS} of them, in the outcome's units. "
            "A column to group by goes in by=."
        )
    return np.unique(points.astype(float))

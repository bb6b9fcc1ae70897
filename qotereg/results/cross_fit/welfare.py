"""The cross-fitted figures that rest on scores of each person's bounds."""

from typing import Any

import pandas as pd

from qotereg.common.arguments import check_share, choose_name
from qotereg.common.caller import user_variables
from qotereg.data.frames import PerRow
from qotereg.inference.cross_fit.audit import Audit
from qotereg.inference.cross_fit.budgets import BudgetCurves
from qotereg.inference.cross_fit.projection import (
    OF_BOUNDS,
    TARGETS,
    projection,
    projection_findings,
)
from qotereg.inference.cross_fit.welfare import WELFARE_COLUMNS, WELFARE_ROWS
from qotereg.report import cross_fit as report
from qotereg.report import wording
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.regression import with_safe_summaries
from qotereg.report.plots.bands import PlottedBand
from qotereg.report.plots.curves import Curve, plot_budget_curves
from qotereg.results.cross_fit.shares import ShareViews
from qotereg.results.rule import Rule, unwrapped
from qotereg.rules.learning import pretreatment_design


class WelfareViews(ShareViews):
    """The part of `CrossFitResults` on welfare, regret, and what moves the bounds."""

    def welfare(
        self,
        rule: Rule | float | PerRow = "deterministic",
        baseline: Rule | float | PerRow | None = "none",
        alpha: float = 0.05,
        *,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Return a rule's welfare and maximum regret, with confidence limits.

        Welfare is the mean over everyone of the QoTE, counting zero for the untreated. The
        maximum regret is the most by which that can fall short of the best rule's. The figures
        of `QoTEResults.evaluate` are optimistic; these correct the bounds by held-out outcomes.
        The outcome model must be about right, under every assumption. Where the outcomes show
        that it has smoothed over a jump in the effect, the regret's limits are widened.

        Parameters
        ----------
        rule : Rule, str, number or array_like, default "deterministic"
            As in `evaluate`, and learned again without each fold in the same way.
        baseline : the same, default "none"
            Welfare is the rule's less this one's. The treatment's column gives today's practice.
            The regret is the rule's own, whatever the baseline.
        alpha, assume
            As in `harm`.

        Returns
        -------
        DataFrame
            The rows ``welfare`` and ``max_regret``. ``lower`` and ``upper`` are the estimated
            bounds, which are equal for the regret, and ``ci_lower`` and ``ci_upper`` the limits.
            The rule is shown to beat the baseline if welfare's ``ci_lower`` is positive.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(), grid=40)
        >>> cf = res.cross_fit()
        >>> cf.welfare(res.learn_rule("aps1"), baseline="rhc").index.tolist()
        ['welfare', 'max_regret']
        """
        alpha, name = check_share("alpha", alpha), self._bounds_assumption(assume)
        baseline = "none" if baseline is None else baseline
        audit, base = (Audit.of(self._crossed, unwrapped(r)) for r in (rule, baseline))
        self._warn_of(audit.welfare_findings() + base.welfare_findings())
        table = audit.welfare(base, name, alpha)
        return self._rule_frame(audit, table, WELFARE_ROWS, name, WELFARE_COLUMNS)

    def _bounds_assumption(self, assume: str | None) -> str:
        """Return the assumption for the bounds' scores, and warn if the model is too poor."""
        name = self._crossed.assumption(assume)
        self._crossed.bound_scores(name)
        self._warn_of(self._crossed.further_bound_findings())
        return name

    def regress(
        self, formula: str, of: str = "lower", *, assume: str | None = None
    ) -> Any:
        """Regress a bound, or the mean gain, on some terms, to see which covariates matter.

        A coefficient is a slope of the best linear summary of that quantity across people. It
        describes who gains, and is not the effect of changing the covariate.

        Parameters
        ----------
        formula : str
            A right-hand side such as "age + sex", in which "." is the fit's covariates. Use
            variables that were fixed before treatment.
        of : {"lower", "upper", "harm_lower", "harm_upper", "mean"}
            A bound on a person's QoTE, a bound on their probability of harm, or their mean gain.
        assume : str, optional
            As in `harm`.

        Returns
        -------
        statsmodels.regression.linear_model.RegressionResults
            Of the cross-fitted scores, with the fit's weights, and robust or clustered errors.
            The scores are very noisy, so its R-squared says nothing.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(), grid=40)
        >>> slopes = res.cross_fit().regress("age + aps1", of="mean")
        >>> bool(slopes.params["aps1"] > 0 and slopes.pvalues["aps1"] < 0.05)
        True
        """
        crossed, of = self._crossed, choose_name("of", of, TARGETS)
        crossed.fit.problem.selection.require_unconfounded("regress()")
        crossed.fit.problem.selection.require_identified(
            "regress() needs known marginals", "Compare groups with harm(by=)."
        )
        if of in OF_BOUNDS:
            crossed = crossed.without_predictors
        name = (self._bounds_assumption if of in OF_BOUNDS else self._assumption)(
            assume
        )
        design = pretreatment_design(crossed.fit.study, formula, user_variables())
        self._warn_of(projection_findings(crossed, design, of))
        return with_safe_summaries(projection(crossed, design, of, name))

    def plot_budget(
        self,
        alpha: float = 0.05,
        *,
        stochastic: bool = False,
        assume: str | None = None,
        ax: Ax = None,
    ) -> Drawn:
        """Draw the welfare that each budget guarantees, beside that of allocation at random.

        The curve is `welfare`'s lower bound for ``allocate(budget)``, and its band holds one
        budget at a time. The allocation minimizes regret, so the curve falls once it reaches
        people whose sign is open, and is flat once it has no one more to treat.

        Parameters
        ----------
        alpha, assume
            As in `harm`.
        stochastic : bool, default False
            As in `QoTEResults.allocate`.
        ax : Axes, optional

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate(800)
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", df, assume="SI", grid=40)
        >>> figure = res.cross_fit().plot_budget()
        """
        alpha, name = check_share("alpha", alpha), self._bounds_assumption(assume)
        fit, curves = (
            self._crossed.fit,
            BudgetCurves.of(self._crossed, stochastic, name, alpha),
        )
        drawn = [
            Curve(
                curves.budgets, rows[:, 0], PlottedBand(label, rows[:, 1], rows[:, 2])
            )
            for label, rows in (
                ("minimax-regret allocation", curves.allocated),
                ("at random", curves.at_random),
            )
        ]
        title = (
            f"{wording.criterion_label(fit.problem)}, assuming "
            f"{report.assumption_label(fit, name)}; cross-fitted, with {100 * (1 - alpha):g}% bands"
        )
        ylabel = f"Least welfare ({wording.short_gain(fit.provenance)})"
        return plot_budget_curves(drawn, ylabel, title, ax)

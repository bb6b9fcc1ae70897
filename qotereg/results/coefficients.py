"""The coefficients of a fit's marginals, under statsmodels' names."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from qotereg.common.arguments import check_share
from qotereg.common.arrays import Floats
from qotereg.common.grids import MAX_GRID
from qotereg.data.term_choice import Terms
from qotereg.fit.fit import Fit
from qotereg.inference.coefficients import ARMS, Coefficients, Estimated
from qotereg.report.coefficients import (
    plot_coefficients,
    summarize_coefficients,
    summarize_likelihood,
)
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summary
from qotereg.results.base import Results
from qotereg.selection.unconfounded import Unconfounded


class NoCoefficientsError(AttributeError, ValueError):
    """The fit has no such table. As an AttributeError, it lets hasattr work."""


class CoefficientViews(Results[Fit]):
    """The part of `QoTEResults` that is about coefficients."""

    @cached_property
    def _coefficients(self) -> Coefficients:
        selection = self._fit.problem.selection
        if self._fit.marginals.parameters():
            raise NoCoefficientsError(
                "A Roy model's coefficients have no levels. See params and bse."
            )
        if not isinstance(selection, Unconfounded):
            raise NoCoefficientsError(
                f"Under {selection.option} the marginals have no coefficients. Use quantiles(), "
                "or get_prediction() for intervals."
            )
        return Coefficients.of(self._fit)

    def _frame(self, by_arm: dict[str, Floats]) -> pd.DataFrame:
        """Return each arm's array of points by terms as one frame, indexed by arm and point."""
        coefficients = self._coefficients
        names = self._fit.study.design.names
        arms = {
            arm: pd.DataFrame(x, coefficients.regressions[arm].points, names)
            for arm, x in by_arm.items()
        }
        frame = pd.concat(arms, names=["arm", coefficients.kind.axis]).copy()
        frame.attrs["model"] = coefficients.kind.title
        return frame

    def _statistic(
        self, column: int, read: Callable[[Estimated], Floats], alpha: float = 0.05
    ) -> pd.DataFrame | pd.Series:
        """Return one statistic of every coefficient.

        ``read`` takes it from an arm's regressions. Under a likelihood it is this ``column``
        of `Parameters.tests`: 0 the estimate, 1 its error, 2 z, 3 the p-value, 4 and 5 the
        limits.
        """
        if likelihood := self._fit.marginals.parameters():
            return pd.Series(
                likelihood.tests(alpha)[:, column],
                pd.MultiIndex.from_tuples(likelihood.labels),
            )
        return self._frame(
            {
                arm: read(estimated)
                for arm, estimated in self._coefficients.by_arm.items()
            }
        )

    @property
    def params(self) -> pd.DataFrame | pd.Series:
        """The coefficients of linear quantile regression in each arm.

        A frame with a row for each arm ("treated" or "untreated") and each level, before
        sorting and clipping. Unless ``marginals="quantreg"``, they describe the data, and the
        bounds do not come from them. Under "distreg" the rows are its thresholds, for the logit
        of outcome <= threshold; ``attrs["model"]`` says which. Under a Roy model, a series.
        """
        if self._fit.marginals.parameters():
            return self._statistic(0, lambda arm: arm.values)
        return self._frame(
            {arm: fits.params for arm, fits in self._coefficients.regressions.items()}
        )

    @property
    def bse(self) -> pd.DataFrame | pd.Series:
        """The standard errors of `params`: robust, and weighted and clustered as the fit is.

        They are missing where a normal limit fails: at a quantile on a mass of tied outcomes
        or with too few rows beyond it, and for a logit that predicts perfectly.
        """
        return self._statistic(1, lambda arm: arm.errors)

    @property
    def tvalues(self) -> pd.DataFrame | pd.Series:
        """`params` over `bse`."""
        return self._statistic(2, lambda arm: arm.statistics)

    @property
    def pvalues(self) -> pd.DataFrame | pd.Series:
        """The two-sided p-value of each coefficient being zero."""
        return self._statistic(3, lambda arm: arm.p_values)

    @property
    def df_model(self) -> int:
        """The coefficients of both arms at one level, less one."""
        return 2 * self._coefficients.kind.params.shape[1] - 1

    @property
    def df_resid(self) -> int:
        """The people, less the coefficients of both arms at one level.

        A row is one person, unless the rows are a table of counts.
        """
        return round(self._fit.outcomes.people.sum()) - self.df_model - 1

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for `params`. For people's bounds, see `get_prediction`.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, with a row for each arm, level and term.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500), grid=5)
        >>> res.conf_int().loc[("treated", 0.5)].index.tolist()
        ['Intercept', 'age']
        """
        alpha = check_share("alpha", alpha)
        ends = {
            "lower": self._statistic(4, lambda arm: arm.limits(alpha)[0], alpha),
            "upper": self._statistic(5, lambda arm: arm.limits(alpha)[1], alpha),
        }
        if ends["lower"].ndim == 2:
            ends = {
                side: x.rename_axis(columns="term").stack(future_stack=True)
                for side, x in ends.items()
            }
        return pd.DataFrame(ends)

    def cov_params(self, level: float = 0.5) -> pd.DataFrame:
        """Return the covariance of both arms' coefficients, at a level as in `summary_params`.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500))
        >>> res.cov_params(0.25).shape
        (4, 4)
        """
        coefficients = self._coefficients
        levels = np.array([check_share("level", level)])
        labels = pd.MultiIndex.from_product(
            [ARMS, self._fit.study.design.names], names=["arm", "term"]
        )
        return pd.DataFrame(
            coefficients.jointly(
                coefficients.kind.near(coefficients.sample, levels)[0]
            )[1],
            labels,
            labels,
        )

    def summary_params(
        self,
        levels: Sequence[float] = (0.1, 0.25, 0.5, 0.75, 0.9),
        *,
        terms: str | Sequence[str] | None = None,
    ) -> Summary:
        """Return each arm's coefficients and their difference, with standard errors.

        Parameters
        ----------
        levels : list of float
            Up to 2,000. Quantile regression is fitted at these, if the grid lacks them.
            Distribution regression takes these quantiles of the outcome as thresholds.
        terms : str or list of str, optional
            Terms of the formula, or columns of `params`, or "all". By default a term with
            over ten dummies is folded into one line.

        Returns
        -------
        Summary
            Its ``as_latex()`` is a table for a paper.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500))
        >>> "Difference" in res.summary_params([0.25, 0.75], terms="age").as_text()
        True
        """
        if np.size(levels) > MAX_GRID:
            raise ValueError(
                f"levels has {np.size(levels):,} values, and the limit is {MAX_GRID:,}. Give "
                "a few, or use params or plot_params() for the whole grid."
            )
        chosen = np.array(
            [check_share("levels", level) for level in np.atleast_1d(levels).tolist()]
        )
        if not len(chosen):
            raise ValueError(
                "levels is empty. Give quantile levels, such as [0.25, 0.5]."
            )
        shown = Terms.of(self._fit.study.design, terms)
        if likelihood := self._fit.marginals.parameters():
            return summarize_likelihood(self._fit, likelihood, shown)
        return summarize_coefficients(self._fit, self._coefficients, chosen, shown)

    def plot_params(
        self,
        terms: str | Sequence[str] | None = None,
        ax: Ax = None,
        *,
        alpha: float = 0.05,
    ) -> Drawn:
        """Draw each arm's coefficients across the levels or thresholds, with pointwise bands.

        Parameters
        ----------
        terms : str or list of str, optional
            As in `summary_params`.
        ax : Axes or list of Axes, optional
        alpha : float, default 0.05

        Returns
        -------
        Figure

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> figure = res.plot_params("age")
        """
        chosen, alpha = (
            Terms.of(self._fit.study.design, terms),
            check_share("alpha", alpha),
        )
        return plot_coefficients(
            self._fit, self._coefficients, chosen, terms is not None, alpha, ax
        )

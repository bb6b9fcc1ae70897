"""The plots of a fit. Each takes ``ax=``, returns the figure, and shows nothing."""

from collections.abc import Mapping, Sequence

import numpy as np

from qotereg.common.arguments import check_share
from qotereg.data.frames import PerRow, Rows, Table
from qotereg.fit.fit import Fit
from qotereg.report.forest import plot_gains
from qotereg.report.joints import plot_joints, require_joint, worst_and_best
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.maps import plane_of, plot_policies
from qotereg.report.people import (
    TAUS,
    Bands,
    across_gains,
    across_tau,
    chosen_people,
    gains_to_draw,
    plot_cdf_bands,
    plot_tau_bands,
    under_assumptions,
)
from qotereg.results.base import Results


class PlotViews(Results[Fit]):
    """The part of `QoTEResults` that draws."""

    def plot(
        self, by: PerRow | None = "status", alpha: float = 0.05, ax: Ax = None
    ) -> Drawn:
        """Draw the distribution of gains with its uniform band, and each group's share harmed.

        ``ax`` takes two axes. See `harm` for the other parameters.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(800), grid=40)
        >>> figure = res.plot(by="sex")
        """
        return plot_gains(self._inference, by, check_share("alpha", alpha), ax)

    def plot_bounds(
        self,
        newdata: Table | None = None,
        *,
        rows: Rows = None,
        assume: str | Sequence[str] | None = None,
        ax: Ax = None,
    ) -> Drawn:
        """Draw the bounds on the distribution of gains, a panel for each person.

        The QoTE's bounds are where a band meets the horizontal line at tau.

        Parameters
        ----------
        newdata : table, optional
            The people to draw.
        rows : label or list of labels, optional
            Or these rows of the sample. The default is three people, for whom the case
            for treatment is weak, middling and strong.
        assume : str or list of str, optional
            The default is "none" and the fit's own assumption.
        ax : Axes or list of Axes, optional
            One for each person.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> figure = res.plot_bounds({"age": [30, 80]}, assume=["none", "SI", "RI"])
        """
        fit, panels = self._fit, []
        effects = under_assumptions(fit, assume)
        for person in chosen_people(
            fit, newdata, rows, (0.05, 0.5, 0.95), canvas.count_of(ax)
        ):
            grids = fit.effects.grids(person.X, person.cost)
            t = gains_to_draw(grids)
            bands = {
                name: across_gains(one, grids, t)[0] for name, one in effects.items()
            }
            panels.append(Bands(person.title, t, bands))
        return plot_cdf_bands(fit, panels, ax)

    def plot_tau(
        self,
        newdata: Table | None = None,
        *,
        rows: Rows = None,
        assume: str | Sequence[str] | None = None,
        ax: Ax = None,
    ) -> Drawn:
        """Draw a person's bounds at every tau.

        Parameters
        ----------
        newdata, rows, assume, ax
            As in `plot_bounds`. The default is one middling person.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> figure = res.plot_tau({"age": 40}, assume=["none", "SI"])
        """
        fit, panels = self._fit, []
        effects = under_assumptions(fit, assume)
        for person in chosen_people(fit, newdata, rows, (0.5,), canvas.count_of(ax)):
            grids = fit.effects.grids(person.X, person.cost)
            bands = {name: across_tau(one, grids)[0] for name, one in effects.items()}
            panels.append(Bands(person.title, TAUS, bands))
        return plot_tau_bands(fit, panels, ax)

    def plot_joint(
        self,
        newdata: Table | None = None,
        *,
        rows: Rows = None,
        assume: str | Sequence[str] | None = None,
        ax: Ax = None,
    ) -> Drawn:
        """Draw a person's worst and best case, as heat maps of the two outcomes.

        Each is a joint distribution that has the fitted marginals, obeys the assumption,
        and has one of the bounds for its QoTE. If the worst case looks implausible, you
        believe more than the assumption says.

        The axes are in the outcome's own units, before any cost. The solid line marks no
        gain net of cost, and the dashed line a gain equal to the bound.

        Parameters
        ----------
        newdata, rows
            As in `plot_bounds`. The default is one middling person.
        assume : str or list of str, optional
            The default is the fit's own assumption. "SY" and "DC" cannot be drawn.
        ax : list of Axes, optional
            Two for each person and assumption: the worst case, and then the best.

        Returns
        -------
        Figure

        Notes
        -----
        Other joint distributions may attain the same bound. The share who lose in a panel
        is that distribution's own; `harm_bounds` gives its range.

        It needs ``welfare="qote"``, and marginals that are not merely bounded. Where only
        one joint distribution is allowed, as under "RI" or the normal Roy model, both
        panels show it.

        See Also
        --------
        qotereg.extreme_joint : The masses themselves.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> figure = res.plot_joint({"age": 40}, assume=["none", "SI"])
        """
        fit = self._fit
        require_joint(fit)
        effects = under_assumptions(fit, self.assume if assume is None else assume)
        people = chosen_people(
            fit, newdata, rows, (0.5,), canvas.count_of(ax, 2 * len(effects))
        )
        pairs = [
            worst_and_best(one, label, person)
            for person in people
            for label, one in effects.items()
        ]
        side = "above" if fit.problem.sign > 0 else "below"
        return plot_joints(pairs, fit.provenance.names.outcome, side, ax)

    def plot_policy(
        self,
        x: str,
        y: str | None = None,
        at: Mapping[str, object] | None = None,
        *,
        rule: str | Sequence[str] = "deterministic",
        tau: float | Sequence[float] | None = None,
        steps: int = 40,
        show_sample: bool = True,
        ax: Ax = None,
    ) -> Drawn:
        """Map the decisions over two covariates, with the others held fixed.

        Under kernel marginals, places with under 30 effective rows in an arm are greyed out.

        Parameters
        ----------
        x, y : str
            Columns of the data. y may be left out.
        at : dict, optional
            Values for the other covariates; the default is the median, or the
            commonest level. A list under x or y sets the values that are mapped.
        rule : str or list of str, default "deterministic"
            "deterministic" (also "qote"), "stochastic", "maximin", "qte" or "ate".
        tau : float or list of float, optional
            The default is the fit's. There is a panel for each rule and tau.
        steps : int, default 40
            Points along a continuous axis, from its 1st to its 99th percentile.
        show_sample : bool, default True
            Mark rows that are near the held values, which shows where the map is extrapolated.
        ax : Axes or list of Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate(500)
        >>> res = qotereg.qote_policy("y ~ age + sex + aps1", "rhc", df, assume="SI")
        >>> figure = res.plot_policy("age", "aps1", at={"sex": "Male"}, steps=10)
        >>> figure = res.plot_policy(
        ...     "age", "aps1", rule=["qote", "qte", "ate"], tau=[0.25, 0.75], steps=10
        ... )
        """
        study = self._fit.study
        plane = plane_of(
            study.covariates(),
            study.design,
            study.weights,
            (x, y),
            at,
            steps,
            show_sample,
        )
        taus = np.atleast_1d(self.tau if tau is None else tau).tolist()
        return plot_policies(self._fit, plane, np.atleast_1d(rule).tolist(), taus, ax)

"""The plots of a fit. Each takes ``ax=``, returns the figure, and shows nothing."""

from collections.abc import Mapping, Sequence

import numpy as np

from qotereg.common.arguments import check_count
from qotereg.data.frames import Rows, Table
from qotereg.data.mesh import mesh_over
from qotereg.marginals.fitted import midpoint_levels
from qotereg.report import joint_data, plot_data, wording
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.plots.bands import (
    PlottedBand,
    Subplot,
    plot_cdf_bands,
    plot_tau_bands,
)
from qotereg.report.plots.joints import plot_joints
from qotereg.report.plots.maps import plot_maps
from qotereg.results.qote.estimates import EstimateViews


class PlotViews(EstimateViews):
    """The part of `QoTEResults` that draws."""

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
        fit = self._fit
        panels = []
        effects = plot_data.under_assumptions(fit, assume)
        for person in plot_data.chosen_people(
            fit, newdata, rows, _default_levels(ax, (0.05, 0.5, 0.95))
        ):
            t = plot_data.gain_axis(fit.effects.grids(person.X, person.cost))
            bands = [
                PlottedBand(name, *person.cdf_bounds(e, t))
                for name, e in effects.items()
            ]
            panels.append(Subplot(person.title, t, bands))
        tau = self.tau if fit.effects.criterion.uses_tau else None
        return plot_cdf_bands(panels, wording.short_gain(fit.provenance), tau, ax)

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
        fit = self._fit
        panels = []
        effects = plot_data.under_assumptions(fit, assume)
        for person in plot_data.chosen_people(
            fit, newdata, rows, _default_levels(ax, (0.5,))
        ):
            grids = fit.effects.grids(person.X, person.cost)
            bands = [
                PlottedBand(name, *plot_data.across_tau(e, grids)[:, 0])
                for name, e in effects.items()
            ]
            panels.append(Subplot(person.title, plot_data.TAUS, bands))
        label = f"{fit.effects.criterion.title} ({wording.short_gain(fit.provenance)})"
        return plot_tau_bands(panels, label, self.tau, ax)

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
        joint_data.require_joint(fit)
        effects = plot_data.under_assumptions(
            fit, self.assume if assume is None else assume
        )
        levels = _default_levels(ax, (0.5,), axes_each=2 * len(effects))
        pairs = [
            joint_data.worst_and_best(under, label, person)
            for person in plot_data.chosen_people(fit, newdata, rows, levels)
            for label, under in effects.items()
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
            Mark some of the sample's rows, which shows where the map is extrapolated.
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
        fit, study = self._fit, self._fit.study
        frame, categorical = study.covariates(), study.design.categorical
        steps = check_count("steps", steps, 2, 500)
        mesh = mesh_over(frame, categorical, study.weights, x, y, at, steps)
        taus = np.atleast_1d(self.tau if tau is None else tau).tolist()
        maps = plot_data.decision_maps(fit, mesh, np.atleast_1d(rule).tolist(), taus)
        dots = frame if show_sample else frame[:0]
        across, up = plot_data.map_axes(dots, categorical, mesh, x, y)
        columns = len(taus) if len(taus) > 1 else 3
        return plot_maps(maps, across, up, plot_data.held_fixed(mesh), columns, ax)


def _default_levels(
    ax: Ax, levels: tuple[float, ...], axes_each: int = 1
) -> Sequence[float]:
    """Return the quantile levels at which people are picked if the user names none.

    They are ``levels``, or if axes are given, (i - 1/2) / n for the n people who fill them.
    """
    if ax is None:
        return levels
    people = max(np.array(ax, dtype=object).size // axes_each, 1)
    return midpoint_levels(people).tolist()

"""Bootstrap results, as users hold them."""

import numpy as np
import pandas as pd

from qotereg.common.arguments import check_share, choose
from qotereg.common.arrays import Floats
from qotereg.common.grids import Grids
from qotereg.inference.bootstrap import Replicates
from qotereg.inference.intervals import METHODS, limits, standard_error
from qotereg.inference.replicates import MOST_PLOTTED
from qotereg.report import bootstrap as report
from qotereg.report import plot_data, wording
from qotereg.report.findings import warn_of
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summarized, Summary
from qotereg.report.plots.bands import (
    PlottedBand,
    Subplot,
    plot_cdf_bands,
    plot_intervals,
    plot_tau_bands,
)
from qotereg.report.selection import averaged_over


class BootstrapResults(Summarized):
    """Replicates of a fit, from `QoTEResults.bootstrap`. It prints as its summary.

    Tables have a row for each row of ``newdata`` if that was given, and otherwise for
    each population quantity. `population` always gives the latter.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ sex", "rhc", qotereg.datasets.simulate(500), grid=20)
    >>> boot = res.bootstrap(reps=40, seed=0, newdata={"sex": ["Female", "Male"]})
    >>> boot.conf_int().shape
    (2, 2)
    >>> boot.population().index[:3].tolist()
    ['mean_bounds', 'share_harmed', 'welfare_deterministic']
    """

    def __init__(self, replicates: Replicates) -> None:
        self._replicates, self._has_people = replicates, replicates.people is not None
        warn_of(replicates.findings, replicates.fit.provenance)

    @property
    def reps(self) -> int:
        """The number of replicates that were run."""
        return len(self._replicates.draws) + self.n_failed

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed."""
        return len(self._replicates.failures)

    @property
    def failures(self) -> list[str]:
        """Why each of them failed."""
        return list(self._replicates.failures)

    @property
    def bounds(self) -> pd.DataFrame:
        """The fit's own bounds."""
        return self._frame(
            self._replicates.bounds(self._has_people)[0], self._has_people
        )

    @property
    def bse(self) -> pd.DataFrame:
        """The standard error of each bound: the standard deviation of its replicates."""
        return self._frame(standard_error(self.draws), self._has_people)

    @property
    def draws(self) -> Floats:
        """The replicates' bounds, of shape (replicates, 2, complete rows)."""
        return self._replicates.bounds(self._has_people)[1:]

    @property
    def stability(self) -> pd.Series:
        """For each chosen person, the share of replicates with the fit's own decision."""
        if (people := self._replicates.people) is None:
            raise AttributeError(
                "stability is for chosen people. Give newdata= to bootstrap()."
            )
        return people.series("stability", self._replicates.stability())

    def _frame(self, pair: Floats, of_people: bool) -> pd.DataFrame:
        """Label an array of shape (2, n), by chosen person or by population quantity."""
        if of_people and self._replicates.people is not None:
            return self._replicates.people.table(lower=pair[0], upper=pair[1])
        names = [estimand.name for estimand in self._replicates.estimate.population]
        return pd.DataFrame(
            pair.T,
            pd.Index(names, name=averaged_over(self._replicates.fit)),
            ["lower", "upper"],
        )

    def _conf_int(
        self, of_people: bool, alpha: float, cover: str, method: str
    ) -> pd.DataFrame:
        """Return the intervals. A population quantity's is clipped to the values it can take."""
        interval = _limits(self._replicates.bounds(of_people), alpha, cover, method)
        if not of_people:
            supports = [
                estimand.support for estimand in self._replicates.estimate.population
            ]
            interval = interval.clip(*np.transpose(supports))
        frame = self._frame(interval, of_people)
        if not of_people:
            # Noise in the marginals looks like harm, and resampling does not remove it. So harm
            # counts as shown only along with some effect on the mean bounds.
            low, high = frame.loc["mean_bounds"]
            if low <= 0 <= high:
                frame.loc["share_harmed", "lower"] = 0.0
        return frame

    def conf_int(
        self, alpha: float = 0.05, *, cover: str = "set", method: str = "corrected"
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
        cover : {"set", "point"}
            "set" covers the whole identified set. "point" is the shorter interval of
            Imbens and Manski (2004), which covers the true value alone.
        method : {"corrected", "envelope", "percentile", "basic", "normal"}
            "envelope" takes, on each side, the wider of the percentile and the basic
            limit. "corrected" also allows for the bias that the replicates cannot
            show. It had the best coverage in simulations (docs/validation/bootstrap.md).

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ 1", "rhc", qotereg.datasets.simulate(500), grid=20)
        >>> interval = res.bootstrap(reps=40).conf_int(alpha=0.1).loc["mean_bounds"]
        >>> bool(interval["lower"] < res.bounds["lower"].mean())
        True
        """
        return self._conf_int(self._has_people, alpha, cover, method)

    def population(
        self, alpha: float = 0.05, *, cover: str = "set", method: str = "corrected"
    ) -> pd.DataFrame:
        """Return each population quantity's bounds, standard errors and interval.

        The parameters are those of `conf_int`. Welfare and regret are those of a built-in rule
        as the true bounds would make it, and not of the one that was fitted; for that, use
        ``cross_fit().welfare()``. A regret is one number, so its two bounds
        are equal.
        """
        bounds = self._replicates.bounds(False)
        errors = self._frame(standard_error(bounds[1:]), False).add_prefix("se_")
        interval = self._conf_int(False, alpha, cover, method).add_prefix("ci_")
        return pd.concat([self._frame(bounds[0], False), errors, interval], axis=1)

    def summary(
        self, alpha: float = 0.05, *, cover: str = "set", method: str = "corrected"
    ) -> Summary:
        """Return the estimates, standard errors and intervals, as `conf_int` makes them."""
        people = None
        if (chosen := self._replicates.people) is not None:
            interval = self._conf_int(True, alpha, cover, method).add_prefix("ci_")
            parts = [self.bounds, self.bse.add_prefix("se_"), interval, self.stability]
            people = pd.concat(parts, axis=1).set_axis(list(map(str, chosen.index)))
        population = self.population(alpha, cover=cover, method=method)
        return report.summarize(
            self._replicates, population, people, alpha, cover, method
        )

    def plot(self, alpha: float = 0.05, ax: Ax = None) -> Drawn:
        """Draw each chosen person's bounds and interval, or else each rule's welfare."""
        replicates, fit = self._replicates, self._replicates.fit
        bounds, interval = self.bounds.dropna(), self.conf_int(alpha).dropna()
        if replicates.people is not None:
            titles = np.array(plot_data.titles_of(fit, replicates.people))
            labels = titles[~replicates.estimate.people.refuted].tolist()
            name = wording.criterion_label(fit.problem)
        else:
            rules, name = replicates.by_rule("welfare"), "Welfare"
            bounds, interval = (x.loc[list(rules.values())] for x in (bounds, interval))
            labels = [wording.RULE_TITLES.get(rule, rule) for rule in rules]
        inner = PlottedBand("estimated bounds", *bounds.to_numpy().T)
        outer = PlottedBand(f"{100 * (1 - alpha):g}% interval", *interval.to_numpy().T)
        label = f"{name} ({wording.short_gain(fit.provenance)})"
        return plot_intervals(labels, inner, outer, label, ax)

    def plot_bounds(self, alpha: float = 0.05, ax: Ax = None) -> Drawn:
        """Draw `QoTEResults.plot_bounds` for the chosen people, with pointwise bands."""
        fit, panels = self._replicates.fit, []
        effects = plot_data.quick_effects(fit)
        for title, grids in self._people_grids():
            t, valid = plot_data.gain_axis(grids.take(slice(1))), ~grids.refuted
            curves = np.full((len(grids), 2, len(t)), np.nan)
            for place, point in enumerate(t):
                bounds = effects.cdf_of(grids.take(valid), np.full(valid.sum(), point))
                curves[valid, :, place] = np.transpose(bounds)
            panels.append(Subplot(title, t, self._bands(curves, alpha, 0, 1)))
        tau = fit.problem.tau if effects.criterion.uses_tau else None
        return plot_cdf_bands(panels, wording.short_gain(fit.provenance), tau, ax)

    def plot_tau(self, alpha: float = 0.05, ax: Ax = None) -> Drawn:
        """Draw `QoTEResults.plot_tau` for the chosen people, with pointwise bands."""
        fit, panels = self._replicates.fit, []
        for title, grids in self._people_grids():
            curves = plot_data.across_tau(plot_data.quick_effects(fit), grids).swapaxes(
                0, 1
            )
            panels.append(Subplot(title, plot_data.TAUS, self._bands(curves, alpha)))
        label = f"{fit.problem.criterion.title} ({wording.short_gain(fit.provenance)})"
        return plot_tau_bands(panels, label, fit.problem.tau, ax)

    def _people_grids(self) -> list[tuple[str, Grids]]:
        """Return each person's title and grids: the fit's, and then each replicate's."""
        replicates, fit = self._replicates, self._replicates.fit
        fit.problem.dependence.require_assumed(
            "it has no bands on these curves. Use plot()."
        )
        titles = (
            []
            if replicates.people is None
            else plot_data.titles_of(fit, replicates.people)
        )
        kept = [
            one.grids
            for one in (replicates.estimate, *replicates.draws)
            if one.grids is not None
        ]
        if not (titles and kept):
            raise ValueError(
                f"Bands need bootstrap(newdata=...) with 1 to {MOST_PLOTTED} people."
            )
        stacked = Grids.stacked(kept)
        return [
            (t, stacked.take(slice(i, None, len(titles)))) for i, t in enumerate(titles)
        ]

    def _bands(
        self, curves: Floats, alpha: float, least: float = -np.inf, most: float = np.inf
    ) -> list[PlottedBand]:
        """Return the estimated bounds and their pointwise band, clipped to [least, most].

        ``curves`` has the shape (1 + replicates, 2, points), with the fit's first.
        """
        lower, upper = _limits(curves, alpha, "set", "corrected").clip(least, most)
        return [
            PlottedBand(
                f"bounds ({self._replicates.fit.problem.dependence.label})", *curves[0]
            ),
            PlottedBand(
                f"pointwise {100 * (1 - alpha):g}% band", lower, upper, is_outline=True
            ),
        ]


def _limits(bounds: Floats, alpha: float, cover: str, method: str) -> Floats:
    """Check the arguments, and return `inference.intervals.limits`, of shape (2, n).

    ``bounds`` has the shape (1 + replicates, 2, n), with the fit's first.
    """
    for_point = choose("cover", cover, {"set": False, "point": True})
    alpha, limit = check_share("alpha", alpha), choose("method", method, METHODS)
    return limits(bounds[0], bounds[1:], alpha, limit, for_point)

"""Bootstrap results, as users hold them."""

from typing import cast

import numpy as np
import pandas as pd

from qotereg.checks.findings import warn_of
from qotereg.common.arguments import check_share, choose
from qotereg.common.arrays import Floats
from qotereg.common.grids import Grids
from qotereg.fit.effects import Effects
from qotereg.inference.bootstrap import Replicates
from qotereg.inference.cross_fit.folds import quick_problem
from qotereg.inference.intervals import METHODS, limits, standard_error
from qotereg.inference.replicates import MOST_PLOTTED
from qotereg.report import wording
from qotereg.report.bootstrap import MOST_LISTED, summarize_replicates
from qotereg.report.forest import plot_forest
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summarized, Summary
from qotereg.report.people import (
    TAUS,
    Bands,
    across_gains,
    across_tau,
    gains_to_draw,
    plot_cdf_bands,
    plot_tau_bands,
    titles_of,
)


class BootstrapResults(Summarized):
    """Replicates of a fit, from `QoTEResults.bootstrap`. It prints as its summary.

    Tables have a row for each person. But if the fit's welfare has no cross-fitted limits, and no
    ``newdata`` was given, they have those of `population`.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ sex", "rhc", qotereg.datasets.simulate(500), grid=20)
    >>> boot = res.bootstrap(reps=40, seed=0, newdata={"sex": ["Female", "Male"]})
    >>> boot.conf_int().shape
    (2, 2)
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
            pd.Index(names, name=wording.averaged_over(self._replicates.fit)),
            ["lower", "upper"],
        )

    def _conf_int(
        self, of_people: bool, alpha: float, cover: str, method: str
    ) -> pd.DataFrame:
        frame = self._frame(
            _limits(self._replicates.bounds(of_people), alpha, cover, method), of_people
        )
        if not of_people:
            regrets = [*self._replicates.by_rule("regret").values()]
            frame.loc[regrets] = frame.loc[regrets].clip(lower=0.0)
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
            show. It had the best coverage in simulations (docs/validation/limits.md).

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ 1", "rhc", qotereg.datasets.simulate(500), grid=20)
        >>> interval = res.bootstrap(reps=40).conf_int(alpha=0.1).iloc[0]
        >>> bool(interval["lower"] < res.bounds["lower"].iloc[0])
        True
        """
        return self._conf_int(self._has_people, alpha, cover, method)

    def population(
        self, alpha: float = 0.05, *, cover: str = "set", method: str = "corrected"
    ) -> pd.DataFrame:
        """Return each population quantity's bounds, standard errors and interval.

        The parameters are those of `conf_int`. Welfare and regret are those of a built-in rule
        as the true bounds would make it, and not of the one that was fitted. A regret is one
        number, so its two bounds are equal. A fit whose welfare has cross-fitted limits is refused.
        """
        if not self._replicates.estimate.population:
            raise ValueError(
                "This fit's welfare and regret have cross-fitted limits: use evaluate(). Its mean "
                "bounds are the welfare of the rule 'all'."
            )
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
        population = None
        if self._replicates.estimate.population:
            population = self.population(alpha, cover=cover, method=method)
        return summarize_replicates(
            self._replicates, population, people, alpha, cover, method
        )

    def plot(self, alpha: float = 0.05, ax: Ax = None) -> Drawn:
        """Draw the bounds and intervals of the first 30 people, or else each rule's welfare."""
        replicates, fit = self._replicates, self._replicates.fit
        frame = pd.concat([self.bounds, self.conf_int(alpha).add_prefix("ci_")], axis=1)
        if (people := replicates.people) is not None:
            frame = (
                frame[people.complete]
                .set_axis(titles_of(fit, people))
                .dropna()[:MOST_LISTED]
            )
            name = wording.criterion_label(fit.problem)
        else:
            rules, name = replicates.by_rule("welfare"), "Welfare"
            frame = frame.loc[[*rules.values()]].set_axis(
                [wording.RULE_TITLES.get(rule, rule) for rule in rules]
            )
        return plot_forest(
            {"": frame},
            f"{name} ({wording.short_gain(fit.provenance)})",
            alpha,
            False,
            ax,
        )

    def plot_bounds(self, alpha: float = 0.05, ax: Ax = None) -> Drawn:
        """Draw `QoTEResults.plot_bounds` for the chosen people, with pointwise bands."""
        fit, panels = self._replicates.fit, []
        for title, grids in self._people_grids():
            t = gains_to_draw(grids.take(slice(1)))
            curves = across_gains(Effects(quick_problem(fit), fit.marginals), grids, t)
            panels.append(self._bands(title, t, curves, alpha, 0, 1))
        return plot_cdf_bands(fit, panels, ax)

    def plot_tau(self, alpha: float = 0.05, ax: Ax = None) -> Drawn:
        """Draw `QoTEResults.plot_tau` for the chosen people, with pointwise bands."""
        fit = self._replicates.fit
        effects = Effects(quick_problem(fit), fit.marginals)
        panels = [
            self._bands(title, TAUS, across_tau(effects, grids), alpha)
            for title, grids in self._people_grids()
        ]
        return plot_tau_bands(fit, panels, ax)

    def _people_grids(self) -> list[tuple[str, Grids]]:
        """Return each person's title and grids: the fit's, and then each replicate's."""
        replicates = self._replicates
        replicates.fit.problem.dependence.require_assumed(
            "it has no bands on these curves. Use plot()."
        )
        if (
            replicates.people is None
            or not 1 <= len(replicates.people.X) <= MOST_PLOTTED
        ):
            raise ValueError(
                f"Bands need bootstrap(newdata=...) with 1 to {MOST_PLOTTED} people."
            )
        titles = titles_of(replicates.fit, replicates.people)
        stacked = Grids.stacked(
            [cast(Grids, one.grids) for one in (replicates.estimate, *replicates.draws)]
        )
        return [
            (t, stacked.take(slice(i, None, len(titles)))) for i, t in enumerate(titles)
        ]

    def _bands(
        self,
        title: str,
        x: Floats,
        curves: Floats,
        alpha: float,
        least: float = -np.inf,
        most: float = np.inf,
    ) -> Bands:
        """Return the estimated bounds and their pointwise band, clipped to [least, most].

        ``curves`` has the shape (1 + replicates, 2, points), with the fit's first.
        """
        own, band = (
            f"bounds ({self._replicates.fit.problem.dependence.label})",
            f"pointwise {100 * (1 - alpha):g}% band",
        )
        return Bands(
            title,
            x,
            {
                own: curves[0],
                band: _limits(curves, alpha, "set", "corrected").clip(least, most),
            },
            band,
        )


class PredictionResults:
    """From `QoTEResults.get_prediction`.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500), grid=20)
    >>> frame = res.get_prediction({"age": [40, 80]}, reps=40).summary_frame()
    >>> list(frame)[-2:]
    ['ci_lower', 'ci_upper']
    """

    def __init__(self, predicted: pd.DataFrame, replicates: BootstrapResults) -> None:
        self._predicted, self._replicates = predicted, replicates

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def conf_int(self, alpha: float = 0.05, *, cover: str = "set") -> pd.DataFrame:
        """Return each person's interval, as `BootstrapResults.conf_int` does."""
        return self._replicates.conf_int(alpha, cover=cover)

    def summary_frame(self, alpha: float = 0.05, *, cover: str = "set") -> pd.DataFrame:
        """Return the columns of ``predict()``, and the interval as ``ci_lower`` and ``ci_upper``.

        The interval covers both of a person's bounds, or with ``cover="point"`` the true value.
        """
        lower, upper = self.conf_int(alpha, cover=cover).to_numpy().T
        return self._predicted.assign(ci_lower=lower, ci_upper=upper)


def _limits(bounds: Floats, alpha: float, cover: str, method: str) -> Floats:
    """Check the arguments, and return `inference.intervals.limits`, of shape (2, n).

    ``bounds`` has the shape (1 + replicates, 2, n), with the fit's first.
    """
    for_point = choose("cover", cover, {"set": False, "point": True})
    alpha, limit = check_share("alpha", alpha), choose("method", method, METHODS)
    return limits(bounds[0], bounds[1:], alpha, limit, for_point)

"""Bootstrap results, as users hold them."""

from typing import Any

import numpy as np
import pandas as pd

from qotereg.analysis.effects import Effects
from qotereg.common.arguments import check_share, choose
from qotereg.common.arrays import Floats
from qotereg.common.grids import Grids
from qotereg.inference.bootstrap import Replicates
from qotereg.inference.intervals import METHODS, limits, standard_error
from qotereg.inference.replicates import MOST_PLOTTED, Outcome
from qotereg.render.plots.bands import (
    Band,
    Panel,
    plot_cdf_bands,
    plot_intervals,
    plot_tau_bands,
)
from qotereg.render.summary import Summarized, Summary
from qotereg.results import bootstrap_summary, figures, wording

_SIDES = ["lower", "upper"]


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

    def __init__(self, replicates: Replicates, titles: list[str]) -> None:
        self._replicates, self._titles = replicates, titles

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
        return self._frame(self._arrays(self._has_people)[0], self._has_people)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard error of each bound."""
        return self._frame(standard_error(self.draws), self._has_people)

    @property
    def draws(self) -> Floats:
        """The replicates' bounds, of shape (replicates, 2, complete rows)."""
        return self._arrays(self._has_people)[1]

    @property
    def stability(self) -> pd.Series:
        """For each chosen person, the share of replicates with the fit's own decision."""
        found, ties = self._replicates, self._replicates.fit.question.treat_ties
        if found.people is None:
            raise AttributeError(
                "stability is for chosen people. Give newdata= to bootstrap()."
            )
        own, *others = (
            o.people.decisions(ties)["deterministic"]
            for o in (found.estimate, *found.draws)
        )
        same = np.where(np.isnan(own), np.nan, np.mean(own == np.array(others), axis=0))
        return found.people.table(stability=same)["stability"]

    @property
    def _has_people(self) -> bool:
        return self._replicates.people is not None

    def _arrays(self, of_people: bool) -> tuple[Floats, Floats]:
        def pair(outcome: Outcome) -> Floats:
            if of_people:
                return np.array([outcome.people.lower, outcome.people.upper])
            return np.array(list(outcome.population.values())).T

        return pair(self._replicates.estimate), np.array(
            [pair(d) for d in self._replicates.draws]
        )

    def _frame(self, pair: Floats, of_people: bool) -> pd.DataFrame:
        if of_people and self._replicates.people is not None:
            return self._replicates.people.table(lower=pair[0], upper=pair[1])
        return pd.DataFrame(pair.T, list(self._replicates.estimate.population), _SIDES)

    def _limits(
        self,
        bounds: Floats,
        draws: Floats,
        alpha: float,
        cover: str = "set",
        method: str = "corrected",
    ) -> Floats:
        for_point = choose("cover", cover, {"set": False, "point": True})
        return limits(
            bounds,
            draws,
            check_share("alpha", alpha),
            choose("method", method, METHODS),
            for_point,
        )

    def _conf_int(self, of_people: bool, *settings: Any) -> pd.DataFrame:
        found = self._frame(
            self._limits(*self._arrays(of_people), *settings), of_people
        )
        if not of_people:
            found.loc["share_harmed"] = found.loc["share_harmed"].clip(0, 1)
            regrets = found.index.str.startswith("regret_")
            found[regrets] = found[regrets].clip(lower=0)
        return found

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
            show. It had the best coverage in simulations (docs/inference.md).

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

        The parameters are those of `conf_int`. A regret is one number, so its two bounds
        are equal.
        """
        bounds, draws = self._arrays(False)
        errors = self._frame(standard_error(draws), False).add_prefix("se_")
        interval = self._conf_int(False, alpha, cover, method).add_prefix("ci_")
        return pd.concat([self._frame(bounds, False), errors, interval], axis=1)

    def summary(
        self, alpha: float = 0.05, *, cover: str = "set", method: str = "corrected"
    ) -> Summary:
        """Return the estimates, standard errors and intervals, as `conf_int` makes them."""
        people = None
        if (chosen := self._replicates.people) is not None:
            interval = self.conf_int(alpha, cover=cover, method=method).add_prefix(
                "ci_"
            )
            parts = [self.bounds, self.bse.add_prefix("se_"), interval, self.stability]
            people = pd.concat(parts, axis=1).set_axis(list(map(str, chosen.index)))
        population = self.population(alpha, cover=cover, method=method)
        return bootstrap_summary.summarize(
            self._replicates, population, people, alpha, cover, method
        )

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw each chosen person's bounds and interval, or else each rule's welfare."""
        bounds, interval, fit = (
            self.bounds.dropna(),
            self.conf_int(alpha).dropna(),
            self._replicates.fit,
        )
        if self._has_people:
            valid = ~self._replicates.estimate.people.refuted
            labels, name = (
                np.array(self._titles)[valid].tolist(),
                wording.criterion_label(fit),
            )
        else:
            rows = bounds.index.str.startswith("welfare_")
            bounds, interval, name = bounds[rows], interval[rows], "Welfare"
            labels = [bootstrap_summary.rule_title(key) for key in bounds.index]
        inner = Band("estimated bounds", *bounds.to_numpy().T)
        outer = Band(f"{100 * (1 - alpha):g}% interval", *interval.to_numpy().T)
        return plot_intervals(
            labels, inner, outer, f"{name} ({wording.short_gain(fit)})", ax
        )

    def plot_bounds(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw `QoTEResults.plot_bounds` for the chosen people, with pointwise bands."""
        fit, effects, panels = self._replicates.fit, self._effects, []
        for title, grids in self._people_grids():
            t, valid = figures.gain_axis(grids.take(slice(1))), ~grids.refuted
            curves = np.full((len(grids), 2, len(t)), np.nan)
            for place, point in enumerate(t):
                found = effects.cdf_of(grids.take(valid), np.full(valid.sum(), point))
                curves[valid, :, place] = np.transpose(found)
            panels.append(Panel(title, t, self._bands(curves, alpha, (0, 1))))
        tau = fit.question.tau if effects.criterion.uses_tau else None
        return plot_cdf_bands(panels, wording.short_gain(fit), tau, ax)

    def plot_tau(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw `QoTEResults.plot_tau` for the chosen people, with pointwise bands."""
        fit, effects = self._replicates.fit, self._effects
        panels = [
            Panel(
                title,
                figures.TAUS,
                self._bands(figures.across_tau(effects, grids).swapaxes(0, 1), alpha),
            )
            for title, grids in self._people_grids()
        ]
        label = f"{effects.criterion.title} ({wording.short_gain(fit)})"
        return plot_tau_bands(panels, label, fit.question.tau, ax)

    @property
    def _effects(self) -> Effects:
        fit = self._replicates.fit
        if model := fit.setup.kind.joint_model:
            raise ValueError(f"The {model} has no bands on these curves. Use plot().")
        return figures.quick_effects(fit)

    def _people_grids(self) -> list[tuple[str, Grids]]:
        """Return each person's grids: the fit's, and then each replicate's."""
        outcomes = [self._replicates.estimate, *self._replicates.draws]
        kept = [outcome.grids for outcome in outcomes if outcome.grids is not None]
        if not (self._titles and kept):
            raise ValueError(
                f"Bands need bootstrap(newdata=...) with 1 to {MOST_PLOTTED} people."
            )
        every = Grids.stacked(kept)
        return [
            (t, every.take(slice(i, None, len(self._titles))))
            for i, t in enumerate(self._titles)
        ]

    def _bands(
        self,
        curves: Floats,
        alpha: float,
        within: tuple[float, float] = (-np.inf, np.inf),
    ) -> list[Band]:
        outer = self._limits(curves[0], curves[1:], alpha).clip(*within)
        return [
            Band(
                f"bounds ({wording.assumption_label(self._replicates.fit)})", *curves[0]
            ),
            Band(
                f"pointwise {100 * (1 - alpha):g}% band",
                outer[0],
                outer[1],
                is_outline=True,
            ),
        ]

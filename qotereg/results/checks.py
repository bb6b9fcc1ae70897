"""Diagnostics and sensitivity, as users hold them."""

from typing import Any

import numpy as np
import pandas as pd

from qotereg.analysis import diagnostics, sensitivity
from qotereg.analysis.fit import Fit
from qotereg.analysis.scoring import Population, score
from qotereg.common.arrays import weighted_mean, weighted_quantiles
from qotereg.policy.decisions import STATUSES
from qotereg.render.numbers import number, number_format, percent
from qotereg.render.plots.diagnostics import plot_diagnostics
from qotereg.render.plots.sensitivity import plot_sensitivity
from qotereg.render.summary import Block, Summarized, Summary, facts, table
from qotereg.results import wording


class Diagnostics(Summarized):
    """Checks of a fit, from `QoTEResults.diagnostics`. It prints as its summary.

    Attributes
    ----------
    table : DataFrame
        A row for each check, with its ``value``, whether it is ``flagged``, and its
        ``meaning``.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500))
    >>> checks = res.diagnostics()
    >>> bool(checks.table.loc["no_overlap", "flagged"])
    False
    >>> figure = checks.plot()
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._calibration: dict[tuple[int, int], Any] = {}
        self._chances, self._checks = diagnostics.overlap(fit)
        if diagnostics.has_plain_marginals(fit):
            self._calibration, calibration = diagnostics.calibration(fit)
            self._checks += calibration + diagnostics.repairs(fit)
            self._checks += diagnostics.isolation(fit)
        self._regridded, doubling = diagnostics.grid_doubling(fit)
        self._checks += doubling + diagnostics.caps(fit)
        self.table = pd.DataFrame(
            [(c.value, bool(c.advice), c.label) for c in self._checks],
            [c.name for c in self._checks],
            ["value", "flagged", "meaning"],
        )

    @property
    def neighbours(self) -> pd.Series:
        """Under kernel marginals, the effective rows behind each row's thinner arm."""
        people = self._fit.people()
        found = diagnostics.neighbours(self._fit, people.X)
        if found is None:
            raise AttributeError("Only marginals='kernel' has neighbours.")
        return people.table(neighbours=found)["neighbours"]

    def summary(self) -> Summary:
        """Return the checks, with advice on those that need attention."""
        rows = [
            [
                c.label,
                percent(c.value) if c.is_share else number(c.value),
                "look" if c.advice else "",
            ]
            for c in self._checks
        ]
        notes = [c.advice for c in self._checks if c.advice] or [
            "Nothing needs attention."
        ]
        if not self._regridded.size:
            notes.append(
                "The grid was not doubled: that is too slow here, or no bound is finite."
            )
        return Summary(
            "Diagnostics",
            [Block(rows, "prr", ["Check", "value", "flag"])],
            wording.provenance(self._fit) + notes,
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw overlap, the outcomes, calibration and the doubled grid on four axes."""
        study = self._fit.study
        arms = (~study.treated, study.treated)
        return plot_diagnostics(
            [study.arm_name(0), study.arm_name(1)],
            study.outcome,
            [study.y[arm] for arm in arms],
            [self._chances[arm] for arm in arms],
            self._fit.marginals.levels,
            self._calibration,
            self._regridded,
            ax,
        )


class Sensitivity(Summarized):
    """The results under other assumptions, from `QoTEResults.sensitivity`.

    Attributes
    ----------
    table : DataFrame
        A row for each of none, PQD, TM, SI and RI: the mean bounds, the share of each
        status, the share treated, and both regrets.
    people : DataFrame
        For each row, ``weakest``: the first assumption under which the sign is not
        ambiguous. ``decision_at_1``: the decision under a Gaussian copula with
        correlation 1. ``turning_rho``: the correlation, to within 0.005, at which that
        decision first turns as the correlation falls; missing if it never does.
        ``turns``: how often it turns between 1 and -1, in steps of 0.05.
    bounds : DataFrame
        Each row's bounds under each assumption.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300), 0.25)
    >>> varied = res.sensitivity()
    >>> varied.table.index.tolist()
    ['none', 'PQD', 'TM', 'SI', 'RI']
    >>> figure = varied.plot()
    """

    def __init__(self, fit: Fit, newdata: Any = None) -> None:
        population = Population.of(fit, newdata)
        people, ladder = population.people, sensitivity.climb(fit, population.people)
        self._fit, self._ladder = fit, ladder
        self._weights = np.where(population.estimates.refuted, 0.0, population.weights)
        rungs = {name: self._rung(found) for name, found in ladder.rungs.items()}
        self.table = pd.DataFrame(rungs).T
        self.people = people.table(
            weakest=ladder.weakest(),
            decision_at_1=ladder.gaussian_decisions[0],
            turning_rho=ladder.turning_rho,
            turns=np.abs(np.diff(ladder.gaussian_decisions, axis=0)).sum(axis=0),
        )
        sides = {
            n: people.table(lower=r.lower, upper=r.upper)
            for n, r in ladder.rungs.items()
        }
        self.bounds = pd.concat(sides, axis=1)

    def _rung(self, found: Any) -> dict[str, float]:
        weights, chances = self._weights, found.decisions(self._fit.question.treat_ties)
        row = {
            side: weighted_mean(getattr(found, side), weights)
            for side in ("lower", "upper")
        }
        row |= {
            status: weighted_mean(found.status() == status, weights)
            for status in STATUSES
        }
        row["share_treated"] = weighted_mean(chances["deterministic"], weights)
        for rule in ("deterministic", "stochastic"):
            row[f"regret_{rule}"] = score(found, chances[rule], weights)["max_regret"]
        return row

    def summary(self) -> Summary:
        """Return the ladder of assumptions as a table."""
        rungs, weights, weakest = self.table, self._weights, self._ladder.weakest()
        show = number_format(rungs[["lower", "upper"]])
        rows = [
            [f"Mean {side} bound", *map(show, rungs[side])]
            for side in ("lower", "upper")
        ]
        rows += [
            [f"Status: {status}", *map(percent, rungs[status])] for status in STATUSES
        ]
        rows.append(
            [
                "Sign first fixed here",
                *(percent(weighted_mean(weakest == n, weights)) for n in rungs.index),
            ]
        )
        rows.append(["Share treated", *map(percent, rungs["share_treated"])])
        for rule in ("deterministic", "stochastic"):
            rows.append([f"Max. regret, {rule}", *map(show, rungs[f"regret_{rule}"])])
        about = [
            line for line in wording.question(self._fit) if line[0] != "Dependence"
        ]
        notes = [
            *wording.provenance(self._fit),
            *self._fit.objections(self._ladder.rungs["none"]),
            "Each assumption implies those to its left: positive quadrant dependence, tail "
            "monotonicity, stochastic increasingness, rank invariance.",
            self._turning_note(),
        ]
        blocks = [facts(about), table(["Assumption", *rungs.index], rows)]
        return Summary("Sensitivity to the Dependence Assumption", blocks, notes)

    def _turning_note(self) -> str:
        rho, weights = self._ladder.turning_rho, self._weights
        turns = ~np.isnan(rho) & (weights > 0)
        if not turns.any():
            return "Under a Gaussian copula, no decision depends on the correlation."
        low, median, high = weighted_quantiles(
            rho[turns], weights[turns], np.array([0.25, 0.5, 0.75])
        )
        return (
            f"Under a Gaussian copula, the decision depends on the correlation for "
            f"{percent(weighted_mean(turns, weights))} of people. It turns at a median of "
            f"{median:.3f} (quartiles {low:.3f} and {high:.3f}); see .people."
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the bounds, statuses and regret down the ladder, on four axes."""
        shares = [
            weighted_mean(row, self._weights) for row in self._ladder.gaussian_decisions
        ]
        label = wording.criterion_label(self._fit)
        return plot_sensitivity(
            self.table, sensitivity.CORRELATIONS, np.array(shares), label, ax
        )

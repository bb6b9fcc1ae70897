"""A sensitivity analysis, as users hold it."""

import numpy as np
import pandas as pd

from qotereg.analysis.fit import Fit
from qotereg.analysis.sensitivity import CORRELATIONS, climb
from qotereg.common.arrays import weighted_mean
from qotereg.data.frames import Table
from qotereg.render.plots.canvas import Ax, Drawn
from qotereg.render.plots.sensitivity import plot_sensitivity
from qotereg.render.summary import Summarized, Summary
from qotereg.reports import sensitivity as report
from qotereg.reports import wording
from qotereg.reports.selection import survivors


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

    def __init__(self, fit: Fit, newdata: Table | None = None) -> None:
        people = fit.people(newdata, weighted=True)
        ladder = climb(fit, people)
        self._fit, self._ladder = fit, ladder
        if newdata is not None:
            fit.warn_about(ladder.rungs["none"])
        self.table = pd.DataFrame(
            {name: report.scores_row(s) for name, s in ladder.scores.items()}
        ).T.rename_axis(survivors(ladder.population))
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

    def summary(self) -> Summary:
        """Return the ladder of assumptions as a table."""
        return report.summarize(self._fit, self._ladder, self.table)

    def plot(self, ax: Ax = None) -> Drawn:
        """Draw the bounds, statuses and regret down the ladder, on four axes."""
        ladder, label = self._ladder, wording.criterion_label(self._fit.problem)
        shares = [
            weighted_mean(row, ladder.weights) for row in ladder.gaussian_decisions
        ]
        return plot_sensitivity(self.table, CORRELATIONS, np.array(shares), label, ax)

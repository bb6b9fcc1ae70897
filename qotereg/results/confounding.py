"""An analysis of hidden confounding, as users hold it."""

import pandas as pd

from qotereg.data.frames import Table
from qotereg.fit.confounding import GAMMAS, GammaScan
from qotereg.fit.fit import Fit
from qotereg.report import sensitivity as report
from qotereg.report import wording
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summarized, Summary
from qotereg.report.plots.sensitivity import plot_confounding


class ConfoundingSensitivity(Summarized):
    """The results under hidden confounding, from ``sensitivity(vary="gamma")``.

    Attributes
    ----------
    table : DataFrame
        A row for each gamma from 1 to 10: the mean bounds, the share of each status, the
        share treated, both regrets, and the share whose decision has ``turned``.
    people : DataFrame
        For each row, ``status_at_1`` and ``decision_at_1``, without hidden confounding.
        ``turning_gamma``: where that decision first turns. ``ambiguous_gamma``: where the
        bounds first straddle zero. Each is at most 2% too high, and is missing if that has
        not happened by 10.
    bounds : DataFrame
        Each row's bounds at each gamma.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300), grid=20)
    >>> hidden = res.sensitivity(vary="gamma")
    >>> list(hidden.people)
    ['status_at_1', 'decision_at_1', 'turning_gamma', 'ambiguous_gamma']
    >>> figure = hidden.plot()
    """

    def __init__(self, fit: Fit, newdata: Table | None = None) -> None:
        people = fit.people(newdata, weighted=True)
        scan = GammaScan.of(fit, people)
        self._fit, self._scan, start = fit, scan, scan.intervals[0]
        rows = [report.scores_row(scores) for scores in scan.scores()]
        self.table = pd.DataFrame(rows, pd.Index(GAMMAS, name="gamma"))
        self.table["turned"] = scan.shares_turned()
        self.people = people.table(
            status_at_1=start.status(),
            decision_at_1=start.deterministic().astype(int),
            turning_gamma=scan.turning,
            ambiguous_gamma=scan.ambiguous,
        )
        sides = [
            people.table(lower=one.lower, upper=one.upper) for one in scan.intervals
        ]
        self.bounds = pd.concat(sides, axis=1, keys=GAMMAS)

    def summary(self) -> Summary:
        """Return the results at each gamma as a table."""
        return report.summarize_confounding(self._fit, self._scan, self.table)

    def plot(self, ax: Ax = None) -> Drawn:
        """Draw the mean bounds, the statuses and the decisions against gamma, on three axes."""
        return plot_confounding(
            self.table, wording.criterion_label(self._fit.problem), ax
        )

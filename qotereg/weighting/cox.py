"""Cox's (1972) model of an arm's censoring, by statsmodels' partial likelihood.

The log hazard ratio is b'x + c'x², for the standardized columns x of `unseen.loss_columns`. The
lines are kept if a score test finds them, or if there are controls. The squares are tested next.

statsmodels' model takes no weights, and loops over the distinct times in Python. So rows are
repeated in proportion to their weights, and times are grouped, with Efron's (1977) treatment of
ties. Both affect only the hazard ratios: `censoring` finds the baseline from the exact data.
"""

import numpy as np
from scipy.special import chdtrc

from qotereg.common.arrays import Bools, Floats, Ints, two_valued
from qotereg.common.errors import SolverError
from qotereg.common.linear import Scaling, redundant_columns
from qotereg.marginals.protocol import Sample
from qotereg.weighting.frequency import effective_people
from qotereg.weighting.unseen import loss_columns

# Chosen, by convention: the level of the test of whether columns predict who is censored.
_LEVEL = 0.05
# Chosen, for time: n censorings make n^(1/3) groups of times, and at least so many.
_FEWEST_GROUPS = 10
# Chosen, for time: unequal weights are met by about so many copies a row,
_COPIES = 4
# and by at most so many in all, unless the rows are more.
_MOST_COPIES = 200_000
# Chosen: the prior's standard deviation for a standardized column, which matters only where a
# column separates the censored rows from the others.
_PRIOR_SD = 1.0
# Chosen: Newton's steps end once they would add less than this to the log likelihood, which is
# about a hundredth of a standard error.
_SETTLED = 5e-5
# Chosen, to stop a search that fails: one that succeeds takes about five.
_MOST_STEPS = 100
# Chosen, to keep G positive: log hazard ratios are clipped this far from that of the mean row.
_LOG_RATIO_LIMIT = 15.0


def hazard_ratios(sample: Sample, arm: Bools) -> Floats:
    """Return every row's hazard ratio of censoring, by the model of one arm's rows."""
    lines, own = loss_columns(sample), sample.take(arm, with_data=False)
    lines = lines[:, np.ptp(lines[arm], axis=0) > 0]
    if own.is_seen.all() or not lines.size:
        return np.ones(len(arm))
    lines = _standardized(lines, arm, own.weights)
    columns = np.hstack([lines, lines[:, ~two_valued(lines[arm])] ** 2])
    is_square = np.arange(columns.shape[1]) >= lines.shape[1]
    columns = _standardized(columns, arm, own.weights)
    redundant = redundant_columns(columns[arm])
    columns = np.delete(columns, redundant, axis=1)
    is_square = np.delete(is_square, redundant)
    rows = _in_proportion(own, columns[arm])
    if own.is_seen[rows].all():
        return np.ones(len(arm))
    likelihood = _PartialLikelihood(own, columns[arm], rows)
    beta, kept = np.zeros(len(is_square)), np.zeros(len(is_square), dtype=bool)
    is_asked_for = sample.controls is not None
    for block, is_forced in ((~is_square, is_asked_for), (is_square, False)):
        if is_forced or likelihood.p_value(beta, kept, block) < _LEVEL:
            kept = kept | block
            beta = likelihood.maximum(beta, kept)
    return np.exp((columns @ beta).clip(-_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT))


def _standardized(columns: Floats, arm: Bools, weights: Floats) -> Floats:
    """Return the columns with the mean 0 and the variance 1 in the arm."""
    with_constant = np.column_stack([np.ones(len(columns)), columns])
    return Scaling.of(with_constant[arm], weights)(with_constant)[:, 1:]


class _PartialLikelihood:
    """The log partial likelihood of censoring in some ``rows``, scaled to the arm's size."""

    def __init__(self, arm: Sample, columns: Floats, rows: Ints) -> None:
        from statsmodels.duration.hazard_regression import PHReg

        is_censored = ~arm.is_seen[rows]
        times = _grouped(arm.y[rows], is_censored)
        self._model = PHReg(
            times, columns[rows], 1 * is_censored, ties="efron", missing="none"
        )
        self._scale = effective_people(arm) / len(rows)
        self._last: tuple[Floats, Floats, Floats] | None = None

    def _derivatives(self, beta: Floats) -> tuple[Floats, Floats]:
        """Return the score and the information, with the prior's."""
        if self._last is None or self._last[0] is not beta:
            score = self._scale * self._model.score(beta) - beta / _PRIOR_SD**2
            prior = np.eye(len(beta)) / _PRIOR_SD**2
            information = prior - self._scale * self._model.hessian(beta)
            self._last = beta, score, information
        return self._last[1:]

    def _objective(self, beta: Floats) -> float:
        with np.errstate(all="ignore"):
            value = self._scale * self._model.loglike(beta)
        return float(value - beta @ beta / (2 * _PRIOR_SD**2))

    def _newton_step(self, beta: Floats, free: Bools) -> tuple[Floats, float]:
        """Return the step in the free coefficients, and Rao's score statistic for it."""
        score, information = self._derivatives(beta)
        step = np.zeros(len(beta))
        step[free] = np.linalg.solve(information[np.ix_(free, free)], score[free])
        return step, float(score @ step)

    def p_value(self, beta: Floats, kept: Bools, added: Bools) -> float:
        """Return that of the score test of some added columns, at the fit of those kept."""
        if not added.any():
            return 1.0
        return float(chdtrc(added.sum(), self._newton_step(beta, kept | added)[1]))

    def maximum(self, beta: Floats, free: Bools) -> Floats:
        """Return the maximizer over the free coefficients, by Newton's method with halving."""
        for _ in range(_MOST_STEPS):
            step, statistic = self._newton_step(beta, free)
            if statistic / 2 < _SETTLED:
                return beta
            before = self._objective(beta)
            for share in 0.5 ** np.arange(_MOST_STEPS):
                if before <= self._objective(beta + share * step) < np.inf:
                    beta = beta + share * step
                    break
        raise SolverError(
            "Cox's model of the censoring did not converge, so no result is given. Look for "
            "extreme values among the covariates, or use fewer terms."
        )


def _in_proportion(arm: Sample, columns: Floats) -> Ints:
    """Return rows, each repeated in proportion to its weight.

    That is exact for a few whole multiples of one weight. Otherwise it is a systematic sample,
    along the order of the times.
    """
    repeats = arm.weights / (1.0 if arm.is_tallied else arm.weights.min())
    most = max(len(repeats), _MOST_COPIES)
    if not arm.is_tallied:
        most = min(most, _COPIES * len(repeats))
    if repeats.sum() > most + 0.5 or not np.allclose(repeats, repeats.round()):
        repeats = repeats * most / repeats.sum()
    order = np.lexsort((repeats, *columns.T, arm.y, arm.is_seen))
    totals = np.cumsum(repeats[order]).round().astype(int)
    return np.repeat(order, np.diff(totals, prepend=0))


def _grouped(time: Floats, is_censored: Bools) -> Floats:
    """Return the number of each row's last group of censoring times, counted from 1.

    An uncensored row is at risk in a group if it outlasts the group's median. So where a group is
    one tied time, events come first.
    """
    censorings = np.sort(time[is_censored])
    groups = max(_FEWEST_GROUPS, round(len(censorings) ** (1 / 3)))
    levels = np.arange(1, groups + 1) / groups
    ends = np.unique(np.quantile(censorings, levels, method="inverted_cdf"))
    counts = np.append(0, np.searchsorted(censorings, ends, "right"))
    medians = censorings[(counts[:-1] + counts[1:]) // 2]
    return np.where(
        is_censored, np.searchsorted(ends, time) + 1.0, np.searchsorted(medians, time)
    )

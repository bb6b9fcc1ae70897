"""The cross-fitting that a summary does without being asked: whether it may, and on how many."""

from dataclasses import dataclass

from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.cross_fitting import CrossFitting, quick_problem

# Chosen, so that a summary stays quick: the seconds that the held-out bounds may need.
_MOST_SECONDS = 10.0
# Chosen: or this share of the time that the fit's own bounds took, if that is longer.
_SHARE_OF_FIT = 0.02
# Chosen, likewise: the most rows times grid points. The scorer caches its grids up to this size.
_MOST_VALUES = 10_000_000
# Chosen: a smaller subsample than this would have limits too wide to be worth the wait.
_FEWEST_ROWS = 1000


@dataclass(frozen=True)
class Skipped:
    """Why there is no table: "selection", "rows", "slow", "estimator", or "failure"."""

    cause: str
    error: str = ""


def most_rows(fit: Fit) -> int:
    """Return the most people that a summary cross-fits. Of more, it takes a random subsample."""
    problem = quick_problem(fit)
    most = min(problem.estimator.quickly_refitted_rows, _MOST_VALUES / problem.grid)
    if pace := problem.criterion.seconds_per_row(
        problem.dependence.solver, problem.grid
    ):
        in_time = max(_MOST_SECONDS / pace, _SHARE_OF_FIT * fit.sample.people.sum())
        most = min(most, in_time)
    return int(most)


def obstacle(fit: Fit) -> Skipped | None:
    """Return why a summary should not cross-fit this fit unasked, or None if it may.

    The scores may not apply to it, or it may be slow.
    """
    problem = fit.problem
    if not problem.selection.has_scores:
        return Skipped("selection")
    if fit.rows is not None:
        return Skipped("rows")
    if not (
        problem.estimator.is_prefitted
        or problem.estimator.without_code().quickly_refitted_rows
    ):
        return Skipped("estimator")
    is_slow = most_rows(fit) < min(fit.sample.people.sum(), _FEWEST_ROWS)
    return Skipped("slow") if is_slow else None


def summary_folds(fit: Fit) -> CrossFitting:
    """Return the default cross-fitting, of a subsample if the fit has too many rows."""
    return CrossFitting.of(fit, most_rows=most_rows(fit))

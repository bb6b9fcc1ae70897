"""The front door for several arms."""

from typing import Any

from qotereg.checks.findings import warn_of
from qotereg.common.arguments import refuse_keywords
from qotereg.common.caller import user_variables
from qotereg.data.arms import read_arms
from qotereg.data.frames import Label, Table
from qotereg.fit.arms.fit import ArmsFit, check_problem
from qotereg.fit.options import PROBLEM_OPTIONS, READING_OPTIONS, Options
from qotereg.fit.problem import Problem
from qotereg.results.arms import ArmsResults

_NOT_TAKEN = {
    "treated": "Every arm but control= is a treatment.",
    "rows": "It bounds every row.",
}


def qote_arms(
    formula: str,
    treat: str,
    data: Table,
    tau: float = 0.5,
    assume: str = "none",
    control: Label | None = None,
    **options: Any,
) -> ArmsResults:
    """Choose among several treatments, from bounds on each one's gain over one control.

    Every treatment's QoTE is bounded for every row, as `qote_policy` does for one. The arms are
    not compared with each other directly, as such comparisons can go round in a circle.

    Parameters
    ----------
    formula, data, tau
        As in `qote_policy`.
    treat : str
        The column of the arms, which has 2 to 20 levels.
    assume : str, default "none"
        As in `qote_policy`, for each treatment's outcome with the control's.
    control : label, optional
        The arm that the others are compared with. The default is the level 0.
    **options
        Those of `qote_policy`, but for ``treated``, ``rows``, ``selection`` and
        ``missing="monotone"``. ``cost`` and ``propensity`` may be dicts by the arms' labels, or
        tables with a column for each. One cost, or one number as the propensity, serves every
        treatment. A propensity is the arm's probability among all the arms.

    Returns
    -------
    ArmsResults

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate_arms()
    >>> arms = qotereg.qote_arms("y ~ age", "arm", df, control="placebo", cost={"therapy": 0.5})
    >>> arms.bounds.columns.tolist()[:2]
    [('drug', 'lower'), ('drug', 'upper')]
    """
    for name in options.keys() & _NOT_TAKEN.keys():
        raise ValueError(f"qote_arms takes no {name}=. {_NOT_TAKEN[name]}")
    refuse_keywords(
        options, dict.fromkeys((*PROBLEM_OPTIONS, *READING_OPTIONS, "control"))
    )
    stated = {name: options[name] for name in PROBLEM_OPTIONS if name in options}
    problem = Problem.of(Options.of(tau=tau, assume=assume, **stated))
    check_problem(problem)
    reading = problem.options.reading(options)
    arms = read_arms(formula, treat, data, user_variables(), reading, control)
    return ArmsResults(ArmsFit.of(arms, problem, warn_of))

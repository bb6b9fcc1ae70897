"""Several fits and rules, side by side."""

from collections.abc import Mapping, Sequence
from typing import cast

from qotereg.common.errors import muted
from qotereg.inference.figures import Inference
from qotereg.report.comparison import Column, summarize_columns
from qotereg.report.kit.summary import Summary
from qotereg.results.arms import ArmsResults
from qotereg.results.qote import QoTEResults
from qotereg.results.rule import Rule

Compared = QoTEResults | ArmsResults | Rule


def compare(
    results: Sequence[Compared] | Mapping[str, Compared],
    names: Sequence[str] | None = None,
    *,
    inference: bool = True,
) -> Summary:
    """Return the table for a paper: a column for each fit or rule, and each interval in one cell.

    Parameters
    ----------
    results : list or dict of QoTEResults, ArmsResults and Rule
        The keys of a dict name the columns.
    names : list of str, optional
        The default is (1), (2) and so on.
    inference : bool, default True
        False skips the cross-fits, and gives plug-in figures without limits.

    Returns
    -------
    Summary
        The figures are those of ``mean_gain``, ``benefit``, ``harm`` and ``evaluate``. A fit's rule
        is its deterministic minimax-regret rule. A rule from a file has the figures that it was
        saved with, unless results of its own data are beside it.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500))
    >>> both = qotereg.compare([res, res.update(assume="SI"), res.learn_rule("age")])
    >>> "Mean gain" in both.as_text()
    True
    """
    if isinstance(results, Mapping):
        names, results = names or list(results), list(results.values())
    items = [results] if isinstance(results, Compared) else list(results)
    if not items or not all(isinstance(item, Compared) for item in items):
        raise ValueError(
            "compare takes a list of results of qote_policy, qote_arms or learn_rule."
        )
    if isinstance(names, Compared):
        raise ValueError("compare takes one list, as in compare([first, second]).")
    names = (
        [f"({place + 1})" for place in range(len(items))] if names is None else names
    )
    if len(names) != len(items):
        raise ValueError(
            f"There are {len(items)} results but {len(names)} names. Give one each."
        )
    columns = []
    for item in items:
        source = item._inference or _beside(cast(Rule, item), items)
        if source is not None and not inference:
            source = Inference(source.fit, is_declined=True)
        with muted():  # The notes say what the warnings would.
            columns.append(
                Column.of_rule(item._learned, source)
                if isinstance(item, Rule)
                else Column.of_fit(cast(Inference, source))
            )
    return summarize_columns(columns, names)


def _beside(rule: Rule, items: Sequence[Compared]) -> Inference | None:
    """Return the inference of any results here that are the very fit of a rule from a file."""
    fitted = (item._inference for item in items if not isinstance(item, Rule))
    return next(
        (one for one in fitted if rule._learned.fit_beside(one.fit) is one.fit), None
    )

"""Several fits and rules, side by side."""

from collections.abc import Mapping, Sequence

from qotereg.render.summary import Summary
from qotereg.reports import comparison, wording
from qotereg.reports.rule import title
from qotereg.results.qote.results import QoTEResults
from qotereg.results.rule import Rule


def compare(
    results: Sequence[QoTEResults | Rule] | Mapping[str, QoTEResults | Rule],
    names: Sequence[str] | None = None,
) -> Summary:
    """Set fits and learned rules side by side, a column for each.

    Parameters
    ----------
    results : list or dict of QoTEResults and Rule
        The keys of a dict name the columns.
    names : list of str, optional
        The default is (1), (2) and so on.

    Returns
    -------
    Summary
        It prints, and has ``as_latex``, ``as_html`` and ``as_csv``. A fit is scored by
        its deterministic minimax-regret rule.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500))
    >>> both = qotereg.compare([res, res.update(assume="SI"), res.learn_rule("age")])
    >>> "Max. regret" in both.as_text()
    True
    """
    if isinstance(results, Mapping):
        names, results = names or list(results), list(results.values())
    items = [results] if isinstance(results, QoTEResults | Rule) else list(results)
    if not items or not all(isinstance(item, QoTEResults | Rule) for item in items):
        raise ValueError(
            "compare takes a list of results of qote_policy or of learn_rule."
        )
    if isinstance(names, QoTEResults | Rule):
        raise ValueError("compare takes one list, as in compare([first, second]).")
    names = (
        [f"({place + 1})" for place in range(len(items))] if names is None else names
    )
    if len(names) != len(items):
        raise ValueError(
            f"There are {len(items)} results but {len(names)} names. Give one each."
        )
    return comparison.summarize(list(map(_column, items)), names)


def _column(item: QoTEResults | Rule) -> comparison.Column:
    if isinstance(item, QoTEResults):
        labels = wording.labels(item._fit.provenance) | {"rule": "Unconstrained"}
        return comparison.Column(labels, item._fit.scores, "deterministic")
    rule = item._learned
    labels = wording.labels(rule.source) | {
        "rule": f"{title(rule)} on {rule.design.formula}"
    }
    return comparison.Column(labels, rule.summary.scores, "learned")

"""Several fits and rules, side by side."""

from collections.abc import Mapping, Sequence

from qotereg.analysis.fit_findings import first_findings
from qotereg.analysis.provenance import Caption, Provenance
from qotereg.common.findings import WARNING, Finding
from qotereg.inference.cross_fit.harm_overview import HarmOverview, Skipped
from qotereg.render.summary import Summary
from qotereg.reports import comparison, cross_fit, findings, wording
from qotereg.reports.rule import title
from qotereg.results.cross_fit.results import CrossFitResults
from qotereg.results.qote.results import QoTEResults
from qotereg.results.rule import Rule

Compared = QoTEResults | CrossFitResults | Rule


def compare(
    results: Sequence[Compared] | Mapping[str, Compared],
    names: Sequence[str] | None = None,
    *,
    inference: bool = True,
) -> Summary:
    """Set fits and learned rules side by side, a column for each.

    Parameters
    ----------
    results : list or dict of QoTEResults, CrossFitResults and Rule
        The keys of a dict name the columns.
    names : list of str, optional
        The default is (1), (2) and so on.
    inference : bool, default True
        Give each fit's cross-fitted share harmed and its interval, as its summary does.
        Pass the result of ``cross_fit`` for other folds, or for a large fit.

    Returns
    -------
    Summary
        Its ``as_latex()`` is a table for a paper. A fit is scored by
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
    items = [results] if isinstance(results, Compared) else list(results)
    if not items or not all(isinstance(item, Compared) for item in items):
        raise ValueError(
            "compare takes a list of results of qote_policy, cross_fit or learn_rule."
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
    return comparison.summarize([_column(item, inference) for item in items], names)


def _column(item: Compared, inference: bool) -> comparison.Column:
    """Return the settings, scores and notes of one fit or rule."""
    if not isinstance(item, Rule):
        harm: HarmOverview | Skipped | None
        if isinstance(item, CrossFitResults):
            fit, harm = item._crossed.fit, HarmOverview.of_folds(item._crossed)
        else:
            fit, harm = item._fit, item._harm_overview if inference else None
        labels = wording.labels(fit.provenance) | {"rule": "Unconstrained"}
        remarks = _warnings(first_findings(fit), fit.provenance)
        remarks += cross_fit.remarks(harm, fit.provenance)
        return comparison.Column(labels, fit.scores, "deterministic", remarks, harm)
    rule = item._learned
    labels = wording.labels(rule.source) | {
        "rule": f"{title(rule)} on {rule.design.formula}"
    }
    remarks = _warnings(rule.findings, rule.source)
    return comparison.Column(labels, rule.summary.scores, "learned", remarks)


def _warnings(recorded: list[Finding], source: Provenance | Caption) -> list[str]:
    """Return each warning's sentence, except that on refuted rows, which all columns share."""
    if isinstance(source, Caption):
        return []
    warned = (f for f in recorded if f.severity == WARNING and f.name != "refuted")
    return findings.notes(warned, source)

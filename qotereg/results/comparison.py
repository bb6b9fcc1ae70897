"""Several fits and rules, side by side."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache

from qotereg.common.errors import SolverError, muted
from qotereg.common.findings import WARNING, Finding
from qotereg.fit.fit import Fit
from qotereg.fit.fit_findings import first_findings
from qotereg.fit.provenance import Caption, Provenance
from qotereg.inference.cross_fit.audit import Audit
from qotereg.inference.cross_fit.cross_fitting import CrossFitting, bound_score_obstacle
from qotereg.inference.cross_fit.harm_overview import HarmOverview
from qotereg.inference.cross_fit.summary_folds import Skipped, obstacle, summary_folds
from qotereg.report import comparison, cross_fit, findings, wording
from qotereg.report.kit.summary import Summary
from qotereg.report.rule import title
from qotereg.results.cross_fit.results import CrossFitResults
from qotereg.results.qote.results import QoTEResults
from qotereg.results.rule import Rule
from qotereg.rules.learning import comes_from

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
        Give each fit's cross-fitted share harmed, and each column's cross-fitted welfare and
        regret. A rule is learned again in each fold; one that was loaded needs its fit beside it.
        Pass the result of ``cross_fit`` for other folds, or for all of a large fit.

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
    crossing = cache(summary_folds)
    columns = [
        _rule_column(item, _folds_for(item, items, crossing) if inference else None)
        if isinstance(item, Rule)
        else _fit_column(item, inference)
        for item in items
    ]
    return comparison.summarize(columns, names)


def _fit_column(
    item: QoTEResults | CrossFitResults, inference: bool
) -> comparison.Column:
    """Return the settings, scores and notes of one fit."""
    harm: HarmOverview | Skipped | None
    if isinstance(item, CrossFitResults):
        fit, harm = item._crossed.fit, HarmOverview.of_folds(item._crossed)
    else:
        fit, harm = item._fit, item._harm_overview if inference else None
    labels = wording.labels(fit.provenance) | {"rule": "Unconstrained"}
    remarks = _warnings(first_findings(fit), fit.provenance)
    remarks += cross_fit.remarks(harm, fit.provenance)
    welfare = harm.welfare if isinstance(harm, HarmOverview) else None
    remarks = list(dict.fromkeys(remarks))
    return comparison.Column(
        labels, fit.scores, "deterministic", remarks, harm, welfare
    )


def _folds_for(
    rule: Rule, items: Sequence[Compared], crossing: Callable[[Fit], CrossFitting]
) -> CrossFitting | None:
    """Return folds of the fit that a rule came from, if that is at hand and quick to cross-fit."""

    def is_source(fit: Fit | None) -> bool:
        if fit is None or fit.rows is not None or bound_score_obstacle(fit):
            return False
        return set(rule._learned.design.frame) <= set(fit.study.frame) and comes_from(
            fit, rule._learned
        )

    with suppress(
        ValueError, SolverError
    ):  # The fit's own column says why it has no figures.
        for item in items:
            if isinstance(item, CrossFitResults) and is_source(item._crossed.fit):
                return item._crossed
        for fit in (
            rule._fit,
            *(item._fit for item in items if isinstance(item, QoTEResults)),
        ):
            if fit is not None and is_source(fit) and not obstacle(fit):
                return crossing(fit)
    return None


def _rule_column(item: Rule, crossed: CrossFitting | None) -> comparison.Column:
    """Return the settings, scores and notes of one rule, and its welfare on these folds."""
    rule, welfare = item._learned, None
    labels = wording.labels(rule.source) | {
        "rule": f"{title(rule)} on {rule.design.formula}"
    }
    remarks = _warnings(rule.findings, rule.source)
    if crossed is not None and crossed.subjects.subsample_rows and rule.certificate:
        remarks.append(
            "A subsample would certify fewer people than this rule does. For its welfare and "
            "regret, with limits, call cross_fit().welfare(rule)."
        )
    elif crossed is not None:
        try:
            with muted():
                audit = Audit.of(crossed, rule)
                welfare = audit.welfare(
                    Audit.of(crossed, "none"), crossed.assumption(), 0.05
                )
        except (ValueError, SolverError) as error:
            remarks.append(f"The rule could not be learned again in each fold. {error}")
        else:
            concerns = crossed.findings + crossed.further_bound_findings()
            remarks += cross_fit.subsample_notes(crossed.subjects.subsample_rows)
            remarks += findings.notes(
                concerns + audit.welfare_findings(), crossed.fit.provenance
            )
    remarks = list(dict.fromkeys(remarks))
    return comparison.Column(
        labels, rule.summary.scores, "learned", remarks, welfare=welfare
    )


def _warnings(recorded: list[Finding], source: Provenance | Caption) -> list[str]:
    """Return each warning's sentence, except that on refuted rows, which all columns share."""
    if isinstance(source, Caption):
        return []
    warned = (f for f in recorded if f.severity == WARNING and f.name != "refuted")
    return findings.notes(warned, source)

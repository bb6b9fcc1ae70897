"""Several fits and rules, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qotereg.common.arrays import weighted_mean
from qotereg.policy.decisions import STATUSES
from qotereg.render.numbers import number_format, percent
from qotereg.render.summary import Summary, table
from qotereg.results import rule_summary, wording
from qotereg.results.qote import QoTEResults
from qotereg.results.rule import Rule, unwrapped
from qotereg.results.summaries import WELFARE_NOTE

_SHARES = (*(f"Status: {status}" for status in STATUSES), "Share treated")
_AMOUNTS = (
    "Welfare, lower",
    "Welfare, upper",
    "Max. regret",
    "Max. regret, stochastic",
)
_MEANS = ("Mean lower bound", "Mean upper bound")


def compare(
    results: Sequence[Any] | Mapping[str, Any], names: Sequence[str] | None = None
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
    names = (
        [f"({place + 1})" for place in range(len(items))] if names is None else names
    )
    if len(names) != len(items):
        raise ValueError(
            f"There are {len(items)} results but {len(names)} names. Give one each."
        )
    settings, figures = zip(*map(_column, items), strict=True)
    labels = list(dict.fromkeys(label for column in settings for label in column))
    varying = [
        label for label in labels if len({column.get(label) for column in settings}) > 1
    ]
    rows = [
        [label, *(column.get(label, "") for column in settings)] for label in varying
    ]
    for group in (_MEANS, _SHARES, _AMOUNTS):
        present = [
            label for label in group if any(label in column for column in figures)
        ]
        values = [column.get(label, np.nan) for column in figures for label in present]
        show = percent if group is _SHARES else number_format(values)
        rows += [
            [label, *(show(c[label]) if label in c else "" for c in figures)]
            for label in present
        ]
    shared = {
        label: text for label, text in settings[0].items() if label not in varying
    }
    common = "; ".join(f"{label}: {text}" for label, text in shared.items() if text)
    notes = ([f"In every column. {common}."] if common else []) + [WELFARE_NOTE]
    if set(varying) - {"Rule"}:
        notes.append(
            "Each column is scored against its own bounds, so a lower regret does not "
            "make one better."
        )
    return Summary("Policies Compared", [table(["", *map(str, names)], rows)], notes)


def _column(item: Any) -> tuple[dict[str, str], dict[str, float]]:
    if isinstance(item, Rule):
        source, weights = unwrapped(item), unwrapped(item).weights
        rule = f"{rule_summary.title(source)} on {source.design.formula}"
        settings, interval, scored = (
            dict(source.labels),
            source.interval,
            item.performance,
        )
        extra = {}
    else:
        fit, rule = item._fit, "Unconstrained"
        valid = ~fit.estimates.refuted
        settings, weights = wording.labels(fit), fit.weights[valid]
        interval, scored = (
            fit.estimates.interval.take(valid),
            item.rules.loc["deterministic"],
        )
        extra = {_AMOUNTS[-1]: item.regret["stochastic"]}
    means = [
        weighted_mean(bound, weights) for bound in (interval.lower, interval.upper)
    ]
    shares = [
        weighted_mean(interval.status() == status, weights) for status in STATUSES
    ]
    named = zip(
        (*_MEANS, *_SHARES, *_AMOUNTS[:-1]), (*means, *shares, *scored), strict=True
    )
    return settings | {"Rule": rule}, dict(named) | extra

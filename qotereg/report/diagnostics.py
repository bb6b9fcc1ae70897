"""The summary of the diagnostics."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qotereg.checks.balance import Balance
from qotereg.checks.diagnostics import Diagnosis
from qotereg.checks.findings import meaning, notes
from qotereg.checks.fit_findings import first_findings
from qotereg.common.numbers import (
    Shown,
    count,
    formatted,
    number,
    number_format,
    percent,
)
from qotereg.fit.fit import Fit
from qotereg.marginals.auto.candidates import CANDIDATES
from qotereg.marginals.chosen import Choice
from qotereg.report import wording
from qotereg.report.kit.blocks import Block, table
from qotereg.report.kit.summary import Summary

# The most columns whose balance is listed. Chosen, for a short table; .balance has all.
_MOST_COLUMNS = 10
# The most weights of an arm that are listed. Chosen, to fit a line.
_MOST_WEIGHTS = 5
# The checks whose value is not a share.
_SHOWN_AS: dict[str, Callable[[Any], str]] = {
    "grid_move": number,
    "clusters": count,
    "largest_weight": number,
}


def summarize_diagnosis(fit: Fit, diagnosis: Diagnosis) -> Summary:
    """Return the tables of checks, balance and candidate marginals, with a note for each flag."""
    source, rows = fit.provenance, []
    for check in diagnosis.checks:
        value = _SHOWN_AS.get(check.name, percent)(check["value"])
        rows.append([meaning(check, source), value, "look" * check.is_flagged])
    measured = {check.name for check in diagnosis.checks}
    warned = [
        finding for finding in first_findings(fit) if finding.name not in measured
    ]
    texts = notes(diagnosis.checks + warned, source) or ["Nothing needs attention."]
    if not diagnosis.regridded.size:
        texts.append(
            "The grid was not doubled: that is too slow here, or no bound is finite."
        )
    blocks = [
        Block(rows, "prr", ["Check", "value", "flag"]),
        *_balance(fit, diagnosis.balance),
        *_largest_weights(fit),
    ]
    if fit.sample.cohorts is not None:
        texts.append(
            "Overlap and balance compare the treated rows with all others. Changes in changes does "
            "not rest on them: read its support, and any placebo test."
        )
    if len(diagnosis.balance.names) > _MOST_COLUMNS:
        texts.append(
            f"Balance is shown for the {_MOST_COLUMNS} least balanced columns; .balance has all."
        )
    if candidate_tables := [
        _candidates(choice) for choice in fit.marginals.choices() if choice.scores
    ]:
        texts.append(
            "CRPS is cross-validated, and lower is better. The first candidate within one "
            "standard error of the lowest is chosen. Those that do not suit the data, or "
            "cannot be solved, are left out."
        )
    return Summary(
        "Diagnostics",
        blocks + candidate_tables,
        wording.if_simulated(fit.provenance) + texts,
    )


def _balance(fit: Fit, balance: Balance) -> list[Block]:
    """Return the arms' effective sizes, and the least balanced columns in the design's order.

    Columns are ranked by max(|after|, |before| / 100), in standardized differences. So the gap
    after weighting decides, and the gap before orders those that weighting balances well.
    """
    sizes = [
        [
            fit.study.arm_name(arm),
            count(np.sum(fit.study.treated == arm)),
            formatted(size, ",.0f"),
        ]
        for arm, size in enumerate(balance.effective_sizes)
    ]
    blocks = [
        table(
            ["Weighted by the propensity score", "rows", "effective size"], sizes[::-1]
        )
    ]
    worst = np.argsort(
        -np.maximum(np.abs(balance.after), np.abs(balance.before) / 100), kind="stable"
    )
    gaps = [
        [
            balance.names[j],
            *(
                Shown(f"{round(gap[j], 3) + 0.0:.3f}", gap[j])
                for gap in (balance.before, balance.after)
            ),
        ]
        for j in np.sort(worst[:_MOST_COLUMNS])
    ]
    return blocks + (
        [table(["Treated less untreated, in s.d.", "before", "weighted"], gaps)]
        if gaps
        else []
    )


def _largest_weights(fit: Fit) -> list[Block]:
    """Return each arm's largest weights for unseen outcomes, if there are such weights."""
    if fit.loss is None:
        return []
    rows = []
    for arm in (1, 0):
        weights = np.sort(fit.loss.weights[fit.study.treated == arm])[::-1]
        largest = np.pad(weights[:_MOST_WEIGHTS], (0, _MOST_WEIGHTS))[:_MOST_WEIGHTS]
        rows.append([fit.study.arm_name(arm), *(formatted(w, ".2f") for w in largest)])
    places = [str(place + 1) for place in range(_MOST_WEIGHTS)]
    return [table(["Largest weights for unseen outcomes", *places], rows)]


def _candidates(choice: Choice) -> Block:
    """Return each candidate's cross-validated CRPS, and the error of its gap to the lowest."""
    show = number_format([min(choice.scores.values()) / 10])
    rows = [
        [
            CANDIDATES[name].title,
            show(score),
            show(choice.errors[name]),
            "chosen" * (name == choice.winner),
        ]
        for name, score in choice.scores.items()
    ]
    return table(["Candidate marginals", "CRPS", "s.e. of gap", ""], rows)

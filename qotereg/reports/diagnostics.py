"""Each check in words, and the summary of the diagnostics."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qotereg.analysis.balance import Balance
from qotereg.analysis.diagnostics import Diagnosis
from qotereg.analysis.fit import Fit
from qotereg.analysis.thin_levels import ThinLevels
from qotereg.common.arguments import listing
from qotereg.common.findings import Check
from qotereg.marginals.auto.candidates import CANDIDATES
from qotereg.marginals.chosen import Choice
from qotereg.render.blocks import Block, table
from qotereg.render.numbers import (
    Shown,
    count,
    formatted,
    number,
    number_format,
    percent,
)
from qotereg.render.summary import Summary
from qotereg.reports import selection, wording

_MOST_COLUMNS = 10
_NEAR = "Outcomes within {about:.0%} of the range from it"
_MEANINGS = {
    "no_overlap": "Rows with odds of treatment {about} times off the sample's",
    "imbalance": "Largest gap between the arms' weighted means, as a share of the s.d.",
    "effective_share": "Effective size after weighting, as a share of the arm",
    "misfit": "Variance of the fitted ranks that splines predict out of sample",
    "mean_misfit": "Largest gap in mean error between two halves of an arm, in s.d.",
    "calibration": "Largest gap between a level and the share below its quantile",
    "thin_levels": "Rows whose level has fewer than {about} effective rows in an arm",
    "crossed": "Rows whose fitted quantiles crossed, and were sorted",
    "clipped": "Rows whose fitted quantiles were clipped to the range",
    "edge": "Rows with over a quarter clipped, away from any cap",
    "repair_size": "Mean repair, as a share of the outcome's s.d.",
    "isolated": "Rows with fewer than {about} neighbours in an arm",
    "grid_move": "Mean move of a bound at grid={about}",
    "grid_share": "That move, as a share of the mean width",
    "grid_decisions": "Decisions that change at grid={about}",
    "at_cap": "Outcomes at their highest value",
    "near_cap": _NEAR,
    "at_floor": "Outcomes at their lowest value",
    "near_floor": _NEAR,
} | {name: texts[2] for name, texts in selection.WORDING.items()}
_SHOWN_AS: dict[str, Callable[[Any], str]] = {"grid_move": number, "clusters": count}
_UNSEEN = "Differences beyond it cannot be seen, so many gains are exactly zero."
_ADVICE = {
    "no_overlap": "{overlap}",
    "imbalance": "Weighted by the propensity score, the arms still differ by {value:.2f} standard "
    "deviations in a column, so confounding remains; diagnostics().balance names it. Check "
    "propensity=, add that square or product to controls=, or set trim=0.05.",
    "effective_share": "Weighting by the propensity score leaves an arm with {value:.0%} of its "
    "effective size, so a few rows decide much. Set trim=0.05, or use fewer controls.",
    "misfit": "The linear model fits badly: out of sample, splines and products predict "
    "{value:.0%} of the variance of its errors' ranks. Its bounds and decisions may be far off. "
    "Use marginals='auto'.",
    "mean_misfit": "The fitted means miss: their errors differ by {value:.2f} standard deviations "
    "between two halves of an arm. The ATE, the CVaR and other means may be wrong for some "
    "people. If a few extreme outcomes fall in one group, marginals='quantreg' keeps them there.",
    "calibration": "In part of an arm, the fitted quantiles miss their levels by up to "
    "{points:.0f} points. Add terms to the formula, or try other marginals=.",
    "thin_levels": "These levels have fewer than {about} effective rows in an arm: {levels}. Their "
    "bounds, for {value:.1%} of people, are too narrow, and their statuses may be noise. Merge "
    "them, move the term to controls=, or use marginals='auto'.",
    "edge": "For about {value:.1%} of rows, at the edge of the sample, over a quarter of an "
    "arm's quantiles were clipped. Their bounds are too narrow, and pulled toward zero.",
    "repair_size": "Sorting and clipping moved the fitted quantiles by {value:.0%} of the "
    "outcome's standard deviation on average. Use fewer terms, or other marginals=.",
    "isolated": "For about {value:.1%} of people, an arm's estimate rests on fewer than "
    "{about} neighbours. Their bounds are noisy and too narrow; diagnostics().neighbours "
    "says who they are. A larger Kernel(bandwidth=) helps.",
    "grid_share": "Doubling the grid moves the bounds by {value:.0%} of their width. Raise "
    "grid= to {about} or more.",
    "grid_decisions": "Doubling the grid changes the decision for {value:.0%} of the rows "
    "tried. Raise grid= to {about} or more.",
    "at_cap": "{value:.0%} of the outcomes sit at their highest value, {about:g}. "
    + _UNSEEN,
    "at_floor": "{value:.0%} of the outcomes sit at their lowest value, {about:g}. "
    + _UNSEEN,
} | {name: f"{{{name}}}" for name in selection.WORDING}


def meaning(check: Check) -> str:
    return _MEANINGS[check.name].format(about=check.about)


def advice(fit: Fit, checks: Sequence[Check]) -> list[str]:
    """Say what to do about each check that is flagged."""
    cautions = {caution.topic: caution.text for caution in fit.cautions}
    if any(check.name == "thin_levels" for check in checks):
        cautions["levels"] = listing(ThinLevels.of(fit).names, 12)
    return [
        _ADVICE[check.name].format_map(
            cautions | vars(check) | {"points": 100 * check.value}
        )
        for check in checks
        if check.flagged
    ]


def summarize(fit: Fit, found: Diagnosis) -> Summary:
    rows = []
    for check in found.checks:
        show = _SHOWN_AS.get(check.name, percent)
        rows.append(
            [meaning(check), show(check.value), "look" if check.flagged else ""]
        )
    notes = advice(fit, found.checks) or ["Nothing needs attention."]
    if not found.regridded.size:
        notes.append(
            "The grid was not doubled: that is too slow here, or no bound is finite."
        )
    blocks = [
        Block(rows, "prr", ["Check", "value", "flag"]),
        *_balance(fit, found.balance),
    ]
    if len(found.balance.names) > _MOST_COLUMNS:
        notes.append(
            f"Balance is shown for the {_MOST_COLUMNS} least balanced columns; .balance has all."
        )
    if contests := [
        _candidates(choice) for choice in fit.marginals.choices() if choice.scores
    ]:
        notes.append(
            "CRPS is cross-validated, and lower is better. The first candidate within one "
            "standard error of the lowest is chosen. Those that do not suit the data, or "
            "cannot be solved, are left out."
        )
    return Summary(
        "Diagnostics", blocks + contests, wording.if_simulated(fit.provenance) + notes
    )


def _balance(fit: Fit, balance: Balance) -> list[Block]:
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


def _candidates(choice: Choice) -> Block:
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

"""The summary and the figure of the diagnostics."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qotereg.checks.balance import Balance
from qotereg.checks.diagnostics import Diagnosis, SurvivalCurves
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
from qotereg.report.kit import canvas
from qotereg.report.kit.blocks import Block, table
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summary

# The most columns whose balance is listed. Chosen, for a short table; .balance has all.
_MOST_COLUMNS = 10
# The most weights of an arm that are listed. Chosen, to fit a line.
_MOST_WEIGHTS = 5
# The checks whose value is not a share.
_SHOWN_AS: dict[str, Callable[[Any], str]] = {
    "pattern": lambda t: formatted(t, ".1f"),
    "grid_move": number,
    "clusters": count,
    "largest_weight": number,
}
if TYPE_CHECKING:
    from matplotlib.axes import Axes
# For the untreated and the treated, as for withholding and treating elsewhere.
_ARM_COLOURS = (canvas.VERMILION, canvas.BLUE)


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


def _legend(axis: "Axes", entries: dict[str, Any]) -> None:
    axis.legend(entries.values(), map(canvas.text, entries), fontsize=8)


def plot_diagnostics(fit: Fit, diagnosis: Diagnosis, ax: Ax) -> Drawn:
    """Draw overlap, outcomes or survival, calibration, and the bounds on a doubled grid."""
    study, levels, survival = fit.study, fit.marginals.levels, diagnosis.survival
    arms, rows = fit.provenance.names.arms, (~study.treated, study.treated)
    outcomes = [study.y[arm & fit.sample.is_seen] for arm in rows]
    propensities = [diagnosis.propensities[arm] for arm in rows]
    figure, axes = canvas.panels(4, ax, columns=2, size=(4.4, 3.3))
    titles = ("Overlap of the arms", "Outcomes: look for a cap")
    labels = ("Probability of treatment", study.outcome)
    histograms = [propensities] if survival else [propensities, outcomes]
    for axis, values, title, label in zip(
        axes, histograms, titles, labels, strict=False
    ):
        span = (0, 1) if values is propensities else None
        bins = np.histogram_bin_edges(np.concatenate(values), 40, span)
        entries = {
            name: axis.stairs(
                np.histogram(part, bins)[0] / len(part),
                bins,
                color=colour,
                ls=dash,
                lw=1.4,
            )
            for name, part, colour, dash in zip(
                arms, values, _ARM_COLOURS, ("--", "-"), strict=True
            )
        }
        axis.set(
            title=title, xlabel=canvas.text(label), ylabel="Share of the arm's rows"
        )
        _legend(axis, entries)

    if survival:
        _draw_survival(axes[1], arms, survival)

    axis, entries = axes[2], {}
    for (arm, _), curve in diagnosis.calibration.items():
        style = {"color": _ARM_COLOURS[arm], "ls": ("--", "-")[arm], "lw": 1}
        (entries[arms[arm]],) = axis.plot(levels, curve - levels, **style)
    canvas.zero_line(axis)
    axis.set(title="Calibration, by thirds of each arm", xlabel="Level")
    axis.set_ylabel("Share below its quantile, less the level")
    _legend_or_note(axis, entries)

    axis, entries = axes[3], {}
    for side, name in enumerate(("lower", "upper") if diagnosis.regridded.size else ()):
        before, after = diagnosis.regridded[:, side]
        style = {"color": _ARM_COLOURS[side], "marker": "v^"[side], "ls": "", "ms": 3}
        (entries[f"{name} bound"],) = axis.plot(
            before, after - before, alpha=0.6, **style
        )
    canvas.zero_line(axis)
    axis.set(title="Doubling the grid", xlabel="Bound", ylabel="Its move")
    _legend_or_note(axis, entries)
    return figure


def _draw_survival(axis: "Axes", arms: Sequence[str], curves: SurvivalCurves) -> None:
    entries = {}
    for arm, (name, colour) in enumerate(zip(arms, _ARM_COLOURS, strict=True)):
        (entries[f"{name}, Kaplan-Meier"],) = axis.plot(
            curves.times,
            curves.kaplan_meier[arm],
            color=colour,
            lw=3.5,
            alpha=0.3,
            drawstyle="steps-post",
        )
        (entries[f"{name}, fitted"],) = axis.plot(
            curves.times, curves.fitted[arm], color=colour, ls=("--", "-")[arm], lw=1.2
        )
    axis.set(title="Survival", xlabel="Time", ylabel="Share without the event")
    _legend(axis, entries)


def _legend_or_note(axis: "Axes", entries: dict[str, Any]) -> None:
    """Give a panel its legend, or say that it does not apply if nothing was drawn."""
    if entries:
        _legend(axis, entries)
    else:
        axis.text(0.5, 0.7, "does not apply", transform=axis.transAxes, ha="center")

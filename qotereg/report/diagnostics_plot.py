"""The figure of the diagnostics."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qotereg.checks.diagnostics import Diagnosis
from qotereg.checks.survival_curves import SurvivalCurves
from qotereg.fit.fit import Fit
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# For the untreated and the treated, as for withholding and treating elsewhere.
_ARM_COLOURS = (canvas.VERMILION, canvas.BLUE)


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
    labels = ("Estimated probability of treatment", study.outcome)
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

"""Figures of diagnostics and of sensitivity."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.report import canvas

_ARM_COLOURS = (canvas.VERMILION, canvas.BLUE)


def _legend(axis: Any, entries: dict[str, Any]) -> None:
    axis.legend(entries.values(), map(canvas.text, entries), fontsize=8)


def plot_diagnostics(
    arms: Sequence[str],
    outcome: str,
    outcomes: Sequence[Floats],
    chances: Sequence[Floats],
    levels: Floats,
    calibration: Mapping[tuple[int, int], Floats],
    regridded: Floats,
    ax: Any,
) -> Any:
    """Draw overlap, outcomes, calibration, and the bounds on a doubled grid."""
    figure, axes = canvas.panels(4, ax, columns=2, size=(4.4, 3.3))
    titles = ("Overlap of the arms", "Outcomes: look for a cap")
    labels = ("Estimated probability of treatment", outcome)
    for axis, values, title, label in zip(
        axes, (chances, outcomes), titles, labels, strict=False
    ):
        span = (0, 1) if values is chances else None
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

    axis, entries = axes[2], {}
    for (arm, _), curve in calibration.items():
        style = {"color": _ARM_COLOURS[arm], "ls": ("--", "-")[arm], "lw": 1}
        (entries[arms[arm]],) = axis.plot(levels, curve - levels, **style)
    canvas.zero_line(axis)
    axis.set(title="Calibration, by thirds of each arm", xlabel="Level")
    axis.set_ylabel("Share below its quantile, less the level")
    _finish(axis, entries)

    axis, entries = axes[3], {}
    for side, name in enumerate(("lower", "upper") if regridded.size else ()):
        before, after = regridded[:, side]
        style = {"color": _ARM_COLOURS[side], "marker": "v^"[side], "ls": "", "ms": 3}
        (entries[f"{name} bound"],) = axis.plot(
            before, after - before, alpha=0.6, **style
        )
    canvas.zero_line(axis)
    axis.set(title="Doubling the grid", xlabel="Bound", ylabel="Its move")
    _finish(axis, entries)
    return figure


def _finish(axis: Any, entries: dict[str, Any]) -> None:
    if entries:
        _legend(axis, entries)
    else:
        axis.text(0.5, 0.7, "does not apply", transform=axis.transAxes, ha="center")


def plot_sensitivity(
    rungs: Any, correlations: Floats, share_treated: Floats, label: str, ax: Any
) -> Any:
    """Draw a frame of rungs, and the share treated under Gaussian copulas."""
    figure, (bounds, shares, regret, gaussian) = canvas.panels(
        4, ax, 2, size=(4.4, 3.2)
    )
    places = np.arange(len(rungs))
    bounds.vlines(places, rungs["lower"], rungs["upper"], color=canvas.BLUE, lw=5)
    bounds.plot(places, rungs[["lower", "upper"]], "_", color=canvas.BLUE, ms=14)
    canvas.zero_line(bounds)
    bounds.set(title="Mean bounds", ylabel=canvas.text(label, 36))

    base, entries = np.zeros(len(rungs)), {}
    for status, colour in canvas.STATUS_COLOURS.items():
        if status in rungs and rungs[status].any():
            entries[status] = shares.bar(
                places, rungs[status], bottom=base, color=colour
            )
            base = base + rungs[status].to_numpy()
    shares.set(
        title="Status",
        ylabel="Share of people",
        ylim=(0, 1.18),
        yticks=np.linspace(0, 1, 5),
    )
    shares.legend(
        entries.values(),
        entries,
        fontsize=8,
        ncols=4,
        loc="upper center",
        frameon=False,
        columnspacing=0.8,
        handlelength=1,
    )

    for rule, colour, dash in zip(
        ("deterministic", "stochastic"), canvas.SERIES, canvas.DASHES, strict=False
    ):
        regret.plot(
            places, rungs[f"regret_{rule}"], dash, marker="o", color=colour, label=rule
        )
    regret.set(title="Maximum regret", ylabel="Regret a person")
    regret.legend(fontsize=8)
    for axis in (bounds, shares, regret):
        axis.set_xticks(places, rungs.index)
        axis.set(
            xlabel="Assumption, from weak to strong", xlim=(-0.5, len(rungs) - 0.5)
        )

    gaussian.plot(correlations, share_treated, color=canvas.BLUE)
    gaussian.set(title="Under a Gaussian copula", xlabel="Correlation")
    gaussian.set(ylabel="Share treated", ylim=(-0.02, 1.02))
    gaussian.set_xticks(np.linspace(-1, 1, 5))
    return figure

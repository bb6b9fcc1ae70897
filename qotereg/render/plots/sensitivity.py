"""The figure of a sensitivity analysis."""

import numpy as np
import pandas as pd

from qotereg.common.arrays import Floats
from qotereg.render.plots import canvas
from qotereg.render.plots.canvas import Ax, Drawn


def plot_sensitivity(
    rungs: pd.DataFrame, correlations: Floats, share_treated: Floats, label: str, ax: Ax
) -> Drawn:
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


def plot_confounding(found: pd.DataFrame, label: str, ax: Ax) -> Drawn:
    """Draw a frame that has a row for each gamma."""
    figure, axes = canvas.panels(3, ax, 3, size=(3.9, 3.2))
    (bounds, shares, decisions), gammas = axes, found.index.to_numpy()
    bounds.fill_between(
        gammas, found["lower"], found["upper"], color=canvas.BLUE, alpha=0.25
    )
    bounds.plot(gammas, found[["lower", "upper"]], color=canvas.BLUE)
    canvas.zero_line(bounds)
    bounds.set(title="Mean bounds", ylabel=canvas.text(label, 36))

    statuses = [
        name for name in canvas.STATUS_COLOURS if name in found and found[name].any()
    ]
    colours = [canvas.STATUS_COLOURS[name] for name in statuses]
    shares.stackplot(gammas, found[statuses].T, labels=statuses, colors=colours)
    shares.set(title="Status", ylabel="Share of people", ylim=(0, 1))
    shares.legend(fontsize=8, loc="center right")

    decisions.plot(gammas, found["share_treated"], color=canvas.BLUE, label="treated")
    decisions.plot(
        gammas,
        found["turned"],
        "--",
        color=canvas.VERMILION,
        label="decision has turned",
    )
    decisions.set(
        title="Minimax-regret rule", ylabel="Share of people", ylim=(-0.02, 1.02)
    )
    decisions.legend(fontsize=8)
    for axis in axes:
        axis.set(xscale="log", xlim=gammas[[0, -1]], xlabel="Gamma: hidden odds ratio")
        axis.set_xticks([1, 1.5, 2, 3, 5, 10], ["1", "1.5", "2", "3", "5", "10"])
        axis.minorticks_off()
    return figure

"""The figures of a sensitivity analysis."""

import numpy as np
import pandas as pd

from qotereg.common.arrays import Floats
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn


def plot_sensitivity(
    by_assumption: pd.DataFrame,
    correlations: Floats,
    share_treated: Floats,
    label: str,
    ax: Ax,
) -> Drawn:
    """Draw the mean bounds, statuses and regret under each assumption, from weak to strong.

    A fourth panel has the share treated under Gaussian copulas, against their correlation.
    """
    figure, (bounds, shares, regret, gaussian) = canvas.panels(
        4, ax, 2, size=(4.4, 3.2)
    )
    places = np.arange(len(by_assumption))
    bounds.vlines(
        places, by_assumption["lower"], by_assumption["upper"], color=canvas.BLUE, lw=5
    )
    bounds.plot(
        places, by_assumption[["lower", "upper"]], "_", color=canvas.BLUE, ms=14
    )
    canvas.zero_line(bounds)
    bounds.set(title="Mean bounds", ylabel=canvas.text(label, 36))

    base, entries = np.zeros(len(by_assumption)), {}
    for status, colour in canvas.STATUS_COLOURS.items():
        if status in by_assumption and by_assumption[status].any():
            entries[status] = shares.bar(
                places, by_assumption[status], bottom=base, color=colour
            )
            base = base + by_assumption[status].to_numpy()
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
            places,
            by_assumption[f"regret_{rule}"],
            dash,
            marker="o",
            color=colour,
            label=rule,
        )
    regret.set(title="Plug-in maximum regret", ylabel="Regret a person")
    regret.legend(fontsize=8)
    for axis in (bounds, shares, regret):
        axis.set_xticks(places, by_assumption.index)
        axis.set(
            xlabel="Assumption, from weak to strong",
            xlim=(-0.5, len(by_assumption) - 0.5),
        )

    gaussian.plot(correlations, share_treated, color=canvas.BLUE)
    gaussian.set(title="Under a Gaussian copula", xlabel="Correlation")
    gaussian.set(ylabel="Share treated", ylim=(-0.02, 1.02))
    gaussian.set_xticks(np.linspace(-1, 1, 5))
    return figure


def plot_confounding(by_gamma: pd.DataFrame, label: str, ax: Ax) -> Drawn:
    """Draw the mean bounds, statuses and decisions against gamma, the frame's index."""
    figure, axes = canvas.panels(3, ax, 3, size=(3.9, 3.2))
    (bounds, shares, decisions), gammas = axes, by_gamma.index.to_numpy()
    bounds.fill_between(
        gammas, by_gamma["lower"], by_gamma["upper"], color=canvas.BLUE, alpha=0.25
    )
    bounds.plot(gammas, by_gamma[["lower", "upper"]], color=canvas.BLUE)
    canvas.zero_line(bounds)
    bounds.set(title="Mean bounds", ylabel=canvas.text(label, 36))

    statuses = [
        name
        for name in canvas.STATUS_COLOURS
        if name in by_gamma and by_gamma[name].any()
    ]
    colours = [canvas.STATUS_COLOURS[name] for name in statuses]
    shares.stackplot(gammas, by_gamma[statuses].T, labels=statuses, colors=colours)
    shares.set(title="Status", ylabel="Share of people", ylim=(0, 1))
    shares.legend(fontsize=8, loc="center right")

    decisions.plot(
        gammas, by_gamma["share_treated"], color=canvas.BLUE, label="treated"
    )
    decisions.plot(
        gammas,
        by_gamma["turned"],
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

"""The summary and the figure of sensitivity to the dependence assumption."""

from dataclasses import replace

import numpy as np
import pandas as pd

from qotereg.checks.findings import notes
from qotereg.common.arrays import Floats
from qotereg.common.numbers import number_format, percent
from qotereg.fit.fit import Fit
from qotereg.fit.sensitivity import GaussianScan, Ladder
from qotereg.policy.decisions import STATUSES
from qotereg.report import wording
from qotereg.report.estimates import PLUG_IN
from qotereg.report.kit import canvas
from qotereg.report.kit.blocks import facts, table
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summary
from qotereg.selection.unconfounded import Unconfounded


def summarize_ladder(
    fit: Fit, ladder: Ladder, by_assumption: pd.DataFrame, scan: GaussianScan | None
) -> Summary:
    """Return a table with a column for each dependence assumption, from weakest to strongest.

    ``by_assumption`` has a `Population.overview` for each. ``scan`` adds a note on Gaussian
    copulas.
    """
    show = number_format(by_assumption[["lower", "upper"]])
    rows = [
        [f"Mean {side} bound", *map(show, by_assumption[side])]
        for side in ("lower", "upper")
    ]
    rows += [
        [f"Status: {status}", *map(percent, by_assumption[status])]
        for status in STATUSES
    ]
    rows.append(["Sign first fixed here", *map(percent, ladder.shares_first_fixed())])
    rows.append(["Share treated", *map(percent, by_assumption["share_treated"])])
    for rule in ("deterministic", "stochastic"):
        rows.append(
            [f"Max. regret, {rule}", *map(show, by_assumption[f"regret_{rule}"])]
        )
    texts = [
        *wording.if_simulated(fit.provenance),
        *notes(fit.recorded + fit.findings_on(ladder.rungs["none"]), fit.provenance),
        "Each assumption implies those to its left: positive quadrant dependence, tail "
        "monotonicity, stochastic increasingness, rank invariance.",
        _turning_note(ladder, scan),
    ]
    if isinstance(fit.problem.selection, Unconfounded):
        texts.append("For hidden confounding, use sensitivity(vary='gamma').")
    about = facts(
        wording.question(fit.provenance, with_dependence=False)
        + wording.scope(fit, ladder.population)
    )
    ladder_table = table(["Assumption", *by_assumption.index], rows)
    blocks = [about, replace(ladder_table, title=PLUG_IN)]
    return Summary("Sensitivity to the Dependence Assumption", blocks, texts)


def _turning_note(ladder: Ladder, scan: GaussianScan | None) -> str:
    """Say for how many people, and where, the Gaussian copula's correlation turns the decision."""
    if scan is None:
        return (
            "For the correlation at which each decision turns under a Gaussian copula, see "
            ".people."
        )
    if (turning := scan.turning(ladder.weights)) is None:
        return "Under a Gaussian copula, no decision depends on the correlation."
    share, (low, median, high) = turning
    return (
        f"Under a Gaussian copula, the decision depends on the correlation for {percent(share)} "
        f"of people. It turns at a median of {median:.3f} (quartiles {low:.3f} and "
        f"{high:.3f}); see .people."
    )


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

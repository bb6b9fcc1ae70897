"""The summaries and figures of a sensitivity analysis."""

from dataclasses import replace

import numpy as np
import pandas as pd

from qotereg.checks.findings import notes
from qotereg.common.arrays import Floats
from qotereg.common.numbers import formatted, number_format, percent
from qotereg.fit.confounding import GammaScan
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

# A note explains bounds that stay at exactly zero, if more than this share of people have one.
# Chosen: fewer hardly move the table.
_NOTABLE_TIED_SHARE = 0.05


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


def summarize_confounding(fit: Fit, scan: GammaScan, by_gamma: pd.DataFrame) -> Summary:
    """Return a table with a row for each gamma, and notes on where the signs are lost.

    ``by_gamma`` has a `Population.overview` for each, and the share whose decision has turned by
    then.
    """
    show = number_format(by_gamma[["lower", "upper"]])
    shares = {
        "treat": "status\ntreat",
        "withhold": "status\nwithhold",
        "ambiguous": "status\nambiguous",
        "share_treated": "share\ntreated",
        "turned": "decision\nturned",
    }
    rows = [
        [
            formatted(gamma, "g"),
            show(row["lower"]),
            show(row["upper"]),
            *(percent(row[n]) for n in shares),
        ]
        for gamma, row in by_gamma.iterrows()
    ]
    texts = [
        *wording.if_simulated(fit.provenance),
        *notes(fit.recorded, fit.provenance),
        "Gamma is the largest factor by which hidden causes move anyone's odds of treatment. "
        "At 1 there are none.",
    ]
    for status in ("treat", "withhold"):
        if lost := scan.sign_lost(status):
            share, median = lost
            at = (
                f"beyond {by_gamma.index[-1]:g}"
                if median > by_gamma.index[-1]
                else f"of {median:.2f}"
            )
            texts.append(
                f"The status is '{status}' for {percent(share)} of people. It becomes ambiguous "
                f"at a median gamma {at}."
            )
    if (tied := scan.share_held_by_ties()) > _NOTABLE_TIED_SHARE:
        texts.append(
            f"For {percent(tied)} of people a bound stays at exactly zero, because many "
            "outcomes are tied. That says that treatment leaves many unchanged, and not that "
            "harm or benefit is robust. For the mean, see ate_lower and ate_upper under "
            "selection='confounded'."
        )
    texts.append(
        "The bounds widen on both sides, so a decision can hold after its sign is lost. See "
        ".people for each person."
    )
    about = wording.question(fit.provenance, with_selection=False)
    header = ["\nGamma", "mean\nlower", "mean\nupper", *shares.values()]
    return Summary(
        "Sensitivity to Hidden Confounding",
        [facts(about), replace(table(header, rows), title=PLUG_IN)],
        texts,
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

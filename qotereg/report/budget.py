"""What an allocation does at each budget, as a frame and as a figure."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qotereg.common.errors import muted
from qotereg.data.frames import Table
from qotereg.fit.provenance import Provenance
from qotereg.inference.figures import Inference
from qotereg.report import wording
from qotereg.report.estimates import cohort_of, rule_frame
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.rules.allocation import Allocation
from qotereg.rules.budgets import Price, Unit
from qotereg.rules.candidates import AnyRule, BuiltIn, Candidates

# Chosen: steps of 5% look smooth, and each budget is allocated again in every fold.
_SHARES = np.arange(21) / 20
_OF_ALLOCATION = ["share_treated", "mean_gain", "harmed_among_treated", "welfare"]


def budget_frame(
    inference: Inference,
    budgets: ArrayLike | None,
    newdata: Table | None,
    price: Price,
    unit: Unit,
    stochastic: bool,
    alpha: float,
    assume: str | None,
) -> pd.DataFrame:
    """Return each figure at each budget.

    A lottery that spends the budget treats the share b = budget / the price of treating all who
    get a decision. Its mean gain is b times that of treating everyone.
    """
    cohort, crossed = cohort_of(inference, newdata), inference.crossed
    everyone = crossed.fit_of_every_row if crossed else inference.fit
    candidates = cohort.candidates if cohort else Candidates.of(everyone)

    def at(budget: Any) -> Allocation:
        return Allocation.of(candidates, budget, price, unit, stochastic, 0)

    def figures(rule: AnyRule, baseline: float | None, rows: list[str]) -> pd.DataFrame:
        return rule_frame(inference, rule, baseline, cohort, alpha, assume, rows)

    nothing = at(0)
    if price is None:
        costs = candidates.described_heads / candidates.described_heads.sum()
    else:
        (prices,) = nothing.budget.prices_in(candidates.table, 1)
        costs = prices[candidates.rows] * candidates.heads
    no_one = nothing.series(candidates)
    cohort = cohort and replace(cohort, rules=[no_one])
    whole = round(float(costs @ no_one.notna()), 12)
    amounts = np.ravel(whole * _SHARES if budgets is None else budgets).tolist()
    if not amounts:
        raise ValueError("budgets is empty. Give some, or leave it out.")
    of_all, frames = figures(BuiltIn("all"), None, _OF_ALLOCATION), {}
    for amount in amounts:
        rule, share = at(amount).series(candidates), min(amount / (whole or 1.0), 1.0)
        with muted():  # The first budgets treat few, which their limits show.
            frame = figures(rule, None, _OF_ALLOCATION)
            frame.loc["mean_gain_over_lottery"] = figures(
                rule, share, ["mean_gain"]
            ).iloc[0]
        frame.loc["mean_gain_by_lottery"] = (
            share * of_all.loc["mean_gain"] if share else 0.0
        )
        frames[amount] = frame
    table = pd.concat(frames, names=["budget", "figure"]).swaplevel().sort_index()
    return table.rename_axis(columns=frames[max(frames)].columns.name)


def plot_budget(
    frame: pd.DataFrame, source: Provenance, is_priced: bool, alpha: float, ax: Ax
) -> Drawn:
    """Draw `budget_frame`, with a panel each for the mean gain, the share harmed and welfare."""
    from matplotlib.ticker import PercentFormatter, StrMethodFormatter

    gain = wording.short_gain(source)
    panels = {
        "mean_gain": ("Mean gain", f"{gain}, per person in the population"),
        "harmed_among_treated": ("Share harmed", "of those treated"),
        "welfare": (
            f"Welfare: {wording.criterion_label(source.problem)}",
            f"{gain}, per person",
        ),
    }
    names = [*panels][: canvas.count_of(ax) or 3 - source.problem.is_of_mean]
    if np.isinf(frame.loc[names, ["lower", "upper"]]).any(axis=None):
        raise ValueError(
            "The bounds are not finite at every budget. State outcome_range=."
        )
    figure, axes = canvas.panels(len(names), ax, size=(4.0, 3.6))
    level, entries = f"{100 * (1 - alpha):g}% limits", {}
    for name, axis in zip(names, axes, strict=True):
        curves = {"allocation": (frame.loc[name], canvas.BLUE)}
        if name == "mean_gain":
            curves["lottery"] = frame.loc["mean_gain_by_lottery"], canvas.VERMILION
        for label, (curve, colour) in curves.items():
            budgets, dash = curve.index, "--" if label == "lottery" else "-"
            entries[label], _ = axis.plot(
                budgets, curve[["lower", "upper"]], color=colour, ls=dash
            )
            if (curve["upper"] > curve["lower"]).any():
                entries["between the bounds: the data cannot say where"] = (
                    axis.fill_between(
                        budgets,
                        curve["lower"],
                        curve["upper"],
                        color=colour,
                        alpha=0.2,
                        lw=0,
                    )
                )
            if curve["ci_lower"].notna().any():
                limits = curve[["ci_lower", "ci_upper"]]
                entries[f"{label}: {level}"], _ = axis.plot(
                    budgets, limits, color=colour, ls=":", lw=1
                )
        axis.set_title(canvas.text(panels[name][0], 40), fontsize=10)
        axis.set_ylabel(canvas.text(panels[name][1], 45), fontsize=9)
        axis.set_xlabel(
            "Budget" if is_priced else "Budget: the share that can be treated",
            fontsize=9,
        )
        axis.xaxis.set_major_formatter(
            StrMethodFormatter("{x:,.12g}") if is_priced else PercentFormatter(1)
        )
        axis.locator_params(axis="x", nbins=5)
        axis.grid(alpha=0.25)
        if name == "harmed_among_treated":
            axis.set(ylim=(-0.02, 1.02), xlim=axes[0].get_xlim())
            axis.yaxis.set_major_formatter(PercentFormatter(1))
        else:
            canvas.zero_line(axis)
    title = (
        f"Allocation by {wording.criterion_label(source.problem)}; {frame.columns.name}"
    )
    if not frame.loc["share_treated", "upper"].any():
        title += ". It treats no one at any budget"
    if ax is None:
        figure.suptitle(canvas.text(title, 40 * len(names)), fontsize=10)
    else:
        axes[0].set_title(canvas.text(f"Mean gain. {title}", 60), fontsize=10)
    canvas.legend(axes, entries, ax is None)
    return figure

"""The tables that ``summary(full=True)`` adds: the bounds, the statuses and the usual rules."""

from dataclasses import replace

import numpy as np

from qotereg.common.arrays import weighted_mean, weighted_quantiles
from qotereg.common.numbers import Shown, count, number_format, percent
from qotereg.data.frames import PerRow
from qotereg.data.term_choice import Terms
from qotereg.fit.arms.fit import ArmsFit
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.audit import OF_BOUNDS
from qotereg.inference.cross_fit.scores import BENEFIT, HARM
from qotereg.inference.figures import Inference
from qotereg.marginals.protocol import mass_point
from qotereg.report import wording
from qotereg.report.coefficients import likelihood_table
from qotereg.report.estimates import (
    PERFORMANCE,
    PLUG_IN,
    quantile_frame,
    rule_frame,
    share_frame,
)
from qotereg.report.intervals import (
    estimates_table,
    format_for,
    interval_cell,
    rule_table,
)
from qotereg.report.kit.blocks import Block, table
from qotereg.rules.candidates import BuiltIn, built_in_rules


def details(inference: Inference, alpha: float) -> list[Block]:
    fit = inference.fit
    if not fit.population.counted.any():
        return []
    if isinstance(fit, ArmsFit):
        return [_arms(fit), _usual_rules(inference, alpha)]
    blocks = [_spread(fit), _statuses(fit), _usual_rules(inference, alpha)]
    blocks.append(
        rule_table(
            "The minimax-regret rule",
            rule_frame(inference, BuiltIn("deterministic"), alpha=alpha),
            alpha,
        )
    )
    if parameters := fit.marginals.parameters():
        design = fit.study.design
        blocks.append(
            likelihood_table(parameters, Terms.of(design, None), design.names)
        )
    if inference.crossed is not None:
        row = quantile_frame(inference, fit.problem.tau, None, alpha, None).iloc[0]
        quantile = f"tau = {fit.problem.tau:g}", row, format_for(row)
        blocks.append(
            estimates_table("Quantile of everyone's gains", [quantile], alpha)
        )
    return blocks


def shares_by_group(inference: Inference, by: PerRow, alpha: float) -> list[Block]:
    """Return the shares harmed and helped, under the fit's assumption and under none."""
    if (crossed := inference.crossed) is None:
        return []
    blocks = []
    for title, event in (("Share harmed", HARM), ("Share helped", BENEFIT)):
        names = list(dict.fromkeys([crossed.assumption(), "none"]))
        frames = [share_frame(inference, event, by, alpha, name) for name in names]
        rows = [
            [
                Shown(
                    ", ".join(map(str, label))
                    if isinstance(label, tuple)
                    else str(label),
                    label,
                ),
                *(interval_cell(frame.iloc[place], percent) for frame in frames),
            ]
            for place, label in enumerate(frames[0].index)
        ]
        header = [f"assume {name} [{100 * (1 - alpha):g}% limits]" for name in names]
        blocks.append(table([title, *header], rows))
    return blocks


def _spread(fit: Fit) -> Block:
    """Return the weighted mean and quartiles of the fitted bounds, and of their width."""
    population = fit.population.take(fit.population.valid)
    bounds, levels = population.box.of_arm(1), np.linspace(0, 1, 5)
    sides = {
        "Lower": bounds.lower,
        "Upper": bounds.upper,
        "Width": bounds.upper - bounds.lower,
    }
    rows = [
        [population.mean(x), *weighted_quantiles(x, population.weights, levels)]
        for x in sides.values()
    ]
    show = number_format(rows)
    header = ["Fitted bounds", "mean", "min", "25%", "median", "75%", "max"]
    return table(
        header, [[name, *map(show, row)] for name, row in zip(sides, rows, strict=True)]
    )


def _statuses(fit: Fit) -> Block:
    """Return each status with its meaning, its number of rows and its weighted share of all."""
    treat, withhold = fit.problem.criterion.signs_mean(
        mass_point(fit.sample) is not None
    )
    meanings = {
        "treat": treat,
        "withhold": withhold,
        "ambiguous": "the estimated bounds straddle zero",
        "indifferent": "both estimated bounds are zero",
        "refuted": fit.problem.selection.refutation,
    }
    status, weights = fit.estimates.status(), fit.population.weights
    rows = [
        [
            name,
            meaning,
            count(np.sum(status == name)),
            percent(weighted_mean(status == name, weights)),
        ]
        for name, meaning in meanings.items()
        if name != "refuted" or name in status
    ]
    return Block(
        rows,
        "lprr",
        ["Status", "meaning", "rows", "weighted share" if np.ptp(weights) else "share"],
    )


def _usual_rules(inference: Inference, alpha: float) -> Block:
    frames = {
        wording.RULE_TITLES[name]: rule_frame(
            inference, BuiltIn(name), alpha=alpha, rows=PERFORMANCE
        )
        for name in built_in_rules(inference.fit)
    }
    show = format_for(*(frame.loc[[*OF_BOUNDS]] for frame in frames.values()))
    rows = [
        [
            title,
            percent(frame.iloc[0]["lower"]),
            *(interval_cell(frame.loc[name], show) for name in OF_BOUNDS),
        ]
        for title, frame in frames.items()
    ]
    block = table(["Rule", "treats", "welfare", "max. regret"], rows)
    return block if inference.has_bound_scores else replace(block, title=PLUG_IN)


def _arms(fit: ArmsFit) -> Block:
    """Return each arm's rows, cost, mean fitted bounds and share under the stochastic rule."""
    population, box = fit.population, fit.population.box
    costs = [0.0, *(population.mean(one.cost) for one in fit.arms.treatments)]
    figures = np.column_stack(
        [costs, *([*map(population.mean, ends)] for ends in (box.lower, box.upper))]
    )
    show, shares = number_format(figures), map(population.mean, box.stochastic())
    rows = [
        [
            Shown(str(label), label),
            count(np.sum(fit.arms.arm == k)),
            *map(show, figures[k]),
            percent(share),
        ]
        for k, (label, share) in enumerate(zip(fit.labels, shares, strict=True))
    ]
    header = [
        "\nrows",
        "mean\ncost",
        "mean\nlower",
        "mean\nupper",
        "stochastic\nrule gives",
    ]
    return table([f"\n{fit.study.treat}", *header], rows)

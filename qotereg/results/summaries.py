"""The summary of a fit, and of its coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from qotereg.analysis.fit import Fit
from qotereg.common.arrays import weighted_mean, weighted_quantiles
from qotereg.marginals.roy import RoyFit
from qotereg.render.numbers import number, number_format, percent
from qotereg.render.summary import Block, Summary, facts, short_facts, table
from qotereg.results import wording

_STATUS_MEANINGS = {
    "treat": "no loss is possible (lower >= 0)",
    "withhold": "no gain is possible (upper <= 0)",
    "ambiguous": "the bounds straddle zero",
    "indifferent": "both bounds are zero",
    "refuted": "the marginal bounds cross",
}
WELFARE_NOTE = (
    "Welfare is the mean of the criterion over all people, counting zero for the "
    "untreated. Max. regret is the most that a rule can fall short of the best rule."
)


def summarize(fit: Fit, rules: pd.DataFrame) -> Summary:
    blocks = [_header(fit), facts(_model(fit)), _bounds(fit), _statuses(fit)]
    titled = {wording.RULE_TITLES[name]: row for name, row in rules.iterrows()}
    blocks.append(performance_table(titled))
    if isinstance(fit.marginals.fitted, RoyFit):
        blocks.append(_roy_coefficients(fit.marginals.fitted))
    closing = f"{WELFARE_NOTE} Neither includes sampling error: see bootstrap()."
    title = f"Minimax-Regret Policy from Bounds on the {fit.effects.criterion.title}"
    return Summary(title, blocks, [*wording.notes(fit), closing])


def _header(fit: Fit) -> Block:
    study = fit.study
    left = [
        ("Outcome", study.outcome),
        ("Quantile (tau)", f"{fit.question.tau:g}"),
        ("Assumption", wording.assumption_label(fit)),
    ]
    right = [
        ("No. observations", f"{len(study.y):,}"),
        (f"Treated ({study.arm_name(1)})", f"{study.treated.sum():,}"),
        (f"Untreated ({study.arm_name(0)})", f"{np.sum(~study.treated):,}"),
    ]
    if study.weights_name is not None:
        left.append(("Weights", study.weights_name or "given"))
        right.append(("Sum of weights", number(study.weights.sum())))
    return short_facts(left, right)


def _model(fit: Fit) -> list[tuple[str, str]]:
    lines = wording.question(fit)
    lines.append(
        ("Marginals", f"{wording.marginals_label(fit)}, at {fit.setup.grid} levels")
    )
    if fit.question.method != "auto":
        lines.append(("Method", fit.question.method))
    if fit.effects.dependence.has_misfit:
        misfit = fit.estimates.misfit
        mean = weighted_mean(misfit, fit.weights)
        gaps = (
            f"at most {mean:.3f} in an average row, and {misfit.max():.3f} in the worst"
        )
        lines.append(
            ("Fit", f"the treated outcome's distribution function is missed by {gaps}")
        )
    return lines


def _bounds(fit: Fit) -> Block:
    valid = ~fit.estimates.refuted
    found, weights = fit.estimates.take(valid), fit.weights[valid]
    header = ["Bounds across people", "mean", "min", "25%", "median", "75%", "max"]
    if not valid.any():
        return table(header, [])
    rows = {
        "Lower": found.lower,
        "Upper": found.upper,
        "Width": found.upper - found.lower,
    }
    levels = np.linspace(0, 1, 5)
    figures = {
        name: [weighted_mean(x, weights), *weighted_quantiles(x, weights, levels)]
        for name, x in rows.items()
    }
    show = number_format(list(figures.values()))
    return table(header, [[name, *map(show, row)] for name, row in figures.items()])


def _statuses(fit: Fit) -> Block:
    status, weights = fit.estimates.status(), fit.weights
    rows = [
        [
            name,
            meaning,
            f"{np.sum(status == name):,}",
            percent(weighted_mean(status == name, weights)),
        ]
        for name, meaning in _STATUS_MEANINGS.items()
        if name != "refuted" or np.any(status == name)
    ]
    share = "share" if fit.study.weights_name is None else "weighted share"
    return Block(rows, "llrr", ["Status", "meaning", "rows", share])


def performance_table(rules: Mapping[str, Any]) -> Block:
    """Return a row for each titled rule."""
    columns = ("welfare_lower", "welfare_upper", "max_regret")
    show = number_format([[row[name] for name in columns] for row in rules.values()])
    return table(
        [
            "\nRule",
            "share\ntreated",
            "welfare\nlower",
            "welfare\nupper",
            "max.\nregret",
        ],
        [
            [
                title,
                percent(row["share_treated"]),
                *(show(row[name]) for name in columns),
            ]
            for title, row in rules.items()
        ],
    )


def _roy_coefficients(fitted: RoyFit) -> Block:
    rows = []
    for (part, name), coef, error in zip(
        fitted.labels, fitted.params, fitted.errors, strict=True
    ):
        ends = coef + ndtri(np.array([0.025, 0.975])) * error
        show, z = number_format([coef, error]), coef / error
        label = name if part == "errors" else f"{part}: {name}"
        rows.append(
            [
                label,
                show(coef),
                show(error),
                f"{z:.2f}",
                f"{2 * ndtr(-abs(z)):.3f}",
                *map(show, ends),
            ]
        )
    return table(["", "coef", "std err", "z", "P>|z|", "[0.025", "0.975]"], rows)


def summarize_coefficients(fit: Fit, params: Any, levels: Sequence[float]) -> Summary:
    if isinstance(fitted := fit.marginals.fitted, RoyFit):
        title = f"Coefficients of the {fit.setup.kind.joint_model}"
        return Summary(title, [_roy_coefficients(fitted)], wording.provenance(fit))
    grid, blocks = fit.marginals.levels, []
    places = sorted({int(np.argmin(np.abs(grid - level + 1e-9))) for level in levels})
    for arm, treated in (("treated", 1), ("untreated", 0)):
        chosen = params.loc[arm].iloc[places]
        # What rounding error leaves of a zero should not print as 1e-17.
        reach = np.abs(fit.study.design.matrix).max(axis=0)
        chosen = chosen.mask(chosen.abs() * reach <= fit.marginals.rounding, 0.0)
        rows = [[name, *map(number_format(c), c)] for name, c in chosen.items()]
        header = [
            f"{fit.study.arm_name(treated)}, at level",
            *(f"{u:.4g}" for u in grid[places]),
        ]
        blocks.append(table(header, rows))
    note = "The levels are the grid's nearest. Fitted quantiles are sorted and clipped later."
    title = f"Quantile Regressions of {fit.study.outcome}"
    return Summary(title, blocks, [*wording.provenance(fit), note])

"""The summary of a fit, and of its coefficients."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qotereg.analysis.fit import Fit
from qotereg.analysis.overview import Overview
from qotereg.inference.cross_fit.harm_overview import HarmOverview, Skipped
from qotereg.marginals.auto.candidates import CANDIDATES
from qotereg.marginals.fitted import Parameters
from qotereg.render.numbers import number, number_format, percent
from qotereg.render.summary import Block, Summary, facts, short_facts, table
from qotereg.reports import cross_fit, notes, selection, wording


def summarize(
    fit: Fit, overview: Overview, harm: HarmOverview | Skipped | None
) -> Summary:
    rules = {wording.RULE_TITLES[name]: row for name, row in fit.scores.rules.items()}
    blocks = [_header(fit), _model(fit, overview), _bounds(overview)]
    blocks += [_statuses(fit, overview), wording.performance_table(rules)]
    if parameters := fit.marginals.parameters():
        blocks.append(_parameters(parameters))
    estimated = (
        f"{wording.WELFARE_NOTE} These, the bounds and the statuses are estimates, which "
        "bootstrap() gives intervals for."
    )
    last_table, last_notes = cross_fit.overview_parts(fit, harm)
    title = f"Minimax-Regret Policy from Bounds on the {fit.problem.criterion.title}"
    return Summary(
        title,
        blocks + last_table,
        [*notes.notes(fit, overview), estimated, *last_notes],
    )


def _header(fit: Fit) -> Block:
    study = fit.study
    left = [
        ("Outcome", study.outcome),
        ("Quantile (tau)", f"{fit.problem.tau:g}"),
        ("Assumption", fit.problem.dependence.label),
    ]
    right = [
        ("No. observations", f"{len(study.y):,}"),
        (f"Treated ({study.arm_name(1)})", f"{study.treated.sum():,}"),
        (f"Untreated ({study.arm_name(0)})", f"{np.sum(~study.treated):,}"),
    ]
    if study.weights_name is not None:
        left.append(("Weights", study.weights_name or "given"))
        right.append(("Sum of weights", number(study.weights.sum())))
    if (clusters := fit.sample.clusters) is not None:
        left.append(("Clusters", fit.cluster_name or "given"))
        right.append(("No. clusters", f"{clusters.max() + 1:,}"))
    return short_facts(left, right)


def _model(fit: Fit, overview: Overview) -> Block:
    lines, problem = wording.question(fit.provenance), fit.problem
    lines += selection.evidence(fit)
    marginals = problem.selection.marginals_label(problem.estimator)
    if won := dict.fromkeys(
        CANDIDATES[choice.winner].title for choice in fit.marginals.choices()
    ):
        marginals += f": {'; '.join(won)}"
    values = f"at each of the outcome's {len(fit.marginals.observed)} values"
    points = values if fit.marginals.is_exact else f"at {problem.grid} levels"
    lines.append(("Marginals", f"{marginals}, {points}"))
    if problem.options.method != "auto":
        lines.append(("Method", problem.options.method))
    if fit.effects.dependence.has_misfit:
        mean, worst = overview.mean_misfit, fit.estimates.misfit.max()
        gaps = f"at most {mean:.3f} in an average row, and {worst:.3f} in the worst"
        lines.append(
            ("Fit", f"the treated outcome's distribution function is missed by {gaps}")
        )
    return facts(lines + selection.scope(fit.population))


def _bounds(overview: Overview) -> Block:
    header = ["Bounds across people", "mean", "min", "25%", "median", "75%", "max"]
    show = number_format(list(overview.spreads.values()))
    return table(
        header, [[n.title(), *map(show, row)] for n, row in overview.spreads.items()]
    )


def _statuses(fit: Fit, overview: Overview) -> Block:
    treat, withhold = fit.problem.criterion.signs_mean(overview.mass_point is not None)
    meanings = {
        "treat": treat,
        "withhold": withhold,
        "ambiguous": "the estimated bounds straddle zero",
        "indifferent": "both estimated bounds are zero",
        "refuted": fit.problem.selection.refutation,
    }
    rows = [
        [name, meanings[name], f"{count:,}", percent(share)]
        for name, (count, share) in overview.statuses.items()
        if count or name != "refuted"
    ]
    is_weighted = np.ptp(fit.described_shares) > 0 or fit.study.weights_name is not None
    header = "weighted share" if is_weighted else "share"
    return Block(rows, "lprr", ["Status", "meaning", "rows", header])


def _parameters(found: Parameters) -> Block:
    rows = []
    for (part, name), (coef, error, z, p, *ends) in zip(
        found.labels, found.tests(), strict=True
    ):
        show = number_format([coef, error])
        label = name if part == "errors" else f"{part}: {name}"
        rows.append(
            [label, show(coef), show(error), f"{z:.2f}", f"{p:.3f}", *map(show, ends)]
        )
    return table(["", "coef", "std err", "z", "P>|z|", "[0.025", "0.975]"], rows)


def summarize_coefficients(
    fit: Fit, params: pd.DataFrame, levels: Sequence[float]
) -> Summary:
    simulated = wording.if_simulated(fit.provenance)
    if parameters := fit.marginals.parameters():
        model = fit.problem.selection.marginals_label(fit.problem.estimator)
        return Summary(
            f"Coefficients of the {model}", [_parameters(parameters)], simulated
        )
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
    return Summary(title, blocks, [*simulated, note])

"""The summary of a fit."""

import numpy as np

from qotereg.common.findings import WARNING
from qotereg.data.term_choice import Terms
from qotereg.fit.fit import Fit
from qotereg.fit.fit_findings import all_findings
from qotereg.fit.overview import Overview
from qotereg.inference.cross_fit.harm_overview import HarmOverview
from qotereg.inference.cross_fit.summary_folds import Skipped
from qotereg.marginals.auto.candidates import CANDIDATES
from qotereg.report import cross_fit, findings, headline, selection, wording
from qotereg.report.coefficients import likelihood_table
from qotereg.report.kit.blocks import Block, facts, short_facts, table
from qotereg.report.kit.numbers import count, formatted, number, number_format, percent
from qotereg.report.kit.summary import Summary


def summarize(
    fit: Fit, overview: Overview, harm: HarmOverview | Skipped | None
) -> Summary:
    """Return the findings, and the tables of the model, bounds, statuses and rules, with notes.

    A likelihood's coefficients and the cross-fitted share harmed follow, where there are any.
    """
    rules = {wording.RULE_TITLES[name]: row for name, row in fit.scores.rules.items()}
    concerns = all_findings(fit) + (
        harm.concerns if isinstance(harm, HarmOverview) else []
    )
    is_doubted = any(
        finding.severity == WARNING and finding.name != "small_group"
        for finding in concerns
    )
    lines = headline.verdict(fit, overview, harm, is_doubted) + _model(fit, overview)
    blocks = [_header(fit, harm), facts(lines), _bounds(overview)]
    blocks += [_statuses(fit, overview), wording.performance_table(rules)]
    if parameters := fit.marginals.parameters():
        blocks.append(
            likelihood_table(
                parameters, Terms.of(fit.study.design, None), fit.study.design.names
            )
        )
    last_table, last_notes = cross_fit.overview_parts(fit, harm)
    title = f"Minimax-Regret Policy from Bounds on the {fit.problem.criterion.title}"
    return Summary(
        title,
        blocks + last_table,
        [*findings.notes(concerns, fit.provenance), *last_notes],
    )


def _header(fit: Fit, harm: HarmOverview | Skipped | None) -> Block:
    """Return the two columns that open the summary: the settings and sizes, then the findings."""
    study = fit.study
    left = [
        ("Outcome", study.outcome),
        ("Quantile (tau)", formatted(fit.problem.tau, "g")),
        ("Assumption", fit.problem.dependence.label),
    ]
    right = [
        ("No. observations", count(len(study.y))),
        (f"Treated ({study.arm_name(1)})", count(np.count_nonzero(study.treated))),
        (f"Untreated ({study.arm_name(0)})", count(np.count_nonzero(~study.treated))),
    ]
    if study.weights_name is not None:
        left.append(("Weights", study.weights_name or "given"))
        right.append(("Sum of weights", number(study.weights.sum())))
    if (clusters := fit.sample.clusters) is not None:
        left.append(("Clusters", fit.cluster_name or "given"))
        right.append(("No. clusters", count(clusters.max() + 1)))
    everyone, rule = headline.figures(fit, harm)
    return short_facts(left + everyone, right + rule)


def _model(fit: Fit, overview: Overview) -> list[tuple[str, str]]:
    """Return the lines on what was bounded, under which assumptions, and with which marginals."""
    lines, problem = wording.question(fit.provenance), fit.problem
    lines += findings.headlines(fit.recorded, fit.provenance)
    marginals = problem.selection.marginals_label(problem.estimator)
    if winners := dict.fromkeys(
        CANDIDATES[choice.winner].title for choice in fit.marginals.choices()
    ):
        marginals += f": {'; '.join(winners)}"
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
    return lines + selection.scope(fit)


def _bounds(overview: Overview) -> Block:
    header = ["Bounds across people", "mean", "min", "25%", "median", "75%", "max"]
    show = number_format(list(overview.spreads.values()))
    return table(
        header, [[n.title(), *map(show, row)] for n, row in overview.spreads.items()]
    )


def _statuses(fit: Fit, overview: Overview) -> Block:
    """Return each status with its meaning, its number of rows and its weighted share."""
    treat, withhold = fit.problem.criterion.signs_mean(overview.has_mass_point)
    meanings = {
        "treat": treat,
        "withhold": withhold,
        "ambiguous": "the estimated bounds straddle zero",
        "indifferent": "both estimated bounds are zero",
        "refuted": fit.problem.selection.refutation,
    }
    rows = [
        [name, meanings[name], count(size), percent(share)]
        for name, (size, share) in overview.statuses.items()
        if size or name != "refuted"
    ]
    is_weighted = np.ptp(fit.described_shares) > 0 or fit.study.weights_name is not None
    header = "weighted share" if is_weighted else "share"
    return Block(rows, "lprr", ["Status", "meaning", "rows", header])

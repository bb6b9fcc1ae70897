"""What a reader of a fit's summary must be told."""

import numpy as np

from qotereg.analysis.fit import Fit
from qotereg.analysis.overview import Overview
from qotereg.common.arguments import listing
from qotereg.data.far_values import describe_far_values
from qotereg.render.numbers import percent
from qotereg.reports import diagnostics, wording

_ROWS_PER_COLUMN = 10


def notes(fit: Fit, overview: Overview) -> list[str]:
    blames_ties = overview.share_tied and overview.mass_point
    explained = ("at_cap", "at_floor") if blames_ties else ()
    checks = [check for check in overview.checks if check.name not in explained]
    return [
        *wording.if_simulated(fit.provenance),
        *fit.objections(fit.estimates),
        *(caution.text for caution in fit.cautions),
        *(describe_far_values(*found) for found in overview.far_values.items()),
        *_indifference(fit, overview),
        *_dropped(fit),
        *_limits(fit, overview),
        *diagnostics.advice(fit, checks),
    ]


def _dropped(fit: Fit) -> list[str]:
    study, notes = fit.study, []
    if study.missing:
        rows = (
            int(np.sum(~(fit.left_out.whole if fit.left_out else study).used))
            - study.zero_weight
        )
        where = ", ".join(f"{name} {count:,}" for name, count in study.missing.items())
        notes.append(f"Dropped {rows:,} rows with missing values (by column: {where}).")
    if study.zero_weight:
        notes.append(f"Dropped {study.zero_weight:,} rows with zero weight.")
    if fit.left_out and fit.left_out.trimmed:
        notes.append(
            f"Left out {fit.left_out.trimmed:,} rows whose propensity score is within "
            f"{fit.problem.options.trim:g} of 0 or 1. The results describe the others only."
        )
    if names := study.design.dropped_names:
        notes.append(f"Dropped as constant or collinear: {listing(names, 12)}.")
    for name, levels in study.unused_levels.items():
        notes.append(f"Dropped unused levels of {name}: {listing(levels, 12)}.")
    if names := study.text_read_as_numbers():
        notes.append(
            f"Read as numbers, though stored as text: {listing(names, 12)}. C() makes levels."
        )
    if fit.rows is not None:
        notes.append(
            f"Bounds and averages are for the {len(fit.rows):,} chosen rows only."
        )
    return notes


def _indifference(fit: Fit, overview: Overview) -> list[str]:
    action = (
        "treated, as ties='treat' asks" if fit.problem.treat_ties else "not treated"
    )
    notes, cause, observed = [], "", fit.marginals.observed
    if overview.share_empty:
        notes.append(
            f"For {percent(overview.share_empty)} of people, the group that the "
            "criterion looks at is empty. Their bounds are set to zero, so they count as "
            f"indifferent and are {action}."
        )
    if overview.mass_point:
        value, share = overview.mass_point
        place = {observed[0]: "the floor of ", observed[-1]: "the cap of "}.get(
            value, ""
        )
        cause = f" The cause is ties: {percent(share)} of the outcomes sit at {place}{value:g}."
    if overview.share_tied:
        notes.append(
            f"For {percent(overview.share_tied)} of people both bounds are zero, "
            f"so the criterion is indifferent. They are {action}, but that is no "
            f"recommendation.{cause} Another tau or welfare= may tell the arms apart."
        )
    return notes


def _limits(fit: Fit, overview: Overview) -> list[str]:
    notes, columns = [], len(fit.study.design.names)
    if overview.infinite_rows:
        notes.append(
            f"{overview.infinite_rows:,} rows have an infinite bound. Where both are, the "
            "deterministic rule sees a tie and the stochastic rule tosses a coin. "
            + fit.problem.selection.infinite_remedy
        )
    notes += fit.marginals.notes(fit.provenance.names, fit.problem.options.instrument)
    notes += fit.effects.dependence.notes()
    if np.any(fit.estimates.group_share < 1):
        notes.append(
            "Welfare, regret, learned rules and budgets weight each person by the probability "
            "of being in the group that the criterion looks at."
        )
    notes += [
        f"These results were saved by an earlier release. {text} update() corrects them."
        for text in fit.shortcomings
    ]
    if not fit.marginals.has_tails:
        remedy = (
            "These results were saved by an earlier release; update() corrects them."
            if fit.is_outdated
            else "Your estimator gives quantiles only; a larger grid= reaches further."
        )
        notes.append(
            f"Means, such as the ATE, leave out the outer {0.5 / fit.problem.grid:.2%} of each "
            f"tail, and probabilities are rounded to {1 / fit.problem.grid:g}. {remedy}"
        )
    if overview.smaller_arm < max(_ROWS_PER_COLUMN * columns, 30):
        notes.append(
            f"The smaller arm has about {overview.smaller_arm:.0f} effective observations for "
            f"{columns} columns. Bounds from so few are noisy and tend to be too narrow."
            + " marginals='auto' shrinks that noise."
            * (columns > 1 and fit.problem.estimator.is_linear)
        )
    return notes

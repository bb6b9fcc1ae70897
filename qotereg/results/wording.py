"""A fit's settings and caveats, in words."""

import numpy as np

from qotereg.analysis.diagnostics import quick_checks
from qotereg.analysis.fit import Fit
from qotereg.bounds.bernstein import BernsteinLP
from qotereg.common.arguments import listing
from qotereg.common.arrays import weighted_mean
from qotereg.data.columns import plain_label
from qotereg.marginals.estimators import title_of
from qotereg.render.numbers import percent

RULE_TITLES = {
    "deterministic": "Minimax regret, deterministic",
    "stochastic": "Minimax regret, stochastic",
    "maximin": "Maximin (treat if sure)",
    "qte": "Quantile treatment effect (QTE)",
    "ate": "Average treatment effect (ATE)",
    "all": "Treat everyone",
    "none": "Treat no one",
}
_ROWS_PER_COLUMN = 10


def gain(fit: Fit) -> str:
    study = fit.study
    first, second = ("treated", "untreated")[:: fit.setup.sign]
    text = f"a person's {study.outcome} if {first} minus {study.outcome} if {second}"
    if study.cost_name is not None:
        text += f", less that person's {study.cost_name or 'cost'}"
    elif study.cost[0]:
        text += f", less a cost of {study.cost[0]:g}"
    return f"{text} ({'higher' if fit.setup.sign > 0 else 'lower'} is better)"


def short_gain(fit: Fit) -> str:
    net = "net " if fit.study.cost.any() else ""
    return f"{net}{'gain' if fit.setup.sign > 0 else 'fall'} in {fit.study.outcome}"


def criterion_label(fit: Fit) -> str:
    criterion = fit.effects.criterion
    level = f" at tau = {criterion.tau:g}" if criterion.uses_tau else ""
    return f"{criterion.title[0].upper()}{criterion.title[1:]}{level}"


def assumption_label(fit: Fit) -> str:
    if fit.setup.kind.joint_model:
        return fit.setup.selection
    if fit.question.rho is None:
        return fit.question.assume
    ends = " to ".join(f"{end:g}" for end in sorted(set(fit.question.rho)))
    return f"{fit.question.assume}, rho = {ends}"


def marginals_label(fit: Fit) -> str:
    return fit.setup.kind.joint_model or title_of(fit.setup.estimator)


def _dependence(fit: Fit) -> str:
    if fit.setup.kind.joint_model:
        rho = fit.marginals.fitted.correlation
        return f"jointly normal, with correlation estimated at {rho:.3f}"
    return f"{assumption_label(fit)} ({fit.assumption.title}): {fit.assumption.meaning}"


def _selection(fit: Fit) -> str:
    setup, (low, high) = fit.setup, fit.setup.outcome_range
    if not fit.has_own_selection:
        return "whatever your estimator of the marginals assumes"
    name = "" if setup.selection == "CI" else f"{setup.selection}: "
    parts = [name + setup.kind.meaning]
    if setup.instrument:
        parts.append(f"{setup.instrument} is an instrument")
    if setup.kind.only_bounds:
        parts.append(f"{fit.study.outcome} lies in [{low:g}, {high:g}]")
        if setup.estimator.is_linear:
            parts.append("the chance of treatment is a logit on the formula")
    if setup.tolerance:
        parts.append(f"each marginal may be off by {setup.tolerance:g}")
    return "; ".join(parts)


def question(fit: Fit) -> list[tuple[str, str]]:
    """Say what was bounded, and under which assumptions."""
    return [
        ("Formula", fit.study.design.formula),
        ("Gain", gain(fit)),
        (
            "Criterion",
            f"among people with the same covariates, {fit.effects.criterion.meaning()}",
        ),
        ("Dependence", _dependence(fit)),
        ("Selection", _selection(fit)),
    ]


def labels(fit: Fit) -> dict[str, str]:
    """Return every setting that can make two fits differ, in a few words each."""
    study, setup, asked = fit.study, fit.setup, fit.question
    cost = (
        f"{study.cost[0]:g}" if study.cost_name is None else study.cost_name or "by row"
    )
    bounded = f"{setup.outcome_range[0]:g} to {setup.outcome_range[1]:g}"
    return {
        "Data": "SIMULATED" if study.is_simulated else "",
        "Formula": study.design.formula,
        "Treated": study.arm_name(1),
        "Better": "lower" if setup.sign < 0 else "",
        "Cost": cost if study.cost.any() else "",
        "Weights": "" if study.weights_name is None else study.weights_name or "given",
        "Criterion": fit.effects.criterion.title,
        "Tau": f"{asked.tau:g}" if fit.effects.criterion.uses_tau else "",
        "Threshold": "" if asked.threshold is None else f"{asked.threshold:g}",
        "Assumption": assumption_label(fit),
        "Selection": setup.selection if setup.selection != "CI" else "",
        "Instrument": setup.instrument or "",
        "Outcome range": bounded if setup.kind.only_bounds else "",
        "Tolerance": f"{setup.tolerance:g}" if setup.tolerance else "",
        "Marginals": marginals_label(fit),
        "Grid": str(setup.grid),
        "Method": f"{asked.method} {asked.degree or ''}".strip()
        if asked.method != "auto"
        else "",
        "Ties": "treat" if asked.treat_ties else "",
        "No. observations": f"{len(study.y):,}",
        "Rows chosen": "" if fit.rows is None else f"{len(fit.rows):,}",
        "Rows refuted": f"{fit.estimates.refuted.sum():,}"
        if fit.estimates.refuted.any()
        else "",
    }


def provenance(fit: Fit) -> list[str]:
    if not fit.study.is_simulated:
        return []
    return ["These data are SIMULATED: they describe no real people."]


def _dropped(fit: Fit) -> list[str]:
    study, notes = fit.study, []
    if study.missing:
        rows = int(np.sum(~study.used)) - study.zero_weight
        where = ", ".join(f"{name} {count:,}" for name, count in study.missing.items())
        notes.append(f"Dropped {rows:,} rows with missing values (by column: {where}).")
    if study.zero_weight:
        notes.append(f"Dropped {study.zero_weight:,} rows with zero weight.")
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


def _indifference(fit: Fit) -> list[str]:
    found, weights, study = fit.estimates, fit.weights, fit.study
    empty, notes = found.empty == 1, []
    action = (
        "treated, as ties='treat' asks" if fit.question.treat_ties else "not treated"
    )
    if empty.any():
        notes.append(
            f"For {percent(weighted_mean(empty, weights))} of people, the group that the "
            "criterion looks at is empty. Their bounds are set to zero, so they count as "
            f"indifferent and are {action}."
        )
    tied = (found.lower == 0) & (found.upper == 0) & ~empty
    if tied.any():
        values, counts = np.unique(study.y, return_counts=True)
        value = values[counts.argmax()]
        place = {values[0]: "the floor of ", values[-1]: "the cap of "}.get(value, "")
        cause = ""
        if counts.max() > max(1, 0.05 * len(study.y)):
            share = percent(weighted_mean(study.y == value, study.weights))
            cause = (
                f" The cause is ties: {share} of the outcomes sit at {place}{value:g}."
            )
        notes.append(
            f"For {percent(weighted_mean(tied, weights))} of people both bounds are zero, "
            f"so the criterion is indifferent. They are {action}, but that is no "
            f"recommendation.{cause} Another tau or welfare= may tell the arms apart."
        )
    return notes


def _limits(fit: Fit) -> list[str]:
    study, found, notes = fit.study, fit.estimates, []
    if infinite := int(np.sum(np.isinf(found.lower) | np.isinf(found.upper))):
        notes.append(
            f"{infinite:,} rows have an infinite bound. Where both are, the deterministic "
            "rule sees a tie and the stochastic rule tosses a coin. A finite "
            "outcome_range= gives finite bounds."
        )
    if fit.setup.kind.only_bounds:
        notes += [
            f"Too few rows have {study.arm_name(arm)} and {fit.setup.instrument} = "
            f"{plain_label(stratum.label)} to fit, so they are taken to lie anywhere in the range."
            for stratum in fit.marginals.fitted
            for arm in (0, 1)
            if stratum.arms[arm] is None
        ]
    if isinstance(dependence := fit.effects.dependence, BernsteinLP):
        notes.append(
            f"Bernstein copulas of degree {dependence.degree} are only some of those that "
            "the assumption allows, so these bounds are too narrow. method='auto' is sharp."
        )
    smaller, columns = (
        min(np.bincount(study.treated, fit.sample.counts)),
        len(study.design.names),
    )
    if smaller < max(_ROWS_PER_COLUMN * columns, 30):
        notes.append(
            f"The smaller arm has about {smaller:.0f} observations for {columns} columns. "
            "Bounds from so few are noisy and tend to be too narrow."
        )
    return notes


def notes(fit: Fit) -> list[str]:
    """Return what a reader of the summary must be told, and nothing else."""
    tied = _indifference(fit)
    explained = (
        ("at_cap", "at_floor") if any("is ties" in note for note in tied) else ()
    )
    advice = [
        c.advice for c in quick_checks(fit) if c.advice and c.name not in explained
    ]
    return [
        *provenance(fit),
        *fit.objections(fit.estimates),
        *fit.cautions,
        *tied,
        *_dropped(fit),
        *_limits(fit),
        *advice,
    ]

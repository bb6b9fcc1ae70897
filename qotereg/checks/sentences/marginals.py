"""Findings about the fitted marginals, and about the bounds that they give."""

from qotereg.checks.sentences.facts import Facts, Sentence
from qotereg.common.arguments import listing
from qotereg.common.numbers import percent

_UNSEEN = "Differences beyond it cannot be seen, so many gains are exactly zero."


def _action(facts: Facts) -> str:
    if (ties := facts.source.problem.options.ties) == "mean":
        return "treated if their mean gain is positive"
    return f"{'' if ties == 'treat' else 'not '}treated, as ties={ties!r} asks"


def _indifferent(facts: Facts) -> str:
    cause = ""
    if "at" in facts.finding.values:
        place = f"the {facts['end']} of " if facts["end"] else ""
        cause = (
            f" The cause is ties: {percent(facts['share_at'])} of the outcomes sit at "
            f"{place}{facts['at']:g}."
        )
    return (
        f"For {percent(facts['share'])} of people both bounds are zero, so the criterion is "
        f"indifferent. They are {_action(facts)}.{cause}"
    )


def _no_tails(facts: Facts) -> str:
    return (
        "The estimator gives quantiles only. So means, such as the ATE, leave out the outer "
        f"{0.5 / facts['grid']:.2%} of each tail, and probabilities are rounded to "
        f"{1 / facts['grid']:g}."
    )


def _small_arm(facts: Facts) -> str:
    return (
        f"The smaller arm has about {facts['size']:.0f} effective observations, for "
        f"{facts['width']} columns and tau = {facts['tau']:g}. Bounds from so few are noisy and "
        "tend to be too narrow."
    )


def _bernstein(facts: Facts) -> str:
    degrees = " and ".join(map(str, dict.fromkeys(facts["degrees"])))
    return (
        f"Bernstein copulas of degree {degrees} are only some of those that the assumption "
        "allows, so these bounds are too narrow. method='auto' is sharp."
    )


def _model_terms(facts: Facts) -> str:
    where = (
        "on its own rows, but not on the sample's others. Their bounds would be wrong"
        if facts["in_sample"]
        else "within the sample's range, but not beyond. Bounds for new rows there are wrong"
    )
    return (
        f"The {facts['model']} for {facts['arm_name']} uses {listing(facts['columns'])}, which "
        f"the formula's columns give {where}. Put the same terms in qote_policy's formula."
    )


SENTENCES: dict[str, Sentence] = {
    "coarse_outcome": "The outcome {outcome!r} takes only {distinct:,} values, and linear "
    "quantile regression fits values between them. Its bounds, and any limits on welfare and "
    "regret, may be far off. Use marginals='auto' or 'distreg'.",
    "small_cells": "{small:,} of {cells:,} cells have fewer than {fewest} rows in an arm, so "
    "their bounds are noisy and tend to be too narrow. Use coarser categories, or "
    "marginals='kernel'.",
    "model_shape": "The {model} for {arm_name} misses the outcome's distribution by "
    "{gap:.2f} in probability. The bounds rest on that distribution, and not on the mean "
    "alone, so they may be far off. Use marginals='auto'.",
    "model_scale": "The {model} for {arm_name} has scale={scale:.3g}, but its family has no "
    "distribution of that variance. For overdispersed "
    "counts fit a negative binomial model, or use marginals='auto'.",
    "model_terms": _model_terms,
    "misfit": "The linear model fits badly: out of sample, splines and products predict "
    "{value:.0%} of the variance of its errors' ranks. Its bounds, decisions and limits may be "
    "far off, but for the mean gain and shares under 'none'. Use marginals='auto'.",
    "effect_misfit": "The effect steps or bends near {columns[0]} = {at:g}, which the linear model "
    "misses. So people's bounds are biased, and their intervals too short. Use marginals='auto', "
    "or for a true threshold add I({columns[0]} > {at:g}) to the formula.",
    "mean_misfit": "The fitted means miss: their errors differ by {value:.2f} standard "
    "deviations between two halves of an arm. The ATE, the CVaR and other means may be wrong "
    "for some people. If a few extreme outcomes fall in one group, marginals='quantreg' keeps "
    "them there.",
    "calibration": "In part of an arm, the fitted quantiles miss their levels by up to "
    "{points:.0f} points. Add terms to the formula, or try other marginals=.",
    "edge": "For about {value:.1%} of rows, at the edge of the sample, over a quarter of an "
    "arm's quantiles were clipped. Their bounds are too narrow, and pulled toward zero.",
    "repair_size": "Sorting and clipping moved the fitted quantiles by {value:.0%} of the "
    "outcome's standard deviation on average. Use fewer terms, or other marginals=.",
    "isolated": "For about {value:.1%} of people, an arm's estimate rests on fewer than "
    "{fewest} neighbours. Their bounds are noisy and too narrow; diagnostics().neighbours "
    "says who they are. A larger Kernel(bandwidth=) helps.",
    "grid_share": "Doubling the grid moves the bounds by {value:.0%} of their width. Raise "
    "grid= to {doubled} or more.",
    "grid_decisions": "Doubling the grid changes the decision for {value:.0%} of the rows "
    "tried. Raise grid= to {doubled} or more.",
    "at_cap": "{value:.0%} of the outcomes sit at their highest value, {at:g}. "
    + _UNSEEN,
    "at_floor": "{value:.0%} of the outcomes sit at their lowest value, {at:g}. "
    + _UNSEEN,
    "small_arm": _small_arm,
    "indifferent": _indifferent,
    "empty_group": lambda facts: (
        f"For {percent(facts['share'])} of people, the group that the criterion looks at is "
        "empty. Their bounds are set to zero, so they count as indifferent and are "
        f"{_action(facts)}."
    ),
    "group_weighted": "Welfare, regret, learned rules and budgets weight each person by the "
    "probability of being in the group that the criterion looks at.",
    "contradicted": lambda facts: facts.source.problem.dependence.assumption.complaint(
        facts["rows"], facts["total"]
    ),
    "bernstein": _bernstein,
    "no_tails": _no_tails,
    "outdated": "An earlier release saved these results, and had a fault that concerns them. They "
    "are shown as they were saved; update() corrects them.",
}

"""Findings about intervals: cross-fitted ones, certified rules and the bootstrap's."""

from qotereg.checks.sentences.facts import Facts, Sentence
from qotereg.common.arguments import listing
from qotereg.common.numbers import number_format


def _groups(facts: Facts) -> str:
    """Name the groups that a finding concerns, and the variable that they are of."""
    variable = facts["variable"]
    return listing(facts["groups"]) + ("" if variable is None else f" of {variable}")


def _small_group(facts: Facts) -> str:
    unit = "clusters" if facts["in_clusters"] else "effective rows"
    return (
        f"Too small for reliable intervals: {_groups(facts)}. The smaller arm needs "
        f"{facts['fewest']} {unit}, and has {listing(facts['sizes'])}."
    )


def _needs_model(facts: Facts) -> str:
    shares = f", and on shares under {facts['assume']}," if facts["assume"] else ""
    return (
        f"Limits on welfare and regret{shares} need an outcome model that is about right, and "
        "this one fits badly. Fit with marginals='auto'. Limits on shares under assume='none' "
        "hold regardless."
    )


def _group_predicts_outcome(facts: Facts) -> str:
    consequence = (
        "the limits on welfare, regret and the bounds may not hold"
        if "of_bounds" in facts.finding.values
        else "only the figures with assume='none' hold there"
    )
    return (
        f"In {_groups(facts)}, outcomes are far from what the marginals predict, so {consequence}. "
        "Add the group's variable to the formula."
    )


def _noise_as_harm(facts: Facts) -> str:
    share = f" Here {facts['share']:.0%} have it." if facts["share"] >= 0.005 else ""
    return (
        "Noise in the marginals looks like harm, and like benefit: where treatment does nothing, "
        f"many or even most people can be given the status 'withhold'.{share} Under this selection "
        "model there is no valid interval for the share harmed. "
        "Do not report such shares. get_prediction() tells whether a person's sign is beyond "
        "noise."
    )


def _few_resampled(facts: Facts) -> str:
    unit = "clusters" if facts["in_clusters"] else "rows"
    return (
        f"The arm {facts['arm_name']} has only {facts['units']:.0f} {unit}. With fewer than "
        f"{facts['fewest']}, bootstrap intervals tend to be too narrow."
    )


def _adjusted_by(facts: Facts) -> str:
    """Name the argument that takes confounders, under the fit's selection model."""
    return "controls=" if facts["selection"].adjusts_for_covariates else "the formula"


def _allowance(facts: Facts) -> str:
    side, size = "lower" if facts["bias"] > 0 else "upper", abs(facts["bias"])
    text = (
        f"Leftover confounding widens the limits: the mean gain's {side} by "
        f"{number_format(size, 2)(size)}."
    )
    if facts["is_stated"]:
        text += " The stated propensity score is wrong, and was corrected. Check propensity=."
    if facts["is_steep"]:
        text += (
            " It follows a pattern that is too fine to learn from these rows. If you know it, add "
            f"it to {_adjusted_by(facts)}."
        )
    return text


def _not_certified(facts: Facts) -> str:
    if facts["of_score"]:
        return (
            "No rule can be certified on a propensity score that is known to be wrong."
        )
    return (
        f"No rule can be certified under {facts['assume']} on an outcome model that is known to be "
        "wrong. A certificate under assume='none' needs no model."
    )


# Why figures are plug-in, by the finding's ``cause``.
_WITHOUT_LIMITS = {
    "selection": "There are no limits under {selection.option}, and noise in the marginals "
    "flatters a rule. bootstrap() has limits for the bounds.",
    "declined": "There are no limits under inference=False, and noise in the marginals flatters a "
    "rule and looks like harm.",
    "rows": "There are no limits for the rows that rows= chose. cross_fit() has them for all rows.",
    "failure": "There are no limits, as the data could not be cross-fitted, so the figures are "
    "optimistic. {error}",
    "bounds": "Welfare and regret have no limits, and are optimistic. {error}",
}

SENTENCES: dict[str, Sentence] = {
    "plug_in": lambda facts: facts.fill(_WITHOUT_LIMITS[facts["cause"]]),
    "allowance": _allowance,
    "confounding_predictors": lambda facts: (
        f"The predictors {listing(facts['columns'])} are unbalanced, beyond what the fit adjusts "
        "for. If treatment could have changed them, every figure that uses them is wrong: leave "
        "them out. If they are confounders, the fit's own bounds are wrong: fit again with them "
        f"in {_adjusted_by(facts)}."
    ),
    "scored_overlap": "Overlap is poor: {rows:,} of {total:,} rows have odds of treatment "
    "{factor} times off the sample's. Their bounds are widened toward 0 and 100%, and their "
    "mean gain rests on the outcome model. trim=0.05 leaves such rows out.",
    "treated_overlap": "{share:.0%} of the treated have almost no untreated people like them, so "
    "their mean gain is extrapolated, and its limits may miss. trim=0.05 leaves them out.",
    "unreached": "{rows:,} of {total:,} rows have a level that an arm lacks once they are "
    "held out, so they get bounds of 0 and 100%. Merge rare levels, or move them to controls=.",
    "few_clusters": "The arm {arm_name} has only {clusters} clusters. With fewer than "
    "{fewest}, the intervals may be too narrow.",
    "own_estimator": "These intervals take treatment to be as good as random given the "
    "covariates, whatever your estimator of the marginals assumes.",
    "needs_model": _needs_model,
    "small_group": _small_group,
    "group_predicts_treatment": lambda facts: (
        f"In {_groups(facts)}, the share treated is far from what the propensity score says, "
        "so the figures there may be biased. A group must be fixed before treatment. If it "
        "is, add its variable to the formula or to controls=."
    ),
    "group_predicts_outcome": _group_predicts_outcome,
    "not_regressed": "The regression leaves out {rows:,} rows that have poor overlap, or a level "
    "that an arm lacks, and describes the others.",
    "noise_as_harm": _noise_as_harm,
    "not_certified": _not_certified,
    "certified_loss": "The rule keeps its cap on harm, but the tested rows that it treats "
    "lose on average, so treating no one may be better. evaluate(rule) gives an "
    "interval for their gain.",
    # The bootstrap
    "few_resampled": _few_resampled,
    "failed_replicates": "{failed} of {reps} replicates failed, most often with: {error} The "
    "intervals use the rest, and may be too narrow.",
    "person_refuted": "In {replicates} replicates, a chosen person has no bounds, as "
    "{selection.refutation}. That person's interval uses the other replicates, and may be too "
    "narrow.",
    "rows_refuted": "In {replicates} replicates, some rows have no bounds, as "
    "{selection.refutation}. Their averages leave those rows out.",
}

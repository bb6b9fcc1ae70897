"""Findings about censored and missing outcomes."""

from qotereg.checks.sentences.facts import Facts, Sentence


def _weighted_by(facts: Facts, with_covariates: str, without: str) -> str:
    """Name the model that each arm's weights come from."""
    untreated, treated = (
        with_covariates if one else without for one in facts["is_adjusted"]
    )
    if untreated == treated:
        return f"Weighted by {treated} in each arm"
    return f"Weighted by {treated} for the first, and {untreated} for the second"


def follow_up(facts: Facts) -> str:
    text = facts.fill(
        "before {horizon:g}, {events[1]:,.0f} events and {shares[1]:.1%} censored with {arms[1]}; "
        "{events[0]:,.0f} and {shares[0]:.1%} with {arms[0]}"
    )
    if not facts["value"]:
        return text
    return f"{text}. " + _weighted_by(facts, "Cox's model", "Kaplan-Meier's curve")


def missing_outcomes(facts: Facts) -> str:
    text = facts.fill(
        "{shares[1]:.1%} of the outcomes with {arms[1]}; {shares[0]:.1%} with {arms[0]}"
    )
    if facts["missing"] != "weight":
        return text
    return f"{text}. " + _weighted_by(facts, "a logit", "the share seen")


def _rarely_seen(facts: Facts) -> str:
    if facts["horizon"] is None:
        event, remedy = (
            "an outcome that is seen",
            "missing='worst-case' needs no weights.",
        )
    else:
        event, remedy = "being followed to the horizon", "Lower horizon=."
    return (
        f"In one arm or both, {facts['value']:.0%} of people have under a {facts['below']:.0%} "
        f"chance of {event}. A few rows stand for them, or none, so their bounds are unreliable, "
        f"as is the mean gain. Cross-fitted shares are widened only where the chance is under 2%. "
        f"{remedy}"
    )


SENTENCES: dict[str, Sentence] = {
    "rarely_seen": _rarely_seen,
    "largest_weight": "An outcome that was seen had almost no chance of it, by the model of who is "
    "seen. Its weight was cut off at {value:.0f}, but that model is likely wrong, and the fit may "
    "be far off. diagnostics().weights shows the row. Take the log of any skewed variable.",
    "seen_logit": "A logit on the formula's columns misses the chance of an outcome being seen by "
    "about {misfit_points:.0f} points, so the bounds may miss the truth. Add squares and "
    "interactions to the formula.",
}

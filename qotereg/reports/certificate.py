"""What a certified rule promises, or why it treats no one."""

from qotereg.analysis.certificate import Certificate
from qotereg.render.numbers import percent


def verdict(found: Certificate) -> str:
    claim = found.claim
    under = (
        "with no assumption on dependence"
        if found.assume == "none"
        else f"under {found.assume}"
    )
    cap, level = f"{100 * claim.max_harm:g}%", f"{100 * (1 - claim.alpha):g}%"
    if found.upper is None or found.limit is None:
        return (
            "Nothing is certified, so the rule treats no one: among the "
            f"{found.testing_rows:,} rows kept for testing, no group that it could treat has "
            "enough rows, or clusters, in both arms."
        )
    figures = (
        f"the upper bound on harm is estimated at {percent(found.upper)}, with a confidence "
        f"limit of {percent(found.limit)}"
    )
    if found.holds:
        return (
            f"Certified: with {level} confidence and {under}, at most {cap} of those treated are "
            f"harmed. Among the {found.group_rows:,} tested rows that it treats, {figures}."
        )
    remedy = (
        "More data might show it."
        if found.upper < claim.max_harm
        else "A higher max_harm, a stronger assumption or better marginals might certify a rule."
    )
    return (
        f"Nothing is certified, so the rule treats no one. The data cannot show, with {level} "
        f"confidence and {under}, a group of whom at most {cap} are harmed. Among the "
        f"{found.group_rows:,} tested rows that looked safest, {figures}. {remedy}"
    )


def method(found: Certificate) -> str:
    model = (
        ""
        if found.assume == "none"
        else " It needs an outcome model that is about right."
    )
    return (
        f"The rule was learned from {found.learning_rows:,} rows and tested on the other "
        f"{found.testing_rows:,} (seed {found.claim.seed}). The guarantee is for those "
        f"treated as a whole, in a population like the sample, and not for each person.{model}"
    )

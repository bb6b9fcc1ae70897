"""What a certified rule promises, or why it treats no one."""

from qotereg.common.numbers import percent
from qotereg.rules.certificate import Certificate


def certificate_verdict(certificate: Certificate) -> str:
    """Say whether the cap on harm is certified, with the figures of the test.

    It is if ``limit`` <= ``max_harm``, where ``limit`` is the one-sided confidence limit for
    ``upper``, the upper bound on the group's share harmed. Both are None if no group could be
    tested.
    """
    claim = certificate.claim
    under = (
        "with no assumption on dependence"
        if certificate.assume == "none"
        else f"under {certificate.assume}"
    )
    if claim.predictors and certificate.assume != "none":
        under += " given the covariates and the predictors"
    cap, level = f"{100 * claim.max_harm:g}%", f"{100 * (1 - claim.alpha):g}%"
    if any(finding.name == "not_certified" for finding in certificate.findings):
        return (
            "Nothing is certified, so the rule treats no one: the test would rest on a model that "
            "is known to be wrong. The rule's summary says which."
        )
    if certificate.upper is None or certificate.limit is None:
        return (
            "Nothing is certified, so the rule treats no one: among the "
            f"{certificate.testing_rows:,} rows kept for testing, no group that it could treat has "
            "enough rows, or clusters, in both arms."
        )
    figures = (
        f"the upper bound on harm is estimated at {percent(certificate.upper)}, with a confidence "
        f"limit of {percent(certificate.limit)}"
    )
    if certificate.holds:
        return (
            f"Certified: with {level} confidence and {under}, at most {cap} of those treated are "
            f"harmed. Among the {certificate.group_rows:,} tested rows that it treats, {figures}."
        )
    remedy = (
        "More data might show it."
        if certificate.upper < claim.max_harm
        else "A higher max_harm, a stronger assumption or better marginals might certify a rule."
    )
    return (
        f"Nothing is certified, so the rule treats no one. The data cannot show, with {level} "
        f"confidence and {under}, a group of whom at most {cap} are harmed. Among the "
        f"{certificate.group_rows:,} tested rows that looked safest, {figures}. {remedy}"
    )


def certificate_method(certificate: Certificate) -> str:
    """Say how the rows were split for learning and testing, and whom the guarantee is for."""
    model = (
        ""
        if certificate.assume == "none"
        else " It needs an outcome model that is about right."
    )
    if predictors := certificate.claim.predictors:
        model += (
            f" The test used the predictors {predictors}, which the rule does not need."
        )
    return (
        f"The rule was learned from {certificate.learning_rows:,} rows and tested on the other "
        f"{certificate.testing_rows:,} (seed {certificate.claim.seed}). The guarantee is for those "
        f"treated as a whole, in a population like the sample, and not for each person.{model}"
    )

"""What a sample says of its selection model, in words."""

from qotereg.analysis.estimands import Population
from qotereg.analysis.fit import Fit
from qotereg.common.findings import Check, p_value
from qotereg.render.numbers import percent
from qotereg.selection.instruments import WEAK

# Each check's label in a summary, its sentence there, and its row in the diagnostics.
WORDING = {
    "implications": (
        "Test",
        "of what these assumptions imply for the data, {p}",
        "P-value of the test of what the selection model implies",
    ),
    "first_stage": (
        "First stage",
        "the instrument moves the share treated by {points:.1f} points (F = {about:,.1f}{weak})",
        "Change in the share treated that the instrument makes",
    ),
    "copula_error": (
        "Strength",
        "without covariates, a probability would have a standard error of about {value:.3f}",
        "Standard error of a probability under the local copula, without covariates",
    ),
    "switchers": (
        "Switchers",
        "{about:,.0f} units, or {value:.1%} of them",
        "Units that are seen in both arms",
    ),
    "period_effects": (
        "Periods",
        "shifts that span {about:.4g} are removed ({p} for none)",
        "P-value of there being no period effects",
    ),
    "periods_ignored": (
        "Periods",
        "shifts would break ties, and are not removed unless p < 0.01 ({p})",
        "P-value of there being no period effects",
    ),
    "clusters": (
        "Clustering",
        "the selection model's {allowance} allow for {value:,.0f} clusters",
        "Clusters that the selection model allows for",
    ),
    "reach": (
        "Reach",
        "the choices identify the gains' quantiles from {value:.3f} to {about:.3f}",
        "Lowest quantile of the gains that the choices identify",
    ),
    "gain_scale": (
        "Scale",
        "the gains' spread has a standard error of at least {value:.0%} of itself",
        "Relative standard error of the gains' spread",
    ),
}


def evidence(fit: Fit) -> list[tuple[str, str]]:
    allowance = fit.problem.selection.allowance_for_clusters()
    return [
        (WORDING[check.name][0], _sentence(check, allowance)) for check in fit.evidence
    ]


def _sentence(check: Check, allowance: str) -> str:
    return WORDING[check.name][1].format(
        allowance=allowance,
        p=p_value(check),
        points=100 * check.value,
        weak=", which is weak" * bool((check.about or 0.0) < WEAK),
        **vars(check),
    )


def survivors(population: Population) -> str | None:
    """Name the people that averages are over, if some are refuted."""
    if not population.share_refuted > 0:
        return None
    return f"only the {percent(1 - population.share_refuted)} not refuted"


def scope(population: Population) -> list[tuple[str, str]]:
    who = survivors(population)
    return [("Averages over", f"{who}; NOT the whole population")] if who else []

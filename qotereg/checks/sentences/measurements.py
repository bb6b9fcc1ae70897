"""What each measured figure is, whether or not it is flagged."""

from qotereg.checks.sentences import unseen
from qotereg.checks.sentences.facts import Sentence
from qotereg.selection.instruments import WEAK

_NEAR = "Outcomes within {within:.0%} of the range from it"
_NO_PERIOD_EFFECTS = "P-value of there being no period effects"
# Its row in the diagnostics.
MEANINGS: dict[str, Sentence] = {
    "no_overlap": "Rows with odds of treatment {factor} times off the sample's",
    "attrition": "Share dropped for missing values or zero weights, treated less untreated",
    "censoring": "Censored before the horizon",
    "missing_outcomes": "Outcomes that are missing",
    "largest_weight": "Largest weight for unseen outcomes: the people whom one stands for",
    "rarely_seen": "People with under a {below:.0%} chance of a seen outcome, in an arm",
    "survival_gap": "Largest gap between an arm's fitted survival curve and Kaplan-Meier's",
    "imbalance": "Largest gap between the arms' weighted means, as a share of the s.d.",
    "pattern": "t of a pattern, beyond the additive models, that the weights adjust for",
    "effective_share": "Effective size after weighting, as a share of the arm",
    "misfit": "Variance of the fitted ranks that splines predict out of sample",
    "effect_misfit": "Step in the fitted ranks that one arm has beyond the other",
    "mean_misfit": "Largest gap in mean error between two halves of an arm, in s.d.",
    "calibration": "Largest gap between a level and the share below its quantile",
    "thin_levels": "Rows whose level has fewer than {fewest} effective rows in an arm",
    "crossed": "Rows whose fitted quantiles crossed, and were sorted",
    "clipped": "Rows whose fitted quantiles were clipped to the range",
    "edge": "Rows with over a quarter clipped, away from any cap",
    "repair_size": "Mean repair, as a share of the outcome's s.d.",
    "isolated": "Rows with fewer than {fewest} neighbours in an arm",
    "grid_move": "Mean move of a bound at grid={doubled}",
    "grid_share": "That move, as a share of the mean width",
    "grid_decisions": "Decisions that change at grid={doubled}",
    "at_cap": "Outcomes at their highest value",
    "near_cap": _NEAR,
    "at_floor": "Outcomes at their lowest value",
    "near_floor": _NEAR,
    "implications": "P-value of the test of what the selection model implies",
    "first_stage": "Change in the share treated that the instrument makes",
    "copula_error": "Standard error of a probability under the local copula, without "
    "covariates",
    "switchers": "Units that are seen in both arms",
    "period_effects": _NO_PERIOD_EFFECTS,
    "periods_ignored": _NO_PERIOD_EFFECTS,
    "pre_trends": "P-value of parallel paths within each arm",
    "placebo": "P-value of the treated group keeping its ranks before the change",
    "common_support": "Treated group's outcomes beyond the comparison group's, before the change",
    "cell_misfit": "Variance of a group's fitted ranks that splines predict out of sample",
    "period_spread": "P-value of a constant spread within each arm",
    "clusters": "Clusters that the selection model allows for",
    "reach": "Lowest quantile of the gains that the choices identify",
    "gain_scale": "Relative standard error of the gains' spread",
}
# The label and the line of those that head a summary: the evidence on the model of the data.
HEADLINES: dict[str, tuple[str, Sentence]] = {
    "censoring": ("Follow-up", unseen.follow_up),
    "missing_outcomes": ("Missing", unseen.missing_outcomes),
    "implications": ("Test", "of what these assumptions imply for the data, {p}"),
    "first_stage": (
        "First stage",
        lambda facts: (
            f"the instrument moves the share treated by {facts['points']:.1f} points "
            f"(F = {facts['F']:,.1f}{', which is weak' if facts['F'] < WEAK else ''})"
        ),
    ),
    "copula_error": (
        "Strength",
        "without covariates, a probability would have a standard error of about {value:.3f}",
    ),
    "switchers": ("Switchers", "{units:,.0f} units, or {value:.1%} of them"),
    "period_effects": (
        "Periods",
        "shifts that span {span:.4g} are removed ({p} for none)",
    ),
    "periods_ignored": (
        "Periods",
        "shifts would break ties, and are not removed ({p} for none)",
    ),
    "pre_trends": ("Pre-trends", "{p} for parallel paths within each arm"),
    "placebo": (
        "Placebo",
        "{p} for the ranks staying put, in {periods} periods before the change",
    ),
    "common_support": (
        "Support",
        lambda facts: (
            f"at the baseline, {facts['time']} = {facts['baseline']}, {facts['value']:.1%} of the "
            "treated group's outcomes lie beyond the comparison group's"
            + (
                ""
                if facts.finding.is_flagged or not facts["value"]
                else "; so few are put at its ends"
            )
        ),
    ),
    "period_spread": ("Spread", "{p} for its being constant within each arm"),
    "clusters": (
        "Clustering",
        lambda facts: (
            f"the selection model's {facts['selection'].allowance_for_clusters()} allow for "
            f"{facts['value']:,.0f} clusters"
        ),
    ),
    "reach": (
        "Reach",
        "the choices identify the gains' quantiles from {value:.3f} to {highest:.3f}",
    ),
    "gain_scale": (
        "Scale",
        "the gains' spread has a standard error of at least {value:.0%} of itself",
    ),
}

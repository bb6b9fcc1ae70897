"""Findings about a selection model: what the sample says of its assumptions."""

from qotereg.checks.sentences.facts import Facts, Sentence
from qotereg.common.arguments import listing
from qotereg.selection.compliers import FEWEST_COMPLIERS
from qotereg.selection.instruments import WEAK
from qotereg.selection.single_index import FEWEST_VALUES

_PANEL_RULES_OUT = "which selection='panel' rules out, so its results are biased."
_DO_NOT_RELY = "Do not rely on these results."
_WITHOUT_INSTRUMENT = (
    "Add what it depends on to the formula, or use selection='worst-case' without it."
)
# Why a Roy model without normality cannot give the size of the gains.
_ROY_FAULTS = {
    "few_values": f"the choices' index takes under {FEWEST_VALUES} values",
    "no_bend": "the mean outcome does not bend with the choices as it must (z = {size:.1f})",
    "one_index": "one index misses the probability of treatment by {size:.0f} points",
    "products": "squares and products of the covariates change the gains' scale by "
    "{size:.0%}",
    "spread": "at the same index, the outcome's spread varies by {size:.0%}",
}


def _assumed(facts: Facts) -> str:
    aided = f" with instrument={facts['instrument']!r}" if facts["instrument"] else ""
    return f"selection={facts['selection'].name!r}{aided}"


def _crossing(facts: Facts) -> str:
    remedy = ", or leave instrument= out" if facts["instrument"] else ""
    return (
        f"The bounds on a marginal cross by {facts['gap']:.2f} in probability, which is beyond "
        f"noise ({facts['p']}) and refutes {_assumed(facts)}. {_DO_NOT_RELY} Assume "
        f"less{remedy}."
    )


# What a failed test of a model's implications means, by its ``violation``.
_VIOLATIONS: dict[str, Sentence] = {
    "crossing": _crossing,
    "negative_compliers": "The instrument {instrument!r} is not valid: it implies a "
    "probability of -{gap:.2f} for some of the compliers' outcomes ({p}). It moves the outcome "
    "itself, is not as good as random, or pushes some people out of treatment. "
    + _WITHOUT_INSTRUMENT,
    "no_common_law": "The instrument {instrument!r} is not valid: no distribution of the "
    "outcomes fits both its values, by {gap:.2f} in probability ({p}). "
    + _WITHOUT_INSTRUMENT,
}
# Why rows have no bounds, by the model's ``refuted_by``.
_REFUTATIONS: dict[str, Sentence] = {
    "crossing": lambda facts: (
        f"The bounds on a marginal cross in {facts['rows']:,} of {facts['total']:,} rows, "
        f"which refutes {_assumed(facts)} there."
    ),
    "no_compliers": "In {rows:,} of {total:,} rows, {instrument!r} raises the share treated "
    f"by under {100 * FEWEST_COMPLIERS:g} points, or lacks such people at one of its values, "
    "so no compliers can be seen.",
    "other": "In {rows:,} of {total:,} rows, {selection.refutation}.",
}


def _refuted(facts: Facts) -> str:
    return (
        f"{facts.fill(_REFUTATIONS[facts['cause']])} Those rows get no bounds. Every average "
        "of bounds describes the other rows only, and not the population."
    )


def _unmoved_rows(facts: Facts) -> str:
    if "columns" not in facts.finding.values:
        return facts.fill(
            "The instrument {instrument!r} is too weak for this many terms: for {rows:,} of "
            f"{{total:,}} rows, its first-stage F at their covariates is under {WEAK:g}. Their "
            "bounds may be far off, and have the wrong sign. Use fewer terms, or "
            "selection='worst-case', whose bounds a weak instrument does not spoil."
        )
    return (
        f"For {facts['rows']:,} of {facts['total']:,} rows, mostly with a "
        f"{'high' if facts['is_high'] else 'low'} {facts['columns'][0]}, the instrument "
        f"{facts['instrument']!r} is weak: its first-stage F at their covariates is under "
        f"{WEAK:g}. Their bounds may be far off, and have the wrong sign. Leave those rows "
        "out, or use fewer terms."
    )


def _kept_shifts(facts: Facts) -> str:
    return (
        f"{facts['outcome']!r} has many ties, so the periods' shifts (p = "
        f"{facts['p_value']:.2g}) are not removed. As estimated, they put the treated periods "
        f"{abs(facts['gap']):.3g} {'above' if facts['gap'] > 0 else 'below'} the untreated "
        "ones, which the data cannot tell from noise. The mean gain is net of that. The bounds "
        "and the shares assume that it is noise."
    )


def _moving_covariates(facts: Facts) -> str:
    moving = ", ".join(
        f"{name} (by {move:.2f} s.d.)"
        for name, move in zip(facts["columns"], facts["moves"], strict=True)
    )
    return (
        f"Within a unit, {moving} changes along with treatment. Rows that are alike in it then "
        "come from different units in the two arms, which can bias the results. Use its value "
        "at each unit's first period."
    )


def _panel_fault(facts: Facts, fault: str) -> str:
    """Say in which arm a fault shows, and how surely."""
    text = f"Among the {'treated' if facts['arm'] else 'untreated'} rows, {fault}"
    if "p_by_unit" not in facts.finding.values:
        return facts.fill(f"{text} ({{p}}), {_PANEL_RULES_OUT}")
    return facts.fill(
        f"{text} (p = {{p_by_unit:.2g}} by unit). The clusters are too few to tell that well from "
        "shocks to whole clusters, and either puts the results off."
    )


def _pre_trends(facts: Facts) -> str:
    other = "untreated" if facts["arm"] else "treated"
    return (
        _panel_fault(
            facts,
            f"the units that are {other} at some time drift apart from the others",
        )
        + " The drift passes for an effect of treatment. "
        + "An effect that grows or fades shows in the same way. " * facts["arm"]
        + "Keep comparison units whose paths are parallel, or take each group's trend out of the "
        "outcome first."
    )


def _period_spread(facts: Facts) -> str:
    return (
        _panel_fault(
            facts,
            "the outcome's spread changes by {change:.0%} of its mean between periods",
        )
        + " The ATE can stand, but the change passes for gains and losses. Transform the outcome, "
        "as a logarithm does, or use periods that are closer together."
    )


def _roy_fault(facts: Facts) -> str:
    return facts.fill(_ROY_FAULTS[facts["fault"]])


def _signs_only(facts: Facts) -> str:
    doubt = (
        "The bend is the wrong way, as if people chose their worse outcome, so EVERY SIGN MAY "
        "BE REVERSED. Check better=, and unless you trust the model, use another."
        if facts["is_reversed"]
        else "That rests wholly on people choosing by their gain, which nothing confirms."
    )
    return (
        f"The size of the gains cannot be estimated: {_roy_fault(facts)}. "
        "Only their sign is given, which is positive where the probability of treatment "
        f"passes 1 - tau. {doubt}"
    )


SENTENCES: dict[str, Sentence] = {
    "implications": lambda facts: facts.fill(_VIOLATIONS[facts["violation"]]),
    "refuted": _refuted,
    "placebo": "Before the change, the treated group's ranks in the comparison group moved by up "
    "to {gap:.0%} ({p}). Changes in changes assumes that they stay put, so its results may show a "
    "trend and not an effect. Choose another comparison group, or add what differs to the formula.",
    "common_support": "Before the change, {value:.1%} of the treated group's outcomes lie beyond "
    "all of the comparison group's at the same covariates. What would have become of them is only "
    "bounded, so bounds are wider, and those on means infinite without outcome_range=. Choose a "
    "comparison group that is more alike.",
    "moving_groups": "The values of {group!r} are pooled, but their shares move by {share:.0%} "
    "after the baseline. Any difference between them then passes for an effect. Keep those that "
    "are seen in every period, or give weights= that hold their shares fixed.",
    "text_periods": lambda facts: (
        f"The periods in {facts['time']!r} are text whose order is unknown: "
        f"{listing(facts['levels'])}. Give them as numbers or dates, or in their order with "
        "pd.Categorical(column, categories=[...])."
    ),
    "cell_misfit": "A linear model fits a group badly: splines and products predict {value:.0%} of "
    "the variance of its errors' ranks. Changes in changes rests on those ranks, so its bounds may "
    "be far off. Use marginals='auto'.",
    "infinite_bounds": "{rows:,} rows have an infinite bound. Where both are, the "
    "deterministic rule sees a tie and the stochastic rule tosses a coin. "
    "{selection.infinite_remedy}",
    "propensity": "A logit on the formula's columns misses the chance of treatment by about "
    "{misfit_points:.0f} points, so the bounds may miss the truth. Add squares and "
    "interactions to the formula, or use marginals='kernel' or 'empirical'.",
    # Instruments
    "first_stage": "The instrument {instrument!r} is weak: it moves the share treated by "
    f"{{points:.1f}} points, with a first-stage F of {{F:.1f}}, where {WEAK:g} is the usual "
    "least. The results and their intervals may be far off. selection='worst-case' gives "
    "bounds that a weak instrument does not spoil.",
    "unmoved_rows": _unmoved_rows,
    "assignment_terms": "The instrument {instrument!r} depends on squares or interactions "
    "that the formula lacks. If the outcome does too, linear marginals are biased. Add those "
    "terms to the formula.",
    "instrument_clusters": "At one of its values, the instrument {instrument!r} has rows from "
    "only {clusters} of the clusters. The margin for noise is then wide, and uncertain. Group "
    "its values, or leave instrument= out.",
    "unfitted_arm": "Too few rows have {arm_name} and {instrument} = {level} to fit, so they "
    "are taken to lie anywhere in the range.",
    "pooled_arm": "Only {rows:,} rows have {arm_name} where the instrument is {level}, too "
    "few for the formula. Ignoring their covariates can make effects seem to vary with them. "
    "Use fewer terms.",
    "copula_error": "The local copula is weak here: only {size:,.0f} effective rows have "
    "{arm_name} and {instrument} = {level}, and even without covariates a probability would "
    "have a standard error of about {value:.3f}. The results lean on the probit's shape. "
    "selection='compliers' assumes less.",
    # Panels
    "switchers": "Only {units} units are seen in both arms, so the bounds are noisy, and tend "
    "to be too narrow.",
    "repeated_periods": "{rows:,} rows repeat another's {unit} and {time}. Each is taken as "
    "one more draw for its unit. Check unit= and time=.",
    "moving_covariates": _moving_covariates,
    "kept_shifts": _kept_shifts,
    "shifted_ties": "{outcome!r} has many ties, and moves by {span:.3g} between periods. Left in, "
    "that trend would pass for an effect. Taken out, it would break the ties, and people whom "
    "treatment leaves unchanged would count as gaining or losing. Use ChangesInChanges, which "
    "keeps ties, on the units that start treatment together and those that never do.",
    "equal_effects": "Too few units stay in an arm to show the periods' effects. They are "
    "estimated as if the mean effect of treatment were the same whenever a unit switches.",
    "covariate_trends": "Trends over time differ by the covariates (p = {p_value:.2g}), "
    f"{_PANEL_RULES_OUT} The differences pass for effects of treatment. Fit each group alone.",
    "exposure_effects": "Outcomes change with the number of periods already treated (p = "
    f"{{p_value:.2g}}), {_PANEL_RULES_OUT} Treatment's effect grows or lingers, or treated "
    "units have their own trend.",
    "pre_trends": _pre_trends,
    "period_spread": _period_spread,
    # The Roy models
    "not_normal": "The outcomes are not as the {selection.title} says: in one arm, it misses "
    "the distribution of its errors by {gap:.2f}. The correlation rests on normality, so it "
    "may be far off, whatever its standard error. Use normal=False or selection='SD(i)', "
    "which assume no shape.",
    "normality_dropped": "Normal errors do not fit these data, so the model was fitted without "
    "them, as under normal=False.",
    "tied_outcome": "{outcome!r} has many ties, but the {selection.title} takes the outcomes to be "
    "continuous, so that nobody is left unchanged. Use selection='SD(i)', which allows ties.",
    "signs_only": _signs_only,
    "not_additive": lambda facts: (
        f"The gains may be far off: {_roy_fault(facts)}. Transform the "
        "outcome or add terms, or use selection='compliers'."
    ),
}

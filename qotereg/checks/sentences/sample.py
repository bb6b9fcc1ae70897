"""Findings about the rows: which were left out, and how those that remain were assigned."""

from qotereg.checks.sentences.facts import Facts, Sentence
from qotereg.common.arguments import listing

# The most levels or columns that a sentence names. Chosen: as many as a screen holds.
_MOST_NAMED = 12
# The same for levels that one arm lacks. Chosen: enough to merge them all from one message.
_MOST_NAMED_GAPS = 100
# The same for columns that were filled. Chosen: the emptiest few tell how much was.
_MOST_FILLED = 2


def _gaps(facts: Facts) -> str:
    """Name what each arm lacks."""
    arms = facts["arms"]
    absent = [
        f"No row with {arms[arm]} has {name} = {listing(levels, _MOST_NAMED_GAPS)}."
        for arm, name, levels in facts["levels"]
    ]
    stuck = [
        f"In the arm {arms[arm]}, {listing(names, _MOST_NAMED_GAPS)} is constant or collinear "
        "with other columns, so the arm says nothing about it."
        for arm, names in facts["columns"]
    ]
    has_unseen = facts["horizon"] is not None or facts["missing"] != "drop"
    return " ".join(
        absent + stuck + ["Only rows whose outcome was seen count here."] * has_unseen
    )


def _one_arm_only(facts: Facts) -> str:
    return (
        f"{_gaps(facts)} The {facts['rows']:,} rows that this concerns are left out, and such "
        "people get no decision. Merge levels to keep them."
    )


def _missing(facts: Facts) -> str:
    where = ", ".join(f"{name} {count:,}" for name, count in facts["by_column"].items())
    if by_arm := facts["by_arm"]:
        arms = zip(facts["arms"][::-1], by_arm[::-1], strict=True)
        where += (
            f"; by arm: {', '.join(f'{count:,} with {arm}' for arm, count in arms)}"
        )
    rows = "1 row" if facts["rows"] == 1 else f"{facts['rows']:,} rows"
    return f"Dropped {rows} with missing values (by column: {where})."


def _filled(facts: Facts) -> str:
    counts = sorted(facts["by_column"].items(), key=lambda item: -item[1])
    where = ", ".join(f"{name} {count:,}" for name, count in counts[:_MOST_FILLED])
    if more := len(counts[_MOST_FILLED:]):
        where += f", and {more} more"
    return (
        f"Kept the rows that lack a covariate, with an indicator (by column: {where})."
    )


def _shares_treated(facts: Facts) -> str:
    text = (
        "propensity= says that {stated:.1%} are treated, and {seen:.1%} have {arms[1]}"
    )
    if "stated_low" in facts.finding.values:
        text += (
            "; where it is low it says {stated_low:.1%} and {seen_low:.1%} are, and where it is "
            "high it says {stated_high:.1%} and {seen_high:.1%} are"
        )
    return facts.fill(text)


def _known_propensity(facts: Facts) -> str:
    if "given" not in facts.finding.values:
        return (
            f"{_shares_treated(facts)}, which chance does not explain. Give each row's "
            "probability of being treated, in the rows' own order or with their index. Or leave "
            "propensity= out, as you must if the arms lost rows unevenly."
        )
    return facts.fill(
        "At some values of a {given}, propensity= says that {stated_low:.1%} are treated and "
        "{seen_low:.1%} have {arms[1]}; at the others it says {stated_high:.1%} and "
        "{seen_high:.1%} do, which chance does not explain. Correct propensity=, or leave it out "
        "to have it estimated."
    )


def _attrition(facts: Facts) -> str:
    """Give each arm's rate of dropped rows, what the test found, and the remedy."""
    if facts["cause"] == "filled":
        return facts.fill(
            "{term} is missing for {rates[1]:.1%} of those with {arms[1]}, and for {rates[0]:.1%} "
            "of those with {arms[0]} (p = {p_value:.2g}). If treatment caused that gap, it is no "
            "covariate: leave {term} out. If the gap came before treatment, keep it."
        )
    is_missing = facts["cause"] == "missing"
    text = "Missing values" if is_missing else "Weights of zero"
    text += " drop {rates[1]:.1%} of those with {arms[1]}, "
    text += "and {rates[0]:.1%} of those with {arms[0]}"
    if facts["term"]:
        text += ". The gap between the arms varies with {term}"
    elif facts["is_adjusted"]:
        text += ". The arms differ in this at the same covariates and controls"
    text += (
        " (p = {p_value:.2g}). The arms that remain may no longer be alike, so any effect, and "
        "its interval, may be due to who is missing. "
    )
    if is_missing:
        text += "Leave out a covariate whose gaps treatment may have caused."
    else:
        text += "That is expected of weights from matching. If they mark a lost outcome, keep "
        text += "the row's weight, and set its outcome to NaN."
    return facts.fill(text)


def _coded_strata(facts: Facts) -> str:
    name = facts["column"]
    return (
        f"{name} enters a linear model as a number, but the share treated at its {facts['codes']} "
        f"values misses the propensity score by {100 * facts['gap']:.0f} points, so the arms stay "
        f"unbalanced, which biases the results. If its values are codes, write C({name}). "
        f"If it is a quantity, write bs({name}, df=6)."
    )


def _far_values(facts: Facts) -> str:
    return (
        f"{facts['column']} is {listing(facts['outliers'], 3)} in {facts['rows']:,} rows, far "
        "from all its other values. Such rows can decide a mean. If that is a code for a "
        "missing value, set it to NaN."
    )


def _nested_levels(facts: Facts) -> str:
    return (
        f"For {facts['rows']:,} rows, the level of {listing(facts['terms'])} occurs in one "
        "cluster only of their arm, so resampling clusters cannot show how uncertain their "
        "bounds are. Move that term from the formula to controls=, or merge its levels."
    )


SENTENCES: dict[str, Sentence] = {
    "simulated": "These data are SIMULATED: they describe no real people.",
    "missing": _missing,
    "filled": _filled,
    "zero_weight": "Dropped {rows:,} rows with zero weight.",
    "trimmed": "Left out {rows:,} rows whose propensity score is within {trim:g} of 0 or 1. "
    "The results describe the others only.",
    "one_arm_only": _one_arm_only,
    "collinear": lambda facts: (
        f"Dropped as constant or collinear: {listing(facts['columns'], _MOST_NAMED)}."
    ),
    "unused_levels": lambda facts: (
        f"Dropped unused levels of {facts['column']}: "
        f"{listing(facts['levels'], _MOST_NAMED)}."
    ),
    "text_as_numbers": lambda facts: (
        "Read as numbers, though stored as text: "
        f"{listing(facts['variables'], _MOST_NAMED)}. C() makes levels."
    ),
    "chosen_rows": "Bounds and averages are for the {rows:,} chosen rows only.",
    "far_values": _far_values,
    "nested_levels": _nested_levels,
    "thin_levels": lambda facts: (
        f"These levels have fewer than {facts['fewest']} effective rows in an arm: "
        f"{listing(facts['levels'], _MOST_NAMED)}. Their bounds, for {facts['value']:.1%} of "
        "people, are too narrow, and their statuses may be noise."
    ),
    "no_overlap": "The arms barely overlap: of {rows:,} rows, {never:,} resemble almost no "
    "row with {arms[1]} and {always:,} almost none with {arms[0]}. Their bounds are "
    "extrapolated. Keep the rows where both arms occur, as trim=0.05 does; diagnostics() "
    "shows the overlap.",
    "known_propensity": _known_propensity,
    "weighted_twice": lambda facts: (
        f"Under weights=, {_shares_treated(facts)}. Without the weights it fits, so they seem to "
        "undo the assignment already, and the rows are weighted twice. Give propensity= with "
        "sampling weights only, or give these weights without it."
    ),
    "attrition": _attrition,
    "coded_strata": _coded_strata,
    "imbalance": "Weighted by the propensity score, the arms still differ by {value:.2f} "
    "standard deviations in a column, so confounding remains; diagnostics().balance names it. "
    "Check propensity=, or set trim=0.05.",
    "effective_share": "Weighting by the propensity score leaves an arm with {value:.0%} of "
    "its effective size, so a few rows decide much. Set trim=0.05, or use fewer controls.",
}

"""The words and labels that summaries share: what was bounded, and with which settings."""

from qotereg.common.numbers import percent
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.coverage import NEARLY_ALL
from qotereg.fit.population import Population
from qotereg.fit.problem import Problem
from qotereg.fit.provenance import Caption, Provenance
from qotereg.selection.attrition import BoundedAttrition

RULE_TITLES = {
    "deterministic": "Minimax regret",
    "stochastic": "Stochastic minimax",
    "maximin": "Maximin",
    "qte": "Positive QTE",
    "ate": "Positive ATE",
    "all": "Treat everyone",
    "none": "Treat no one",
}
LABEL_TITLES = {
    "data": "Data",
    "formula": "Formula",
    "treated": "Treated",
    "better": "Better",
    "cost": "Cost",
    "weights": "Weights",
    "frequency": "Weights count people",
    "welfare": "Criterion",
    "tau": "Tau",
    "threshold": "Threshold",
    "assume": "Assumption",
    "selection": "Selection",
    "instrument": "Instrument",
    "gamma": "Gamma",
    "unit": "Unit",
    "group": "Group",
    "time": "Time",
    "normal": "Normal errors",
    "controls": "Controls",
    "propensity": "Propensity",
    "trim": "Trim",
    "horizon": "Horizon",
    "missing": "Missing outcomes",
    "cluster": "Clusters",
    "outcome_range": "Outcome range",
    "tolerance": "Tolerance",
    "marginals": "Marginals",
    "grid": "Grid",
    "method": "Method",
    "ties": "Ties",
    "nobs": "No. observations",
    "rows": "Rows chosen",
    "refuted": "Rows refuted",
    "rule": "Rule",
    "scored": "Limits assume",
    "subsample": "Rows cross-fitted",
}


def gain(source: Provenance) -> str:
    """Define the gain in words: y1 - y0 - cost, or y0 - y1 - cost if lower is better."""
    outcome, sign = source.names.outcome, source.problem.sign
    first, second = ("treated", "untreated")[::sign]
    text = f"a person's {outcome} if {first} minus {outcome} if {second}"
    return f"{text}{_less_cost(source)} ({source.problem.options.better} is better)"


def short_gain(source: Provenance) -> str:
    """Name the gain for an axis, as in "fall in y, less a cost of 800"."""
    change = "gain" if source.problem.sign > 0 else "fall"
    return f"{change} in {source.names.outcome}{_less_cost(source)}"


def _less_cost(source: Provenance) -> str:
    if source.cost_name is not None:
        return f", less that person's {source.cost_name or 'cost'}"
    return f", less a cost of {source.cost:g}" if source.cost else ""


def criterion_label(problem: Problem) -> str:
    title = problem.criterion.title
    level = f" at tau = {problem.tau:g}" if problem.criterion.uses_tau else ""
    return f"{title[0].upper()}{title[1:]}{level}"


def question(
    source: Provenance | Caption,
    with_dependence: bool = True,
    with_selection: bool = True,
) -> list[tuple[str, str]]:
    """Return the labelled lines that say what was bounded, and under which assumptions."""
    if isinstance(source, Caption):
        return source.lines
    problem = source.problem
    dependence = ("Dependence", problem.dependence.describe(source.correlation))
    selection = problem.selection.describe(problem.estimator, source.names.outcome)
    if source.propensity is not None or source.controls:
        given = "controls" if source.propensity is None else "propensity score"
        selection = problem.selection.describe_adjusted(
            f"the covariates and the {given}"
        )
    return [
        ("Formula", source.formula),
        ("Gain", gain(source)),
        (
            "Criterion",
            f"among people with the same covariates, {problem.criterion.meaning()}",
        ),
        *[dependence] * with_dependence,
        *[("Selection", "; ".join(selection))] * with_selection,
        *_adjustment(source),
        *[line for line in _unseen(source) if line[1]],
    ]


def _unseen(source: Provenance) -> list[tuple[str, str]]:
    """Return the lines on what is assumed of unseen outcomes, and on whom the results describe."""
    options, selection = source.problem.options, source.problem.selection
    given = (
        "the arm, covariates and controls"
        if source.controls
        else "the arm and covariates"
    )
    if options.horizon is not None:
        line = (
            "Censoring",
            f"given {given}, follow-up ends independently of the event's time",
        )
    elif options.missing == "weight":
        line = "Attrition", f"given {given}, outcomes are missing at random"
    elif isinstance(selection, BoundedAttrition):
        line = "Attrition", selection.assumption()
    else:
        return [("Describes", selection.population())]
    everyone = "everyone who is kept, whether or not their outcome was seen"
    return [line, ("Describes", selection.population() or everyone)]


def _propensity(source: Provenance) -> str:
    """Return the stated propensity score as a number, a column's name or "by row"; else ""."""
    known = source.propensity
    return (
        ""
        if known is None
        else f"{known:g}"
        if isinstance(known, float)
        else known or "by row"
    )


def _adjustment(source: Provenance) -> list[tuple[str, str]]:
    """Return the labelled lines on the weights, a stated propensity score and the controls."""
    lines = []
    if source.weights_name is not None and source.frequency is not None:
        kind = (
            "counts of people"
            if source.frequency
            else "sampling weights: each row is one draw"
        )
        lines.append(("Weights are", kind))
    if source.propensity is not None:
        stated = f": {_propensity(source)}" if source.propensity else ""
        lines.append(("Propensity", f"known by design{stated}"))
    if source.classifier:
        lines.append(("Propensity", f"by your {source.classifier}, fitted out of fold"))
    if source.controls:
        use = (
            "weighted for"
            if source.propensity is None
            else "checked for balance, and used by cross-fitted scores"
        )
        lines.append(("Controls", f"{source.controls} ({use}; not used by the policy)"))
    return lines


def labels(source: Provenance | Caption) -> dict[str, str]:
    """Return every setting that can make two fits differ, keyed as in LABEL_TITLES."""
    if isinstance(source, Caption):
        return source.labels
    problem, options = source.problem, source.problem.options
    cost = (
        f"{source.cost:g}" if source.cost_name is None else source.cost_name or "by row"
    )
    method = f"{options.method} {options.degree or ''}".strip()
    return problem.selection.labels() | {
        "data": "SIMULATED" if source.is_simulated else "",
        "formula": source.formula,
        "treated": source.names.arms[1],
        "better": "lower" if problem.sign < 0 else "",
        "cost": cost if source.cost else "",
        "weights": ""
        if source.weights_name is None
        else source.weights_name or "given",
        "frequency": "True" if source.frequency else "",
        "controls": source.controls or "",
        "propensity": _propensity(source),
        "trim": f"{options.trim:g}" if options.trim else "",
        "horizon": "" if options.horizon is None else f"{options.horizon:g}",
        "missing": "" if options.missing == "drop" else str(options.missing),
        "cluster": ""
        if source.cluster_name is None
        else source.cluster_name or "given",
        "welfare": problem.criterion.title,
        "tau": f"{problem.tau:g}" if problem.criterion.uses_tau else "",
        "threshold": "" if options.threshold is None else f"{options.threshold:g}",
        "assume": problem.dependence.label,
        "marginals": problem.selection.marginals_label(problem.estimator),
        "grid": str(problem.grid),
        "method": "" if options.method == "auto" else method,
        "ties": "" if options.ties == "mean" else options.ties,
        "nobs": f"{source.nobs:,}",
        "rows": f"{source.chosen_rows:,}" if source.chosen_rows else "",
        "refuted": f"{source.refuted_rows:,}" if source.refuted_rows else "",
    }


def if_simulated(source: Provenance) -> list[str]:
    return [
        "These data are SIMULATED: they describe no real people."
    ] * source.is_simulated


def assumption_label(problem: Problem, assume: str) -> str:
    """Name the assumption that the scores use, and the fit's if it was weakened to give that."""
    own = problem.dependence
    if assume == own.name:
        return own.label
    if assume != own.scored:
        return assume
    if assume == "none":
        return f"none, as {own.label} implies no other"
    return f"{assume}, which {own.label} implies"


def averaged_over(fit: AnyFit, population: Population | None = None) -> str | None:
    """Name the people that averages are over, if some rows were left out or are refuted.

    ``population`` is that of new data, which lose only their refuted rows.
    """
    refuted = (population or fit.population).share_refuted
    parts = [fit.kept.label] if fit.kept is not None and population is None else []
    if refuted > 0:
        parts.append(f"only the {percent(1 - refuted)} not refuted")
    return ", and of those ".join(parts) or None


def scope(fit: AnyFit, population: Population | None = None) -> list[tuple[str, str]]:
    """Return `averaged_over` as a summary's line. A small loss has only its note."""
    share = 1 - (population or fit.population).share_refuted
    if fit.kept is not None and population is None:
        share *= fit.kept.share or 0.0
    if share >= NEARLY_ALL:
        return []
    return [
        ("Averages over", f"{averaged_over(fit, population)}; NOT the whole population")
    ]


def arm_words(fit: AnyFit, k: int) -> str:
    """Name one of several arms in a sentence, where a bare number would be misread."""
    label = (fit.labels or [0, 1])[k]
    return label if isinstance(label, str) else f"{fit.study.treat} = {label}"

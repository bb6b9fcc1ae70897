"""The words and labels that summaries share: what was bounded, and with which settings."""

from collections.abc import Mapping
from dataclasses import replace

from qotereg.fit.estimands import Performance
from qotereg.fit.problem import Problem
from qotereg.fit.provenance import Caption, Provenance
from qotereg.report.kit.blocks import Block, table
from qotereg.report.kit.numbers import number_format, percent
from qotereg.selection.attrition import BoundedAttrition

RULE_TITLES = {
    "deterministic": "Minimax regret, deterministic",
    "stochastic": "Minimax regret, stochastic",
    "maximin": "Maximin (no loss allowed)",
    "qte": "Quantile treatment effect (QTE)",
    "ate": "Average treatment effect (ATE)",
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
}
LOOSE_WELFARE = "Ties in the outcome loosen these figures."
WELFARE_NOTE = (
    "Welfare is the mean of the criterion over all people, counting zero for the "
    "untreated. Max. regret is the most that a rule can fall short of the best rule."
)
# The heading of a table of rules that are scored on the fitted bounds.
_FITTED_RULES = (
    "Plug-in, so optimistic. Welfare is the criterion's mean, with 0 for the untreated. "
    "Regret is the most by which it may fall short of the best rule's."
)


def gain(source: Provenance) -> str:
    """Define the gain in words: y1 - y0 - cost, or y0 - y1 - cost if lower is better."""
    outcome, sign = source.names.outcome, source.problem.sign
    first, second = ("treated", "untreated")[::sign]
    text = f"a person's {outcome} if {first} minus {outcome} if {second}"
    if source.cost_name is not None:
        text += f", less that person's {source.cost_name or 'cost'}"
    elif source.cost:
        text += f", less a cost of {source.cost:g}"
    return f"{text} ({source.problem.options.better} is better)"


def short_gain(source: Provenance) -> str:
    """Name the gain for an axis, as in "net fall in y"."""
    change = "gain" if source.problem.sign > 0 else "fall"
    return f"{'net ' if source.cost else ''}{change} in {source.names.outcome}"


def criterion_label(problem: Problem) -> str:
    title = problem.criterion.title
    level = f" at tau = {problem.tau:g}" if problem.criterion.uses_tau else ""
    return f"{title[0].upper()}{title[1:]}{level}"


def question(
    source: Provenance, with_dependence: bool = True, with_selection: bool = True
) -> list[tuple[str, str]]:
    """Return the labelled lines that say what was bounded, and under which assumptions."""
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
        lines.append(("Propensity", f"known by design: {_propensity(source)}"))
    if source.controls:
        use = (
            "weighted for by a logit"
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


def if_refuted(are_some: bool) -> list[str]:
    return [
        "Averages leave out the refuted rows, and do NOT describe the population."
    ] * are_some


def performance_table(rules: Mapping[str, Performance]) -> Block:
    """Return a row for each titled rule."""
    columns = ("welfare_lower", "welfare_upper", "max_regret")
    show = number_format([[row[name] for name in columns] for row in rules.values()])
    header = [
        "\nRule",
        "share\ntreated",
        "welfare\nlower",
        "welfare\nupper",
        "max.\nregret",
    ]
    rows = [
        [title, percent(row["share_treated"]), *(show(row[name]) for name in columns)]
        for title, row in rules.items()
    ]
    return replace(table(header, rows), title=_FITTED_RULES)


def basis_of_rule(problem: Problem, share_tied: float) -> str:
    """Say what decides whom to treat, given the share whose bounds favour no decision."""
    ties = problem.options.ties
    at_ties = "the sign of the mean gain" if ties == "mean" else f"ties={ties!r}"
    if share_tied >= 1 - 1e-12:
        return f"by {at_ties}, as the criterion is indifferent for everyone"
    if share_tied:
        return (
            f"by the minimax-regret rule, and by {at_ties} for the {percent(share_tied)} for "
            "whom it is indifferent"
        )
    return "by the minimax-regret rule"

"""The findings that open a fit's summary: whom to treat, and how sure that is."""

from collections.abc import Callable
from math import ceil, floor

from qotereg.common.arrays import Floats
from qotereg.fit.fit import Fit
from qotereg.fit.overview import Overview
from qotereg.inference.cross_fit.cross_fitting import bound_score_obstacle
from qotereg.inference.cross_fit.harm_overview import HarmOverview
from qotereg.inference.cross_fit.summary_folds import Skipped
from qotereg.report.cross_fit import assumption_label
from qotereg.report.kit.numbers import Shown, number_format, percent
from qotereg.report.wording import LOOSE_WELFARE, basis_of_rule

Lines = list[tuple[str, str]]
# Chosen: with three digits, an estimate and its limits mostly fit in half a line.
_DIGITS = 3
# Derived: the usual labels leave the left and the right value so many characters. Past that, a
# value's limits go below it.
_WIDTHS = (22, 17)
# Chosen: a rule that treats no one is said to rest on doubt if this share is ambiguous.
_MANY_AMBIGUOUS = 0.1


def figures(fit: Fit, harm: HarmOverview | Skipped | None) -> tuple[Lines, Lines]:
    """Return the header's lines on treating everyone, and those on following the rule.

    Behind each cell stands a dict of its unrounded numbers.
    """
    if not isinstance(harm, HarmOverview):
        return [], []
    gain, greatest, low, high = harm.mean_gain
    show = number_format(harm.mean_gain, _DIGITS)
    limits = f"{show(low)}, {show(high)}"
    cell = _cell(show(gain), limits, estimate=gain, ci_lower=low, ci_upper=high)
    if gain != greatest:
        cell = _cell("", limits, ci_lower=low, ci_upper=high)
    everyone: Lines = [
        ("If all treated", "[95% limits]"),
        ("Mean gain", cell),
    ]
    for label, row in (("helped", harm.helped), ("harmed", harm.harmed)):
        low, high = row[-2:].tolist()
        cell = _cell(
            "", f"{percent(low)}, {percent(high)}", ci_lower=low, ci_upper=high
        )
        everyone.append((f"Share {label}", cell))
    share, (_, low, high) = (
        fit.scores.rules["deterministic"]["share_treated"],
        harm.share_treated,
    )
    limits = f"{floor(round(100 * low, 6))}, {ceil(round(100 * high, 6))}"
    rule: Lines = [
        ("Under this rule", "[95% limits]"),
        (
            "Share treated",
            _cell(percent(share), limits, estimate=share, ci_lower=low, ci_upper=high),
        ),
    ]
    if harm.welfare is not None:
        (least, _, low, _), (regret, _, _, high) = harm.welfare.tolist()
        show = _welfare_format(harm.welfare)
        rule += [
            (
                "Least welfare",
                _cell(show(least), f">= {show(low)}", estimate=least, ci_lower=low),
            ),
            (
                "Greatest regret",
                _cell(show(regret), f"<= {show(high)}", estimate=regret, ci_upper=high),
            ),
        ]
    return _wrapped(everyone, _WIDTHS[0]), _wrapped(rule, _WIDTHS[1])


def _cell(text: str, limits: str, **values: float) -> Shown:
    return Shown(f"{text} [{limits}]".strip(), values)


def _wrapped(lines: Lines, width: int) -> Lines:
    """Return the lines, with the limits of any value that is too long on a line of their own."""
    return [
        (label, Shown(cell.replace(" [", "\n["), cell.value))
        if isinstance(cell, Shown) and len(cell) > width
        else (label, cell)
        for label, cell in lines
    ]


def _welfare_format(table: Floats) -> Callable[[float], Shown]:
    """Return one format for welfare and regret, in the header and in the lines below it."""
    return number_format([table[0, 0], table[0, 2], table[1, 3]], _DIGITS)


def verdict(
    fit: Fit, overview: Overview, harm: HarmOverview | Skipped | None, is_doubted: bool
) -> Lines:
    """Return the lines "Treat" and "How sure". ``is_doubted`` if a note may undo the limits."""
    if fit.estimates.refuted.all():
        return []
    sure = _how_sure(fit, harm)
    if isinstance(harm, HarmOverview):
        if harm.is_loose:
            sure += f" {LOOSE_WELFARE}"
        if harm.assume != fit.problem.dependence.name:
            sure += f" All the limits assume {assumption_label(fit, harm.assume)}."
        sure += " But see the notes." * is_doubted
    return [("Treat", _whom(fit, overview)), ("How sure", sure)]


def _whom(fit: Fit, overview: Overview) -> str:
    share = fit.scores.rules["deterministic"]["share_treated"]
    basis = basis_of_rule(
        fit.problem, fit.population.mean(fit.estimates.interval.score == 0)
    )
    if share <= 0 or share >= 1 - 1e-12:
        return f"{'everyone' if share else 'no one'}, {basis}."
    people = "people" if fit.rows is None else f"the {len(fit.rows):,} chosen rows"
    text = f"{percent(share)} of {people}, {basis}; predict() says who."
    if (trait := overview.trait) is None:
        return text
    return (
        f"{text} For {trait.among_treated:.0%} of them "
        f"{trait.feature.condition(trait.cut, trait.is_above)}, against "
        f"{trait.among_others:.0%} of the others."
    )


def _how_sure(fit: Fit, harm: HarmOverview | Skipped | None) -> str:
    """Say whether the rule is shown to beat treating no one, with its limits."""
    if not isinstance(harm, HarmOverview) or harm.welfare is None:
        is_testable = not bound_score_obstacle(fit)
        return "not tested, as the rule's figures below ignore sampling error. " + (
            "cross_fit().welfare() tests it."
            if is_testable
            else "get_prediction() tells whether a person's sign is beyond noise."
        )
    (_, _, low, high), (_, _, _, regret) = harm.welfare.tolist()
    show, welfare = (
        _welfare_format(harm.welfare),
        "welfare (the mean QoTE, with 0 if untreated)",
    )
    if not fit.scores.rules["deterministic"]["share_treated"]:
        ambiguous, start = fit.scores.status_shares["ambiguous"], "with"
        if ambiguous >= _MANY_AMBIGUOUS:
            start = f"only the safer bet, as the QoTE's sign is open for {ambiguous:.0%}. With"
        return f"{start} 95% confidence, no rule has a {welfare} over {show(regret)}."
    if low > 0:
        return (
            f"shown to beat treating no one. With 95% confidence its {welfare} is at least "
            f"{show(low)}, and no rule would add over {show(regret)}."
        )
    return (
        f"NOT shown to beat treating no one. With 95% confidence its {welfare} is between "
        f"{show(low)} and {show(high)}, and no rule would add over {show(regret)}. "
        "certify_rule() caps the share harmed."
    )

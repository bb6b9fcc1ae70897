"""The findings that open a fit's summary: whom to treat, and how sure that is."""

from qotereg.analysis.fit import Fit
from qotereg.analysis.overview import Overview
from qotereg.inference.cross_fit.cross_fitting import bound_score_obstacle
from qotereg.inference.cross_fit.harm_overview import HarmOverview, Skipped
from qotereg.render.numbers import Shown, number_format, percent

Lines = list[tuple[str, str]]
# Chosen: with three digits, an estimate and its limits fit in half a line.
_DIGITS = 3


def figures(harm: HarmOverview | Skipped | None) -> tuple[Lines, Lines]:
    """Return the header's lines on treating everyone, and those on following the rule.

    Behind each cell stands a dict of its unrounded numbers.
    """
    if not isinstance(harm, HarmOverview):
        return [], []
    gain, share = harm.mean_gain, harm.share_treated
    show = number_format(gain, _DIGITS)
    everyone: Lines = [
        ("If all treated", "[95% limits]"),
        (
            "Mean gain",
            _cell(f"{show(gain[0])} [{show(gain[1])}, {show(gain[2])}]", *gain),
        ),
    ]
    for label, row in (("helped", harm.helped), ("harmed", harm.harmed)):
        limits = {"ci_lower": float(row[-2]), "ci_upper": float(row[-1])}
        text = f"[{percent(row[-2])}, {percent(row[-1])}]"
        everyone.append((f"Share {label}", Shown(text, limits)))
    ends = (
        f"{percent(share[1]).removesuffix('%')}, {percent(share[2]).removesuffix('%')}"
    )
    rule: Lines = [
        ("Under the rule", "[95% limits]"),
        ("Share treated", _cell(f"{percent(share[0])} [{ends}]", *share)),
    ]
    if harm.welfare is not None:
        (least, _, floor, _), (regret, _, _, ceiling) = harm.welfare.tolist()
        show = number_format([least, floor, regret, ceiling], _DIGITS)
        rule += [
            (
                "Least welfare",
                Shown(
                    f"{show(least)} [>= {show(floor)}]",
                    {"estimate": least, "ci_lower": floor},
                ),
            ),
            (
                "Greatest regret",
                Shown(
                    f"{show(regret)} [<= {show(ceiling)}]",
                    {"estimate": regret, "ci_upper": ceiling},
                ),
            ),
        ]
    return everyone, rule


def _cell(text: str, estimate: float, ci_lower: float, ci_upper: float) -> Shown:
    return Shown(
        text, {"estimate": estimate, "ci_lower": ci_lower, "ci_upper": ci_upper}
    )


def verdict(
    fit: Fit, overview: Overview, harm: HarmOverview | Skipped | None, is_doubted: bool
) -> Lines:
    """Return the lines "Treat" and "How sure". ``is_doubted`` if a note may undo the limits."""
    if fit.estimates.refuted.all():
        return []
    sure = _how_sure(fit, harm)
    if is_doubted and isinstance(harm, HarmOverview):
        sure += " But see the notes."
    return [("Treat", _whom(fit, overview)), ("How sure", sure)]


def _whom(fit: Fit, overview: Overview) -> str:
    share = fit.scores.rules["deterministic"]["share_treated"]
    if fit.scores.status_shares["indifferent"] == 1:
        return "no recommendation, as the criterion is indifferent for everyone."
    if share <= 0 or share >= 1 - 1e-12:
        return f"{'everyone' if share else 'no one'}, by the minimax-regret rule."
    text = (
        f"{percent(share)} of people, by the minimax-regret rule; predict() says who."
    )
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
        is_testable = fit.problem.selection.has_scores and not bound_score_obstacle(fit)
        return "not tested, as the rule's figures below ignore sampling error. " + (
            "cross_fit().welfare() tests it."
            if is_testable
            else "get_prediction() tells whether a person's sign is beyond noise."
        )
    (_, _, floor, ceiling), (_, _, _, regret) = harm.welfare.tolist()
    show = number_format([floor, ceiling, regret], _DIGITS)
    if not harm.share_treated[0]:
        return f"with 95% confidence, no rule would add over {show(regret)} to its welfare."
    if floor > 0:
        return (
            "shown to beat treating no one. With 95% confidence its welfare is at least "
            f"{show(floor)}, and no rule would add over {show(regret)}."
        )
    return (
        "NOT shown to beat treating no one. With 95% confidence its welfare is between "
        f"{show(floor)} and {show(ceiling)}, and no rule would add over {show(regret)}. "
        "certify_rule() gives a more cautious rule."
    )

"""A censored time, written Surv(time, event) as in R, and its horizon h.

The outcome is min(T, h), for the time T of the event. It is seen if the event is, or if follow-up
reaches h. Otherwise only a time that T exceeds is known.
"""

import ast
from collections.abc import Collection

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arguments import listing, plain_label, quoted
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.other_designs import letters_of
from qotereg.common.survival import follow_up_curve
from qotereg.data.formula import expressions, plain_name

# A horizon is proposed at which each arm still follows this share of its people. Chosen: no
# weight is then over 4.
_STILL_FOLLOWED = 0.25
# Chosen: the usual names of a follow-up time's column contain one of these,
_TIME_WORDS = ("time", "days", "weeks", "months", "years", "surv", "duration")
# and those of its event's column are one of these.
_EVENT_NAMES = frozenset(
    {"event", "status", "died", "dead", "death", "cens", "censor", "censored", "fustat"}
)
# Chosen: an event with more values than this is taken for a time.
_MOST_CODES = 10
_USAGE = "Write Surv(time, event), where the event is 1 if it was seen and 0 if it was censored."


def survival_terms(term: patsy.Term, horizon: float | None) -> list[patsy.Term] | None:
    """Return the terms of the time and the event, if the outcome is Surv(time, event)."""
    match expressions([term]):
        case [ast.Call(func=ast.Name(id="Surv"), args=arguments, keywords=keywords)]:
            pass
        case _ if horizon is None:
            return None
        case _:
            raise ValueError(
                f"horizon= is for a censored time, but the outcome is {quoted(term.name())}. "
                f"{_USAGE}"
            )
    named = {keyword.arg: keyword.value for keyword in keywords}
    if getattr(named.get("type"), "value", None) == "right":
        del named["type"]
    parts = [*arguments, *(named.pop(n) for n in ("time", "event") if n in named)]
    if len(parts) != 2 or named:
        raise ValueError(
            f"{quoted(term.name())} cannot be read. Only right censoring is supported, and not "
            f"late entry, intervals or competing events. {_USAGE}"
        )
    # patsy cannot read a factor that begins with an operator.
    codes = (
        f"({ast.unparse(p)})" if isinstance(p, ast.UnaryOp) else ast.unparse(p)
        for p in parts
    )
    return [patsy.Term([patsy.EvalFactor(code)]) for code in codes]


def refuse_durations(terms: list[patsy.Term], frame: pd.DataFrame) -> None:
    """Refuse a time that is stored as a timedelta, whose unit the horizon would not know."""
    name = plain_name(terms[0])
    if list(frame.columns).count(name) == 1 and frame[name].dtype.kind == "m":
        raise ValueError(
            f"The time {name!r} is a timedelta. Give it in the horizon's units, as {name}.dt.days."
        )


def check_times(time: Floats, name: str) -> None:
    if negative := np.count_nonzero(time < 0):
        raise ValueError(
            f"The time {name!r} is negative in {negative:,} rows, down to {time.min():g}. Count "
            "it from the start of treatment. If that is a code for a missing value, set it to NaN."
        )


def read_events(values: Floats, name: str) -> Bools:
    """Return where the event was seen, from values that must all be 0 or 1."""
    levels = [plain_label(value) for value in np.unique(values)]
    if levels == [0]:
        raise ValueError(
            f"The event {name!r} is never 1 or True, so every time is censored. Check its coding, "
            "and the spelling of any label."
        )
    if set(levels) <= {0, 1}:
        return values == 1
    remedy = (
        f"Compare it with the event's code, as in Surv(time, {name} == {levels[-1]})."
    )
    if set(levels) <= {1, 2}:
        remedy = f"If 2 is the event, as in R, write Surv(time, {name} == 2)."
    elif len(levels) > _MOST_CODES:
        remedy = f"The time comes first. {_USAGE}"
    raise ValueError(
        f"The event {name!r} must be 1 where it was seen and 0 where it was censored, but has "
        f"the values {listing(levels)}. {remedy}"
    )


def check_horizon(
    horizon: float | None,
    time: Floats,
    is_event: Bools,
    arm_of: Ints,
    weights: Floats,
    arms: list[str],
) -> float:
    """Return the horizon. If it is absent or past an arm's follow-up, raise and propose one.

    A horizon may pass an arm's last time if that is an event, and _STILL_FOLLOWED would have been
    followed so long: the arm's curve has then truly reached zero.
    """
    supported, ends = float(time.max()), {}
    for number, name in enumerate(arms):
        arm = arm_of == number
        curve = follow_up_curve(time[arm], ~is_event[arm], weights[arm])
        if len(thin := curve.times[curve.heights < _STILL_FOLLOWED]):
            supported, ends[name] = min(supported, thin[0]), time[arm].max()
    proposal = f"The follow-up supports horizon={_rounded_down(supported):g}, or less."
    if not supported:
        proposal = (
            "Most of an arm has no follow-up at all, so check the times and the event."
        )
    if horizon is None:
        raise ValueError(
            f"A censored time needs horizon=, and the gain is in time survived up to it. {proposal}"
        )
    for name, end in ends.items():
        if end < horizon:
            raise ValueError(
                f"horizon={horizon:g} is past the follow-up: no one with {name} was followed "
                f"beyond {end:g}. {proposal}"
            )
    return horizon


def _rounded_down(time: float) -> float:
    """Return the time to two significant digits."""
    unit = 10.0 ** (np.floor(np.log10(time or 1.0)) - 1)
    return float(np.floor(time / unit + 1e-9) * unit)


def refuse_if_censored(
    name: str, y: Floats, frame: pd.DataFrame, used_names: Collection[str]
) -> None:
    """Refuse an outcome that is named like a time, beside an unused column like its event.

    Only the names can tell. If one value of the event has a single time, the times are capped at
    a point to which everyone was followed, and are rightly taken as they are.
    """
    if name not in frame.columns or not any(w in letters_of(name) for w in _TIME_WORDS):
        return
    for place, other in enumerate(frame.columns):
        if letters_of(other) not in _EVENT_NAMES or other in used_names:
            continue
        codes, levels = pd.factorize(frame.iloc[:, place])
        if len(levels) == 2 and all(np.ptp(y[codes == code]) for code in (0, 1)):
            raise ValueError(
                f"The outcome {name!r} looks like a time, and {other!r} like its event. If some "
                f"follow-up ended before the event, write Surv({name}, event) and give horizon=, "
                "as shorter follow-up would pass for harm. If every time was seen in full, write "
                f"I({name})."
            )

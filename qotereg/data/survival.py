"""A censored time, written Surv(time, event) as in R, and its horizon h.

The outcome is min(T, h), for the time T of the event. It is seen if the event is, or if follow-up
reaches h. Otherwise only a time that T exceeds is known.
"""

import ast
import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arguments import listing, plain_label, quoted
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.findings import REFUSAL_LEVEL
from qotereg.common.other_designs import letters_of
from qotereg.common.survival import follow_up_curve
from qotereg.data.formula import expressions, plain_name, spelled, variable_name
from qotereg.data.labels import as_number
from qotereg.data.sides import Side

# A horizon is proposed at which each arm still follows this share of its people. Chosen: no
# weight is then over 4.
_STILL_FOLLOWED = 0.25
# Chosen: the usual names of a follow-up time's column contain one of these,
_TIME_WORDS = re.compile("time|days|weeks|months|years|surv|duration")
# and those of its event's column are one of these.
_EVENT_NAMES = frozenset(
    {"event", "status", "died", "dead", "death", "cens", "censor", "censored", "fustat"}
    | {"cnsr", "alive"}
)
# Its labels, if it has any, contain one of these.
_EVENT_LABELS = re.compile("dea|die|deceased|alive|cens|event|relapse|yes")
# Chosen: a column whose name has one of these is as often 1 for no event. "cens" is not among them,
# as in R's data sets it is 1 for the event.
_NO_EVENT_WORDS = re.compile(
    "cnsr|censor|alive|living|survived|survivor|eventfree|noevent|iscens|censflag"
)
# The methods that, like a comparison, say which value is the event.
_DIRECTED = {"eq", "ne", "isin", "isna", "notna", "logical_not"}
# Chosen: an event with more values than this is taken for a time.
_MOST_CODES = 10
# Chosen: if over this share of the events are blank, the user must say what that means.
_MANY_BLANKS = 0.05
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
    # As in R, the arguments without a name fill the places that are left.
    unnamed, has_time = list(arguments), arguments or "time" in named
    named = {"event" if key == "time2" else key: part for key, part in named.items()}
    parts = [
        named.pop(key) if key in named else unnamed.pop(0)
        for key in ("time", "event")
        if key in named or unnamed
    ]
    if not has_time or unnamed or named:
        raise ValueError(
            f"{quoted(term.name())} cannot be read. Only right censoring is supported, and not "
            f"late entry, intervals or competing events. {_USAGE}"
        )
    if len(parts) > 1 and (name := _flag_of_no_event(parts[1])):
        event = spelled(name)
        raise ValueError(
            f"By its name, {name!r} may be 1 where there was no event. If so, write {event} == 0 "
            f"in Surv(). If 1 is the event, write {event} == 1."
        )
    codes = []
    for part in parts:
        code = str(ast.get_source_segment(term.name().strip(), part))
        # patsy cannot read a factor that begins with an operator.
        codes.append(f"({code})" if isinstance(part, ast.UnaryOp) else code)
    if len(codes) == 1:  # Every event was seen.
        codes.append(f"({codes[0]}) >= 0")
    return [patsy.Term([patsy.EvalFactor(code)]) for code in codes]


def _flag_of_no_event(event: ast.expr) -> str | None:
    """Return a name such as CNSR, unless a comparison or arithmetic says which way it goes."""
    nodes = list(ast.walk(event))
    says = ast.Compare | ast.BinOp | ast.UnaryOp | ast.Dict
    methods = {getattr(node, "attr", "") for node in nodes}
    if methods & _DIRECTED or any(isinstance(node, says) for node in nodes):
        return None
    names = filter(None, map(variable_name, nodes))
    return next((n for n in names if _NO_EVENT_WORDS.search(letters_of(n))), None)


def read_times(outcome: Side, used: Bools) -> tuple[Floats, Bools]:
    """Return the times of some rows, and where each is that of an event."""
    time, event = outcome.terms
    times = outcome.of_term(time).as_outcome(used)
    if negative := np.count_nonzero(times < 0):
        raise ValueError(
            f"The time {plain_name(time)!r} is negative in {negative:,} rows, down to "
            f"{times.min():g}. Count it from the start of treatment. If that is a code for a "
            "missing value, set it to NaN."
        )
    events = outcome.of_term(event).as_outcome(used)
    return times, _read_events(events, plain_name(event))


def _read_events(values: Floats, name: str) -> Bools:
    """Return where the event was seen, from values that must all be 0 or 1."""
    levels = [plain_label(value) for value in np.unique(values)]
    if levels == [0]:
        raise ValueError(
            f"The event {name!r} is never 1 or True, so every time is censored. Check its coding, "
            "and the spelling of any label."
        )
    if set(levels) <= {0, 1}:
        return values == 1
    if set(levels) <= {1, 2}:
        remedy = f"If 2 is the event, as in R, write Surv(time, {name} == 2)."
    elif len(levels) <= 2:
        remedy = f"Compare it with the event's code, as in {name} == {levels[-1]}."
    elif len(levels) > _MOST_CODES:
        remedy = f"The time comes first. {_USAGE}"
    else:
        any_event = "> 0" if levels[0] == 0 else "!= the code for censoring"
        remedy = (
            "Competing events are not supported, since to treat one as censoring can pass for an "
            "effect. Set any code for unknown to NaN. For the first event of any kind, write "
            f"Surv(time, {name} {any_event})."
        )
    raise ValueError(
        f"The event {name!r} must be 1 where it was seen and 0 where it was censored, but has "
        f"the values {listing(levels)}. {remedy}"
    )


def check_follow_up(outcome: Side, may_drop: bool) -> None:
    """Refuse blanks that stand for "no event", which would leave a study of the dead alone.

    Times are refused too if Fisher's test finds that they are blank more often with an event, or
    without.
    """
    if outcome.is_complete.all():
        return
    from scipy.stats import fisher_exact

    time, event = map(plain_name, outcome.terms)
    times, flags = map(outcome.of_term, outcome.terms)
    has_time, events = times.is_complete, np.full(len(times.columns), np.nan)
    if (has_event := flags.is_complete).any():
        events[has_event] = flags.as_outcome(has_event) != 0
    counts = [
        [np.sum((events == kind) & rows) for rows in (has_time, ~has_time)]
        for kind in (0, 1)
    ]
    is_blank = np.isnan(events) | ~has_time
    if not counts[0][0] and (unsure := np.sum(is_blank & (events != 1))):
        raise ValueError(
            f"Every complete row has an event, and {time!r} or {event!r} is blank in {unsure:,} "
            "others. If those had no event, give them an event of 0 and the time for which they "
            "were followed. If they are unknown, leave their rows out."
        )
    if not may_drop and np.isnan(events).mean() > _MANY_BLANKS:
        raise ValueError(
            f"{event!r} is blank in {np.isnan(events).sum():,} rows. If those had no event, give "
            "them an event of 0 and the time for which they were followed. If they are unknown, "
            "state missing='drop'."
        )
    if fisher_exact(counts).pvalue < REFUSAL_LEVEL:
        without, with_event = (blank / (given + blank) for given, blank in counts)
        raise ValueError(
            f"{time!r} is blank for {without:.0%} of those with no event, and {with_event:.0%} of "
            "those with one, so dropping them would distort survival. Give everyone the time of "
            "their event, or else the time for which they were followed."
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
    name: str, y: Floats, frame: pd.DataFrame, rows: Bools, used_names: Collection[str]
) -> None:
    """Refuse an outcome that is named like a time, beside an unused column like its event.

    Only the names can tell. If one value of the event has a single time, the times are capped at
    a point to which everyone was followed, and are rightly taken as they are. ``y`` is of the
    ``rows``, and NaN where it is blank.
    """
    if name not in frame.columns or not _TIME_WORDS.search(letters_of(name)):
        return
    for place, other in enumerate(frame.columns):
        if letters_of(other) not in _EVENT_NAMES or other in used_names:
            continue
        codes, levels = pd.factorize(frame.iloc[rows, place])
        words = " ".join(str(v).lower() for v in levels if np.isnan(as_number(v)))
        if len(levels) != 2 or (words and not _EVENT_LABELS.search(words)):
            continue
        times = [pd.Series(y[codes == code]) for code in (0, 1)]
        if all(one.nunique() > 1 or one.isna().mean() > 0.5 for one in times):
            raise ValueError(
                f"The outcome {name!r} looks like a time, and {other!r} like its event. If some "
                f"follow-up ended before the event, write Surv({name}, event) and give horizon=, "
                "as shorter follow-up would pass for harm. If every time was seen in full, write "
                f"I({name})."
            )

"""The formula's left-hand side: each row's outcome, and whether it was seen."""

from dataclasses import dataclass

import numpy as np
import patsy

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.data.formula import Usage, plain_name
from qotereg.data.named_columns import NamedColumns
from qotereg.data.sides import rows_of
from qotereg.data.survival import check_horizon, check_times, read_events, refuse_blanks
from qotereg.data.terms import evaluate_terms, learn_terms, scope_of


@dataclass(frozen=True)
class Outcome:
    """Its name, with ``y`` and ``seen`` as `Study` has them."""

    name: str
    y: Floats
    seen: Bools


def read_outcome(
    columns: NamedColumns,
    horizon: float | None,
    used: Bools,
    arm_of: Ints,
    weights: Floats,
    arms: list[str],
) -> Outcome:
    """Return the outcome of the ``used`` rows, whose arms and weights are given."""
    name, seen = plain_name(columns.outcome[0]), columns.has_outcome[used]
    for arm, arm_name in enumerate(arms):
        if not seen[arm_of == arm].any():
            raise ValueError(
                f"{name!r} is missing in every row with {arm_name}. Each arm needs some outcomes."
            )
    y = _evaluated(columns.outcome[0], columns, used & columns.has_outcome)
    if len(columns.outcome) == 1:
        # A value that was seen leaves the range and the distinct values as they are.
        filled = np.full(len(seen), np.quantile(y, 0.5, method="lower"))
        filled[seen] = y
        return Outcome(name, filled, seen)
    check_times(y, name)
    event = columns.outcome[1]
    is_event = read_events(_evaluated(event, columns, used), plain_name(event))
    horizon = check_horizon(horizon, y, is_event, arm_of, weights, arms)
    return Outcome(
        f"min({name}, {horizon:g})", np.minimum(y, horizon), is_event | (y >= horizon)
    )


def check_follow_up(columns: NamedColumns, may_drop: bool) -> None:
    """Refuse a censored outcome whose blanks tell who had the event."""
    if len(columns.outcome) == 1 or columns.has_outcome.all():
        return
    has_time, has_event = (columns.has_values_for(term) for term in columns.outcome)
    events = np.full(len(has_event), np.nan)
    if has_event.any():
        events[has_event] = _evaluated(columns.outcome[1], columns, has_event) != 0
    time, event = map(plain_name, columns.outcome)
    refuse_blanks(events, has_time, time, event, may_drop)


def _evaluated(term: patsy.Term, columns: NamedColumns, rows: Bools) -> Floats:
    """Return a term of the left-hand side as one column of floats. A condition gives 0 or 1."""
    names = Usage.of([term]).names
    frame = rows_of({n: c for n, c in columns.left[0].items() if n in names}, rows)
    info = learn_terms([term], frame, scope_of(columns.left[1]))
    matrix = evaluate_terms(info, frame)
    levels = [factor.categories for factor in info.factor_infos.values()]
    if levels == [(False, True)]:
        return matrix[:, 1].copy()
    if matrix.shape[1] != 1 or any(levels) or frame.columns.empty:
        example = "I(status == 'alive')"
        if len(columns.outcome) > 1:
            example = "Surv(days, status == 'dead')"
        raise ValueError(
            f"The outcome {term.name()!r} must be one column of numbers. Recode it, or "
            f"compare it with a value, as in {example}."
        )
    return matrix[:, 0].copy()

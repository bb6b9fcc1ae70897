"""Which rows are treated."""

from typing import Any

import pandas as pd

from qotereg.common.arguments import did_you_mean, listing, plain_label
from qotereg.common.arrays import Bools
from qotereg.data.columns import levels_of
from qotereg.data.labels import label_key

# The pairs of labels, untreated and then treated, that need no treated=.
_CONVENTIONS = ((0.0, 1.0), ("false", "true"), ("no", "yes"))


def code_treatment(
    column: pd.Series, name: str, treated: Any
) -> tuple[Bools, tuple[Any, Any]]:
    """Return the treated rows, and the labels of the untreated and the treated arm."""
    keys = {level: label_key(level) for level in levels_of(column)}
    # Spelling is forgiven only where the meaning is beyond doubt: "Yes", "yes ".
    conventional = next((c for c in _CONVENTIONS if set(c) == set(keys.values())), None)
    if conventional is None:
        _check_two_levels(column, name, list(keys))
    if treated is not None:
        chosen = _levels_named(treated, keys, name, conventional is not None)
    elif conventional:
        chosen = [level for level, key in keys.items() if key == conventional[1]]
    else:
        labels = [plain_label(level) for level in keys]
        raise ValueError(
            f"The treatment {name!r} has the levels {listing(labels)}. Say which means "
            f"treated: treated={labels[0]!r} or treated={labels[1]!r}."
        )
    control = next(level for level in keys if level not in chosen)
    return column.isin(chosen).to_numpy(), (
        plain_label(control),
        plain_label(chosen[0]),
    )


def _check_two_levels(column: pd.Series, name: str, levels: list[Any]) -> None:
    """Refuse a treatment that has not exactly two levels, giving each one's rows."""
    if len(levels) == 2:
        return
    counts = ", ".join(
        f"{plain_label(level)!r} ({(column == level).sum():,} rows)"
        for level in levels[:6]
    )
    remedy = (
        "Both treated and untreated rows are needed."
        if len(levels) < 2
        else "To choose among several, use qote_arms. Or keep the rows of two levels."
    )
    raise ValueError(
        f"The treatment {name!r} must have two levels, but has {len(levels):,} in the "
        f"rows used: {counts}{', ...' if len(levels) > 6 else ''}. {remedy}"
    )


def _levels_named(
    treated: Any, keys: dict[Any, Any], name: str, conventional: bool
) -> list[Any]:
    """Return the levels that treated= names. They must be some, and not all."""
    chosen = [level for level, key in keys.items() if key == label_key(treated)]
    if not conventional and treated in chosen:
        chosen = [treated]
    if not 0 < len(chosen) < len(keys):
        labels = [plain_label(level) for level in keys]
        raise ValueError(
            f"treated={treated!r} does not pick one level of {name!r}."
            f"{did_you_mean(treated, labels)} Give one of {listing(labels)}."
        )
    return chosen

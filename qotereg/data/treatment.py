"""Which levels of the treatment make each arm."""

from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arguments import did_you_mean, listing, plain_label
from qotereg.common.arrays import Ints
from qotereg.data.columns import levels_of
from qotereg.data.labels import label_key

# The levels of each arm, the control's first. Only a Categorical's "Yes" and "yes " share an arm.
ArmLevels = list[list[Any]]

# The pairs of labels, untreated and then treated, that need no treated=.
_CONVENTIONS = ((0.0, 1.0), ("false", "true"), ("no", "yes"))


def arm_numbers(column: pd.Series, arms: ArmLevels) -> Ints:
    """Return each row's arm, from 0 for the control, or -1 if it is in none."""
    is_in = [column.isin(levels).to_numpy() for levels in arms]
    return np.select(is_in, list(range(len(arms))), -1)


def two_arms(column: pd.Series, name: str, treated: Any) -> ArmLevels:
    """Return the levels of the untreated arm, and those of the treated."""
    keys = {level: label_key(level) for level in levels_of(column)}
    labels = list(map(plain_label, keys))
    # Spelling is forgiven only where the meaning is beyond doubt: "Yes", "yes ".
    convention = next((c for c in _CONVENTIONS if set(c) == set(keys.values())), None)
    if convention is None:
        _check_two_levels(column, name, list(keys))
    elif treated is None:
        treated = convention[1]
    if treated is None:
        raise ValueError(
            f"The treatment {name!r} has the levels {listing(labels)}. Say which means "
            f"treated: treated={labels[0]!r} or treated={labels[1]!r}."
        )
    chosen = [level for level, key in keys.items() if key == label_key(treated)]
    if convention is None and treated in chosen:
        chosen = [treated]
    if not 0 < len(chosen) < len(keys):
        raise ValueError(
            f"treated={treated!r} does not pick one level of {name!r}."
            f"{did_you_mean(treated, labels)} Give one of {listing(labels)}."
        )
    return [[level for level in keys if level not in chosen], chosen]


def _check_two_levels(column: pd.Series, name: str, levels: list[Any]) -> None:
    """Refuse a treatment that has not exactly two levels, giving each one's rows."""
    if len(levels) == 2:
        return
    counts = ", ".join(
        f"{plain_label(level)!r} ({(column == level).sum():,} rows)"
        for level in levels[:6]
    )
    remedy = "To choose among several, use qote_arms. Or keep the rows of two levels."
    if len(levels) < 2:
        remedy = "Both treated and untreated rows are needed."
    raise ValueError(
        f"The treatment {name!r} must have two levels, but has {len(levels):,} in the "
        f"rows used: {counts}{', ...' if len(levels) > 6 else ''}. {remedy}"
    )

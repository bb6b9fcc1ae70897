"""What is recorded of the rows that are dropped as the data are read."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import muted, warn_of_reading
from qotereg.common.findings import REFUSAL_LEVEL
from qotereg.data.attrition import DOUBTING_LEVEL, AllRows, missing_test
from qotereg.data.design import Design
from qotereg.data.dropped import Dropped
from qotereg.data.named_columns import NamedColumns, Reading
from qotereg.data.sides import rows_of


def _all_weights(columns: NamedColumns, used: Bools) -> Floats:
    """Return every row's weight, dropped or not. A row without a valid one gets the mean."""
    if "weights" not in columns.by_row:
        return np.ones(len(used))
    weights = columns.by_row["weights"].to_numpy()
    return np.where(
        np.isfinite(weights) & (weights >= 0), weights, weights[used].mean()
    )


def dropped_shares(
    columns: NamedColumns,
    is_complete: Bools,
    used: Bools,
    selection_columns: Mapping[str, str],
) -> Dropped:
    """Return the shares of the table that lack a value, by the columns that new rows could have."""
    names = {*columns.right[0], *selection_columns.values()}
    names |= set(columns.controls[0] if columns.controls else ())
    before_treatment = {
        n: column for n, column in columns.required.items() if n in names
    }
    before_treatment |= {
        n: columns.by_row[option] for option, n in columns.names.items() if n
    }
    weights = _all_weights(columns, used)
    return Dropped.of(
        is_complete, before_treatment, weights, columns.names.get("weights", "")
    )


def refuse_uneven_loss(
    columns: NamedColumns,
    reading: Reading,
    used: Bools,
    arm: Ints,
    arms: list[str],
    selection_columns: Mapping[str, str],
) -> None:
    """Refuse outcomes that a treatment and the control lose at different rates, given covariates.

    ``arm`` numbers the arms of the ``used`` rows, the control as 0, and ``arms`` names them. A
    gap that is less sure gets a warning.
    """
    is_seen = columns.has_outcome
    arm = arm[is_seen[used]]
    for k in range(1, len(arms)):
        pair = (arm == k, arm == 0)
        rows = all_rows(columns, is_seen, used & is_seen, pair, selection_columns)
        test = missing_test(rows, bool(reading.frequency))
        if (
            test is None
            or (p_value := (len(arms) - 1) * test["p_value"]) >= DOUBTING_LEVEL
        ):
            continue
        untreated, treated = test["rates"]
        pattern = f", and the gap varies with {test['term']}" * bool(test["term"])
        text = (
            f"The outcome is missing for {treated:.1%} of those with {arms[k]}, and for "
            f"{untreated:.1%} with {arms[0]}{pattern} (p = {p_value:.2g}). So treatment may "
            f"affect who is seen, which can look like an effect. {_choices(reading)}"
        )
        if p_value < REFUSAL_LEVEL:
            raise ValueError(text)
        if not is_seen[
            used
        ].all():  # Rows that are dropped have the finding "attrition".
            warn_of_reading("uneven_loss", text)


def _choices(reading: Reading) -> str:
    """Name the values of ``missing=`` that the design allows."""
    if reading.horizon is not None:
        return "Give those with no follow-up a time and an event of 0, or state missing='drop'."
    if reading.missing == "drop":
        return "This design cannot weight for that. To go on all the same, state missing='drop'."
    return (
        "State what you assume: missing='weight' if outcomes are missing at random given the "
        "covariates, or 'drop'. Without selection=, 'worst-case' assumes nothing, and for one "
        "treatment 'monotone' gives Lee's bounds."
    )


def all_rows(
    columns: NamedColumns,
    is_complete: Bools,
    used: Bools,
    pair: tuple[Bools, Bools],
    selection_columns: Mapping[str, str],
) -> AllRows:
    """Return what the test of attrition needs of all the rows whose arm is known.

    ``pair`` marks the treated and the untreated among those used. A row that lacks its cluster gets
    a cluster of its own.
    """
    arms = columns.arms
    is_treated, is_untreated = (
        arms.isin(arms[used][rows].unique()).to_numpy() for rows in pair
    )
    known, clusters = is_treated | is_untreated, None
    unit, time = (
        columns.needed.get(selection_columns.get(o, "")) for o in ("unit", "time")
    )
    if (groups := columns.by_row.get("cluster", unit)) is not None:
        clusters = pd.factorize(groups[known])[0]
        is_alone = clusters < 0
        clusters[is_alone] = clusters.max() + 1 + np.arange(is_alone.sum())
    is_described, matrix, terms = _adjusted_for(columns, time, known, used)
    return AllRows(
        is_treated[known],
        _all_weights(columns, used)[known],
        clusters,
        is_complete[known],
        is_described[known],
        matrix,
        terms,
    )


def _adjusted_for(
    columns: NamedColumns, time: pd.Series | None, known: Bools, used: Bools
) -> tuple[Bools, Floats, list[str]]:
    """Return the ``known`` rows that have all the fit adjusts for, its columns and their terms.

    That is the covariates, the controls, a stated score and a panel's periods. There are no columns
    if no dropped row has them all. A side that cannot be computed for those rows is left out.
    """
    sides = [(columns.formula, *columns.right)]
    if columns.controls is not None:
        sides.append((columns.controls_formula, *columns.controls))
    needed = [
        c for _, side, _ in sides for n, c in side.items() if n in columns.required
    ]
    if (stated := columns.by_row.get("propensity")) is not None:
        sides.append(("propensity", {"propensity": stated}, {}))
        needed.append(stated)
    if time is not None:
        sides.append(("C(time)", {"time": time}, {}))
        needed.append(time)
    rows = np.logical_and.reduce([known, *(c.notna().to_numpy() for c in needed)])
    matrices, terms = [np.empty((rows.sum(), 0))], []
    for formula, side, objects in sides if np.any(rows & ~used) else ():
        try:
            with muted(), np.errstate(all="ignore"):
                design = Design(formula, rows_of(side, rows), objects)
        except ValueError:
            continue
        matrices.append(design.full_matrix)
        terms += design.column_terms
    return rows, np.hstack(matrices), terms

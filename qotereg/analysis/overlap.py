"""Checks that both arms have the rows and the levels that the design needs."""

import numpy as np

from qotereg.common.arguments import listing, plain_label
from qotereg.common.findings import Caution
from qotereg.common.linear import redundant_columns
from qotereg.data.columns import levels_of
from qotereg.data.study import Study
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.protocol import Sample


def check_arms(study: Study, estimator: Estimator, sample: Sample) -> list[Caution]:
    """Refuse what cannot be fitted, and return the doubts about what can."""
    _check_sizes(study, sample)
    gaps = [gap for arm in (0, 1) if (gap := _one_arm_only(study, sample, arm))]
    if gaps and estimator.is_linear:
        raise ValueError(
            f"{gaps[0]} Merge levels, drop those rows, or leave the term out."
        )
    borrowed = "Results for such rows borrow from other rows."
    return [Caution("one_arm_only", f"{gap} {borrowed}") for gap in gaps]


def _check_sizes(study: Study, sample: Sample) -> None:
    columns = sample.X.shape[1]
    rows = [int(np.sum(study.treated == arm)) for arm in (0, 1)]
    for arm in (0, 1):
        if max(rows[arm], sample.counts[study.treated == arm].sum()) <= columns:
            raise ValueError(
                f"The formula has {columns} columns, so each arm needs at least "
                f"{columns + 1} rows, but there are {rows[1]:,} with {study.arm_name(1)} "
                f"and {rows[0]:,} with {study.arm_name(0)}. Use fewer terms."
            )


def _one_arm_only(study: Study, sample: Sample, arm: int) -> str:
    rows = study.treated == arm
    stuck = redundant_columns(sample.X[rows])
    if not len(stuck):
        return ""
    absent: list[str] = []
    for name in study.design.categorical:
        column = study.design.frame[name]
        present = set(levels_of(column[rows]))
        if gone := [plain_label(v) for v in levels_of(column) if v not in present]:
            absent.append(f" No row of that arm has {name} = {listing(gone)}.")
    return (
        f"In the arm {study.arm_name(arm)}, {listing(sample.names[i] for i in stuck)} "
        "is constant or collinear with other columns, so the arm says nothing about "
        f"it.{''.join(absent)}"
    )

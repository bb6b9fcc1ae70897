"""From ``by=`` to the groups of each split."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arrays import Ints
from qotereg.common.errors import warn
from qotereg.common.findings import Finding
from qotereg.data.frames import PerRow
from qotereg.data.labels import with_one_spelling
from qotereg.data.sides import outcome_columns
from qotereg.data.study import Study
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.effects import Estimates
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.inference.cross_fit.findings import group_findings, is_made_from_fit
from qotereg.inference.cross_fit.groups import Group
from qotereg.policy.decisions import STATUSES

# Chosen: a column with more values than this is most likely continuous, or an identifier.
_MOST_GROUPS = 200

EVERYONE = "all"


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each label's group, by split and then by treatment.

    A split in which a status is empty is left out of it. ``is_given`` if the labels come from the
    user.
    """

    name: Hashable
    groups: dict[Hashable, list[list[Group]]]
    is_given: bool = False

    @classmethod
    def of(cls, crossed: CrossFitting, by: PerRow | None) -> "Grouping":
        """Return the groups that ``by=`` names: everyone, the statuses, or a column's values.

        A status is that of the bounds fitted without the row's fold, and "ambiguous" if it has
        none.
        """
        splits = crossed.splits
        name: Hashable = None
        codes: list[np.ndarray]
        if by is None:
            labels, codes = [EVERYONE], [np.zeros(len(split.fold)) for split in splits]
        elif is_status(crossed.fit, by):
            name, labels = "status", [*STATUSES]
            codes = [status_codes(split.folds[0].estimates) for split in splits]
        else:
            name, labels, own = read_groups(crossed.fit, by)
            codes = [own[crossed.subjects.source]] * len(splits)
        is_given = by is not None and not (isinstance(by, str) and by == "status")
        groups: dict[Hashable, list[list[Group]]] = {
            label: [
                [Group.of(scorer, own == code) for scorer in split.of_shares]
                for split, own in zip(splits, codes, strict=True)
                if is_given or code in own
            ]
            for code, label in enumerate(labels)
        }
        return cls(name, {label: own for label, own in groups.items() if own}, is_given)

    def findings(self, fit: AnyFit, assume: str) -> list[Finding]:
        findings = []
        for k in range(len(fit.treatments)):
            first: dict[object, Group] = {
                label: own[0][k] for label, own in self.groups.items()
            }
            found = group_findings(first, assume != "none", self.is_given, self.name)
            findings += fit.about(k + 1, found)
        return findings

    def sizes(self) -> list[int]:
        """Count each group's rows, on average over the splits."""
        splits = max(map(len, self.groups.values()))
        return [
            round(sum(each[0].member.sum() for each in own) / splits)
            for own in self.groups.values()
        ]


def is_status(fit: AnyFit, by: PerRow) -> bool:
    """Tell whether ``by=`` asks for the statuses."""
    if not (isinstance(by, str) and by == "status"):
        return False
    if len(fit.treatments) > 1:
        raise ValueError(
            "by='status' is for one treatment. For a column of that name, pass the column itself."
        )
    if by in fit.study.frame.columns:
        warn(
            "by='status' means each row's status out of fold. For your own column of that "
            "name, pass the column itself."
        )
    return True


def status_codes(estimates: Estimates) -> Ints:
    """Return each row's place in STATUSES."""
    return pd.Index(STATUSES).get_indexer(
        np.where(estimates.refuted, "ambiguous", estimates.status())
    )


def read_groups(
    fit: AnyFit, by: PerRow, whole: Study | None = None
) -> tuple[Hashable, list[Any], Ints]:
    """Return a column's name, its values in order, and each row's place among them.

    Missing values make a last group. A group must not depend on the outcomes that it is scored by.
    So the outcome itself is refused, and labels that seem to come from the fit get a warning,
    unless they are read for the ``whole`` study, with the rows that the fit left out.
    """
    study = whole or fit.study
    if (
        isinstance(by, list | tuple)
        and 0 < len(by) < len(study.y)
        and by[0] in study.frame.columns
    ):
        raise ValueError("by= takes one column. Combine several into a new one first.")
    column = study.per_row(by, "by", may_miss=True)
    if column.name in outcome_columns(study.design.formula) - set(study.design.frame):
        raise ValueError(
            f"by= is the outcome {column.name!r}, which treatment changes, so the arms "
            "cannot be compared within its groups. Group by something fixed before "
            "treatment."
        )
    if column.name == study.treat and len(fit.treatments) > 1:
        raise ValueError(
            "With several arms, by= cannot be the arm. Group by something fixed before it."
        )
    column = with_one_spelling(column, str(column.name or "by="))
    try:
        codes, labels = pd.factorize(column, sort=True, use_na_sentinel=False)
    except TypeError:  # Labels of mixed types have no order.
        codes, labels = pd.factorize(column.map(str), sort=True)
    if len(labels) > _MOST_GROUPS:
        raise ValueError(
            f"by= has {len(labels):,} values, and at most {_MOST_GROUPS} groups are allowed. Cut "
            "it into a few, as by=pd.qcut(column, 4) does."
        )
    if whole is None and any(is_made_from_fit(one, codes) for one in fit.treatments):
        warn(
            "by= seems to be cut from this fit's own predictions, which have seen the "
            "outcomes. Such groups turn noise into findings. Use by='status', or "
            "evaluate a rule by its name."
        )
    return column.name, list(labels), codes

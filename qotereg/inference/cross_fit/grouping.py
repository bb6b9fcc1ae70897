"""From ``by=`` to the groups of each split."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qotereg.common.errors import warn
from qotereg.common.findings import Finding
from qotereg.data.frames import PerRow
from qotereg.data.labels import with_one_spelling
from qotereg.data.sides import outcome_columns
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.inference.cross_fit.group_findings import group_findings, is_made_from_fit
from qotereg.inference.cross_fit.groups import Group
from qotereg.policy.decisions import STATUSES

# Chosen: a column with more values than this is most likely continuous, or an identifier.
_MOST_GROUPS = 200
EVERYONE = "all"


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each label's group in each split. A split in which a status is empty is left out of it.

    ``is_given`` if the labels come from the user.
    """

    name: Hashable
    groups: dict[Hashable, list[Group]]
    is_given: bool = False

    @classmethod
    def everyone(cls, crossed: CrossFitting) -> "Grouping":
        groups = [Group.of(split, split.fold >= 0) for split in crossed.splits]
        return cls(None, {EVERYONE: groups})

    @classmethod
    def by_status(cls, crossed: CrossFitting) -> "Grouping":
        """Return the groups by each row's status, from the bounds fitted without its fold.

        A row that has no such bounds counts as ambiguous.
        """
        statuses = [
            np.where(e.refuted, "ambiguous", e.status())
            for e in (folds.estimates for folds in crossed.assignments)
        ]
        pairs = list(zip(crossed.splits, statuses, strict=True))
        groups: dict[Hashable, list[Group]] = {
            name: [
                Group.of(split, status == name)
                for split, status in pairs
                if name in status
            ]
            for name in STATUSES
        }
        return cls("status", {name: own for name, own in groups.items() if own})

    @classmethod
    def of(cls, crossed: CrossFitting, by: PerRow | None) -> "Grouping":
        """Return the groups that ``by=`` names: everyone, the statuses, or a column's values.

        A group must not depend on the outcomes that it is scored by. So the outcome itself is
        refused, and labels that seem to come from the fit's predictions get a warning.
        """
        study = crossed.fit.study
        if by is None:
            return cls.everyone(crossed)
        if isinstance(by, str) and by == "status":
            if by in study.frame.columns:
                warn(
                    "by='status' means each row's status out of fold. For your own column of that "
                    "name, pass the column itself."
                )
            return cls.by_status(crossed)
        if (
            isinstance(by, list | tuple)
            and 0 < len(by) < len(study.y)
            and by[0] in study.frame.columns
        ):
            raise ValueError(
                "by= takes one column. Combine several into a new one first."
            )
        column = study.per_row(by, "by", may_miss=True)
        if column.name in outcome_columns(study.design.formula) - set(
            study.design.frame
        ):
            raise ValueError(
                f"by= is the outcome {column.name!r}, which treatment changes, so the arms "
                "cannot be compared within its groups. Group by something fixed before "
                "treatment."
            )
        codes, labels = _factorized(
            with_one_spelling(column, str(column.name or "by="))
        )
        if is_made_from_fit(crossed.fit, codes):
            warn(
                "by= seems to be cut from this fit's own predictions, which have seen the "
                "outcomes. Such groups turn noise into findings. Use by='status', or "
                "evaluate a rule by its name."
            )
        groups = {
            label: [
                Group.of(split, codes[crossed.subjects.source] == code)
                for split in crossed.splits
            ]
            for code, label in enumerate(labels)
        }
        return cls(column.name, groups, True)

    def findings(self, assume: str) -> list[Finding]:
        first: dict[object, Group] = {
            label: groups[0] for label, groups in self.groups.items()
        }
        return group_findings(first, assume != "none", self.is_given, self.name)

    def sizes(self) -> list[int]:
        """Count each group's rows, on average over the splits."""
        splits = max(map(len, self.groups.values()))
        return [
            round(sum(g.member.sum() for g in own) / splits)
            for own in self.groups.values()
        ]


def _factorized(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Number the values in order. Missing ones make a last group."""
    try:
        codes, labels = pd.factorize(column, sort=True, use_na_sentinel=False)
    except TypeError:  # Labels of mixed types have no order.
        codes, labels = pd.factorize(column.map(str), sort=True)
    if len(labels) > _MOST_GROUPS:
        raise ValueError(
            f"by= has {len(labels):,} values, and at most {_MOST_GROUPS} groups are allowed. Cut "
            "it into a few, as by=pd.qcut(column, 4) does."
        )
    return codes, labels

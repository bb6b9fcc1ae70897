"""A study with several arms, and the binary studies that it is made of."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arguments import did_you_mean, is_number, listing, plain_label
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import heard_while_reading
from qotereg.data import columns as cols
from qotereg.data.assignment import read_propensity
from qotereg.data.attrition import Attrition
from qotereg.data.frames import Label, Table, as_frame
from qotereg.data.intake import complete_rows, study_of
from qotereg.data.labels import label_key, matched
from qotereg.data.lost_rows import all_rows
from qotereg.data.named_columns import NamedColumns, Reading, read_columns
from qotereg.data.small_sets import SmallSets
from qotereg.data.study import Study, read_cost

# Chosen: a treatment with more levels is most likely a dose, and each arm costs a fit.
MOST_ARMS = 20
# Chosen: stated probabilities may miss a total of 1 by this much, as 0.33 three times does.
_ROUNDED = 0.02
# The key of an option that is given once, for every treatment.
_EVERY = object()


@dataclass(frozen=True, eq=False)
class Arm:
    """A treatment, with what `Study` and `Assignment` hold of it under the same names."""

    label: Label
    cost: Floats
    cost_name: str | None
    propensity: Floats | None
    propensity_name: str | None
    attrition: Attrition | None  # against the control

    def take(self, rows: Bools) -> "Arm":
        stated = None if self.propensity is None else self.propensity[rows]
        return replace(self, cost=self.cost[rows], propensity=stated)


@dataclass(frozen=True, eq=False)
class ArmsStudy:
    """``study`` takes any treatment for treated. ``arm`` is 0 for the control, and else k + 1."""

    study: Study
    arm: Ints
    treatments: list[Arm]

    @property
    def labels(self) -> list[Label]:
        return [self.study.labels[0], *(one.label for one in self.treatments)]

    @property
    def propensities(self) -> Floats | None:
        """The stated probabilities, arms by rows."""
        stated = [
            one.propensity for one in self.treatments if one.propensity is not None
        ]
        return np.array([1 - np.sum(stated, axis=0), *stated]) if stated else None

    def name(self, k: int) -> str:
        return f"{self.study.treat} = {self.labels[k]}"

    def take(self, rows: Bools) -> "ArmsStudy":
        treatments = [one.take(rows) for one in self.treatments]
        return ArmsStudy(self.study.take(rows), self.arm[rows], treatments)

    def against_all(self, k: int) -> Study:
        """Return the study of every row in which arm k is the treated one."""
        labels, own, stated = (
            self.labels,
            self.treatments[max(k - 1, 0)],
            self.propensities,
        )
        return replace(
            self.study,
            labels=(labels[1 - k] if len(labels) == 2 else "another arm", labels[k]),
            treated=self.arm == k,
            cost=own.cost,
            cost_name=own.cost_name,
            assignment=replace(
                self.study.assignment,
                propensity=None if stated is None else stated[k],
                propensity_name=own.propensity_name,
            ),
        )

    def pair_rows(self, k: int) -> Bools:
        return (self.arm == k) | (self.arm == 0)

    def pair(self, k: int, inclusion: Floats | None) -> Study:
        """Return the study of arm k and the control, with the whole study's columns.

        ``inclusion`` has every row's factor for `Sample.inclusion`. What was dropped or warned of
        as the data were read is left to the whole study.
        """
        whole, rows = self.against_all(k), self.pair_rows(k)
        assignment = replace(whole.assignment, inclusion=inclusion)
        if (stated := self.propensities) is not None:
            assignment = replace(
                assignment, propensity=stated[k] / (stated[k] + stated[0])
            )
        return replace(
            replace(whole, assignment=assignment).take(rows, keeps_design=True),
            labels=(self.labels[0], self.labels[k]),
            attrition=self.treatments[k - 1].attrition,
            missing={},
            zero_weight=0,
            unused_levels={},
            warned=None,
        )


def read_arms(
    formula: str,
    treat: str,
    data: Table,
    variables: Mapping[str, Any],
    reading: Reading,
    control: Label | None,
) -> ArmsStudy:
    """Check the data as `read_study` does. The cost and the propensity may be given by arm."""
    frame, code = as_frame(data), partial(_code_arms, name=treat, control=control)
    if sets := SmallSets.of(frame, treat, reading):
        if (shares := reading.propensity) is None:
            arm, labels = code(sets.arms)
            shares = dict(zip(labels, sets.shares(arm), strict=True))
        reading = sets.reading(reading, shares)
    costs, stated = _by_arm(reading.cost), _by_arm(reading.propensity)
    by_row = {
        _argument(name, key): value
        for name, values in (("cost", costs), ("propensity", stated))
        for key, value in values.items()
        if not is_number(value)
    }
    reading = replace(reading, cost=0.0, propensity=None)
    with heard_while_reading() as heard:
        columns = read_columns(formula, treat, frame, variables, reading, {}, by_row)
        study, arm, labels = study_of(columns, frame, treat, reading, {}, code)
    _check_none_lost(frame[treat], labels)
    if _EVERY in stated and not is_number(stated[_EVERY]) and len(labels) > 2:
        raise ValueError(
            "propensity= is one column, which does not say whose probability it is. Give one for "
            f"each treatment, as in propensity={{{labels[1]!r}: 'p1', {labels[2]!r}: 'p2'}}."
        )
    costs, stated = (
        _matched("cost", costs, labels),
        _matched("propensity", stated, labels),
    )
    read = partial(_values, columns, study.used)
    if 0 in costs and np.any(read("cost", *costs[0])[0]):
        raise ValueError(
            f"cost= has one for the control, {labels[0]!r}. Gains are measured from it, so give "
            "what each treatment costs beyond it."
        )
    if stated and (
        absent := [labels[k] for k in range(1, len(labels)) if k not in stated]
    ):
        raise ValueError(
            f"propensity= lacks the arms {listing(absent)}. Give every treatment's."
        )
    is_complete, treatments = complete_rows(columns.required, len(frame), False)[0], []
    for k, label in enumerate(labels[1:], 1):
        cost, cost_name = read("cost", *costs.get(k, (_EVERY, 0.0)))
        propensity, name, own = None, None, columns
        if stated:
            values, name = read("propensity", *stated[k])
            propensity = read_propensity(values, len(arm))
            if name is not None:
                column = columns.by_row[_argument("propensity", stated[k][0])]
                own = replace(columns, by_row=columns.by_row | {"propensity": column})
        attrition = None
        if not study.used.all():
            rows = all_rows(own, is_complete, study.used, (arm == k, arm == 0), {})
            attrition = Attrition.of(rows)
        cost = read_cost(cost, len(arm))
        treatments.append(Arm(label, cost, cost_name, propensity, name, attrition))
    arms = ArmsStudy(replace(study, warned=heard or None), arm, treatments)
    if (probabilities := arms.propensities) is not None:
        _check_total(
            probabilities[0], read("propensity", *stated[0])[0] if 0 in stated else None
        )
    return arms


def _check_none_lost(column: pd.Series, labels: list[Label]) -> None:
    """Refuse an arm that is in the table, but in none of the rows used."""
    keys = set(map(label_key, labels))
    if lost := [
        plain_label(v) for v in column.dropna().unique() if label_key(v) not in keys
    ]:
        raise ValueError(
            f"Every row of the arms {listing(lost)} has a missing value or a weight of zero. Fill "
            "those in, or leave the arms' rows out."
        )


def _by_arm(value: Any) -> dict[Any, Any]:
    """Return an option by the arms' labels, or under _EVERY. A table has a column for each arm.

    A Series that is too short to have a value for each row has one for each arm.
    """
    is_short = isinstance(value, pd.Series) and len(value) <= MOST_ARMS
    if is_short or isinstance(value, Mapping | pd.DataFrame):
        return dict(value.items())
    return {} if value is None else {_EVERY: value}


def _argument(name: str, key: Any) -> str:
    return f"every {name}" if key is _EVERY else f"{name}[{key!r}]"


def _matched(
    name: str, given: dict[Any, Any], labels: list[Label]
) -> dict[int, tuple[Any, Any]]:
    """Return each arm's key and value of an option, by the arm's number."""
    if _EVERY in given:
        return dict.fromkeys(range(1, len(labels)), (_EVERY, given[_EVERY]))
    return {arm_number(key, labels, name): (key, value) for key, value in given.items()}


def _values(
    columns: NamedColumns, used: Bools, name: str, key: Any, value: Any
) -> tuple[Any, str | None]:
    """Return a number or the used rows' values, and the name that `Study` gives them."""
    if is_number(value):
        return value, None
    return columns.by_row[_argument(name, key)][used], value if isinstance(
        value, str
    ) else ""


def _check_total(left: Floats, of_control: Any) -> None:
    """Refuse stated probabilities that leave the control none, or other than it was given."""
    if np.any(left <= _ROUNDED / 100) or (
        of_control is not None
        and np.any(np.abs(left - np.asarray(of_control)) > _ROUNDED)
    ):
        raise ValueError(
            f"propensity= gives the treatments up to {1 - left.min():.3g} in all, and with the "
            "control's they must add up to 1. Give each arm's share of everyone, such as 0.25 for "
            "four equal arms."
        )


def arm_number(label: Any, labels: list[Label], argument: str) -> int:
    """Return the place of the arm that a label names, however it is stored."""
    if (arm := matched([label], labels)[label]) is None:
        raise ValueError(
            f"{argument}= names {label!r}, which is no arm.{did_you_mean(label, labels)} The arms "
            f"are {listing(labels, MOST_ARMS)}."
        )
    return labels.index(arm)


def _code_arms(
    column: pd.Series, name: str, control: Label | None
) -> tuple[Ints, list[Label]]:
    """Return each row's arm, and the labels with the control's first. By default that is 0."""
    levels = cols.levels_of(column)
    labels = list(map(plain_label, levels))
    if not 2 <= len(levels) <= MOST_ARMS:
        remedy = "A control and a treatment are needed."
        if len(levels) > 1:
            remedy = "A continuous dose is not supported. Cut it into a few levels, as pd.cut does."
        raise ValueError(
            f"The treatment {name!r} must have 2 to {MOST_ARMS} levels, but has {len(levels):,} in "
            f"the rows used. {remedy}"
        )
    if control is None and 0 not in map(label_key, labels):
        raise ValueError(
            f"Say which level of {name!r} the others are compared with, as in "
            f"control={labels[0]!r}. Its levels are {listing(labels, MOST_ARMS)}."
        )
    first = arm_number(0 if control is None else control, labels, "control")
    order = [first, *(place for place in range(len(levels)) if place != first)]
    arm = np.zeros(len(column), dtype=int)
    for number, place in enumerate(order):
        arm[(column == levels[place]).to_numpy()] = number
    return arm, [labels[place] for place in order]

"""A study with several arms, and the binary studies that it is made of."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arguments import did_you_mean, is_number, listing, plain_label
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import heard_while_reading, muted
from qotereg.data import columns as cols
from qotereg.data.assignment import read_propensity
from qotereg.data.attrition import Attrition
from qotereg.data.frames import Label, Table, as_frame
from qotereg.data.intake import study_of
from qotereg.data.labels import label_key, matched
from qotereg.data.named_columns import Reading, read_columns, read_treatment
from qotereg.data.small_sets import SmallSets
from qotereg.data.study import Study, read_cost
from qotereg.data.treatment import ArmLevels, arm_numbers

# Chosen: a treatment with more levels is most likely a dose, and each arm costs a fit.
MOST_ARMS = 20
# Chosen: stated probabilities may miss a total of 1 by this much, as 0.33 three times does.
_ROUNDED = 0.02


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
        labels, stated = self.labels, self.propensities
        own, is_own = self.treatments[max(k - 1, 0)], np.arange(len(labels)) == k
        return replace(
            self.study,
            labels=(labels[1 - k] if len(labels) == 2 else "another arm", labels[k]),
            treated=self.arm == k,
            cost=own.cost,
            cost_name=own.cost_name,
            assignment=replace(
                self.study.assignment.contrasting(~is_own, is_own),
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
        sides = np.arange(len(self.labels)) == [[0], [k]]
        classified = self.study.assignment.contrasting(*sides).classified
        assignment = replace(
            whole.assignment, inclusion=inclusion, classified=classified
        )
        if (stated := self.propensities) is not None:
            assignment = replace(
                assignment, propensity=stated[k] / (stated[k] + stated[0])
            )
        return replace(
            replace(whole, assignment=assignment).take(rows, keeps_design=True),
            labels=(self.labels[0], self.labels[k]),
            attrition=self.treatments[k - 1].attrition,
            missing={},
            filled=None,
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
    frame = as_frame(data)
    with muted():  # The labels are read again, with their warnings.
        levels = _several_arms(read_treatment(frame, treat), treat, control)
    labels = [plain_label(level) for (level,) in levels]
    with heard_while_reading() as heard:
        shares: Any = reading.propensity
        if sets := SmallSets.of(frame, treat, reading):
            reading = sets.reading(reading)
        if sets and shares is None:
            shares = dict(zip(labels, sets.shares(levels), strict=True))
        costs, cost_option = _by_arm("cost", reading.cost, labels)
        stated, stated_option = _by_arm("propensity", shares, labels)
        _check_stated(stated, stated_option, labels)
        reading = replace(reading, cost=0.0, propensity=None)
        columns = read_columns(
            formula, treat, frame, variables, reading, {}, costs | stated
        )
        study = study_of(columns, levels)
    arm, used, rows = arm_numbers(columns.arms, levels), study.used, len(study.y)
    if np.any(columns.values(cost_option[0], used)):
        raise ValueError(
            f"cost= has one for the control, {labels[0]!r}. Gains are measured from it, so give "
            "what each treatment costs beyond it."
        )
    treatments = []
    for k in range(1, len(labels)):
        # The test of attrition allows for this treatment's own stated probability.
        pair = columns
        if (own := columns.by_row.get(stated_option[k])) is not None:
            pair = replace(columns, by_row=columns.by_row | {"propensity": own})
        treatment = Arm(
            labels[k],
            read_cost(columns.values(cost_option[k], used), rows),
            columns.given_name(cost_option[k]),
            read_propensity(columns.values(stated_option[k], used), rows),
            columns.given_name(stated_option[k]),
            Attrition.of(pair, arm == k, arm == 0),
        )
        treatments.append(treatment)
    arms = ArmsStudy(replace(study, warned=heard or None), arm[used], treatments)
    if (probabilities := arms.propensities) is not None:
        _check_total(probabilities[0], columns.values(stated_option[0], used))
    return arms


def _by_arm(
    name: str, given: Any, labels: list[Label]
) -> tuple[dict[str, Any], list[str]]:
    """Return an option's values under names of their own, and each arm's name among them, or "".

    A table has a column for each arm. A Series that is too short to have a value for each row has
    one for each arm. Anything else is for every treatment.
    """
    is_short = isinstance(given, pd.Series) and len(given) <= MOST_ARMS
    if not (is_short or isinstance(given, Mapping | pd.DataFrame)):
        return {f"every {name}": given}, ["", *[f"every {name}"] * (len(labels) - 1)]
    values, names = {}, [""] * len(labels)
    for label, value in given.items():
        names[arm_number(label, labels, name)] = option = f"{name}[{label!r}]"
        values[option] = value
    return values, names


def _check_stated(
    stated: dict[str, Any], names: list[str], labels: list[Label]
) -> None:
    """Refuse a ``propensity=`` that does not give each treatment's own."""
    every = stated.get("every propensity")
    if every is not None and not is_number(every) and len(labels) > 2:
        raise ValueError(
            "propensity= is one column, which does not say whose probability it is. Give one for "
            f"each treatment, as in propensity={{{labels[1]!r}: 'p1', {labels[2]!r}: 'p2'}}."
        )
    absent = [labels[k] for k in range(1, len(labels)) if stated.get(names[k]) is None]
    if absent and any(value is not None for value in stated.values()):
        raise ValueError(
            f"propensity= lacks the arms {listing(absent)}. Give every treatment's."
        )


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


def _several_arms(column: pd.Series, name: str, control: Label | None) -> ArmLevels:
    """Return each arm's level, with the control's first. By default that is 0."""
    levels = cols.levels_of(column)
    labels = list(map(plain_label, levels))
    if not 2 <= len(levels) <= MOST_ARMS:
        remedy = "A control and a treatment are needed."
        if len(levels) > 1:
            remedy = "A continuous dose is not supported. Cut it into a few levels, as pd.cut does."
        raise ValueError(
            f"The treatment {name!r} must have 2 to {MOST_ARMS} levels, but has {len(levels):,}. "
            f"{remedy}"
        )
    if control is None and 0 not in map(label_key, labels):
        raise ValueError(
            f"Say which level of {name!r} the others are compared with, as in "
            f"control={labels[0]!r}. Its levels are {listing(labels, MOST_ARMS)}."
        )
    first = arm_number(0 if control is None else control, labels, "control")
    return [[level] for level in (levels.pop(first), *levels)]

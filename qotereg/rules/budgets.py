"""A programme's budget, its prices and its units, as the user states them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qotereg.common.arguments import as_written, is_number, listing
from qotereg.common.arrays import Floats
from qotereg.data import columns as cols
from qotereg.data.arms import arm_number
from qotereg.data.frames import PerRow, column_of, per_row
from qotereg.data.named_columns import clean_labels
from qotereg.fit.arms.fit import AnyFit

Price: TypeAlias = float | PerRow | Mapping[Any, float | PerRow] | None
Unit: TypeAlias = PerRow | bool | None
# A column's name, one number for all, or each row's number. pandas can write each of those as JSON.
Stated: TypeAlias = str | float | Sequence[float]


@dataclass(frozen=True)
class Budget:
    """The ``amount`` is a share of the people, or with each treatment's ``prices``, a total.

    ``rate`` is the amount for each head, by which it is shared out among folds.
    """

    amount: float
    prices: list[Stated] | None
    rate: float

    @classmethod
    def of(
        cls, amount: Any, price: Price, fit: AnyFit, frame: pd.DataFrame, heads: float
    ) -> "Budget":
        """Check the user's arguments, for a table that stands for so many ``heads``."""
        if price is None:
            if not (is_number(amount) and 0 <= amount <= 1):
                raise ValueError(
                    f"budget must be a share from 0 to 1, not {amount!r}. For a total of money, "
                    "give price= too, and for a number of places, give price=1."
                )
            return cls(as_written(amount), None, as_written(amount))
        if not (is_number(amount) and 0 <= amount < np.inf):
            raise ValueError(
                f"With price=, budget must be a total in the same units, not {amount!r}."
            )
        prices = [_stated(own, fit, frame, "price") for own in _by_arm(price, fit)]
        budget = cls(float(amount), prices, float(amount) / heads)
        if 0 < amount < min(1, budget.prices_in(frame, len(prices)).min(initial=1)):
            raise ValueError(
                f"With price=, budget is a total, and {amount:g} pays for no one. For that share "
                "of the money, multiply it by the sum of the prices. For a share of people, leave "
                "price= out."
            )
        return budget

    def prices_in(self, frame: pd.DataFrame, treatments: int) -> Floats:
        """Return each row's price, as treatments by rows. Against a share, it is 1."""
        each = self.prices or [1.0] * treatments
        prices = np.array([_numbers(own, frame) for own in each])
        if wrong := int(np.sum(~np.all(np.isfinite(prices) & (prices >= 0), axis=0))):
            raise ValueError(
                f"price= is missing, negative or infinite in {wrong:,} rows, so a budget could "
                "not be kept. Correct those, or leave them out."
            )
        return prices

    def without_rows(self) -> "Budget":
        """Return it without prices that were given by row. The name "" stands for those."""
        prices: list[Stated] = [
            own if isinstance(own, str | float) else "" for own in self.prices or ()
        ]
        return replace(self, prices=prices or None)


def _by_arm(price: Price, fit: AnyFit) -> list[Any]:
    """Return each treatment's price, from one for all or from a dict by the arms' labels."""
    labels = fit.labels
    if not isinstance(price, Mapping):
        return [price] * len(fit.treatments)
    if labels is None:
        raise ValueError(
            "price= is a dict, but there is one treatment. Give its price alone."
        )
    given = {arm_number(label, labels, "price"): own for label, own in price.items()}
    if not (is_number(free := given.get(0, 0)) and free == 0):
        raise ValueError(
            f"price= has one for the control, {labels[0]!r}. Give what each treatment costs beyond "
            "it."
        )
    if absent := [labels[k] for k in range(1, len(labels)) if k not in given]:
        raise ValueError(
            f"price= lacks the arms {listing(absent)}. A free one has the price 0."
        )
    return [given[k] for k in range(1, len(labels))]


def _stated(value: Any, fit: AnyFit, frame: pd.DataFrame, argument: str) -> Stated:
    """Return an argument by its column's name if it has one, and else by its numbers."""
    if is_number(value):
        return float(value)
    study = fit.study
    if frame is study.frame:
        column = study.per_row(value, argument, may_miss=True)
    else:
        column = per_row(value, frame, argument)
    name = column.name
    if isinstance(name, str) and name in frame.columns and column.equals(frame[name]):
        if name in (study.treat, study.outcome):
            raise ValueError(
                f"{argument}= cannot be {name!r}, which is not known in advance."
            )
        return name
    if argument == "unit":
        return tuple(pd.factorize(clean_labels(column, "unit="))[0].tolist())
    return tuple(cols.clean_numbers(column, "price=").tolist())


def _numbers(price: Stated, frame: pd.DataFrame) -> Floats:
    if isinstance(price, str) and price:
        return cols.clean_numbers(column_of(frame, price, "price="), price).to_numpy()
    if not (is_number(price) or np.shape(price) == (len(frame),)):
        raise ValueError(
            "price= was an array, so it is not known for these rows. Make it a column of the data "
            "and give its name."
        )
    return np.broadcast_to(np.asarray(price, dtype=float), len(frame))


def stated_unit(unit: Unit, fit: AnyFit, frame: pd.DataFrame) -> Stated | None:
    """Return the units that are treated whole. By default they are any that were assigned whole."""
    if unit is False:
        return None
    if unit is True or is_number(unit):
        raise ValueError(
            f"unit= must name a column, such as 'school', or be False, not {unit!r}."
        )
    if unit is not None:
        return _stated(unit, fit, frame, "unit")
    study = fit.study
    clusters, name = study.assignment.clusters, study.assignment.cluster_name
    # Copies that the package found have a name that is no column's.
    if clusters is None or (name and name not in study.frame.columns):
        return None
    sizes = np.bincount(clusters, study.weights if study.frequency else None)
    for one in fit.treatments:
        if pd.Series(one.study.treated).groupby(clusters).nunique().max() > 1:
            return None
    if sizes.max() < 2:
        return None
    if not name and frame is not study.frame:
        raise ValueError(
            "Treatment was assigned by cluster, and cluster= was an array. Give unit= for the "
            "clusters of newdata, or unit=False to decide for each person."
        )
    return name or tuple(clusters.tolist())

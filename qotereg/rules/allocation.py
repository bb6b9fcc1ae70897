"""A budget shared out among some people, by their bounds."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.data.decisions import digest_of, lottery_numbers
from qotereg.data.units import read_units, rounded, unit_means
from qotereg.policy.arms import Box, for_certain
from qotereg.policy.budget import Offers, arms_bought, shares_bought
from qotereg.policy.decisions import Interval
from qotereg.rules.budgets import Budget, Price, Stated, Unit, stated_unit
from qotereg.rules.candidates import Candidates
from qotereg.rules.origin import keywords_of

# The key of Series.attrs under which an allocation keeps how it was made.
ALLOCATION = "allocation"


@dataclass(frozen=True)
class Bill:
    """Each row's ``prices``, as treatments by rows; the ``heads`` paid for; and any ``units``."""

    prices: Floats
    heads: Floats
    units: Ints | None
    is_tallied: bool = (
        False  # If so, some of a row's people can be treated without the others.
    )

    def take(self, rows: Ints | slice, heads: Floats) -> "Bill":
        units = None if self.units is None else self.units[rows]
        return Bill(self.prices[:, rows], heads, units)


@dataclass(frozen=True)
class Allocation:
    """How a budget is shared out. Without a ``seed``, no lots are drawn for its last places."""

    budget: Budget
    unit: Stated | None
    stochastic: bool
    seed: int | None

    @classmethod
    def of(
        cls,
        candidates: Candidates,
        amount: Any,
        price: Price,
        unit: Unit,
        stochastic: bool,
        seed: int | None,
    ) -> "Allocation":
        """Check the user's arguments."""
        fit, frame = candidates.fit, candidates.table
        if not isinstance(stochastic, bool | np.bool_):
            raise ValueError(
                "stochastic must be True or False. New rows go in newdata=."
            )
        if stochastic and fit.labels:
            raise ValueError("With several arms, an allocation cannot be stochastic.")
        budget = Budget.of(amount, price, fit, frame, candidates.heads.sum() or 1.0)
        return cls(budget, stated_unit(unit, fit, frame), bool(stochastic), seed)

    @classmethod
    def behind(cls, rule: object) -> "Allocation | None":
        """Return the allocation that a series says that it came from. It may since have changed."""
        if not (
            isinstance(rule, pd.Series) and (made_by := rule.attrs.get(ALLOCATION))
        ):
            return None
        arguments = dict(made_by["arguments"])
        if not isinstance(
            budget := arguments.pop("budget"), dict
        ):  # An earlier release's.
            return cls(Budget(budget, None, budget), None, **arguments)
        return cls(Budget(**budget), **arguments)

    def is_known_in(self, frame: pd.DataFrame) -> bool:
        """Tell whether another table has its prices and units."""
        return all(
            isinstance(own, float | None)
            or (isinstance(own, str) and own in frame.columns)
            for own in (self.unit, *(self.budget.prices or ()))
        )

    def bill(self, frame: pd.DataFrame, treatments: int) -> Bill:
        """Return the prices and the units of a table's rows, each as one head."""
        units, prices = None, self.budget.prices_in(frame, treatments)
        if isinstance(self.unit, str):
            units = read_units(frame, self.unit)
        elif self.unit is not None:
            units = np.array(self.unit, dtype=int)
        if units is not None and (units.shape != (len(frame),) or (units < 0).any()):
            raise ValueError(
                "unit= is not known in some rows. Fill it in, or leave them out."
            )
        return Bill(prices, np.ones(len(frame)), units)

    def probabilities(self, candidates: Candidates) -> Floats:
        """Return `among` for all the rows of the candidates' table."""
        fit, heads = candidates.fit, candidates.heads
        if self.budget.prices is None:
            heads = candidates.described_heads
        bill = self.bill(candidates.table, len(fit.treatments))
        is_tallied = fit.study.frequency and candidates.heads.max(initial=0) > 1
        return self.among(
            candidates,
            replace(bill.take(candidates.rows, heads), is_tallied=is_tallied),
        )

    def among(self, candidates: Candidates, bill: Bill) -> Floats:
        """Return the probabilities, as treatments by rows, that lower regret most within budget.

        With U⁺ = max(upper, 0) and L⁻ = max(-lower, 0), treating with the probability p has the
        maximum regret max((1 - p) U⁺, p L⁻). Going from p = 0 to 1 lowers that by U⁺ - L⁻. A
        stochastic rule lowers it at the rate U⁺, until p = U⁺ / (U⁺ + L⁻). A unit counts as one
        person with its members' means. A row without bounds gets its unit's decision, or NaN.
        """
        people, population = candidates.people, candidates.population
        has_bounds = people.complete.copy()
        has_bounds[people.complete] = population.valid
        stakes = population.stakes.take(population.valid)
        item = (
            np.arange(len(has_bounds))
            if bill.units is None
            else pd.factorize(bill.units)[0]
        )
        is_known, heads = (
            np.bincount(item, has_bounds) > 0,
            np.bincount(item, bill.heads).astype(float),
        )
        paid = bill.heads[has_bounds]
        worth = people.weights[population.valid] / np.where(paid, paid, np.inf)

        def per_head(values: Floats) -> Floats:
            rows = np.zeros((len(values), len(item)))
            rows[:, has_bounds] = np.where(worth > 0, values, 0.0) * worth
            return (
                rows
                if bill.units is None
                else rounded(unit_means(rows.T, item, bill.heads).T)
            )

        prices = (
            bill.prices
            if bill.units is None
            else unit_means(bill.prices.T, item, bill.heads).T
        )
        capacity, leaning = self.budget.rate * heads.sum(), per_head(stakes.leaning[1:])
        if self.stochastic:
            upside, downside = per_head(_sides(stakes))
            most = Interval(-downside, upside, leaning[0]).stochastic()
            offers = Offers(
                upside[None], np.where(most > 0, leaning, -1.0), prices, heads * most
            )
            bought = (most * shares_bought(offers, capacity))[None]
        elif (
            bill.is_tallied
            and bill.units is None
            and len(prices) == 1
            and self.seed is not None
        ):
            bought = shares_bought(
                Offers(per_head(stakes.scores), leaning, prices, heads), capacity
            )[None]
        else:

            def lots(items: Ints) -> Floats:
                return self._lots(candidates, item, has_bounds, items)

            offers = Offers(per_head(stakes.scores), leaning, prices, heads)
            arms = arms_bought(offers, capacity, None if self.seed is None else lots)
            bought = for_certain(arms, len(prices))
        return np.where(is_known, bought, np.nan)[:, item]

    def _lots(
        self, candidates: Candidates, item: Ints, has_bounds: Bools, items: Ints
    ) -> Floats:
        """Return some items' lots: the sum of their rows' own, less its whole part."""
        frame = candidates.people.frame
        rows = np.flatnonzero(np.isin(item, items) & has_bounds)
        names = [name for name in candidates.fit.study.needed if name in frame.columns]
        numbers = lottery_numbers(frame[names].iloc[rows], self.seed or 0)
        return np.bincount(item[rows], numbers, item.max() + 1)[items].astype(float) % 1

    def series(self, candidates: Candidates) -> pd.Series:
        """Return the probabilities, or several arms' labels, as a series that remembers all this.

        pandas writes that to files as JSON, so it has only the options that are plain values.
        """
        fit, given = candidates.fit, self.probabilities(candidates)
        series = pd.Series(given[0], candidates.people.index, name="prob")
        if fit.labels:
            arms = np.nan_to_num(np.arange(1, len(fit.labels)) @ given, nan=-1).astype(
                int
            )
            series = (
                pd.Series(fit.labels, name="decision")
                .reindex(arms)
                .set_axis(series.index)
            )
        names = [
            name for name in fit.study.design.frame if name in candidates.table.columns
        ]
        series.attrs[ALLOCATION] = {
            "people": [len(series), names, digest_of(candidates.people.frame[names])],
            "arguments": asdict(self),
            "options": {
                name: value
                for name, value in keywords_of(fit.provenance).items()
                if isinstance(value, str | int | float | tuple | None)
            },
        }
        return series


def require_made_for(table: pd.DataFrame, *rules: Any) -> None:
    """Refuse an allocation of other people, which would be matched to these by their labels."""
    for rule in filter(Allocation.behind, rules):
        rows, names, digest = rule.attrs[ALLOCATION].get("people", (None, [], ""))
        if (
            rows == len(rule)
            and {*names} <= {*table}
            and digest != digest_of(table[names])
        ):
            raise ValueError(
                "This allocation was made for other people. Make one for these, with "
                "allocate(newdata=). If they are some of its own, select them with .loc[]."
            )


def _sides(stakes: Box) -> Floats:
    interval = stakes.of_arm(1)
    return np.array([interval.upside, interval.downside])

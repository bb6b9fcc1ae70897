"""Budgets, lotteries and audits of a tree, as methods of the results for one treatment."""

from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qotereg.common.arguments import (
    check_count,
    check_share,
)
from qotereg.common.arrays import Ints
from qotereg.data.decisions import lottery_numbers
from qotereg.data.frames import Table
from qotereg.fit.fit import Fit
from qotereg.policy.tree import Node
from qotereg.report.budget import budget_frame, plot_budget
from qotereg.report.estimates import candidates_of
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.trees import plot_audited_tree
from qotereg.results.base import Results
from qotereg.results.rule import Rule, unwrapped
from qotereg.results.rules import RuleLike
from qotereg.rules.allocation import Allocation
from qotereg.rules.budgets import Price, Unit


class AllocationViews(Results[Fit]):
    """The part of `QoTEResults` that shares out one treatment."""

    def assign(
        self,
        rule: RuleLike = "stochastic",
        newdata: Table | None = None,
        *,
        seed: int,
    ) -> pd.Series:
        """Draw treatment assignments from a rule's probabilities, independently.

        Parameters
        ----------
        rule : default "stochastic"
            Anything that `evaluate` takes, such as a result of `allocate`. A budget
            then holds on average, and not in each draw. Its units are drawn whole.
        newdata : table, optional
        seed : int
            A row's draw depends on this, on its covariates and on its label in the
            index. For people who arrive in turn, index them by an identifier.

        Returns
        -------
        Series
            1 for treatment and 0 for none.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> sorted(set(res.assign(seed=1)))
        [0, 1]
        """
        candidates = candidates_of(self._fit, newdata, weighted=False)
        (probabilities,) = candidates.probabilities(unwrapped(rule))
        covariates = candidates.people.columns(self._fit.study.design.frame)
        lots = lottery_numbers(covariates, check_count("seed", seed, 0), by_label=True)
        if (made := Allocation.behind(rule)) and made.unit is not None:
            units = cast(Ints, made.bill(candidates.table, 1).units)[candidates.rows]
            units = units[candidates.people.complete]
            lots = np.bincount(units, lots)[units].astype(float) % 1
        drawn = (lots < probabilities).astype(int)
        if np.isnan(probabilities).any():
            drawn = np.where(np.isnan(probabilities), np.nan, drawn)
        return candidates.people.series("assigned", drawn)

    def budget_curve(
        self,
        budgets: ArrayLike | None = None,
        newdata: Table | None = None,
        *,
        price: Price = None,
        unit: Unit = None,
        stochastic: bool = False,
        alpha: float = 0.05,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Return what `allocate` does at each budget, beside a lottery that spends that budget.

        Parameters
        ----------
        budgets : array_like, optional
            The default is 21 even steps, from nothing to the price of treating everyone.
        newdata, alpha, assume
            As in `evaluate`. The limits hold one row at a time.
        price, unit, stochastic
            As in `allocate`.

        Returns
        -------
        DataFrame
            The columns of `harm`, by figure and then by budget. The figures are ``share_treated``,
            ``mean_gain``, ``harmed_among_treated`` and ``welfare``, as in `evaluate`; the lottery's
            ``mean_gain_by_lottery``; and their paired difference, ``mean_gain_over_lottery``.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate(800)
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", df, grid=40)
        >>> curve = res.budget_curve([0.1, 0.3])
        >>> bool(curve.loc[("mean_gain_over_lottery", 0.3), "ci_lower"] > 0)
        True
        """
        alpha = check_share("alpha", alpha)
        return budget_frame(
            self._inference, budgets, newdata, price, unit, stochastic, alpha, assume
        )

    def plot_budget(
        self,
        newdata: Table | None = None,
        ax: Ax = None,
        *,
        price: Price = None,
        unit: Unit = None,
        stochastic: bool = False,
        alpha: float = 0.05,
        assume: str | None = None,
    ) -> Drawn:
        """Draw `budget_curve`: the mean gain beside a lottery's, the share harmed, and welfare.

        ``ax`` takes three axes, or fewer for the first panels only. Under ``welfare="mean"`` there
        is no third. See `budget_curve` for the other parameters.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate(800)
        >>> figure = qotereg.qote_policy("y ~ age + aps1", "rhc", df, grid=40).plot_budget()
        """
        frame = self.budget_curve(
            None,
            newdata,
            price=price,
            unit=unit,
            stochastic=stochastic,
            alpha=alpha,
            assume=assume,
        )
        return plot_budget(frame, self._fit.provenance, price is not None, alpha, ax)

    def plot_tree(
        self,
        rule: Rule,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
        ax: Ax = None,
    ) -> Drawn:
        """Draw a tree whose leaves show their size, mean bounds and audited share harmed.

        A tree from these data is learned again without each fold, and a leaf's share is that
        of the held-out rows in the leaves most like it. Where those differ from the leaf, it
        says by how much. Any other tree is held fixed.

        Parameters
        ----------
        rule : Rule
            A tree, from ``learn_rule`` or ``certify_rule``.
        alpha, assume
            As in `harm`.
        ax : Axes, optional

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(), grid=40)
        >>> figure = res.plot_tree(res.learn_rule("aps1", depth=1))
        """
        if not (
            isinstance(rule, Rule)
            and isinstance(rule._learned.model, Node)
            and not rule._learned.labels
        ):
            raise ValueError(
                "plot_tree takes a tree, as learn_rule(kind='tree') gives. For others, use "
                "evaluate()."
            )
        return plot_audited_tree(
            self._inference, rule._learned, check_share("alpha", alpha), assume, ax
        )

"""Budgets, lotteries and audits of a tree, as methods of the results for one treatment."""

import numpy as np
import pandas as pd

from qotereg.common.arguments import (
    as_written,
    check_count,
    check_share,
    choose,
    is_number,
)
from qotereg.data.decisions import lottery_numbers
from qotereg.data.frames import Table
from qotereg.fit.fit import Fit
from qotereg.policy.tree import Node
from qotereg.report.estimates import candidates_of
from qotereg.report.forest import plot_budget
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.trees import plot_audited_tree
from qotereg.results.base import Results
from qotereg.results.rule import Rule, unwrapped
from qotereg.results.rules import RuleLike


class AllocationViews(Results[Fit]):
    """The part of `QoTEResults` that shares out one treatment."""

    def allocate(
        self,
        budget: float,
        stochastic: bool = False,
        newdata: Table | None = None,
        *,
        margin: str = "lottery",
        seed: int = 0,
    ) -> pd.Series:
        """Choose whom to treat when only a share of people can be treated.

        The allocation has the least maximum regret. It leaves budget unspent rather
        than treat someone whose regret that would raise. A deterministic allocation does
        not split a weighted row, so it may fall short by one row's gain.

        Parameters
        ----------
        budget : float
            The largest share of people to treat, from 0 to 1; weighted, if the fit is.
        stochastic : bool, default False
            Allow probabilities. People tied for the last of the budget then share it.
        newdata : table, optional
            The people to allocate among. The default is the sample.
        margin : {"lottery", "withhold"}
            What a deterministic allocation does with people tied for the last places:
            draw lots, or treat none of them. A lot is a hash of the seed and the row's
            own values, so the order of the rows does not matter.
        seed : int, default 0

        Returns
        -------
        Series
            Each row's probability of treatment. It remembers its budget and options,
            so `evaluate` allocates again in each fold.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(1000))
        >>> float(res.allocate(budget=0.3).mean())
        0.3
        """
        if not (is_number(budget) and 0 <= budget <= 1):
            raise ValueError(
                f"budget must be a share from 0 to 1, not {budget!r}. For a number of "
                "places, divide it by the number of people."
            )
        if not isinstance(stochastic, bool | np.bool_):
            raise ValueError(
                "stochastic must be True or False. New rows go in newdata=."
            )
        draws_lots = choose("margin", margin, {"lottery": True, "withhold": False})
        lottery = check_count("seed", seed, 0) if draws_lots else None
        return candidates_of(self._fit, newdata).allocation(
            as_written(budget), bool(stochastic), lottery
        )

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
            then holds on average, and not in each draw.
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
        drawn = (lots < probabilities).astype(int)
        if np.isnan(probabilities).any():
            drawn = np.where(np.isnan(probabilities), np.nan, drawn)
        return candidates.people.series("assigned", drawn)

    def plot_budget(
        self,
        newdata: Table | None = None,
        ax: Ax = None,
        *,
        alpha: float = 0.05,
        stochastic: bool = False,
        assume: str | None = None,
    ) -> Drawn:
        """Draw the welfare that each budget guarantees, beside that of allocation at random.

        The curve is `welfare`'s lower bound for ``allocate(budget)``, and its limit holds one
        budget at a time. The allocation minimizes regret, so the curve falls once it reaches
        people whose sign is open, and is flat once it has no one more to treat.

        Parameters
        ----------
        newdata, alpha, assume
            As in `evaluate`.
        stochastic : bool, default False
            As in `allocate`.
        ax : Axes, optional

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate(800)
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", df, assume="SI", grid=40)
        >>> figure = res.plot_budget()
        """
        return plot_budget(
            self._inference,
            newdata,
            stochastic,
            check_share("alpha", alpha),
            assume,
            ax,
        )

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

"""The welfare that each budget guarantees, by the best allocation and by one at random."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qotereg.common.arrays import Floats
from qotereg.inference.cross_fit.audit import Audit
from qotereg.inference.cross_fit.cross_fitting import CrossFitting
from qotereg.inference.cross_fit.welfare import guaranteed_welfare
from qotereg.rules.candidates import ALLOCATION, Candidates

# Chosen: steps of 5% look smooth, and each budget is allocated again in every fold.
_BUDGETS = np.linspace(0, 1, 21)


@dataclass(frozen=True)
class BudgetCurves:
    """For each of the ``budgets``, welfare's lower bound and the two confidence limits on that."""

    budgets: Floats
    allocated: Floats
    at_random: Floats

    @classmethod
    def of(
        cls, crossed: CrossFitting, stochastic: bool, assume: str, alpha: float
    ) -> "BudgetCurves":
        """Return the curves of `Candidates.allocate`, and of treating everyone with that chance.

        At random, a budget b is always spent, and its welfare is b times that of treating all.
        """
        splits, candidates = crossed.bound_scores(assume), Candidates.of(crossed.fit)

        def guaranteed(rule: str | pd.Series) -> Floats:
            pairs = zip(splits, Audit.of(crossed, rule).decisions, strict=True)
            return np.mean([guaranteed_welfare(*pair, alpha) for pair in pairs], axis=0)

        def allocation(budget: float) -> pd.Series:
            made_by = {"budget": budget, "stochastic": stochastic, "seed": 0}
            rule = candidates.people.series(
                "allocation", candidates.allocate(budget, stochastic, 0)
            )
            rule.attrs[ALLOCATION] = made_by
            return rule

        allocated = [guaranteed(allocation(budget)) for budget in _BUDGETS.tolist()]
        return cls(_BUDGETS, np.array(allocated), _BUDGETS[:, None] * guaranteed("all"))

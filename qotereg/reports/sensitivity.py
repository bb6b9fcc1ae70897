"""The summary of a sensitivity analysis."""

import pandas as pd

from qotereg.analysis.fit import Fit
from qotereg.analysis.sensitivity import Ladder
from qotereg.policy.decisions import STATUSES
from qotereg.render.numbers import number_format, percent
from qotereg.render.summary import Summary, facts, table
from qotereg.reports import selection, wording


def summarize(fit: Fit, ladder: Ladder, rungs: pd.DataFrame) -> Summary:
    show = number_format(rungs[["lower", "upper"]])
    rows = [
        [f"Mean {side} bound", *map(show, rungs[side])] for side in ("lower", "upper")
    ]
    rows += [[f"Status: {status}", *map(percent, rungs[status])] for status in STATUSES]
    rows.append(["Sign first fixed here", *map(percent, ladder.shares_first_fixed())])
    rows.append(["Share treated", *map(percent, rungs["share_treated"])])
    for rule in ("deterministic", "stochastic"):
        rows.append([f"Max. regret, {rule}", *map(show, rungs[f"regret_{rule}"])])
    notes = [
        *wording.if_simulated(fit.provenance),
        *fit.objections(ladder.rungs["none"]),
        "Each assumption implies those to its left: positive quadrant dependence, tail "
        "monotonicity, stochastic increasingness, rank invariance.",
        _turning_note(ladder),
    ]
    about = facts(
        wording.question(fit.provenance, with_dependence=False)
        + selection.scope(ladder.population)
    )
    blocks = [about, table(["Assumption", *rungs.index], rows)]
    return Summary("Sensitivity to the Dependence Assumption", blocks, notes)


def _turning_note(ladder: Ladder) -> str:
    if (turning := ladder.turning()) is None:
        return "Under a Gaussian copula, no decision depends on the correlation."
    share, (low, median, high) = turning
    return (
        f"Under a Gaussian copula, the decision depends on the correlation for {percent(share)} "
        f"of people. It turns at a median of {median:.3f} (quartiles {low:.3f} and "
        f"{high:.3f}); see .people."
    )

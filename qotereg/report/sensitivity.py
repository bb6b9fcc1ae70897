"""The summary of a sensitivity analysis."""

from dataclasses import replace

import pandas as pd

from qotereg.checks.findings import notes
from qotereg.common.numbers import formatted, number_format, percent
from qotereg.fit.confounding import GammaScan
from qotereg.fit.fit import Fit
from qotereg.fit.sensitivity import GaussianScan, Ladder
from qotereg.policy.decisions import STATUSES
from qotereg.report import wording
from qotereg.report.estimates import PLUG_IN
from qotereg.report.kit.blocks import facts, table
from qotereg.report.kit.summary import Summary
from qotereg.selection.unconfounded import Unconfounded

# A note explains bounds that stay at exactly zero, if more than this share of people have one.
# Chosen: fewer hardly move the table.
_NOTABLE_TIED_SHARE = 0.05


def summarize_ladder(
    fit: Fit, ladder: Ladder, by_assumption: pd.DataFrame, scan: GaussianScan | None
) -> Summary:
    """Return a table with a column for each dependence assumption, from weakest to strongest.

    ``by_assumption`` has a `Population.overview` for each. ``scan`` adds a note on Gaussian
    copulas.
    """
    show = number_format(by_assumption[["lower", "upper"]])
    rows = [
        [f"Mean {side} bound", *map(show, by_assumption[side])]
        for side in ("lower", "upper")
    ]
    rows += [
        [f"Status: {status}", *map(percent, by_assumption[status])]
        for status in STATUSES
    ]
    rows.append(["Sign first fixed here", *map(percent, ladder.shares_first_fixed())])
    rows.append(["Share treated", *map(percent, by_assumption["share_treated"])])
    for rule in ("deterministic", "stochastic"):
        rows.append(
            [f"Max. regret, {rule}", *map(show, by_assumption[f"regret_{rule}"])]
        )
    texts = [
        *wording.if_simulated(fit.provenance),
        *notes(fit.recorded + fit.findings_on(ladder.rungs["none"]), fit.provenance),
        "Each assumption implies those to its left: positive quadrant dependence, tail "
        "monotonicity, stochastic increasingness, rank invariance.",
        _turning_note(ladder, scan),
    ]
    if isinstance(fit.problem.selection, Unconfounded):
        texts.append("For hidden confounding, use sensitivity(vary='gamma').")
    about = facts(
        wording.question(fit.provenance, with_dependence=False)
        + wording.scope(fit, ladder.population)
    )
    ladder_table = table(["Assumption", *by_assumption.index], rows)
    blocks = [about, replace(ladder_table, title=PLUG_IN)]
    return Summary("Sensitivity to the Dependence Assumption", blocks, texts)


def _turning_note(ladder: Ladder, scan: GaussianScan | None) -> str:
    """Say for how many people, and where, the Gaussian copula's correlation turns the decision."""
    if scan is None:
        return (
            "For the correlation at which each decision turns under a Gaussian copula, see "
            ".people."
        )
    if (turning := scan.turning(ladder.weights)) is None:
        return "Under a Gaussian copula, no decision depends on the correlation."
    share, (low, median, high) = turning
    return (
        f"Under a Gaussian copula, the decision depends on the correlation for {percent(share)} "
        f"of people. It turns at a median of {median:.3f} (quartiles {low:.3f} and "
        f"{high:.3f}); see .people."
    )


def summarize_confounding(fit: Fit, scan: GammaScan, by_gamma: pd.DataFrame) -> Summary:
    """Return a table with a row for each gamma, and notes on where the signs are lost.

    ``by_gamma`` has a `Population.overview` for each, and the share whose decision has turned by
    then.
    """
    show = number_format(by_gamma[["lower", "upper"]])
    shares = {
        "treat": "status\ntreat",
        "withhold": "status\nwithhold",
        "ambiguous": "status\nambiguous",
        "share_treated": "share\ntreated",
        "turned": "decision\nturned",
    }
    rows = [
        [
            formatted(gamma, "g"),
            show(row["lower"]),
            show(row["upper"]),
            *(percent(row[n]) for n in shares),
        ]
        for gamma, row in by_gamma.iterrows()
    ]
    texts = [
        *wording.if_simulated(fit.provenance),
        *notes(fit.recorded, fit.provenance),
        "Gamma is the largest factor by which hidden causes move anyone's odds of treatment. "
        "At 1 there are none.",
    ]
    for status in ("treat", "withhold"):
        if lost := scan.sign_lost(status):
            share, median = lost
            at = (
                f"beyond {by_gamma.index[-1]:g}"
                if median > by_gamma.index[-1]
                else f"of {median:.2f}"
            )
            texts.append(
                f"The status is '{status}' for {percent(share)} of people. It becomes ambiguous "
                f"at a median gamma {at}."
            )
    if (tied := scan.share_held_by_ties()) > _NOTABLE_TIED_SHARE:
        texts.append(
            f"For {percent(tied)} of people a bound stays at exactly zero, because many "
            "outcomes are tied. That says that treatment leaves many unchanged, and not that "
            "harm or benefit is robust. For the mean, see ate_lower and ate_upper under "
            "selection='confounded'."
        )
    texts.append(
        "The bounds widen on both sides, so a decision can hold after its sign is lost. See "
        ".people for each person."
    )
    about = wording.question(fit.provenance, with_selection=False)
    header = ["\nGamma", "mean\nlower", "mean\nupper", *shares.values()]
    return Summary(
        "Sensitivity to Hidden Confounding",
        [facts(about), replace(table(header, rows), title=PLUG_IN)],
        texts,
    )

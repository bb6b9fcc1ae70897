"""The summary and the figure of sensitivity to hidden confounding."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qotereg.checks.findings import notes
from qotereg.common.findings import Finding
from qotereg.common.numbers import Shown, formatted, number_format, percent
from qotereg.fit.confounding import GammaScan
from qotereg.fit.covariate_gammas import LEVEL
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.robustness import LARGEST_GAMMA
from qotereg.report import wording
from qotereg.report.estimates import PLUG_IN
from qotereg.report.kit import canvas
from qotereg.report.kit.blocks import Block, facts, table
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summary

# Chosen: so many of the strongest recorded variables are shown.
_SHOWN = 3
# A note explains bounds that stay at exactly zero, if more than this share of people have one.
# Chosen: fewer hardly move the table.
_NOTABLE_TIED_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Survival:
    """The frames of `ConfoundingSensitivity` that say how much confounding the claims survive."""

    robustness: pd.Series
    limits: pd.DataFrame
    covariates: pd.Series
    alpha: float

    @property
    def claims(self) -> dict[str, str]:
        *_, ci_lower, ci_upper = self.limits.loc["mean_gain"].iloc[0]
        sign = (
            "positive" if ci_lower > 0 else "negative" if ci_upper < 0 else "not zero"
        )
        return {
            "mean_gain": f"The mean gain is {sign}",
            "benefit": "Some people are helped",
            "harm": "Some people are harmed",
        }

    def up_to(self, claim: str) -> Shown:
        if np.isnan(gamma := float(self.robustness[claim])):
            return Shown("not shown even at 1", gamma)
        if gamma == LARGEST_GAMMA:
            return Shown(f"{gamma:g} or more", gamma)
        # Rounded down, as the claim may fail just above it.
        return Shown(f"{np.floor(100 * gamma) / 100:.2f}", gamma)

    def blocks(self) -> list[Block]:
        header = [
            f"Claim, with {100 * (1 - self.alpha):g}% limits",
            "holds up to gamma",
        ]
        blocks = [
            table(
                header, [[text, self.up_to(name)] for name, text in self.claims.items()]
            )
        ]
        rows = [
            [str(name), formatted(gamma, ".2f")]
            for name, gamma in self.covariates[:_SHOWN].items()
        ]
        header = [
            "If this had not been recorded",
            f"its gamma, for {LEVEL:.0%} of people",
        ]
        return blocks + [table(header, rows)] * bool(rows)


def summarize_confounding(
    fit: Fit,
    scan: GammaScan,
    by_gamma: pd.DataFrame,
    survival: Survival | None,
    findings: list[Finding],
) -> Summary:
    """Return the robustness values, a row for each gamma, and notes on where signs are lost.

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
        *notes(findings, fit.provenance),
        "Gamma is the largest factor by which hidden causes move anyone's odds of treatment. "
        "At 1 there are none."
        + " The claims assume nothing of dependence."
        * bool(survival),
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
            "harm or benefit is robust."
        )
    texts.append(
        "The bounds widen on both sides, so a decision can hold after its sign is lost. See "
        ".people for each person."
    )
    about = wording.question(fit.provenance, with_selection=False)
    header = ["\nGamma", "mean\nlower", "mean\nupper", *shares.values()]
    return Summary(
        "Sensitivity to Hidden Confounding",
        [
            *(survival.blocks() if survival else []),
            facts(about),
            replace(
                table(header, rows),
                title=f"bounds on each person's {fit.problem.criterion.title}: {PLUG_IN}",
            ),
        ],
        texts,
    )


def plot_confounding(
    by_gamma: pd.DataFrame, survival: Survival | None, gain: str, ax: Ax
) -> Drawn:
    """Draw the limits of the mean gain and of the shares, and people's results, against gamma."""
    figure, axes = canvas.panels(3, ax, 3, size=(4.1, 3.6))
    (mean, shares, people), gammas = axes, by_gamma.index.to_numpy()
    if survival is not None:
        own = survival.limits.loc["mean_gain"]
        for ends, opacity, label in (
            (["ci_lower", "ci_upper"], 0.2, f"{100 * (1 - survival.alpha):g}% limits"),
            (["lower", "upper"], 0.4, "bounds"),
        ):
            mean.fill_between(
                gammas,
                *own[ends].T.to_numpy(),
                color=canvas.BLUE,
                alpha=opacity,
                lw=0,
                label=label,
            )
        canvas.zero_line(mean)
        for claim, name, colour, dash in (
            ("benefit", "helped", canvas.BLUE, "-"),
            ("harm", "harmed", canvas.VERMILION, "--"),
        ):
            least = survival.limits.loc[claim, "ci_lower"]
            shares.plot(
                gammas,
                least,
                dash,
                color=colour,
                label=f"{name}: {_survives(survival, claim)}",
            )
        if (gamma := survival.robustness["mean_gain"]) <= gammas[-1]:
            mean.plot(gamma, 0, "ko", clip_on=False)
        for name, gamma in survival.covariates[:1].items():
            for axis in (mean, shares):
                axis.axvline(
                    gamma,
                    color="grey",
                    ls=":",
                    label=canvas.text(f"as strong as {name}: {gamma:.2f}", 36),
                )
        mean.set(
            title=f"{survival.claims['mean_gain']}:\n{_survives(survival, 'mean_gain')}",
            ylabel=canvas.text(gain, 36),
        )
        shares.set(title="Shares shown to be affected", ylabel="Lower confidence limit")
        shares.set_ylim(-0.02 * (top := max(shares.get_ylim()[1], 0.1)), 1.3 * top)
    statuses = [
        name
        for name in canvas.STATUS_COLOURS
        if name in by_gamma and by_gamma[name].any()
    ]
    colours = [canvas.STATUS_COLOURS[name] for name in statuses]
    people.stackplot(gammas, by_gamma[statuses].T, labels=statuses, colors=colours)
    people.plot(gammas, by_gamma["turned"], "k--", label="decision has turned")
    people.set(
        title="Each person's status (plug-in)", ylabel="Share of people", ylim=(0, 1)
    )
    for axis in axes:
        axis.set(xscale="log", xlim=gammas[[0, -1]], xlabel="Gamma: hidden odds ratio")
        axis.set_xticks([1, 1.5, 2, 3, 5, 10], ["1", "1.5", "2", "3", "5", "10"])
        axis.minorticks_off()
        if axis.has_data():
            axis.legend(fontsize=8)
        else:
            axis.set_title("This fit has no limits")
    return figure


def _survives(survival: Survival, claim: str) -> str:
    return "shown up to " * bool(survival.robustness[claim] >= 1) + survival.up_to(
        claim
    )

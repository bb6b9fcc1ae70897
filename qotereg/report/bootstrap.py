"""The summary of a bootstrap."""

from collections.abc import Iterable

import pandas as pd

from qotereg.checks.findings import inherited_notes
from qotereg.checks.fit_findings import all_findings
from qotereg.common.arguments import folded
from qotereg.common.numbers import number_format, percent
from qotereg.inference.bootstrap import Replicates
from qotereg.report import wording
from qotereg.report.kit.blocks import Block, facts, table
from qotereg.report.kit.summary import Summary

# The most people that a summary lists. Chosen: about a screenful; conf_int() has all.
MOST_LISTED = 30


def summarize_replicates(
    replicates: Replicates,
    population: pd.DataFrame | None,
    people: pd.DataFrame | None,
    alpha: float,
    cover: str,
    method: str,
) -> Summary:
    """Return the tables of people, population quantities, welfare and regret, with notes.

    ``population`` and ``people`` have the columns lower, upper, se_lower, se_upper, ci_lower
    and ci_upper, in that order. ``people`` ends with stability. The other arguments say how
    those intervals were made.
    """
    source, level = replicates.fit.provenance, f"{100 * (1 - alpha):g}%"
    target = (
        "the whole identified set"
        if folded(cover) == "set"
        else "the true value (Imbens-Manski)"
    )
    about = [
        *wording.question(source),
        *wording.scope(replicates.fit),
        ("Resampled", replicates.scheme),
        (
            "Replicates",
            f"{len(replicates.draws):,} used, {len(replicates.failures):,} failed; "
            f"seed {replicates.seed}",
        ),
        ("Intervals", f"{level}, to cover {target}; {method} method"),
    ]
    errors = ["std err\nlower", "std err\nupper"]
    ends = [f"{level}\nfrom", f"{level}\nto"]
    columns = ["\nlower", "\nupper", *errors, *ends]
    blocks = [facts(about)]
    notes = inherited_notes(
        [*all_findings(replicates.fit), *replicates.findings], source
    )
    if people is not None:
        shown = people.iloc[:MOST_LISTED]
        rows = _rows(shown.iloc[:, :6], shown.index)
        rows = [
            [*row, percent(same)]
            for row, same in zip(rows, shown["stability"], strict=True)
        ]
        blocks.append(table(["\nPerson", *columns, "same\ndecision"], rows))
        if len(people) > MOST_LISTED:
            notes.append(
                f"The first {MOST_LISTED} of {len(people):,} people are shown; see conf_int()."
            )
    if population is not None:
        blocks.append(
            table(
                ["\nPopulation", *columns],
                _rows(population.loc[["mean_bounds"]], ["Mean bounds"]),
            )
        )
        blocks.append(
            _by_rule(replicates, population, "welfare", ["\nWelfare", *columns])
        )
        regrets = population[["lower", "se_lower", "ci_lower", "ci_upper"]]
        header = ["Max. regret", "estimate", "std err", f"{level} from", f"{level} to"]
        blocks.append(_by_rule(replicates, regrets, "regret", header))
        notes.append(
            "The built-in rules are made again in each replicate, so welfare and regret are those "
            "of each rule as the true bounds would make it. The rule that this sample gave has a "
            "greater regret, which these intervals are not for. Rules that you pass are held fixed."
        )
    # A limit at the tail alpha / 2 is order statistic (reps + 1) alpha / 2, if that is 1 or more.
    if (len(replicates.draws) + 1) * alpha < 2:
        notes.append(
            "The replicates are too few for this level, so normal tails extend them. "
            "Raise reps=."
        )
    if kept := sum(draw.kept_everyone for draw in replicates.draws):
        notes.append(
            f"{kept} replicates would have lacked an arm or a level. They were drawn with "
            "random positive weights instead, which keep every row."
        )
    notes.append(
        "Intervals are for the bounds on this grid and in this model, and hold one at a time."
    )
    return Summary("Bootstrap Confidence Intervals", blocks, notes)


def _rows(figures: pd.DataFrame, labels: Iterable[str]) -> list[list[str]]:
    show = number_format(figures)
    return [
        [label, *map(show, row)]
        for label, row in zip(labels, figures.to_numpy(), strict=True)
    ]


def _by_rule(
    replicates: Replicates, figures: pd.DataFrame, kind: str, header: list[str]
) -> Block:
    """Return a table with a row for each rule's "welfare" or "regret", as ``kind`` says."""
    rules = replicates.by_rule(kind)
    titles = [wording.RULE_TITLES.get(rule, rule) for rule in rules]
    return table(header, _rows(figures.loc[list(rules.values())], titles))

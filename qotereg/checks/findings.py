"""Findings as sentences, as warnings and as a frame."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from itertools import groupby

import numpy as np
import pandas as pd

from qotereg.checks.sentences import inference, marginals, sample, selection, unseen
from qotereg.checks.sentences.facts import Facts
from qotereg.checks.sentences.measurements import HEADLINES, MEANINGS
from qotereg.common.arguments import listing
from qotereg.common.errors import warn
from qotereg.common.findings import ERROR, WARNING, Finding
from qotereg.data.frames import Label
from qotereg.fit.provenance import Provenance

SENTENCES = (
    sample.SENTENCES
    | unseen.SENTENCES
    | marginals.SENTENCES
    | selection.SENTENCES
    | inference.SENTENCES
)
# These say how the table was read, or explain the fit's own tables. A rule or an audit has
# them among its findings, but its summary does not repeat them.
_OF_THE_FIT_ALONE = frozenset(
    {
        *("zero_weight", "collinear", "unused_levels", "text_as_numbers"),
        *("indifferent", "empty_group", "group_weighted", "infinite_bounds"),
    }
)

# Findings that have one cause, the most telling first. Notes give only the first that is flagged.
_SAME_CAUSE = (
    (
        "known_propensity",
        "weighted_twice",
        "coded_strata",
        "imbalance",
    ),
    ("no_overlap", "scored_overlap", "effective_share"),
    (
        "coarse_outcome",
        "misfit",
        "effect_misfit",
        "isolated",
        "needs_model",
        "calibration",
        "repair_size",
        "edge",
    ),
    ("largest_weight", "rarely_seen"),
    ("thin_levels", "unreached"),
    ("grid_decisions", "grid_share"),
)
_CAUSE = {name: names for names in _SAME_CAUSE for name in names}
# These notes cast no doubt on the main results, and so come last.
_DESCRIPTIVE = _OF_THE_FIT_ALONE | {"missing", "filled", "chosen_rows", "small_group"}


def describe(finding: Finding, source: Provenance) -> str:
    """Return what a finding says: the concern and its remedy, or else what was measured."""
    name, facts = finding.name, Facts(finding, source)
    if text := finding.values.get("text"):
        return text
    if "withheld" in finding.values:
        return (
            f"The fit had the finding {name!r}. Its details could show someone's values, so "
            "they were not saved: see the fit's own summary."
        )
    if finding.is_flagged and name in SENTENCES:
        return facts.fill(SENTENCES[name])
    if name in MEANINGS and finding.is_measurement:
        return f"{meaning(finding, source)}: {finding['value']:.3g}."
    return (
        f"Another release recorded the finding {name!r}, which this one does not have. Fit the "
        "data again to see whether the result stands."
    )


def meaning(finding: Finding, source: Provenance) -> str:
    """Return the words that say what a measurement measures."""
    return Facts(finding, source).fill(
        MEANINGS.get(finding.name, "Measured by another release")
    )


def headlines(findings: Iterable[Finding], source: Provenance) -> list[tuple[str, str]]:
    """Return the labelled lines of the findings that head a summary."""
    return [
        (
            HEADLINES[finding.name][0],
            Facts(finding, source).fill(HEADLINES[finding.name][1]),
        )
        for finding in findings
        if finding.name in HEADLINES and finding.is_measurement
    ]


def notes(findings: Iterable[Finding], source: Provenance) -> list[str]:
    """Return the sentences of the findings that are `noted`.

    One that concerns some of several arms names them. If their figures differ, the first is given.
    """
    texts = []
    for _, alike in groupby(noted(findings), lambda finding: finding.name):
        arms: dict[str, list[object]] = {}
        for finding in alike:
            if "of_arm" in finding.values:
                arms.setdefault(describe(finding, source), []).append(finding["of_arm"])
            else:
                texts.append(describe(finding, source))
        if arms:
            (text, first), *others = arms.items()
            rest = listing(dict.fromkeys(arm for _, own in others for arm in own))
            more = f" Likewise for {rest}; see findings." if others else ""
            texts.append(f"For {listing(dict.fromkeys(first))}: {text}{more}")
    return list(dict.fromkeys(texts))


def noted(findings: Iterable[Finding]) -> list[Finding]:
    """Return the most telling of each cause's flagged findings, with the gravest first.

    That data are simulated outranks all else. A cause is as grave as its gravest finding.
    """
    causes: dict[tuple[str, ...], list[Finding]] = {}
    for finding in findings:
        if finding.is_flagged:
            causes.setdefault(_CAUSE.get(finding.name, (finding.name,)), []).append(
                finding
            )

    def rank(names: tuple[str, ...]) -> tuple[bool, ...]:
        is_warned = any(finding.severity == WARNING for finding in causes[names])
        return names[0] != "simulated", names[0] in _DESCRIPTIVE, not is_warned

    chosen = []
    for names in sorted(causes, key=rank):
        first = min((finding.name for finding in causes[names]), key=names.index)
        chosen += [finding for finding in causes[names] if finding.name == first]
    return chosen


def inherited_notes(findings: Iterable[Finding], source: Provenance) -> list[str]:
    """Return a fit's notes, less those that a rule or an audit made from it does not repeat."""
    return notes((f for f in findings if f.name not in _OF_THE_FIT_ALONE), source)


def warn_of(findings: Sequence[Finding], source: Provenance) -> None:
    """Raise the first refusal. If there is none, issue a `QoteWarning` for each warning."""
    for finding in findings:
        if finding.severity == ERROR:
            raise ValueError(describe(finding, source))
    for finding in findings:
        if finding.severity == WARNING:
            warn(describe(finding, source))


def findings_frame(
    findings: Iterable[Finding], source: Provenance, labels: list[Label] | None = None
) -> pd.DataFrame:
    """Return a row for each finding, by name, with the gravest first.

    With the ``labels`` of several arms it is by arm too. The control has those on the whole table.
    """
    rank = {"error": 0, "warning": 1, "note": 2, "info": 3}
    ordered = sorted(findings, key=lambda finding: rank[finding.severity])
    frame = pd.DataFrame(
        [(f.severity, describe(f, source), deepcopy(f.values)) for f in ordered],
        pd.Index([finding.name for finding in ordered], name="name", dtype=object),
        ["severity", "text", "values"],
    )
    if labels is None:
        return frame
    arms = np.array(
        [labels.index(f.values.get("of_arm", labels[0])) for f in ordered], dtype=int
    )
    return pd.concat(
        [frame[arms == k] for k in range(len(labels))],
        keys=labels,
        names=["arm", "name"],
    )

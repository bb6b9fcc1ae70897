"""All that is found about a fit, in the order in which its summary tells it."""

from dataclasses import replace

import numpy as np

from qotereg.checks.diagnostics import quick_checks
from qotereg.common.arrays import weighted_mean
from qotereg.common.findings import INFO, Finding, note
from qotereg.common.progress import progress
from qotereg.data.far_values import far_value_findings
from qotereg.fit.arms.fit import AnyFit, ArmsFit
from qotereg.fit.dropped_rows import reading_findings
from qotereg.fit.fit import Fit
from qotereg.fit.problem import least_grid
from qotereg.fit.samples import names_of
from qotereg.marginals.protocol import effective_rows, mass_point

# An arm is small below so many effective rows a column. Chosen: the usual rule for a regression.
_ROWS_PER_COLUMN = 10
# It is small below so many in all, too. Chosen: the usual rule for a normal approximation.
_FEW_ROWS = 30


def first_findings(fit: Fit) -> list[Finding]:
    """Return the findings that are known as soon as the fit is made. They hold every warning."""
    return [*fit.recorded, *fit.findings_on(fit.estimates)]


def all_findings(fit: AnyFit) -> list[Finding]:
    """Return the `first_findings`, and those of every check that needs no refit."""
    if isinstance(fit, ArmsFit):
        return _of_arms(fit)
    with progress(None, "Checking the fit"):
        indifference, checks = _indifference(fit), quick_checks(fit)
    if any("at" in finding.values for finding in indifference):
        # One cause gets one note, and that one already names the cap or the floor.
        checks = [
            replace(check, severity=INFO)
            if check.name in ("at_cap", "at_floor")
            else check
            for check in checks
        ]
    return [
        *([note("simulated")] if fit.study.is_simulated else []),
        *fit.findings_on(fit.estimates),
        *fit.recorded,
        *far_value_findings(fit.study),
        *indifference,
        *_dropped(fit),
        *_limitations(fit),
        *_unchecked_harm(fit),
        *checks,
    ]


def _of_arms(fit: ArmsFit) -> list[Finding]:
    """Return the findings on the whole table, on the levels that an arm lacks, and on each pair."""
    findings = [note("simulated")] * fit.study.is_simulated + fit.recorded
    of_table = list(findings)
    for k, gaps in enumerate(fit.gaps):
        names = names_of(fit.arms.against_all(k)).arms
        findings += [gap.with_values(of_arm=fit.labels[k], arms=names) for gap in gaps]
    for k, pair in enumerate(fit.pairs, 1):
        findings += fit.about(k, [f for f in all_findings(pair) if f not in of_table])
    return findings


def _indifference(fit: Fit) -> list[Finding]:
    """Return notes with the weighted shares of people whose two bounds are zero, by cause.

    Either the criterion's group is empty, or the gain is tied at zero. The second note names the
    outcome's mass point, if it has one.
    """
    seen, weights, observed = (
        fit.outcomes,
        fit.population.weights,
        fit.marginals.observed,
    )
    is_empty, findings = fit.estimates.empty == 1, []
    if share := weighted_mean(is_empty, weights):
        findings.append(note("empty_group", share=share))
    is_tied = (fit.estimates.status() == "indifferent") & ~is_empty
    if share := weighted_mean(is_tied, weights):
        tied = note("indifferent", share=share)
        if (value := mass_point(fit.sample)) is not None:
            tied = tied.with_values(
                at=value,
                share_at=weighted_mean(seen.y == value, seen.weights),
                end={observed[0]: "floor", observed[-1]: "cap"}.get(value),
            )
        findings.append(tied)
    return findings


def _dropped(fit: Fit) -> list[Finding]:
    """Return what was left out of the user's table, or read otherwise than it was stored."""
    whole, trimmed = (
        (fit.left_out.whole, fit.left_out.trimmed) if fit.left_out else (fit.study, 0)
    )
    findings = reading_findings(fit.study, whole, trimmed)
    if fit.rows is not None:
        findings.append(note("chosen_rows", rows=len(fit.rows)))
    return findings


def _limitations(fit: Fit) -> list[Finding]:
    """Return notes on the limits of the marginals, the method and the sample's size."""
    estimates, marginals, findings = fit.estimates, fit.marginals, []
    if infinite := np.sum(np.isinf(estimates.lower) | np.isinf(estimates.upper)):
        findings.append(note("infinite_bounds", rows=infinite))
    findings += marginals.findings() + fit.effects.dependence.findings()
    if np.any(estimates.group_share < 1):
        findings.append(note("group_weighted"))
    if not (marginals.has_tails or fit.is_outdated):
        findings.append(note("no_tails"))
    width = len(fit.study.design.names)
    smaller_arm = min(effective_rows(fit.outcomes, fit.outcomes.treated.astype(int)))
    in_tail = least_grid(fit.problem.criterion, fit.problem.selection.tail_stretch)
    if smaller_arm < max(_ROWS_PER_COLUMN * width, _FEW_ROWS, in_tail):
        findings.append(note("small_arm", size=smaller_arm, width=width))
    return findings


def _unchecked_harm(fit: Fit) -> list[Finding]:
    """Return a note with the share whose status is "withhold", if the model has no scores.

    Noise in the marginals alone can give that status, and only cross-fitted scores can check it.
    """
    if fit.problem.selection.has_scores:
        return []
    return [note("noise_as_harm", share=fit.population.share_with("withhold"))]

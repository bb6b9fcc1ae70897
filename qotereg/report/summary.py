"""The summary of a fit, on one screen.

It says what treating everyone does, whom the rule treats, whether that is shown to beat the simple
alternatives, and what it all assumes. `details` has the tables that ``full=True`` adds.
"""

import numpy as np
import pandas as pd

from qotereg.checks.findings import headlines, notes
from qotereg.checks.fit_findings import all_findings
from qotereg.common.findings import WARNING, Finding
from qotereg.common.numbers import count, formatted, number, percent
from qotereg.data.frames import PerRow
from qotereg.fit.arms.fit import AnyFit, ArmsFit
from qotereg.fit.fit import Fit
from qotereg.fit.problem import Problem
from qotereg.fit.trait import Trait
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.scores import BENEFIT, HARM
from qotereg.inference.figures import Inference
from qotereg.marginals.auto.candidates import CANDIDATES
from qotereg.report import wording
from qotereg.report.details import details, shares_by_group
from qotereg.report.estimates import mean_gain_frame, share_frame
from qotereg.report.intervals import Format, estimates_table, format_for
from qotereg.report.kit.blocks import Block, facts, short_facts
from qotereg.report.kit.summary import Summary
from qotereg.report.verdict import Contest, limits_line
from qotereg.rules.candidates import BuiltIn, Candidates
from qotereg.selection.unconfounded import Unconfounded

# Chosen: if this share of people are ambiguous, the bounds are said to leave every sign open.
_NEARLY_EVERYONE = 0.95
Lines = list[tuple[str, str]]


def summarize_fit(
    inference: Inference, is_full: bool, by: PerRow | None, alpha: float
) -> Summary:
    """Return the summary, with the further tables if it ``is_full``, and shares ``by`` groups."""
    fit, rule = inference.fit, BuiltIn("deterministic")
    findings = all_findings(fit) + inference.findings(of_bounds=True)
    blocks = [_header(fit)]
    if fit.population.counted.any():
        gains, contest = (
            mean_gain_frame(inference, None, alpha),
            Contest.of(inference, rule, alpha),
        )
        verdict = [contest.verdict(), *_caveats(fit, gains)]
        if any(finding.severity == WARNING for finding in findings):
            verdict.append("But see the notes.")
        blocks += [
            _if_all_treated(
                inference, gains, alpha, _has_poor_overlap(inference, findings)
            ),
            facts([("Rule", _whom(inference, contest))]),
            contest.table(),
        ]
        lines = [("Verdict", " ".join(verdict))]
    else:
        lines = []
    blocks.append(facts(lines + _assumptions(inference) + _model(inference, is_full)))
    if is_full:
        blocks += details(inference, alpha)
    if (
        by := "status" if by is None and is_full and not fit.labels else by
    ) is not None:
        blocks += shares_by_group(inference, by, alpha)
        if inference.crossed:
            findings += Grouping.of(inference.crossed, by).findings(
                fit, inference.crossed.assumption()
            )
    title = f"Minimax-Regret Policy from Bounds on the {fit.problem.criterion.title}"
    if fit.problem.is_of_mean:
        title = "Policy from the Mean Gain"
    return Summary(title, blocks, notes(findings, fit.provenance))


def _header(fit: AnyFit) -> Block:
    """Return the question on the left, and the sample's sizes on the right."""
    study, first = fit.study, fit.treatments[0]
    left = [
        ("Outcome", study.outcome),
        ("Welfare", "mean")
        if fit.problem.is_of_mean
        else ("Quantile (tau)", formatted(fit.problem.tau, "g")),
        ("Assumption", fit.problem.dependence.label),
    ]
    right = [
        ("No. observations", count(len(study.y))),
        (
            "Treated" if fit.labels else f"Treated ({study.arm_name(1)})",
            count(np.count_nonzero(study.treated)),
        ),
        (
            f"Untreated ({fit.provenance.names.arms[0]})",
            count(np.count_nonzero(~study.treated)),
        ),
    ]
    if study.weights_name is not None:
        left.append(("Weights", study.weights_name or "given"))
        right.append(("Sum of weights", number(study.weights.sum())))
    if (clusters := first.sample.clusters) is not None:
        left.append(("Clusters", first.cluster_name or "given"))
        right.append(("No. clusters", count(clusters.max() + 1)))
    return short_facts(left, right)


def _has_poor_overlap(inference: Inference, findings: list[Finding]) -> bool:
    """Tell whether overlap is poor, and yet the effect on the treated has sound limits."""
    names = {finding.name for finding in findings if finding.is_flagged}
    is_poor = bool(names & {"no_overlap", "scored_overlap"})
    is_plain = isinstance(inference.fit.problem.selection, Unconfounded)
    crossed = inference.crossed
    return (
        is_poor
        and is_plain
        and crossed is not None
        and not crossed.findings_on_treated()
    )


def _if_all_treated(
    inference: Inference, gains: pd.DataFrame, alpha: float, has_poor_overlap: bool
) -> Block:
    """Return each treatment's mean gain and shares. Without scores, noise decides the shares."""
    figures: dict[str, tuple[pd.DataFrame, Format]] = {
        "Mean gain": (gains, format_for(gains))
    }
    if has_poor_overlap:
        of_treated = mean_gain_frame(inference, None, alpha, of_treated=True)
        figures["Mean gain of those who were treated"] = of_treated, format_for(gains)
    if inference.crossed is not None:
        for title, event in (("Share helped", BENEFIT), ("Share harmed", HARM)):
            figures[title] = share_frame(inference, event, None, alpha, None), percent
    rows = [
        (f"{title}, {arm}" if inference.fit.labels else title, row, show)
        for title, (frame, show) in figures.items()
        for arm, row in frame.iterrows()
    ]
    return estimates_table(
        "If everyone is treated"
        + ", with limits for all arms at once" * (len(gains) > 1),
        rows,
        alpha,
    )


def _whom(inference: Inference, contest: Contest) -> str:
    """Say whom the deterministic rule treats. A group is described only if targeting helps."""
    fit, population = inference.fit, inference.fit.population
    given = [
        population.mean(own)
        for own in Candidates.of(fit).decided(BuiltIn("deterministic"))
    ]
    if isinstance(fit, ArmsFit):
        shares = np.array([1 - sum(given), *given]).round(12)
        parts = [
            f"{wording.arm_words(fit, k)} to {percent(shares[k])}"
            for k in np.argsort(-shares)
            if shares[k]
        ]
        text = f"gives {', '.join(parts)}"
    elif contest.lottery is None:
        text = f"treats {'everyone' if given[0] else 'no one'}"
    else:
        people = "people" if fit.rows is None else f"the {len(fit.rows):,} chosen rows"
        text = f"treats {percent(given[0])} of {people}"
    text += _at_ties(
        fit.problem, population.mean(population.box.is_best.sum(axis=0) > 1)
    )
    if contest.lottery is None:
        return f"{text}."
    text += "; predict() says who."
    if not contest.is_targeting_shown:
        return f"{text} Targeting is not shown to help, so who they are may be noise."
    if not isinstance(fit, Fit) or (trait := Trait.of(fit)) is None:
        return text
    return (
        f"{text} For {trait.among_treated:.0%} of them "
        f"{trait.feature.condition(trait.cut, trait.is_above)}, against "
        f"{trait.among_others:.0%} of the others."
    )


def _at_ties(problem: Problem, share_tied: float) -> str:
    """Say what decides, if for most people the bounds favour no decision."""
    ties = problem.options.ties
    by = "the sign of their mean gain" if ties == "mean" else f"ties={ties!r}"
    return f", by {by} for the {percent(share_tied)} whose bounds are tied" * (
        share_tied > 0.5
    )


def _caveats(fit: AnyFit, gains: pd.DataFrame) -> list[str]:
    """Say if the bounds fix no one's sign, and what the mean gain then shows."""
    ambiguous = fit.population.share_with("ambiguous")
    if ambiguous < _NEARLY_EVERYONE:
        return []
    text = (
        f"The bounds leave {'nearly ' * (ambiguous < 1 - 1e-12)}every sign open, so the rule is a "
        "choice under ignorance"
        + ", and may turn with tau"
        * fit.problem.criterion.uses_tau
    )
    shown = [
        f"{arm if fit.labels else 'treating everyone'} "
        + ("helps" if row["ci_lower"] > 0 else "harms")
        for arm, row in gains.iterrows()
        if row["ci_lower"] > 0 or row["ci_upper"] < 0
    ]
    if shown:
        return [
            f"{text}.",
            f"The mean gain does show that on average {', and '.join(shown)}.",
        ]
    return [f"{text}."] + ["Nor does the mean gain show an effect."] * bool(
        len(gains) == 1 and gains["ci_lower"].notna().all()
    )


def _assumptions(inference: Inference) -> Lines:
    fit = inference.fit
    lines = wording.question(fit.provenance)
    for k, pair in enumerate(fit.pairs, 1):
        for label, text in headlines(pair.recorded, pair.provenance):
            lines.append((f"{label}, {fit.labels[k]}" if fit.labels else label, text))
    return lines + wording.scope(fit) + limits_line(inference)


def _model(inference: Inference, is_full: bool) -> Lines:
    """Return the lines on the marginals, method and folds. The usual ones need ``is_full``."""
    fit, problem = inference.fit.treatments[0], inference.fit.problem
    marginals = problem.selection.marginals_label(problem.estimator)
    choices = [
        choice for one in inference.fit.treatments for choice in one.marginals.choices()
    ]
    if winners := dict.fromkeys(CANDIDATES[choice.winner].title for choice in choices):
        marginals += f": {'; '.join(winners)}"
    values = f"at each of the outcome's {len(fit.marginals.observed)} values"
    points = values if fit.marginals.is_exact else f"at {problem.grid} levels"
    is_usual = "marginals" in problem.options.chosen and choices
    lines = [("Marginals", f"{marginals}, {points}")] * (is_full or not is_usual)
    if problem.options.method != "auto":
        lines.append(("Method", problem.options.method))
    if fit.effects.dependence.has_misfit:
        mean, worst = (
            fit.population.mean(fit.estimates.misfit),
            fit.estimates.misfit.max(),
        )
        gaps = f"at most {mean:.3f} in an average row, and {worst:.3f} in the worst"
        lines.append(
            ("Fit", f"the treated outcome's distribution function is missed by {gaps}")
        )
    if is_full and (crossed := inference.crossed) is not None:
        repeats = f", dealt {len(crossed.splits)} times" * (len(crossed.splits) > 1)
        lines.append(
            (
                "Folds",
                f"{crossed.splits[0].folds[0].count}{repeats}; seed {crossed.seed}",
            )
        )
    return lines

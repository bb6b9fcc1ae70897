"""A fit's figures as labelled frames. Every table and plot of them is made from these.

A frame's columns are named by a heading, which gives the assumption and whom the figures describe.
"""

from collections.abc import Callable, Sequence
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from qotereg.bounds.assumptions import find_assumption
from qotereg.checks.findings import describe, warn_of
from qotereg.common.arrays import Floats
from qotereg.common.errors import warn
from qotereg.data.frames import PerRow, Table
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.population import Population
from qotereg.fit.provenance import Provenance
from qotereg.inference.cross_fit.audit import ESTIMANDS, OF_BOUNDS, Audit
from qotereg.inference.cross_fit.cohort import Cohort
from qotereg.inference.cross_fit.cross_fitting import (
    CrossFitting,
    FoldSettings,
    bound_score_obstacle,
)
from qotereg.inference.cross_fit.gain_quantile import gain_quantile
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.scores import GainEvent
from qotereg.inference.cross_fit.shares import (
    BOUNDS_AND_LIMITS,
    COLUMNS,
    distribution,
    mean_gains,
    shares,
)
from qotereg.inference.exact.claims import exact_shares
from qotereg.inference.exact.trial import require_provable, strata_of
from qotereg.inference.figures import Inference
from qotereg.inference.plug_in import (
    fitted_estimate,
    fitted_groups,
    gain_bounds,
    group_means,
    probability_bounds,
    without_limits,
)
from qotereg.report import wording
from qotereg.rules.allocation import require_made_for
from qotereg.rules.candidates import LOTTERY, AnyRule, Candidates
from qotereg.rules.learned import LearnedRule

PLUG_IN = "plug-in, without limits"
# Chosen: the most characters of the predictors in a heading.
_PREDICTORS_WIDTH = 40


# The rows of a rule's table that its `performance_of` shows.
PERFORMANCE = ("share_treated", *OF_BOUNDS)


def assumed(inference: Inference, assume: str | None, of_bounds: bool = False) -> str:
    """Return the assumption to use, after warning once of each doubt about the figures."""
    fit, crossed = inference.fit, inference.crossed
    own = fit.problem.dependence.name
    if crossed is None and assume is not None and find_assumption(assume).name != own:
        raise ValueError(
            f"These figures are from the fitted bounds. Fit with assume={assume!r}."
        )
    untold = [
        one
        for one in inference.findings(assume, of_bounds)
        if one not in inference.told
    ]
    inference.told.extend(untold)
    warn_of(untold, fit.provenance)
    return own if crossed is None else crossed.assumption(assume)


def required(
    inference: Inference, method: str, of_bounds: bool = False
) -> CrossFitting:
    """Return the cross-fit for a method that has no plug-in form, or say why there is none."""
    inference.fit.problem.selection.require_scores(method)
    if (crossed := inference.crossed) is None:
        raise ValueError(describe(inference.findings()[0], inference.fit.provenance))
    if of_bounds and (obstacle := bound_score_obstacle(inference.fit)):
        raise ValueError(f"{method} needs scores of the bounds. {obstacle}")
    return crossed


def heading(inference: Inference, assume: str, uses_predictors: bool = True) -> str:
    fit, crossed = inference.fit, inference.crossed
    if crossed is None:
        return _plug_in_heading(fit)
    text = f"assume {wording.assumption_label(fit.problem, assume)}"
    if crossed.widened and uses_predictors:
        first_few = shorten(
            crossed.widened.formula, _PREDICTORS_WIDTH, placeholder=" ..."
        )
        text += f", given also {first_few}"
    who = fit.problem.selection.describes_only
    if who := f"{who} only" if who else wording.averaged_over(fit):
        text += f"; {who}"
    if rows := crossed.subjects.subsample_rows:
        text += f"; on a random {rows:,} rows"
    return text


def _plug_in_heading(fit: AnyFit, population: Population | None = None) -> str:
    parts = [
        PLUG_IN,
        f"assume {fit.problem.dependence.label}",
        wording.averaged_over(fit, population),
    ]
    return "; ".join(filter(None, parts))


def labelled(
    values: ArrayLike,
    index: pd.Index,
    title: str,
    assume: str,
    columns: Sequence[str] = COLUMNS,
) -> pd.DataFrame:
    frame = pd.DataFrame(
        np.reshape(values, (len(index), -1)), index, pd.Index(columns, name=title)
    )
    frame.attrs["assume"] = assume
    return frame


def by_group(
    inference: Inference,
    by: PerRow | None,
    assume: str | None,
    cross_fitted: Callable[[Grouping, str, int], ArrayLike],
    fitted: Callable[[Candidates], Floats] | None = None,
    t: Floats | None = None,
    columns: Sequence[str] = COLUMNS,
    of_treated: bool = False,
) -> pd.DataFrame:
    """Return an estimand's frame, with a row for each group, treatment and any t.

    ``cross_fitted(grouping, assume, seed)`` gives its figures. Without scores, they are means of
    the bounds that ``fitted`` gives each row, as points by sides by treatments by rows.
    """
    fit, crossed, assume = inference.fit, inference.crossed, assumed(inference, assume)
    if crossed is not None:
        grouping = Grouping.of(crossed, by)
        warn_of(grouping.findings(fit, assume), fit.provenance)
        name, labels = grouping.name, list(grouping.groups)
        values = cross_fitted(grouping, assume, crossed.seed)
    else:
        assert fitted is not None
        candidates = Candidates.of(fit)
        name, members = fitted_groups(fit, by)
        labels = list(members)
        if of_treated:
            treated = fit.study.treated[fit.positions]
            members = {label: own & treated for label, own in members.items()}
        means = [
            group_means(candidates, [*members.values()], ends)
            for ends in fitted(candidates)
        ]
        values = np.moveaxis(np.array(means), 0, 2)
    levels = [pd.Index(fit.labels[1:], name=fit.study.treat)] if fit.labels else []
    levels += [] if t is None else [pd.Index(t, name="t")]
    if by is not None or not levels:
        levels.insert(0, pd.Index(labels, name=name, tupleize_cols=False))
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)
    return labelled(values, index, heading(inference, assume), assume, columns)


def mean_gain_frame(
    inference: Inference, by: PerRow | None, alpha: float, of_treated: bool = False
) -> pd.DataFrame:
    if of_treated:
        inference.fit.problem.selection.require_unconfounded("among='treated'")
        if inference.crossed is not None:
            warn_of(inference.crossed.findings_on_treated(), inference.fit.provenance)
    frame = by_group(
        inference,
        by,
        "none" if inference.crossed else None,
        lambda grouping, _, seed: mean_gains(grouping, alpha, seed, of_treated),
        lambda candidates: gain_bounds(candidates)[None],
        of_treated=of_treated,
    )
    return (
        frame.rename_axis(columns=f"among the treated; {frame.columns.name}")
        if of_treated
        else frame
    )


def share_frame(
    inference: Inference,
    event: GainEvent,
    by: PerRow | None,
    alpha: float,
    assume: str | None,
) -> pd.DataFrame:
    return by_group(
        inference,
        by,
        assume,
        lambda grouping, name, seed: shares(grouping, [event], name, alpha, seed),
        lambda candidates: probability_bounds(candidates, event)[None],
    )


def exact_share_frame(
    inference: Inference,
    event: GainEvent,
    by: PerRow | None,
    alpha: float,
    assume: str | None,
) -> pd.DataFrame:
    fit, settings = (
        require_provable(inference.fit),
        inference.settings or FoldSettings(),
    )
    if assume is not None and find_assumption(assume).name != "none":
        raise ValueError(
            "exact=True is proved only with no assumption, so leave assume= out."
        )
    if settings.predictors:
        raise ValueError(
            "exact=True is not proved for predictors=. Put them in the formula."
        )
    name, labels, values = exact_shares(fit, event, by, alpha, settings.seed)
    strata = " and ".join(strata_of(fit.study)[1])
    title = f"exact; assume none{'; strata: ' * bool(strata)}{strata}"
    return labelled(
        values, pd.Index(labels, name=name, tupleize_cols=False), title, "none"
    )


def cdf_frame(
    inference: Inference,
    t: Floats,
    is_axis: bool,
    by: PerRow | None,
    alpha: float,
    assume: str | None,
) -> pd.DataFrame:
    return by_group(
        inference,
        by,
        assume,
        lambda grouping, name, seed: distribution(grouping, t, name, alpha, seed),
        lambda candidates: np.array(
            [probability_bounds(candidates, GainEvent(-1, True, point)) for point in t]
        ),
        t if is_axis else None,
    )


def quantile_frame(
    inference: Inference,
    tau: float,
    by: PerRow | None,
    alpha: float,
    assume: str | None,
) -> pd.DataFrame:
    def cross_fitted(grouping: Grouping, name: str, seed: int) -> ArrayLike:
        return [
            [
                gain_quantile([*splits], tau, name, alpha)
                for splits in zip(*own, strict=True)
            ]
            for own in grouping.groups.values()
        ]

    required(inference, "quantile()")
    return by_group(inference, by, assume, cross_fitted, columns=BOUNDS_AND_LIMITS)


def rule_frame(
    inference: Inference,
    rule: AnyRule | None,
    baseline: AnyRule | None = None,
    cohort: Cohort | None = None,
    alpha: float = 0.05,
    assume: str | None = None,
    rows: Sequence[str] = tuple(ESTIMANDS),
) -> pd.DataFrame:
    """Return these rows of the one table of a rule. Those that have no scores are plug-in."""
    if (
        cohort is None
        and isinstance(rule, LearnedRule)
        and rule.certificate is not None
    ):
        inference = inference.of_every_row
    if (
        audits := _audits(inference, rule, baseline, cohort)
    ) is None and cohort is not None:
        inference = Inference(inference.fit, is_declined=True)
    fit, of_bounds = inference.fit, not set(OF_BOUNDS).isdisjoint(rows)
    assume = assumed(inference, assume, of_bounds)
    has_outcomes = not set(rows) <= set(PERFORMANCE)
    title = heading(inference, assume, has_outcomes and cohort is None)
    how, found = None, dict[str, Any]()
    if audits is not None:
        audit, base = audits
        how = "rule held fixed" if audit.is_fixed else "rule learned out of fold"
        if cohort is not None:
            title += "; carried to newdata"
        elif has_outcomes:
            warn_of(audit.findings(assume != "none"), fit.provenance)
        elif of_bounds and inference.has_bound_scores:
            warn_of(
                audit.findings(True, True) + base.findings(True, True), fit.provenance
            )
        scored = (name for name in rows if name not in inference.unscored)
        found |= {name: audit.estimate(name, base, assume, alpha) for name in scored}
    if unscored := [name for name in rows if name not in found]:
        everyone = inference.crossed.fit_of_every_row if inference.crossed else fit
        candidates = cohort.candidates if cohort else Candidates.of(everyone)
        decided, population = candidates.decided(rule), candidates.population
        if baseline is LOTTERY:
            other = np.array(
                [np.full(len(own), population.mean(own)) for own in decided]
            )
        else:
            other = candidates.decided(baseline)
        found |= {
            name: fitted_estimate(candidates, name, decided, other) for name in unscored
        }
        if how is None:
            title = _plug_in_heading(fit, population if cohort else None)
        else:
            title += _without_limits(inference.unscored)
    frame = labelled(
        [found[name] for name in rows], pd.Index(rows, name=how), title, assume
    )
    frame.attrs["held_fixed"] = how == "rule held fixed"
    return frame


def _without_limits(rows: Sequence[str]) -> str:
    return (
        f"; {'welfare and regret are' if 'welfare' in rows else 'regret is'} {PLUG_IN}"
    )


def _audits(
    inference: Inference,
    rule: AnyRule | None,
    baseline: AnyRule | None,
    cohort: Cohort | None,
) -> tuple[Audit, Audit] | None:
    """Return the audits of a rule and its baseline, or None if they can have no limits."""
    if inference.crossed is None or (cohort is not None and not cohort.has_scores):
        return None
    if cohort is None:
        own = inference.audit(rule)
        return own, own.lottery() if baseline is LOTTERY else inference.audit(baseline)
    audit = cohort.audit(rule)
    base = audit and (
        cohort.lottery(audit) if baseline is LOTTERY else cohort.audit(baseline)
    )
    if audit and base:
        return audit, base
    warn(
        "These figures have no limits, as it is not known whom the rule would treat in the sample. "
        "Pass the rule itself, or an allocation whose price and unit are columns of both tables."
    )
    return None


def cohort_of(
    inference: Inference, newdata: Table | None, *rules: AnyRule | None
) -> Cohort | None:
    """Return the people of ``newdata`` for audits of some rules, after warning of any left out."""
    if newdata is None:
        return None
    candidates = candidates_of(inference.fit, newdata)
    require_made_for(candidates.table, *rules)
    if left_out := int(np.sum(~candidates.people.complete)):
        warn(
            f"{left_out:,} rows of newdata have no bounds, and are left out of the score."
        )
    return Cohort(inference, candidates, rules)


def candidates_of(
    fit: AnyFit, newdata: Table | None, weighted: bool = True
) -> Candidates:
    """Return the people to decide for, after warning of any new ones whose bounds are doubtful."""
    candidates = Candidates.of(fit, newdata, weighted)
    if newdata is not None:
        for one, estimates in zip(fit.treatments, candidates.estimates, strict=True):
            warn_of(one.findings_on(estimates), one.provenance)
    return candidates


def performance_of(frame: pd.DataFrame) -> pd.Series:
    """Return a rule's estimated share treated, welfare and maximum regret, from its table."""
    figures = {
        "share_treated": frame.loc["share_treated", "lower"],
        "welfare_lower": frame.loc["welfare", "lower"],
        "welfare_upper": frame.loc["welfare", "upper"],
        "max_regret": frame.loc["max_regret", "upper"],
    }
    return pd.Series(figures).rename_axis(frame.columns.name)


def recorded_frame(rule: LearnedRule) -> pd.DataFrame:
    """Return the table that a rule carries: as it was saved, or else from its fitted bounds."""
    index, source = pd.Index([*ESTIMANDS]), rule.source
    if rule.estimates is not None and isinstance(source, Provenance):
        assume = source.problem.scored
        title = f"assume {wording.assumption_label(source.problem, assume)}"
        if np.isnan(rule.estimates[-1, -1]):
            title += _without_limits(index[np.isnan(rule.estimates[:, -1])].tolist())
        return labelled(rule.estimates.copy(), index, title, assume)
    share, lower, upper, regret = rule.summary.rules["learned"].values()
    rows = map(without_limits, (share, lower, regret), (share, upper, regret))
    return labelled([*rows], pd.Index(PERFORMANCE), PLUG_IN, "")

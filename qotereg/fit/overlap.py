"""Which rows can be compared across the arms, and whether enough of them are left.

Two things leave a row out. One is that its columns are no linear combination of one arm's rows,
as when that arm lacks its level: no estimator can then learn that arm's outcome for it. The other
is ``trim=``, which keeps only propensity scores e with trim <= e <= 1 - trim (Crump, Hotz,
Imbens and Mitnik, 2009). The results then describe the rows that remain.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from qotereg.common.arguments import listing, plain_label
from qotereg.common.arrays import Bools, Floats, coarsened, two_valued
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import outside_span, redundant_columns
from qotereg.data.columns import clean, levels_of
from qotereg.data.design import Design, joined_terms
from qotereg.data.study import Study
from qotereg.fit.coverage import (
    Condition,
    InBothArms,
    Unobservable,
    Untrimmed,
    UntrimmedAsStated,
    is_untrimmed,
)
from qotereg.fit.problem import Problem
from qotereg.fit.samples import sample_of
from qotereg.marginals.auto.basis import Additive
from qotereg.marginals.auto.learner import Predictor
from qotereg.marginals.folds import thinned
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import (
    additive_log_odds,
    as_one_arm,
    at_rows,
    fitted_log_odds,
    treatment_log_odds,
    with_squares,
)

# Log odds beyond this mean that the logit has separated the arms. Chosen: the other arm then has
# a probability of about 1 in 8,000.
_CERTAIN = 9.0
# Controls are refused if they make treatment certain for this share of the rows. Chosen: half.
_MOSTLY_CERTAIN = 0.5
# That logit is fitted to at most so many rows. Chosen, for time.
_CHECKED_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The study before rows were left out, which another fit may want, and their counts.

    ``log_odds`` is the model that trimmed them, unless the user gave the score.
    """

    whole: Study
    unmatched: int
    trimmed: int
    log_odds: Predictor | None = None


@dataclass(frozen=True)
class _Gaps:
    """What an arm lacks: (arm, variable, its absent levels), and (arm, its stuck columns)."""

    levels: tuple[tuple[int, str, list[object]], ...] = ()
    columns: tuple[tuple[int, list[str]], ...] = ()

    def __add__(self, other: "_Gaps") -> "_Gaps":
        return _Gaps(self.levels + other.levels, self.columns + other.columns)

    def __bool__(self) -> bool:
        return bool(self.levels or self.columns)


def comparable(
    whole: Study, problem: Problem
) -> tuple[Study, LeftOut | None, list[Finding]]:
    """Return the rows that can be compared, a record of any left out, and the warnings.

    Rows that an arm has nothing like go first. The propensity score is fitted once to the rest,
    which are trimmed by it. Trimming can take a level from an arm, so the first step is repeated.
    """
    _check_assignment(whole, problem)
    study, gaps = _matched(whole, problem)
    trimmed, model = 0, None
    if trim := problem.options.trim:
        sample = sample_of(study, problem)
        if sample.propensity is None and sample.log_odds is None:
            model = _trimming_model(sample)
            scores = expit(at_rows(model, as_one_arm(sample).X))
        else:
            scores = expit(treatment_log_odds(sample))
        inside = is_untrimmed(scores, trim)
        if len(np.unique(study.treated[inside])) < 2:
            raise ValueError(
                f"trim={trim:g} leaves an arm empty: {np.sum(~inside):,} of {len(inside):,} rows "
                "have a propensity score that near to 0 or 1. Lower it."
            )
        if trimmed := int(np.sum(~inside)):
            study, more = _matched(study.take(inside), problem)
            gaps += more
    _check_sizes(study, problem)
    findings = []
    if unmatched := len(whole.y) - len(study.y) - trimmed:
        findings.append(warning("one_arm_only", rows=unmatched, **vars(gaps)))
    left_out = None if study is whole else LeftOut(whole, unmatched, trimmed, model)
    return study, left_out, findings


def before_trimming(left_out: LeftOut, problem: Problem) -> Study:
    return _matched(left_out.whole, problem)[0]


def conditions_of(left_out: LeftOut, study: Study, problem: Problem) -> list[Condition]:
    """Return what `comparable` asked of a row, in a form that can be put to new rows."""
    whole = left_out.whole
    matched, conditions = before_trimming(left_out, problem), []
    if left_out.trimmed:
        conditions.append(_trimming(matched, problem, left_out.log_odds))
    if left_out.unmatched:
        conditions.append(_matching(whole, study.used[whole.used]))
    return conditions


def _trimming(
    matched: Study, problem: Problem, log_odds: Predictor | None
) -> Condition:
    """Return the condition that ``trim=`` put to the rows that both arms share."""
    assignment, trim = matched.assignment, problem.options.trim or 0.0
    if assignment.propensity is not None:
        return UntrimmedAsStated(assignment.propensity_name or "", trim)
    if log_odds is None:
        return Unobservable()
    design = matched.design
    width = len(design.all_names)
    designs, control_places = [design], np.zeros(0, dtype=int)
    if (controls := assignment.controls) is not None:
        if controls.design is None:
            return Unobservable()
        designs.append(controls.design)
        control_places = width + np.flatnonzero(
            np.ptp(controls.design.full_matrix, axis=0)
        )
    places = np.append(np.delete(np.arange(width), design.redundant), control_places)
    return Untrimmed([*designs], log_odds, places, trim)


def _trimming_model(sample: Sample) -> Additive:
    """Return the additive part of the treatment model, which reads no outcome.

    Rules keep it, so its knots are those of coarsened columns, which show no one's values.
    """

    def blurred(columns: Floats) -> Floats:
        return np.where(two_valued(columns), columns, coarsened(columns))

    controls = None if sample.controls is None else blurred(sample.controls)
    return additive_log_odds(replace(sample, X=blurred(sample.X), controls=controls))


def _matching(whole: Study, is_kept: Bools) -> Condition:
    """Return the linear relations that only the kept rows obey, on the terms that they involve.

    New rows then need no other variables.
    """
    designs = [whole.design]
    if (controls := whole.assignment.controls) is not None:
        if controls.design is None:
            return Unobservable()
        designs.append(controls.design)
    terms = dict.fromkeys(t.name() for d in designs for t in d.terms if t.factors)
    try:
        design = joined_terms(designs, [*terms])
    except ValueError:  # Together they may pass the limit on columns.
        return Unobservable()
    involved = InBothArms.of(design, is_kept).involved_columns(design.redundant)
    terms = dict.fromkeys(design.column_terms[place] for place in involved if place)
    return InBothArms.of(joined_terms(designs, [*terms]) if terms else design, is_kept)


def _columns(
    study: Study, with_formula: bool, with_controls: bool
) -> tuple[Floats, list[str]]:
    columns, names = study.design.matrix, study.design.names
    if not with_formula:
        columns, names = np.ones((len(study.y), 1)), ["Intercept"]
    if with_controls and (controls := study.assignment.controls):
        return np.hstack([columns, controls.matrix]), names + controls.names
    return columns, names


def _matched(study: Study, problem: Problem) -> tuple[Study, _Gaps]:
    """Return the rows whose columns are in the span of each arm's rows, and what an arm lacked.

    The columns are the formula's, if the model needs them in both arms, and the controls', unless
    the propensity is stated. Only seen outcomes fit the formula's. Leaving rows out can shrink
    a span, so it repeats until none goes.
    """
    parts = (
        problem.selection.needs_both_arms,
        study.assignment.propensity is None,
    )
    gaps = _Gaps()
    while True:
        columns, _ = _columns(study, *parts)
        alone = outside_span(columns, study.treated) | outside_span(
            columns, ~study.treated
        )
        among = None
        if not alone.any() and parts[0] and (among := study.seen) is not None:
            for arm in (study.treated, ~study.treated):
                alone |= outside_span(study.design.matrix, arm & among)
        if not alone.any():
            return study, gaps
        is_small = min(np.bincount(study.treated)) <= len(columns.T)
        if is_small and (np.any(study.design.groups[1:] < 0) or alone.mean() > 0.5):
            _check_sizes(study, problem)
        gaps += (
            _gaps(study, *parts) if among is None else _gaps(study, True, False, among)
        )
        if len(np.unique(study.treated[~alone])) < 2:
            row = "row" if among is None else "seen outcome"
            absent = [
                f"No {row} with {study.arm_name(arm)} has {name} = {listing(levels)}. "
                for arm, name, levels in gaps.levels
            ]
            stuck = [
                f"In the arm {study.arm_name(arm)}, {listing(names)} is constant or collinear. "
                for arm, names in gaps.columns
            ]
            raise ValueError(
                f"{''.join(absent + stuck)}That leaves no rows to compare across the arms. "
                "Merge levels, or leave the term out."
            )
        study = study.take(~alone)


def _gaps(
    study: Study, with_formula: bool, with_controls: bool, among: Bools | None = None
) -> _Gaps:
    """Return the columns that are redundant in an arm's rows only, by level if they have one."""
    columns, names = _columns(study, with_formula, with_controls)
    redundant_everywhere, gaps = redundant_columns(columns), _Gaps()
    for arm in (0, 1):
        rows = (study.treated == arm) & (True if among is None else among)
        redundant = np.setdiff1d(redundant_columns(columns[rows]), redundant_everywhere)
        if not len(redundant):
            continue
        absent = _absent_levels(study, study.design, rows) if with_formula else {}
        if (
            with_controls
            and (controls := study.assignment.controls)
            and controls.design
        ):
            absent |= _absent_levels(study, controls.design, rows)
        gaps += _Gaps(levels=tuple((arm, *entry) for entry in absent.items()))
        if len(redundant) > sum(map(len, absent.values())):
            gaps += _Gaps(columns=((arm, [names[j] for j in redundant]),))
    return gaps


def _absent_levels(
    study: Study, design: Design, rows: Bools
) -> dict[str, list[object]]:
    """Return the levels of the formula's or the controls' variables that some rows lack."""
    absent: dict[str, list[object]] = {}
    for name in design.categorical:
        if design is study.design:
            column = design.frame[name]
        elif name in study.frame.columns:
            column = clean(study.frame[name], name, as_labels=True)
        else:
            continue
        present = set(levels_of(column[rows]))
        if gone := [plain_label(v) for v in levels_of(column) if v not in present]:
            absent[name] = [*gone]
    return absent


def _check_sizes(study: Study, problem: Problem) -> None:
    """Refuse an arm that has no more observations than the formula has columns."""
    columns, sample = len(study.design.names), sample_of(study, problem).seen_rows()
    rows = [int(np.sum(sample.treated == arm)) for arm in (0, 1)]
    whose = "" if study.seen is None else " whose outcome was seen"
    for arm in (0, 1):
        if max(rows[arm], sample.counts[sample.treated == arm].sum()) <= columns:
            if columns >= len(
                study.y
            ):  # So few rows make all further columns collinear.
                columns = len(study.design.all_names)
            raise ValueError(
                f"The formula has {columns} columns, so each arm needs at least "
                f"{columns + 1} rows{whose}, but there are {rows[1]:,} with {study.arm_name(1)} "
                f"and {rows[0]:,} with {study.arm_name(0)}. Use fewer terms."
            )


def _check_assignment(study: Study, problem: Problem) -> None:
    """Refuse a design that the selection model has no use for, or that fixes the treatment.

    Controls fix it if they make it certain for at least half of the rows, and for at least twice
    as many as the formula alone does.
    """
    controls = study.assignment.controls
    if study.assignment.propensity is not None or study.assignment.classifier:
        problem.selection.require_unconfounded("propensity=")
    if study.assignment.propensity is None and controls is not None:
        problem.selection.require_unconfounded("controls=")
        sample = sample_of(study, problem)
        fixed = _share_certain(sample, controls.matrix)
        if fixed < _MOSTLY_CERTAIN or _share_certain(sample, None) > fixed / 2:
            return
        terms = np.array(controls.terms)
        alone = [
            t
            for t in dict.fromkeys(controls.terms)
            if _share_certain(sample, controls.matrix[:, terms == t]) >= _MOSTLY_CERTAIN
        ]
        raise ValueError(
            f"The control {listing(alone or [controls.formula])} fixes {study.treat} for "
            f"{fixed:.0%} of the rows, so the arms cannot be compared given it. Leave it out of "
            "controls=. If treatment was assigned to whole groups, name them in cluster=."
        )


def _share_certain(sample: Sample, controls: Floats | None) -> float:
    """Return the share of rows with |log odds of treatment| > _CERTAIN, by a plain logit."""
    columns = np.hstack(
        [with_squares(sample), *([] if controls is None else [controls])]
    )
    rows = thinned(sample, _CHECKED_ROWS, 0)
    log_odds = fitted_log_odds(columns, sample.treated, sample.weights, rows)
    return float(np.mean(np.abs(log_odds) > _CERTAIN))

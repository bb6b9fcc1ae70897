"""A study as the arrays that the estimators take, and what is recorded of its unseen outcomes."""

import numpy as np

from qotereg.common.findings import Finding, measurement
from qotereg.data.study import Study
from qotereg.fit.clustering import require_whole_units
from qotereg.fit.problem import Problem
from qotereg.marginals.protocol import Names, Sample
from qotereg.weighting.frequency import with_weight_kind
from qotereg.weighting.unseen import Loss, unseen_shares


def sample_of(study: Study, problem: Problem) -> Sample:
    """Return the study's arrays, with the columns that the selection model names.

    A panel's units are its clusters, unless ``cluster=`` is given. The weights have their meaning
    decided, and do not yet adjust for controls or a stated propensity.
    """
    assignment, settings = study.assignment, problem.selection.settings
    units = study.numbered(settings.get("unit"), "unit")
    clusters = units if assignment.clusters is None else assignment.clusters
    require_whole_units(units, clusters)
    sample = Sample(
        y=study.y,
        treated=study.treated,
        X=study.design.matrix,
        weights=study.weights,
        names=study.design.names,
        groups=study.design.groups,
        data=study.frame,
        counts=study.weights,
        instrument=study.instrument(settings.get("instrument")),
        clusters=clusters,
        units=units,
        periods=study.numbered(settings.get("time"), "time"),
        cohorts=study.numbered(settings.get("group"), "group"),
        controls=None if assignment.controls is None else assignment.controls.matrix,
        propensity=assignment.propensity,
        log_odds=assignment.classified_log_odds,
        seen=study.seen,
        inclusion=assignment.inclusion,
        period_labels=study.period_labels(time)
        if (time := settings.get("time"))
        else None,
    )
    return with_weight_kind(sample, study.frequency)


def names_of(study: Study) -> Names:
    return Names(study.outcome, (study.arm_name(0), study.arm_name(1)))


def unseen_findings(
    sample: Sample, problem: Problem, loss: Loss | None
) -> list[Finding]:
    """Return each arm's share unseen, and the findings on the weights that allow for them.

    Arms are listed with the untreated first. For a censored time, ``events`` counts the people
    whose event came before the horizon.
    """
    horizon = problem.options.horizon
    if horizon is None and problem.options.missing == "drop":
        return []
    share = np.average(~sample.is_seen, weights=sample.weights)
    values = {
        "shares": unseen_shares(sample),
        "is_adjusted": (False, False) if loss is None else loss.is_adjusted[::-1],
    }
    if horizon is None:
        counted = measurement("missing_outcomes", share, **values)
    else:
        is_event = sample.is_seen & (sample.y < horizon)
        events = np.bincount(sample.treated, sample.people * is_event)
        counted = measurement("censoring", share, events=events, **values)
    return [counted, *([] if loss is None else loss.findings(sample))]

"""A study as the arrays that the estimators take."""

from qotereg.data.study import Study
from qotereg.fit.clustering import require_whole_units
from qotereg.fit.problem import Problem
from qotereg.marginals.protocol import Names, Sample
from qotereg.weighting.frequency import with_weight_kind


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
        seen=study.seen,
        inclusion=assignment.inclusion,
        period_labels=study.period_labels(time)
        if (time := settings.get("time"))
        else None,
    )
    return with_weight_kind(sample, study.frequency)


def names_of(study: Study) -> Names:
    return Names(study.outcome, (study.arm_name(0), study.arm_name(1)))

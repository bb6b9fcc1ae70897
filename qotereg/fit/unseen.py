"""What a fit records of its censored or missing outcomes."""

import numpy as np

from qotereg.common.findings import Finding, measurement
from qotereg.fit.problem import Problem
from qotereg.marginals.protocol import Sample
from qotereg.weighting.unseen import Loss, unseen_shares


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

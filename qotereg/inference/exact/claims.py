"""The exact limits of a share, and the exact certificate of a rule."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.findings import warning
from qotereg.common.threads import one_blas_thread
from qotereg.data.design import Design, row_by_row
from qotereg.data.frames import PerRow
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit import rankings
from qotereg.inference.cross_fit.findings import is_made_from_fit
from qotereg.inference.cross_fit.grouping import EVERYONE, read_groups
from qotereg.inference.cross_fit.groups import FEWEST_ROWS
from qotereg.inference.cross_fit.scores import HARM, GainEvent
from qotereg.inference.cross_fit.shares import as_shares
from qotereg.inference.exact.betting import least_mean
from qotereg.inference.exact.trial import Trial
from qotereg.policy.tree import Node
from qotereg.rules.learned import Certificate, Claim, RuleModel

# Chosen, for time: at most so many of a ranking's cutoffs are tested.
_MOST_TESTS = 50


def _people(fit: Fit) -> float:
    return float(fit.sample.people.sum())


def exact_shares(
    fit: Fit, event: GainEvent, by: PerRow | None, alpha: float, seed: int
) -> tuple[Hashable, list[Any], Floats]:
    """Return the name of ``by=``, its labels, and `shares.COLUMNS` for each.

    Rows that the fit left out for a level in one arm are scored too: that choice read their arms.
    """
    study = fit.study if fit.left_out is None else fit.left_out.whole
    name, labels, codes = None, [EVERYONE], np.zeros(len(study.y), dtype=int)
    if by is not None:
        is_status = isinstance(by, str) and by == "status"
        if not is_status:
            name, labels, codes = read_groups(fit, by, study)
        if (
            is_status
            or name == study.treat
            or is_made_from_fit(fit, codes[fit.study.used[study.used]])
        ):
            raise ValueError(
                "exact=True is not proved for groups by status, by treatment or by the fit's "
                "predictions. Group by something fixed before treatment."
            )
    # Chosen: a tenth of the rows are only learned from, or up to a third if that is under twenty.
    people = study.weights.sum() if study.frequency else len(study.y)
    trial = Trial.of(fit.problem, study, np.clip(20 / people, 0.1, 1 / 3), seed, codes)
    X = row_by_row(study.design, trial.source[trial.block == 0]).full_matrix
    scores, rows = trial.scores(X[trial.source], [event, event.complement]), []
    for code in range(len(labels)):
        own = (codes[trial.source] == code) & (trial.block > 0)
        count, e = own.sum(), trial.propensity[own]
        means = scores[:, own].sum(axis=1) / max(count, 1)
        errors = (
            scores[:, own].std(axis=1) / np.sqrt(count - 1)
            if count > 1
            else [np.inf] * 2
        )
        inside, outside = (least_mean(one[own], e, count, alpha / 2) for one in scores)
        rows.append([means[0], 1 - means[1], *errors, inside, 1 - outside])
    return name, labels, as_shares(np.array(rows))


def _trial(fit: Fit, claim: Claim, among: Ints | None = None) -> Trial:
    # Chosen: a fifth of the rows learn the ranking, or up to two fifths if that is under 200.
    learning = np.clip(200 / _people(fit), 0.2, 0.4)
    return Trial.of(fit.problem, fit.study, learning, claim.seed, among=among)


def exact_design(fit: Fit, design: Design, claim: Claim, has_base: bool) -> Design:
    """Return the columns that a rule may use, which depend on no other tested row."""
    obstacles = {
        "rule=, which was chosen by the outcomes that would test it. Leave it out": has_base,
        "predictors=. Put them in the formula": claim.predictors,
        "a level that one arm lacks. Merge the rare levels": fit.left_out,
    }
    if causes := [cause for cause, applies in obstacles.items() if applies]:
        raise ValueError(
            f"exact=True is not proved for {causes[0]}, or use the usual test."
        )
    trial = _trial(fit, claim)
    return row_by_row(design, trial.source[trial.block == 0])


def exact_certificate(
    fit: Fit, source: Ints, inputs: Floats, claim: Claim
) -> tuple[RuleModel, Certificate]:
    """Return the model and the certificate of `certification`, for people with these rows.

    The ranking, its cutoffs and the first to test all come from block 0. A group passes if betting
    on its rows shows that at least 1 - max_harm of it are not harmed.
    """
    trial = _trial(fit, claim, source)
    learning = trial.block == 0
    model: RuleModel = Node(False)
    certificate = Certificate(
        claim, "none", int(learning.sum()), int(np.sum(~learning)), 0, None, None, []
    )
    harmed, unharmed = trial.parts(
        inputs, learning, np.flatnonzero(learning), [HARM, HARM.complement]
    )[0]
    learned = replace(trial.sample.take(learning), weights=np.ones(learning.sum()))
    with one_blas_thread():
        ranking = rankings.by_harm(
            learned, inputs[learning], harmed[None], 1 - unharmed[None], claim.seed
        )
    cutoffs = ranking.cutoffs(learned.weights)
    cutoffs = cutoffs[:: -math.ceil(len(cutoffs) / _MOST_TESTS)][::-1]
    groups = ranking.index < cutoffs[:, None]
    planned = groups.mean(axis=1) * certificate.testing_rows
    margins = (groups @ unharmed / groups.sum(axis=1) - 1 + claim.max_harm) * np.sqrt(
        planned
    )
    if not (is_large := planned >= 2 * FEWEST_ROWS).any():
        return model, certificate
    start = np.argmax(np.where(is_large, margins, -np.inf))
    (scores,) = trial.scores(inputs, [HARM.complement])
    for cutoff, count in zip(cutoffs[start:], planned[start:], strict=True):
        candidate = ranking.model(float(cutoff))
        own = ~learning & (candidate.decide(inputs) > 0)
        upper = float(np.clip(1 - scores[own].sum() / max(own.sum(), 1), 0, 1))
        limit = 1 - least_mean(scores[own], trial.propensity[own], count, claim.alpha)
        tested = replace(
            certificate, group_rows=int(own.sum()), upper=upper, limit=limit
        )
        if not tested.holds:
            return model, certificate if certificate.holds else tested
        findings = [warning("certified_loss")] * (_mean_gain(trial, own) < 0)
        model, certificate = candidate, replace(tested, findings=findings)
    return model, certificate


def _mean_gain(trial: Trial, rows: np.ndarray) -> float:
    """Return the difference of the arms' weighted means among these rows, net of cost."""
    sample, e = trial.sample, np.asarray(trial.sample.propensity)
    y = trial.problem.sign * sample.y - trial.cost * sample.treated
    weights = (
        np.array([sample.treated / e, ~sample.treated / (1 - e)])
        * rows
        * sample.is_seen
    )
    return float(np.subtract(*(weights @ y / weights.sum(axis=1).clip(1e-300))))

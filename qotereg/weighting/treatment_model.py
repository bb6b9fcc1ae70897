"""A fit's one model of who is treated, and of who is seen.

Each is an additive logit, which is made to balance what predicts the outcome: its additive fit, and
any pattern that the two share (`patterns`). It serves the weights, the checks and the scores.

Let e be a row's probability of an arm by the additive logit, e* that with the pattern's columns,
and h the pattern's shift of the outcome. If those were the truth, an additive doubly robust score
of the arm's mean would have the bias

    removed = (e* / e - 1) h.

The bias that remains is assumed to have the same sign, and to be at most `Pattern.factor` times as
large. That is an assumption, of the kind that Oster (2019) makes, and it says nothing of a pattern
that the learner did not find.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, ndtri

from qotereg.common.arrays import Floats, Ints
from qotereg.common.findings import REFUSAL_LEVEL
from qotereg.common.progress import progress
from qotereg.common.threads import one_blas_thread
from qotereg.marginals.folds import units_in_arms
from qotereg.marginals.protocol import Sample
from qotereg.weighting.missing_at_random import seen_log_odds
from qotereg.weighting.patterns import Pattern, shared_pattern
from qotereg.weighting.propensity import (
    LOG_ODDS_LIMIT,
    additive_log_odds,
    as_one_arm,
    at_rows,
    fitted_log_odds,
    treatment_log_odds,
    unless_flat,
)

# Tuned on "factors" in tests/designs/confounded.py: a pattern is used beyond this t.
_LEAST_T = 1.0
# Derived: a stated score is the design's, so it is doubted only at REFUSAL_LEVEL.
_LEAST_T_IF_STATED = float(-ndtri(REFUSAL_LEVEL / 2))


@dataclass(frozen=True)
class TreatmentModel:
    """Each row's log odds of treatment, and of being seen in each arm if that is modelled.

    ``indices`` has a column for each pattern. ``bias`` is what may remain in each arm's mean
    outcome. Arms are columns, with the treated first. ``t`` and ``unlearned`` are the
    patterns' largest, and 0 if there is none. It ``overrules`` a stated score that it found wrong.
    """

    log_odds: Floats
    seen_log_odds: Floats | None
    indices: Floats
    bias: Floats
    t: float = 0.0
    unlearned: float = 0.0
    overrules: bool = False

    @classmethod
    def of(cls, sample: Sample, weights_unseen: bool = False) -> "TreatmentModel":
        """Fit the model. A classifier's log odds in the sample stand for the additive ones."""
        with one_blas_thread(), progress(None, "Modelling the treatment"):
            model = cls._of_treatment(sample)
            return model._with_unseen(sample) if weights_unseen else model

    @classmethod
    def _of_treatment(cls, sample: Sample) -> "TreatmentModel":
        rows, models, X = len(sample.y), [], as_one_arm(sample).X
        controls = X[:, sample.X.shape[1] :]
        if sample.propensity is None and sample.log_odds is None:
            models = [additive_log_odds(sample)]
            additive = at_rows(models[0], X)
        else:
            additive = treatment_log_odds(sample)
        additive = additive.clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
        model = cls(additive, None, np.empty((rows, 0)), np.zeros((rows, 2)))
        least_t = _LEAST_T if sample.propensity is None else _LEAST_T_IF_STATED
        pattern = shared_pattern(
            sample, sample.treated, expit(additive), models, least_t
        )
        is_stated = sample.propensity is not None
        # Few clusters would overfit a last logit, so theirs too is kept for a pattern.
        is_kept = is_stated or _is_assigned_by_cluster(sample)
        if pattern is None or (is_kept and pattern.index is None):
            return model
        columns = np.column_stack([unless_flat(additive), pattern.columns, controls])
        log_odds = fitted_log_odds(columns, sample.treated, sample.weights)
        log_odds = log_odds.clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
        ratios = expit(np.outer(log_odds, [1, -1])) / expit(np.outer(additive, [1, -1]))
        return replace(
            model._with(pattern, ratios), log_odds=log_odds, overrules=is_stated
        )

    def _with_unseen(self, sample: Sample) -> "TreatmentModel":
        additive, models = seen_log_odds(sample)
        own = expit(np.where(sample.treated, *additive.T))
        pattern = shared_pattern(sample, sample.is_seen, own, models, _LEAST_T)
        if pattern is None:
            return replace(self, seen_log_odds=additive)
        log_odds = additive.copy()
        for of_arm, arm in zip(
            log_odds.T, (sample.treated, ~sample.treated), strict=True
        ):
            if not sample.is_seen[arm].all():
                columns = np.column_stack([unless_flat(of_arm), pattern.columns])
                of_arm[:] = fitted_log_odds(
                    columns, sample.is_seen, sample.weights, arm
                )
                of_arm.clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT, out=of_arm)
        ratios = expit(log_odds) / expit(additive)
        return replace(self._with(pattern, ratios), seen_log_odds=log_odds)

    def _with(self, pattern: Pattern, ratios: Floats) -> "TreatmentModel":
        """Return the model with a pattern, for which e* / e has these ``ratios``."""
        if pattern.index is None:
            return self
        return replace(
            self,
            indices=np.column_stack([self.indices, pattern.index]),
            bias=self.bias + pattern.factor * ((ratios - 1).T * pattern.shift).T,
            t=max(self.t, abs(pattern.t)),
            unlearned=max(self.unlearned, pattern.unlearned),
        )

    def take(self, rows: Ints) -> "TreatmentModel":
        arrays = {
            name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        return replace(self, **{name: x[rows] for name, x in arrays.items()})  # type: ignore[arg-type]

    def applied_to(self, sample: Sample) -> Sample:
        return replace(sample, log_odds=self.log_odds, seen_log_odds=self.seen_log_odds)


def _is_assigned_by_cluster(sample: Sample) -> bool:
    if sample.clusters is None:
        return False
    return sum(units_in_arms(sample)) == len(np.unique(sample.clusters))

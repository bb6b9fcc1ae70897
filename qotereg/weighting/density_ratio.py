"""The weights rho(x) that make a sample stand for a cohort: the ratio of their densities.

By Bayes' rule, rho is in proportion to the odds that a row of the two tables together is the
cohort's. Those come from the additive logit of `propensity`, fitted without the row's fold.
"""

from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints, two_valued, weighted_mean
from qotereg.common.linear import without_redundant_columns
from qotereg.common.threads import one_blas_thread
from qotereg.marginals.folds import assign_folds
from qotereg.marginals.protocol import Sample
from qotereg.weighting.balance import effective_size
from qotereg.weighting.propensity import additive_log_odds, at_rows, treatment_log_odds

# Chosen: the customary number of folds.
_FOLDS = 5
# Chosen: a row that is less than so many times commoner in the cohort is like the sample's, even if
# it lies beyond them all.
_MUCH_COMMONER = 10.0
# Chosen, as a rule of thumb: weights that leave fewer effective rows are capped at that of the row
# of this rank, as a variance needs so many. A cohort of a single age needs that.
_FEWEST_ROWS = 30


@dataclass(frozen=True)
class DensityRatio:
    """The ``ratios`` of the sample's rows, whose weighted mean is 1.

    ``is_beyond`` marks the cohort's rows that are more typical of it than any of the sample is.
    """

    ratios: Floats
    is_beyond: Bools

    @classmethod
    def of(
        cls,
        columns: Floats,
        in_cohort: Bools,
        weights: Floats,
        clusters: Ints | None,
        seed: int,
    ) -> "DensityRatio":
        """Fit it to the rows of both tables, whose weights may be on different scales."""
        X = without_redundant_columns(np.column_stack([np.ones(len(columns)), columns]))
        weights = weights / np.where(
            in_cohort, weights[in_cohort].mean(), weights[~in_cohort].mean()
        )
        both = Sample(
            y=in_cohort.astype(float),
            treated=in_cohort,
            X=X,
            weights=weights,
            names=[""] * X.shape[1],
            groups=np.where(two_valued(X), np.arange(X.shape[1]), -1),
            data=None,
            counts=weights,
            instrument=np.zeros(len(X)),
            clusters=clusters,
        )
        fold, held_out = assign_folds(both, _FOLDS, seed), np.zeros(len(X))
        with one_blas_thread():
            for held in np.unique(fold):
                others = both.take(fold != held)
                # Each fit's own prior odds come off, or they would tell the folds apart.
                share = weighted_mean(others.treated, others.weights)
                index = at_rows(additive_log_odds(others), X[fold == held])
                held_out[fold == held] = index - np.log(share / (1 - share))
            odds = np.exp(treatment_log_odds(replace(both, log_odds=held_out)))
        ratios = odds * np.sum(~in_cohort) / np.sum(in_cohort)
        own = ratios[~in_cohort]
        is_beyond = ratios[in_cohort] > max(own.max(), _MUCH_COMMONER)
        weights = weights[~in_cohort]
        if effective_size(np.ones(len(own)), weights * own) < _FEWEST_ROWS:
            own = np.minimum(own, np.sort(own)[-_FEWEST_ROWS:][0])
        return cls(own / weighted_mean(own, weights), is_beyond)

"""The one condition that best describes whom a fit's rule treats."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import weighted_mean
from qotereg.data.splits import Feature, feature_matrix, split_features
from qotereg.fit.fit import Fit
from qotereg.marginals.folds import systematic_rows
from qotereg.policy.tree import learn_tree

# The rows that are searched for a `Trait`. Chosen for time: it only describes the rule.
_SEARCHED_ROWS = 2000
# The least share of people on each side of the rule. Chosen: fewer are no group to contrast.
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Trait:
    """The one condition that best tells those whom the deterministic rule treats from the others.

    It has the largest gap between its weighted shares ``among_treated`` and ``among_others``,
    which is Youden's index.
    """

    feature: Feature
    cut: float
    is_above: bool
    among_treated: float
    among_others: float

    @classmethod
    def of(cls, fit: Fit) -> "Trait | None":
        """Return it, or None if the covariates do not vary, or the rule hardly does."""
        design, counted = fit.study.design, fit.population.counted
        treats = fit.estimates.interval.deterministic()[counted]
        matrix = design.full_matrix[fit.positions][counted]
        weights, features = fit.population.weights[counted], split_features(design)[0]
        share = weighted_mean(treats, weights)
        if not features or min(share, 1 - share) < _LEAST_SHARE:
            return None
        scores, searched = np.zeros(len(treats)), []
        for sign, group in ((1, np.flatnonzero(treats)), (-1, np.flatnonzero(~treats))):
            rows = group[systematic_rows(matrix[group], _SEARCHED_ROWS // 2)]
            scores[rows] = sign * weights[rows] / weights[rows].sum()
            searched += rows.tolist()
        inputs = feature_matrix(features, matrix[searched])
        root = learn_tree(inputs, scores[searched], np.ones(len(inputs)), 1, 1)
        if root.high is None:
            return None
        feature, is_above = features[root.feature], bool(root.high.treat)
        holds = (feature.values(matrix) > root.cut) == is_above
        shares = (
            weighted_mean(holds[group], weights[group]) for group in (treats, ~treats)
        )
        return cls(feature, root.cut, is_above, *shares)

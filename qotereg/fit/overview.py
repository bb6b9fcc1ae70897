"""The statistics of a fit that its summary shows."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, weighted_mean, weighted_quantiles
from qotereg.data.splits import Feature, feature_matrix, split_features
from qotereg.fit.fit import Fit
from qotereg.marginals.folds import systematic_rows
from qotereg.marginals.protocol import mass_point
from qotereg.policy.decisions import STATUSES
from qotereg.policy.tree import learn_tree

# The rows that are searched for a `Trait`. Chosen for time: it only describes the rule.
_SEARCHED_ROWS = 2000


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
        """Return it, or None if the rule or the covariates do not vary."""
        design, counted = fit.study.design, fit.population.counted
        treats = fit.estimates.interval.deterministic()[counted]
        matrix = design.full_matrix[fit.positions][counted]
        weights, features = fit.population.weights[counted], split_features(design)[0]
        if not features or treats.all() or not treats.any():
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


@dataclass(frozen=True)
class Overview:
    """``spreads`` has the mean, least, quartiles and greatest of the bounds and width.

    ``statuses`` has each status's rows and weighted share.
    """

    spreads: dict[str, list[float]]
    statuses: dict[str, tuple[int, float]]
    has_mass_point: bool
    mean_misfit: float
    trait: Trait | None

    @classmethod
    def of(cls, fit: Fit) -> "Overview":
        """Return the weighted statistics of a fit's rows.

        The spreads leave out refuted rows. The statuses' shares are of all the rows.
        """
        estimates, weights = fit.estimates, fit.population.weights
        status, valid = estimates.status(), ~estimates.refuted
        sides = {"lower": estimates.lower, "upper": estimates.upper}
        sides["width"] = estimates.upper - estimates.lower
        return cls(
            {
                n: _spread(x[valid], weights[valid])
                for n, x in sides.items()
                if valid.any()
            },
            {
                name: (
                    int(np.sum(status == name)),
                    weighted_mean(status == name, weights),
                )
                for name in (*STATUSES, "refuted")
            },
            mass_point(fit.sample) is not None,
            weighted_mean(estimates.misfit, weights),
            Trait.of(fit),
        )


def _spread(values: Floats, weights: Floats) -> list[float]:
    """Return the weighted mean, and the weighted quantiles at 0, 1/4, 1/2, 3/4 and 1."""
    quantiles = weighted_quantiles(values, weights, np.linspace(0, 1, 5))
    return [weighted_mean(values, weights), *quantiles]

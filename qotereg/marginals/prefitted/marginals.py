"""The marginals of the user's own discrete models, on the values that each row can take."""

from typing import cast

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.grids import Grids
from qotereg.marginals.estimated import ContinuousMarginals, DiscreteMarginals
from qotereg.marginals.prefitted.estimator import ModelArm
from qotereg.marginals.protocol import Sample


class ModelMarginals(DiscreteMarginals):
    """A model's probabilities. ``observed`` has the values that the sample's rows can take.

    A count has no greatest value, so a new row may need more. It keeps its exact probabilities
    if `ModelArm.has_few_values` in both arms, and otherwise gets the grid of quantiles. Neither
    depends on which rows come with it.
    """

    def grids(self, X: Floats) -> Grids:
        if not len(X):
            return self.quantiles(X)
        arms = cast(list[ModelArm], [self.fitted.treated, self.fitted.untreated])
        is_exact = arms[0].has_few_values(X) & arms[1].has_few_values(X)
        if is_exact.all():
            needed = np.union1d(*(arm.support_for(X) for arm in arms))
            return self._grids_on(np.union1d(self.observed, needed), X)
        on_levels = ContinuousMarginals.grids(self, X[~is_exact])
        if not is_exact.any():
            return on_levels
        order = np.argsort(~is_exact, kind="stable")
        both = Grids.stacked([self.grids(X[is_exact]), on_levels])
        return both.take(np.argsort(order))

    def share_at_end(self, sample: Sample, X: Floats) -> Floats:
        """Return zeros: any end of these distributions is the model's own."""
        return np.zeros(len(X))

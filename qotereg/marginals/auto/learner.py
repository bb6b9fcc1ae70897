"""What a learner of E[target | x, arm] gives: a model for each arm, and out-of-fold fits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.marginals.protocol import Sample

Predictor = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Learned:
    """A fitted conditional mean.

    ``arms`` has each arm's model, for new rows. ``by_fold[i, k]`` is the prediction for row i, in
    its own arm, from the fit without fold k. ``fold[i]`` is the fold of row i.
    """

    arms: list[Predictor]
    by_fold: Floats
    fold: Ints

    @property
    def held_out(self) -> Floats:
        """Each row's prediction from the fit without its own fold."""
        return self.by_fold[np.arange(len(self.fold)), self.fold]


def arm_numbers(sample: Sample) -> Ints:
    """Number the arms that the sample has from zero, the untreated first.

    Saved trees split on this number. Whatever leaves `auto` has the treated arm first, or by name.
    """
    return sample.treated.astype(int) - int(sample.treated.all())

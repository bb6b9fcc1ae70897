"""What a learner of a conditional mean gives: a model for each arm, and honest fits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.marginals.protocol import Sample

Predictor = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Learned:
    """``by_fold[:, k]`` predicts every row without fold k. ``held_out`` picks each row's own."""

    arms: list[Predictor]
    by_fold: Floats
    fold: Ints

    @property
    def held_out(self) -> Floats:
        return self.by_fold[np.arange(len(self.fold)), self.fold]


def arm_numbers(sample: Sample) -> Ints:
    """Number the arms that the sample has from zero, the untreated first."""
    return sample.treated.astype(int) - int(sample.treated.all())

"""What a learner of E[target | x, arm] gives: a model for each arm, and out-of-fold fits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Bools, Floats, Ints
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


@dataclass(frozen=True)
class Training:
    """Each row's fold and cluster. ``trains[k]`` marks the rows that the fit for fold k may use."""

    fold: Ints
    trains: Bools
    clusters: Ints | None

    @classmethod
    def of(cls, sample: Sample, fold: Ints, is_halved: bool = False) -> "Training":
        """Train on all the other folds, or on half of them."""
        count = fold.max() + 1
        ahead = (fold - np.arange(count)[:, None]) % count
        most = count // 2 if is_halved else count
        return cls(fold, (ahead > 0) & (ahead <= most), sample.clusters)

    def clusters_of(self, rows: np.ndarray) -> Ints | None:
        return None if self.clusters is None else self.clusters[rows]

    def take(self, rows: Bools) -> "Training":
        return Training(self.fold[rows], self.trains[:, rows], self.clusters_of(rows))


def arm_numbers(sample: Sample) -> Ints:
    """Number the arms that the sample has from zero, the untreated first.

    Saved trees split on this number. Whatever leaves `auto` has the treated arm first, or by name.
    """
    return sample.treated.astype(int) - int(sample.treated.all())

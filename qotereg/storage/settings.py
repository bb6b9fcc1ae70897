"""What a file keeps of results that were cross-fitted under settings of the user's."""

from dataclasses import dataclass

from qotereg.data.predictors import Predictors
from qotereg.fit.arms.fit import AnyFit


@dataclass(frozen=True, eq=False)
class CrossFitted:
    """A fit, and the arguments of ``cross_fit`` that make its figures again."""

    fit: AnyFit
    folds: int
    seed: int
    repeats: int
    predictors: Predictors | None

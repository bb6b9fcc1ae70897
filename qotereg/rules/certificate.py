"""What was shown of a rule's harm, and the model of a rule that ranks people by harm."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.findings import Finding
from qotereg.marginals.auto.learner import Predictor

CERTIFIED = "certified"


@dataclass(frozen=True)
class Claim:
    """The claim that P(gain < 0 | treated by the rule) <= ``max_harm``.

    It is tested at the level ``alpha``: that is the chance, over samples, of certifying a rule
    for which it is false. The test's limit is approximate, and so is that chance.
    """

    max_harm: float
    alpha: float
    seed: int
    predictors: str | None = None  # The bounds are given these too.


@dataclass(frozen=True)
class Certificate:
    """The test of the group that is treated, or if none passed, of the first that was tried.

    ``upper`` is the estimated upper bound on the group's share harmed, and ``limit`` is that
    bound's one-sided 1 - alpha confidence limit. Both are None if no group was large enough to
    test, or no test would be valid. The claim holds if limit <= max_harm.
    """

    claim: Claim
    assume: str
    learning_rows: int
    testing_rows: int
    group_rows: int
    upper: float | None
    limit: float | None
    findings: list[Finding]

    @property
    def holds(self) -> bool:
        return self.limit is not None and self.limit <= self.claim.max_harm


@dataclass(frozen=True)
class HarmIndex:
    """The rule that gives the treatment of lowest index, if that is below the cutoff.

    Each treatment has a smooth index that rises with its fitted harm.
    """

    indices: list[Predictor]
    cutoff: float

    def decide(self, inputs: Floats, /) -> Ints:
        values = np.array([index(inputs) for index in self.indices])
        return np.where(values.min(axis=0) < self.cutoff, values.argmin(axis=0) + 1, 0)

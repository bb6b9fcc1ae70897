"""What was shown of a rule's harm, and the model of a rule that ranks people by harm."""

from dataclasses import dataclass

from qotereg.common.arrays import Bools, Floats
from qotereg.common.findings import Finding
from qotereg.marginals.auto.learner import Predictor

CERTIFIED = "certified"


@dataclass(frozen=True)
class Claim:
    """At most ``max_harm`` of those treated are harmed, but for a probability ``alpha``."""

    max_harm: float
    alpha: float
    seed: int


@dataclass(frozen=True)
class Certificate:
    """The test of the group that is treated, or if none passed, of the first that was tried.

    ``upper`` bounds its share harmed, and ``limit`` is that bound's one-sided limit. Both
    are None if no group was large enough to test.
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
    """Treats where a summary of the fitted bound on harm is low."""

    index: Predictor
    cutoff: float

    def decide(self, inputs: Floats, /) -> Bools:
        return self.index(inputs) < self.cutoff

"""The record of a choice among estimators, and an arm that carries it."""

from dataclasses import dataclass

from qotereg.common.arrays import Floats
from qotereg.marginals.protocol import ArmFit


@dataclass(frozen=True)
class Choice:
    """The winner's name, and each candidate's cross-validated CRPS in ``scores``.

    ``errors`` has the standard error of each score's difference from the least. Both are empty if
    nothing was compared.
    """

    winner: str
    scores: dict[str, float]
    errors: dict[str, float]


@dataclass(frozen=True)
class ChosenArm:
    """The winner's fit of one arm."""

    fitted: ArmFit
    choice: Choice

    def quantiles(self, X: Floats) -> Floats:
        return self.fitted.quantiles(X)

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        return self.fitted.cells(X)

    def cdf(self, X: Floats, support: Floats) -> Floats:
        return self.fitted.cdf(X, support)

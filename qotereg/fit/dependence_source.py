"""Where the dependence of the two outcomes comes from: an assumption, or a model."""

from dataclasses import dataclass, field
from typing import NoReturn

from qotereg.bounds.assumptions import SCORED, Assumption
from qotereg.bounds.dependence import Dependence
from qotereg.bounds.gaussian import gaussian, read_correlation
from qotereg.marginals.fitted import Marginals
from qotereg.selection.roy import Roy


@dataclass(frozen=True)
class AssumedDependence:
    """An assumption that the user named, with the solver of its method."""

    name: str
    assumption: Assumption
    solver: Dependence
    rho: tuple[float, float] | None = None

    @property
    def label(self) -> str:
        ends = " to ".join(f"{end:g}" for end in sorted(set(self.rho or ())))
        return f"{self.name}, rho = {ends}" if ends else self.name

    @property
    def scored(self) -> str:
        """The strongest assumption that this implies, among those that have scores."""
        if self.name in SCORED:
            return self.name
        return "none" if min(self.rho or [0]) < 0 else self.assumption.implies

    def describe(self, correlation: float | None) -> str:
        return f"{self.label} ({self.assumption.title}): {self.assumption.meaning}"

    def solver_for(self, marginals: Marginals) -> Dependence:
        return self.solver

    def require_assumed(self, consequence: str) -> None:
        """Refuse what only an assumed dependence allows."""

    def compared_with(self) -> list[str]:
        """Return the assumptions that a figure shows unless it is told otherwise."""
        return ["none", self.name]


@dataclass(frozen=True)
class EstimatedDependence(AssumedDependence):
    """The Gaussian copula that a Roy model estimates. Nothing else is assumed.

    A model that gives the gain itself has no correlation, and any copula serves.
    """

    model: Roy = field(default_factory=Roy)

    def describe(self, correlation: float | None) -> str:
        return self.model.describe_dependence(correlation)

    def solver_for(self, marginals: Marginals) -> Dependence:
        return gaussian(
            *read_correlation(
                1 if self.model.normal is False else marginals.correlation
            )
        )

    def require_assumed(self, consequence: str) -> NoReturn:
        raise ValueError(
            f"The {self.model.title} takes the place of assume=, so {consequence}"
        )

    def compared_with(self) -> list[str]:
        return [self.name]

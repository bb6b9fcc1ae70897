"""What a welfare criterion must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from qotereg.bounds.dependence import Coupling, Dependence, Joint, ordered
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids

WelfareFunction = Callable[[Floats, Floats], ArrayLike]


@dataclass(frozen=True)
class Criterion(ABC):
    """A criterion with its settings. Its grids are turned so that higher is better.

    ``sign`` is -1 if they were negated for that. NaN bounds mean that the group which
    the criterion looks at is empty. Effects within ``rounding`` of a limit count as at it.
    """

    tau: float
    threshold: float = np.nan
    sign: int = 1
    treat_ties: bool = False
    function: WelfareFunction | None = None
    rounding: float = 0.0
    # Cell means may lie anywhere between the few values that the outcome takes.
    smeared_cells: bool = False
    # What a panel's periods add to the mean gain, if that was left in the marginals.
    trend: float = 0.0

    title: ClassVar[str]
    uses_tau: ClassVar[bool] = False
    # What threshold= means, or nothing if the criterion takes none.
    threshold_role: ClassVar[str] = ""
    default_threshold: ClassVar[float | None] = None
    # It rises with Y1 and falls with Y0, so bounds on the marginals bound it.
    is_monotone: ClassVar[bool] = False
    in_outcome_units: ClassVar[bool] = True
    may_be_empty: ClassVar[bool] = False
    is_mean: ClassVar[bool] = False

    @abstractmethod
    def meaning(self) -> str:
        """Say in words what is measured, among people with the same covariates."""

    def signs_mean(self, has_ties: bool) -> tuple[str, str]:
        """Say what it means if both estimated bounds are at least zero, and if at most zero."""
        return (
            f"the estimated {self.title} is at least zero",
            f"the estimated {self.title} is at most zero",
        )

    @abstractmethod
    def bounds(self, dependence: Dependence, grids: Grids) -> tuple[Floats, Floats]:
        """Return each row's least and greatest value."""

    def seconds_per_row(self, dependence: Dependence, k: int) -> float:
        """Roughly how long a row takes; 0 if it needs no slow solver."""
        return dependence.seconds_per_row(k)

    def group_shares(self, grids: Grids) -> Floats:
        """Return how much each row counts in the population's welfare, up to a factor."""
        return np.ones(len(grids))


class SearchedCriterion(Criterion):
    """A mean, which is read off listed couplings, or else searched for by LPs."""

    is_mean = True
    # It moves one way as the outcomes grow more concordant.
    follows_concordance: ClassVar[bool] = False
    programs_per_row: ClassVar[int] = 2
    # It may ask which value an outcome has, and not only add outcomes up.
    tests_outcomes: ClassVar[bool] = False

    def atoms(self, grids: Grids) -> Grids:
        """Return the cells' means, or the quantiles if a mean could be no possible outcome."""
        return grids if self.tests_outcomes and self.smeared_cells else grids.for_means

    @abstractmethod
    def value(self, joint: Joint) -> float:
        """Return its value under one row's joint distribution."""

    def values(self, coupling: Coupling, q1: Atoms, q0: Atoms) -> Floats:
        """Return each row's value under one coupling."""
        return np.array([self.value(joint) for joint in map(coupling.joint, q1, q0)])

    @abstractmethod
    def search(self, dependence: Dependence, a: Atoms, b: Atoms, upper: bool) -> float:
        """Return one row's bound, through `Dependence.minimize`."""

    def _listed(self, dependence: Dependence) -> Sequence[Coupling]:
        """Return couplings among which both bounds are attained, or none if unknown."""
        return (
            dependence.extremes() if self.follows_concordance else dependence.members()
        )

    def bounds(self, dependence: Dependence, grids: Grids) -> tuple[Floats, Floats]:
        """Return each row's least value on the worst marginals, and greatest on the best.

        They range over the listed couplings if there are any, and otherwise come from LPs.
        """
        grids = self.atoms(grids)
        if couplings := self._listed(dependence):
            worst = best = [self.values(c, *grids.worst) for c in couplings]
            if not grids.are_known:
                best = [self.values(c, *grids.best) for c in couplings]
            return np.fmin.reduce(worst), np.fmax.reduce(best)
        lower = [
            self.search(dependence, a, b, False)
            for a, b in zip(*grids.worst, strict=True)
        ]
        upper = [
            self.search(dependence, a, b, True)
            for a, b in zip(*grids.best, strict=True)
        ]
        return ordered(np.array(lower), np.array(upper), np.inf)

    def seconds_per_row(self, dependence: Dependence, k: int) -> float:
        if self._listed(dependence):
            return dependence.seconds_per_row(k)
        return self.programs_per_row * dependence.seconds_per_program(k)


def extreme_mean(
    dependence: Dependence, payoff: Floats, a: Atoms, b: Atoms, upper: bool
) -> float:
    """Return the least or the greatest mean of a payoff at each pair of atoms."""
    return float(
        np.sum(dependence.minimize(-payoff if upper else payoff, a, b) * payoff)
    )

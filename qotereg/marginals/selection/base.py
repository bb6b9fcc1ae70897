"""What a selection model must provide."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar

from qotereg.common.arrays import Floats
from qotereg.common.findings import Caution
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import Names, Sample


@dataclass(frozen=True)
class Selection(ABC):
    """An assumption that identifies the marginals, or bounds them.

    A subclass's fields are the options of `qote_policy` that it takes. The defaults of
    the methods are those of marginals that are identified.
    """

    name: ClassVar[str]
    meaning: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        """Fit the marginals. ``sign`` is -1 if a lower outcome is better, and else 1."""

    @abstractmethod
    def cautions(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Caution]:
        """Refuse a sample that cannot be fitted, and return the doubts about one that can."""

    @abstractmethod
    def check_estimator(self, estimator: Estimator) -> None:
        """Refuse an estimator that the model cannot use."""

    def doubts(self, fitted: Marginals, sample: Sample, sign: int) -> list[Caution]:
        """Say where the sample speaks against the model, once it is fitted."""
        return []

    @classmethod
    def takes(cls, option: str) -> bool:
        return option in {setting.name for setting in fields(cls)}

    def require_identified(self, need: str, remedy: str) -> None:
        """Refuse something that needs known marginals, if these are only bounded."""
        return None

    def require_unconfounded(self, option: str) -> None:
        """Refuse an option that takes treatment to be as good as random."""
        raise ValueError(
            f"{option} takes treatment to be as good as random given what was recorded, and "
            f"selection={self.name!r} does not. Leave one of them out."
        )

    def require_scores(self, method: str) -> None:
        """Refuse inference from scores, which weights each arm to stand for everyone."""
        raise ValueError(
            f"{method} takes treatment to be as good as random given what was recorded, and "
            f"selection={self.name!r} does not. Use bootstrap() for intervals."
        )

    def needs_both_arms(self, estimator: Estimator) -> bool:
        """Tell whether a level that one arm lacks cannot be fitted."""
        return estimator.is_linear

    def effect_columns(self, **effects: tuple[Floats, Floats]) -> dict[str, Floats]:
        """Return the columns of predict() for effects, such as the ATE, from their bounds."""
        return {name: lower for name, (lower, _) in effects.items()}

    def describe(self, estimator: Estimator, outcome: str) -> list[str]:
        """Say what is assumed, in clauses."""
        return [f"{self.name}: {self.meaning}"]

    def labels(self) -> dict[str, str]:
        """Return its name and settings in a few words each, by option."""
        return {"selection": self.name}

    def marginals_label(self, estimator: Estimator) -> str:
        return estimator.label()

"""What a selection model must provide.

A person shows Y1 if treated (D = 1) and Y0 if not. So the data identify the propensity score
p = P(D = 1 | x), and each arm's distribution G_d(y) = P(Y <= y | D = d, x). The criteria need the
marginals F_d(y) = P(Y_d <= y | x). A selection model is an assumption that leads from the first to
the second. These symbols are used throughout the package's selection models.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NoReturn, cast

import numpy as np

from qotereg.common.arguments import is_number
from qotereg.common.arrays import Floats, weighted_mean
from qotereg.common.findings import Finding, refusal
from qotereg.marginals.estimator import ArmByArm, Estimator
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import Names, Sample

_UNBOUNDED = (-np.inf, np.inf)


@dataclass(frozen=True)
class Verdict:
    """The results of a model's checks. If ``rejects``, `Selection.after_rejection` is applied.

    ``weaker`` has the options of a model that assumes less, if that is to be fitted in its place.
    """

    findings: list[Finding] = field(default_factory=list)
    rejects: bool = False
    weaker: dict[str, Any] = field(default_factory=dict)


def column_option(default: str | None) -> Any:
    """Declare a model's field that names a column, which is then read with the data."""
    return field(default=default, metadata={"is_column": True})


def checked_option(default: Any, read: Callable[[Any], Any], **how: Any) -> Any:
    """Declare a model's field whose value ``read`` refuses, or returns in its standard form."""
    return field(default=default, metadata={"read": read}, **how)


def range_option() -> Any:
    """Declare a model's ``outcome_range``."""
    return checked_option(_UNBOUNDED, _read_range)


def _read_range(ends: Any) -> tuple[float, float]:
    """Return the outcome's least and greatest value. None stands for an infinite end."""
    if np.ndim(ends) == 1 and len(ends) == 2:
        low, high = (
            limit if end is None else end
            for end, limit in zip(ends, _UNBOUNDED, strict=True)
        )
        if is_number(low) and is_number(high) and low <= high:
            return float(low), float(high)
    raise ValueError(
        "outcome_range must be the least and the greatest possible outcome, such as "
        f"(0, 30) or (0, np.inf), not {ends!r}."
    )


def check_within(ends: tuple[float, float], y: Floats, name: str) -> None:
    """Refuse outcomes beyond their stated range."""
    low, high = ends
    if outside := np.count_nonzero((y < low) | (y > high)):
        raise ValueError(
            f"{outside:,} values of {name!r} lie outside outcome_range=({low:g}, "
            f"{high:g}); they run from {y.min():g} to {y.max():g}. Widen it."
        )


def unordered_periods(sample: Sample) -> list[Finding]:
    """Return a refusal if the periods are text whose order is unknown."""
    labels = cast(np.ndarray, sample.period_labels)
    is_text = labels.dtype.kind == "U"
    return [refusal("text_periods", levels=np.unique(labels))] if is_text else []


def _label(value: Any) -> str:
    """Return an option's value in a few words, or "" if it is not in use."""
    if isinstance(value, tuple):
        return "{:g} to {:g}".format(*value)
    if isinstance(value, float) and value:
        return f"{value:g}"
    return value if isinstance(value, str) else ""


@dataclass(frozen=True)
class Selection(ABC):
    """An assumption that identifies the marginals, or bounds them.

    A subclass's fields are its options, which `qote_policy` also takes as keywords. The defaults of
    the methods are those of marginals that are identified.
    """

    name: ClassVar[str]
    meaning: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    # What a row's status of "refuted" means.
    refutation: ClassVar[str] = "the marginal bounds cross"
    # The ``cause`` of the finding "refuted", where `refutation` does not say enough.
    refuted_by: ClassVar[str] = "other"
    # The arms are compared given the covariates, as if assignment depended on those alone. Such a
    # model takes ``controls=``, ``propensity=`` and ``trim=``.
    adjusts_for_covariates: ClassVar[bool] = False
    # It puts the marginals together from the estimator's fits of parts of each arm.
    needs_arm_fits: ClassVar[bool] = False
    # If it describes only some people: who they are, as a cause of `Coverage`.
    describes_only: ClassVar[str | None] = None
    # True if `inference.cross_fit.adjustment` has scores for it.
    has_scores: ClassVar[bool] = False
    # The value of ``marginals=``, unless that is given.
    default_marginals: ClassVar[str] = "auto"
    # True if people of a level that one arm lacks are left out, as nothing tells of that arm.
    needs_both_arms: ClassVar[bool] = True
    infinite_remedy: ClassVar[str] = "A finite outcome_range= gives finite bounds."

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if option.metadata.get("is_column") and not (
                isinstance(value, str | None) or value is False
            ):
                raise ValueError(f"{option.name}= must be the name of one column.")
            if read := option.metadata.get("read"):
                object.__setattr__(self, option.name, read(value))

    @property
    def settings(self) -> dict[str, Any]:
        """Its options, by name."""
        return {option.name: getattr(self, option.name) for option in fields(self)}

    @property
    def option(self) -> str:
        """The argument that asks for it, for messages."""
        return f"selection={self.name!r}"

    @property
    def tail_stretch(self) -> float:
        """The s for which the bounds need an arm's quantiles out to min(tau, 1 - tau) / s."""
        return 1.0

    @abstractmethod
    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        """Fit the marginals. ``sign`` is -1 if a lower outcome is better, and else 1."""

    @abstractmethod
    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        """Refuse a sample that cannot be fitted, and return the findings on one that can."""

    def check_estimator(self, estimator: Estimator) -> None:
        """Refuse an estimator that the model cannot use."""
        if self.needs_arm_fits and not isinstance(estimator, ArmByArm):
            raise ValueError(
                f"{self.option} starts from each arm's observed distribution. Your own "
                "marginals are taken to be those of Y1 and Y0, so leave selection= out."
            )

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        """Test the model, once it is fitted. Resamples do not repeat this."""
        return Verdict()

    def without_solution(self) -> Verdict:
        """Return the verdict on a model that its solver could not fit."""
        return Verdict()

    def after_rejection(
        self, fitted: Marginals, sample: Sample, sign: int
    ) -> Marginals:
        """Return what can still be said once the verdict rejects the model."""
        return fitted

    def described_shares(self, sample: Sample) -> Floats:
        """Return each row's factor in averages, which multiplies its weight.

        It is 1 if the results describe everyone, and 0 for a row that they leave out.
        """
        return np.ones(len(sample.y))

    def share_described(self, sample: Sample, shares: Floats) -> float:
        """Return the share of the population that is described, from each row's factor."""
        return weighted_mean(shares, sample.weights)

    def allowance_for_clusters(self) -> str:
        """Name the part of the fit that uses ``cluster=``, such as "standard errors"; else ""."""
        return ""

    def population(self) -> str:
        """Say whom the results describe, unless that is everyone."""
        return ""

    def require_outcomes(self) -> None:
        """Refuse the two outcomes' own distributions, if the model gives only the gain's."""
        return None

    @classmethod
    def takes(cls, option: str) -> bool:
        """Tell whether the model has this option."""
        return option in {setting.name for setting in fields(cls)}

    def require_identified(self, need: str, remedy: str) -> None:
        """Refuse something that needs known marginals, if these are only bounded."""
        return None

    def require_unconfounded(self, option: str) -> None:
        """Refuse an option that takes treatment to be as good as random, unless it does too."""
        if self.adjusts_for_covariates:
            return
        raise ValueError(
            f"{option} takes treatment to be as good as random given what was recorded, and "
            f"selection={self.name!r} does not. Leave one of them out."
        )

    def require_scores(self, method: str) -> None:
        """Refuse a method that needs cross-fitted scores, if the model has none."""
        if self.has_scores:
            return
        raise ValueError(
            f"{method} needs treatment that is as good as random given what was recorded, "
            f"a cap on hidden confounding, compliers or a panel, and not "
            f"selection={self.name!r}. Use bootstrap() for intervals on the bounds."
        )

    def effect_columns(self, **effects: tuple[Floats, Floats]) -> dict[str, Floats]:
        """Return the columns of predict() for effects, such as the ATE, from their bounds."""
        return {name: lower for name, (lower, _) in effects.items()}

    def describe(self, estimator: Estimator, outcome: str) -> list[str]:
        """Say what is assumed, in clauses."""
        clauses = [f"{self.name}: {self.meaning}"]
        if instrument := self.settings.get("instrument"):
            clauses.append(f"{instrument} is the instrument")
        return clauses

    def describe_adjusted(self, given: str) -> list[str]:
        """Say what is assumed when the weights adjust for ``given``, more than the covariates."""
        return [f"given {given}, treatment is as good as random"]

    def labels(self) -> dict[str, str]:
        """Return its name and settings in a few words each, by option."""
        labels = {option: _label(value) for option, value in self.settings.items()}
        return {"selection": self.name} | labels

    def marginals_label(self, estimator: Estimator) -> str:
        """Name what estimates the marginals."""
        return estimator.label()


class PartialSelection(Selection):
    """An assumption that only partially identifies the marginals: it bounds them."""

    def require_identified(self, need: str, remedy: str) -> NoReturn:
        raise ValueError(
            f"{need}, but under {self.option} the marginals are only bounded. {remedy}"
        )

    def effect_columns(self, **effects: tuple[Floats, Floats]) -> dict[str, Floats]:
        columns = {
            name: np.full(len(ends[0]), np.nan) for name, ends in effects.items()
        }
        for name, (lower, upper) in effects.items():
            columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
        return columns

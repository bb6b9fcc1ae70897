"""The kinds of estimator: those that fit each arm alone, and the user's own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from qotereg.common.arrays import Bools, Floats
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import outside_span
from qotereg.marginals.chosen import Choice
from qotereg.marginals.protocol import (
    ArmFit,
    BothArms,
    FittedArms,
    Names,
    Sample,
    SupportsFit,
    people_at_values,
)

# A few values of an outcome. Chosen: a Likert scale or a small count.
_HANDFUL = 10
# The chance that two people tie, above which an outcome is heavily tied. Chosen: a normal
# outcome, rounded to h standard deviations, ties with a chance near h / (2 sqrt(pi)), and so
# passes this from h = 1/28.
_OFTEN_TIED = 0.01


class Estimator(ABC):
    """An estimator of the marginals, and what the layers above must know of it."""

    # A linear model needs a design of full rank in each arm.
    is_linear: ClassVar[bool] = False
    # It fits each distinct row of the design from that row's own outcomes.
    is_by_cell: ClassVar[bool] = False
    # Its quantiles can leave the outcome's range, and are then clipped.
    leaves_range: ClassVar[bool] = False
    # Quantile regression suits no coarse outcome.
    is_quantile_regression: ClassVar[bool] = False
    # It was fitted by the user to each arm as observed, so no selection model can use it.
    is_prefitted: ClassVar[bool] = False
    # Up to so many rows, a summary fits it again for each fold without being asked. Chosen for
    # speed.
    quickly_refitted_rows: ClassVar[int] = 50_000

    @abstractmethod
    def fit(self, sample: Sample, levels: Floats) -> FittedArms:
        """Fit both arms."""

    @abstractmethod
    def label(self) -> str:
        """Name the estimator, with any setting that is not its default."""

    def releases_gil(self, sample: Sample) -> bool:
        """Tell whether most of a fit's time is in compiled code, so that threads speed refits."""
        return self.is_linear

    def gives_probabilities(self, sample: Sample) -> bool:
        """Tell whether its fits to this sample have a `cdf`."""
        return False

    def reaches(self, sample: Sample, training: Bools) -> Bools:
        """Mark the rows of a sample that a fit to the ``training`` rows could predict.

        A linear model predicts x only if x is in the span of each arm's training rows. So do the
        user's fitted models, through their linear index.
        """
        reached = np.ones(len(training), dtype=bool)
        if self.is_linear or self.is_prefitted:
            for arm in (sample.treated, ~sample.treated):
                reached &= ~outside_span(sample.X, training & arm)
        return reached

    def matched_to(self, sample: Sample, names: Names) -> "Estimator":
        """Return the estimator for this sample and its resamples."""
        return self

    def require_refits(self, method: str) -> None:
        """Refuse a method that fits again, if the estimator cannot."""
        return None

    def support(self, sample: Sample, fitted: FittedArms) -> Floats:
        """Return the values that its distributions can take, as far as they are known."""
        return np.unique(sample.y)

    def with_choices(self, choices: list[Choice]) -> "Estimator":
        """Return the estimator that repeats a fit's choices, and does not make them anew."""
        return self

    def without_code(self) -> "Estimator":
        """Return what stands for it in a file, where only its name is needed."""
        return self

    def is_clipped(self, sample: Sample) -> bool:
        """Tell whether its quantiles of this sample's outcome are held to the observed range."""
        return self.leaves_range

    @property
    def is_ours(self) -> bool:
        """False if it has code of the user's."""
        return self.without_code() is self

    def findings(self, sample: Sample) -> list[Finding]:
        """Return the ways in which the sample does not suit the estimator."""
        findings = []
        if self.is_quantile_regression and self._smears_ties(sample):
            findings.append(
                warning("coarse_outcome", distinct=len(np.unique(sample.y)))
            )
        return findings

    def cell_findings(self, sample: Sample) -> list[Finding]:
        """Return a warning if it fits both arms cell by cell, and some cells are small."""
        return []

    def _smears_ties(self, sample: Sample) -> bool:
        """Tell whether the outcome has a handful of values, or many ties that a line would miss.

        With n_v people at the value v, and n in all, two people tie with the probability

            Σ_v n_v (n_v - 1) / (n (n - 1)).

        The sum leaves out the least and the greatest value, as clipping keeps those. Such ties
        do no harm if the estimator gives probabilities. Both cases need at least two people a
        value on average.
        """
        people = people_at_values(sample)[1]
        total, inner = people.sum(), people[1:-1]
        if 1 < len(people) <= min(_HANDFUL, total / 2):
            return True
        tied_pairs = inner @ (inner - 1)
        is_tied = (
            tied_pairs > _OFTEN_TIED * total * (total - 1) and len(people) <= total / 2
        )
        return bool(is_tied) and not self.gives_probabilities(sample)


@dataclass(frozen=True)
class ArmByArm(Estimator):
    """An estimator that fits each arm alone, as conditional independence allows."""

    title: ClassVar[str]

    @abstractmethod
    def fit_arm(self, arm: Sample, levels: Floats) -> ArmFit:
        """Fit the rows of one arm."""

    def fit(self, sample: Sample, levels: Floats) -> BothArms:
        """Fit both arms."""
        treated, untreated = (
            self.fit_arm(sample.take(rows, with_data=False), levels)
            for rows in (sample.treated, ~sample.treated)
        )
        return BothArms(treated, untreated)

    def gives_probabilities(self, sample: Sample) -> bool:
        return True

    def without_code(self) -> Estimator:
        is_ours = type(self).__module__.startswith("qotereg.")
        return self if is_ours else UserEstimator(type(self).__name__)

    def label(self) -> str:
        if (placeholder := self.without_code()) is not self:
            return placeholder.label()
        settings = [
            f"{setting.name} = {getattr(self, setting.name):g}"
            for setting in fields(self)
            if getattr(self, setting.name) != setting.default
        ]
        return self.title + (f" ({', '.join(settings)})" if settings else "")


@dataclass(frozen=True, eq=False)
class UserEstimator(Estimator):
    """The user's own object, which identifies the marginals in its own way."""

    name: str
    given: SupportsFit | None = None

    quickly_refitted_rows = 0

    def fit(self, sample: Sample, levels: Floats) -> FittedArms:
        if self.given is None:
            raise ValueError(
                f"Files hold no code, so pass your {self.name} as marginals=."
            )
        fitted = self.given.fit(sample, levels)
        if not callable(getattr(fitted, "predict", None)):
            raise ValueError(
                f"{self.name}.fit must return an object with a method predict(X), but "
                f"returned {fitted!r}. See help(qotereg.Sample)."
            )
        return fitted

    def label(self) -> str:
        return f"your own {self.name}"

    def without_code(self) -> Estimator:
        return UserEstimator(self.name)

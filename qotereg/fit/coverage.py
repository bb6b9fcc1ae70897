"""Whom a fit describes, if it left people out, as conditions that new rows can be held to."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from qotereg.common.arguments import listing
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import warn
from qotereg.common.linear import Scaling, redundant_columns
from qotereg.data.columns import clean, clean_numbers
from qotereg.data.design import Design
from qotereg.data.frames import column_of
from qotereg.data.privacy import without_rows
from qotereg.data.sql.syntax import TRUE, literal, standardized, weighted_sum
from qotereg.fit.additive_sql import model_in_sql
from qotereg.marginals.auto.learner import Predictor

# A relation among standardized columns holds to within this. Derived: it must be the tolerance
# of `outside_span`, which left the sample's own rows out.
_RELATION_TOLERANCE = 1e-5
# If a fit describes this share of its sample, rows that cannot be checked are most likely
# covered, and get no warning unless a certificate is at stake. Chosen.
NEARLY_ALL = 0.95


def least_score(trim: float) -> float:
    return trim * (1 - 1e-9)


def is_untrimmed(propensity: Floats, trim: float) -> Bools:
    """Mark the scores e with trim <= e <= 1 - trim, up to rounding."""
    return np.minimum(propensity, 1 - propensity) >= least_score(trim)


@dataclass(frozen=True, eq=False)
class DesignCondition(ABC):
    """A condition on the columns of some designs, side by side.

    A design is None if it needs code that its file could not hold.
    """

    designs: list[Design | None]

    @property
    def variables(self) -> list[str] | None:
        """The columns that new rows need, or None if no columns would do."""
        if None in self.designs:
            return None
        return [name for design in self.designs if design for name in design.frame]

    def check(self, frame: pd.DataFrame) -> Floats:
        """Return 1 where it holds, 0 where it fails, and NaN where the row cannot be read."""
        holds = np.full(len(frame), np.nan)
        designs = [design for design in self.designs if design is not None]
        if self.variables is None or not set(self.variables) <= set(frame):
            return holds
        is_read = np.all([design.readable(frame) for design in designs], axis=0)
        rows = frame.iloc[np.flatnonzero(is_read)]
        try:
            matrices = [
                design.full_matrix_for(design.read(rows)[0]) for design in designs
            ]
        except ValueError:  # A term, such as a spline, need not take every new row.
            return holds
        if len(rows):
            holds[is_read] = self._holds(np.hstack(matrices))
        return holds

    @abstractmethod
    def _holds(self, columns: Floats) -> Bools:
        """Mark the rows whose columns meet it."""

    @abstractmethod
    def in_sql(self, columns: list[str]) -> str:
        """Return `_holds` in SQL, given the columns' expressions."""


@dataclass(frozen=True, eq=False)
class InBothArms(DesignCondition):
    """A row has no level, or combination of columns, that one arm lacked.

    Among the rows that were kept, the ``dependent`` columns are these ``coefficients`` times
    the others: an absent level's dummy, say, is zero. A row that was left out breaks that.
    """

    scaling: Scaling
    dependent: Ints
    coefficients: Floats

    @classmethod
    def of(cls, design: Design, is_kept: Bools) -> Self:
        """Return the relations, by least squares on the kept rows' standardized columns."""
        scaling = Scaling.of(design.full_matrix)
        columns = scaling(design.full_matrix[is_kept])
        dependent = redundant_columns(design.full_matrix[is_kept])
        others = np.delete(columns, dependent, axis=1)
        coefficients = np.linalg.lstsq(others, columns[:, dependent], rcond=None)[0]
        return cls([design], scaling, dependent, coefficients.astype(float))

    def involved_columns(self, always_dependent: Ints) -> Ints:
        """Return the columns in any relation, but for those that all the rows obey."""
        is_new = ~np.isin(self.dependent, always_dependent)
        others = np.delete(np.arange(len(self.scaling.center)), self.dependent)
        is_used = np.any(
            np.abs(self.coefficients[:, is_new]) > _RELATION_TOLERANCE / 100, axis=1
        )
        return np.union1d(self.dependent[is_new], others[is_used])

    def _holds(self, columns: Floats) -> Bools:
        columns = self.scaling(columns)
        implied = np.delete(columns, self.dependent, axis=1) @ self.coefficients
        return np.all(
            np.abs(implied - columns[:, self.dependent]) <= _RELATION_TOLERANCE, axis=1
        )

    def in_sql(self, columns: list[str]) -> str:
        z = standardized(self.scaling, columns)
        others = np.delete(np.array(z, dtype=object), self.dependent).tolist()
        # Least squares leaves rounding error where a coefficient is zero.
        coefficients = self.coefficients.round(12)
        return (
            " AND ".join(
                f"ABS({weighted_sum(others, own)} - {z[place]}) <= {literal(_RELATION_TOLERANCE)}"
                for place, own in zip(self.dependent, coefficients.T, strict=True)
            )
            or TRUE
        )


@dataclass(frozen=True, eq=False)
class Untrimmed(DesignCondition):
    """A row's fitted propensity score is at least ``trim`` from 0 and 1.

    ``places`` are those of the columns that ``log_odds`` takes.
    """

    log_odds: Predictor
    places: Ints
    trim: float

    def _holds(self, columns: Floats) -> Bools:
        return is_untrimmed(expit(self.log_odds(columns[:, self.places])), self.trim)

    def in_sql(self, columns: list[str]) -> str:
        log_odds = model_in_sql(self.log_odds, [columns[j] for j in self.places])
        return f"ABS({log_odds}) <= {literal(-logit(least_score(self.trim)))}"


@dataclass(frozen=True)
class UntrimmedAsStated:
    """A row's stated propensity score is at least ``trim`` from 0 and 1.

    ``column`` names it, and is "" if the scores came without a name.
    """

    column: str
    trim: float

    @property
    def variables(self) -> list[str] | None:
        return [self.column] if self.column else None

    def check(self, frame: pd.DataFrame) -> Floats:
        if self.column not in frame.columns:
            return np.full(len(frame), np.nan)
        scores = clean_numbers(frame[self.column], self.column).to_numpy()
        return np.where(np.isnan(scores), np.nan, is_untrimmed(scores, self.trim))


@dataclass(frozen=True)
class Unobservable:
    """No column tells who is described, as with compliers."""

    variables = None

    def check(self, frame: pd.DataFrame) -> Floats:
        return np.full(len(frame), np.nan)


@dataclass(frozen=True)
class NotDropped:
    """A row has a value in ``column``, or if that ``is_weight``, one that is not zero.

    ``column`` is "" if no column of new data could tell, as for a missing outcome or ``rows=``.
    New rows are not expected to have the column, so one that cannot be checked is still decided.
    """

    column: str
    is_weight: bool = False

    @property
    def variables(self) -> list[str] | None:
        return [self.column] if self.column else None

    def check(self, frame: pd.DataFrame) -> Floats:
        if not self.column or self.column not in frame.columns:
            return np.full(len(frame), np.nan)
        values = clean(
            column_of(frame, self.column, "the rule"), self.column, as_labels=True
        )
        if not self.is_weight:
            return 1.0 * values.notna().to_numpy()
        weights = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float)
        return np.where(np.isnan(weights), np.nan, weights != 0)


Condition = DesignCondition | UntrimmedAsStated | Unobservable | NotDropped


@dataclass(frozen=True, eq=False)
class Coverage:
    """The people who meet all the conditions.

    ``causes`` name why others are left out, from the keys of `_CAUSES`. ``share`` is the part
    of the sample that is described, or None if an earlier release did not record it.
    """

    causes: list[str]
    share: float | None
    conditions: list[Condition]

    def check(self, frame: pd.DataFrame) -> Floats:
        """Return 1 for a row that is covered, 0 for one that is not, and NaN if unknown."""
        each = np.array(
            [np.ones(len(frame)), *(one.check(frame) for one in self.conditions)]
        )
        return np.where(np.any(each == 0, axis=0), 0.0, each.prod(axis=0))

    @property
    def dropped(self) -> list[NotDropped]:
        """The conditions that stand for missing values, weights of zero and ``rows=``."""
        return [one for one in self.conditions if isinstance(one, NotDropped)]

    @property
    def binding(self) -> "Coverage":
        """The coverage without those. A certified rule decides only where this is shown."""
        others = [one for one in self.conditions if not isinstance(one, NotDropped)]
        return replace(self, conditions=[*others])

    @property
    def is_latent(self) -> bool:
        """Whether it is of people, such as compliers, whom no row shows. That condition is last."""
        return not {
            "compliers",
            "always-observed",
            "treated",
            "switchers",
            "refuted",
        }.isdisjoint(self.causes)

    @property
    def for_certificate(self) -> "Coverage":
        """The coverage with a latent condition that does not bind, or no one could be treated."""
        if not self.is_latent:
            return self
        return replace(self, conditions=[*self.conditions[:-1], NotDropped("")])

    def __and__(self, other: "Coverage") -> "Coverage":
        """Return those of these people whom ``other`` covers. Its share is a share of them."""
        return Coverage(
            self.causes + other.causes,
            None
            if self.share is None or other.share is None
            else self.share * other.share,
            self.conditions + other.conditions,
        )

    @property
    def is_nearly_all(self) -> bool:
        return self.share is not None and self.share >= NEARLY_ALL

    def warn_if_unchecked(self, frame: pd.DataFrame, consequence: str) -> None:
        """Warn of the rows of which it is not known whether they are covered."""
        if unknown := int(np.isnan(self.check(frame)).sum()):
            warn(
                f"The fit describes {self.label}. For {unknown:,} new rows, "
                f"{self._why_unchecked(frame)} {consequence}"
            )

    def _why_unchecked(self, frame: pd.DataFrame) -> str:
        """Return the end of a sentence on why some rows cannot be checked, with any remedy."""
        needed = [condition.variables for condition in self.conditions]
        names = list(dict.fromkeys(name for own in needed for name in own or ()))
        if absent := [name for name in names if name not in frame.columns]:
            return f"that cannot be checked without {listing(absent)}: add it to the new data."
        if None not in needed:
            return f"that cannot be checked: {listing(names)} is missing, or new to the fit."
        if self.share is None and "trimmed" in self.causes:
            return "that cannot be checked, as an earlier release saved the rule. Learn it again."
        is_unnamed = any(one.variables is None for one in self.binding.conditions)
        if is_unnamed and not self.is_latent:
            return (
                "that cannot be checked. Give propensity= as a column's name, and pass any "
                "function that the fit's terms call to load(functions=)."
            )
        return "no column can tell whether they are among those."

    @property
    def label(self) -> str:
        """Whom it covers, as in "only the 21% who were not trimmed"."""
        share = "those" if self.share is None else f"the {self.share:.1%}"
        return (
            f"only {share} who {' and '.join(_CAUSES[cause] for cause in self.causes)}"
        )

    def verify(self) -> None:
        """Refuse a loaded coverage whose designs have changed, or do not fit its conditions."""
        for condition in self.conditions:
            if (
                isinstance(condition, DesignCondition)
                and condition.variables is not None
            ):
                designs = [design for design in condition.designs if design is not None]
                for design in designs:
                    design.verify()
                condition._holds(np.zeros((1, sum(len(d.all_names) for d in designs))))

    def with_designs(self, change: Callable[[Design], Design | None]) -> "Coverage":
        """Return the coverage with each of its designs changed."""
        conditions = [
            replace(one, designs=[design and change(design) for design in one.designs])
            if isinstance(one, DesignCondition)
            else one
            for one in self.conditions
        ]
        return replace(self, conditions=conditions)

    def without_rows(self) -> "Coverage":
        """Return the same conditions, less their rows. Refuse any that would show a person."""
        try:
            return self.with_designs(without_rows)
        except ValueError as error:
            raise ValueError(
                f"The rule decides for {self.label}, and tells them by the fit's terms. {error}"
            ) from None


# What is true of the people who remain.
_CAUSES = {
    "missing": "have no missing value",
    "zero_weight": "have a weight above zero",
    "chosen_rows": "are chosen by rows=",
    "trimmed": "are not trimmed",
    "one_arm_only": "have levels that every arm has",
    "compliers": "are compliers",
    "always-observed": "would be seen in either arm",
    "treated": "are in the treated group after the change",
    "switchers": "are seen both treated and untreated",
    "refuted": "are not refuted",
}

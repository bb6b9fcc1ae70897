"""The right-hand side of a formula, fixed on the rows that it was learned from."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arrays import Bools, Floats, Ints, two_valued
from qotereg.common.linear import Scaling, redundant_columns
from qotereg.data import columns as cols
from qotereg.data.filling import Filling, indicator_name, typical_value
from qotereg.data.formula import Usage, parse
from qotereg.data.frames import column_of
from qotereg.data.labels import matched
from qotereg.data.terms import evaluate_terms, learn_terms, scope_of

# The rows in a fingerprint. Chosen: a few suffice, as it has means over all the rows too. Saved
# files hold fingerprints, so this cannot change.
_FINGERPRINT_ROWS = 25
# Two evaluations of a column agree if they are within this share of its mean absolute value.
# Chosen: far above rounding error.
_SAME_VALUE = 1e-9
# A new row obeys a collinear relation to within this share of the dropped column's mean absolute
# value. Chosen: looser, because the relation is itself a least-squares fit.
_SAME_RELATION = 1e-5


@dataclass(eq=False)
class Design:
    """Turns rows into the columns of a formula's right-hand side.

    It keeps the cleaned columns that it was learned from. patsy's own objects cannot
    be pickled or saved, and are learned again from those columns when needed.
    """

    formula: str
    frame: pd.DataFrame
    objects: dict[str, Any]
    # Set from the rows when the design is first made, and checked when it is loaded.
    redundant: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    fingerprint: Floats | None = None
    # False if it came from a file that nobody has vouched for.
    trusted: bool = True
    filling: Filling | None = None

    def __post_init__(self) -> None:
        if self.fingerprint is None:
            self.redundant = redundant_columns(self.full_matrix)
            self.fingerprint = self._fingerprint()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def terms(self) -> list[patsy.Term]:
        """The formula's terms, and then the indicators of its gaps."""
        indicators = self.filling.terms if self.filling else []
        return parse(self.formula).rhs_termlist + indicators

    @property
    def fills(self) -> dict[str, Any]:
        """What stands in for each variable that may be missing."""
        return self.filling.values if self.filling else {}

    @property
    def required(self) -> set[str]:
        """The variables without which a row cannot be read."""
        return self.usage.required - set(self.fills)

    def filled(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return cleaned rows as the terms see them."""
        return self.filling.applied_to(rows) if self.filling else rows

    @cached_property
    def info(self) -> patsy.DesignInfo:
        return learn_terms(
            self.terms, self.filled(self.frame), scope_of(self.objects, self.trusted)
        )

    @cached_property
    def full_matrix(self) -> Floats:
        """Every column that the formula gives, the redundant (collinear) ones too."""
        return evaluate_terms(self.info, self.filled(self.frame))

    @cached_property
    def matrix(self) -> Floats:
        """The design matrix of the rows that it was learned from."""
        return self._pruned(self.full_matrix)

    @property
    def names(self) -> list[str]:
        return [n for i, n in enumerate(self.all_names) if i not in self.redundant]

    @property
    def redundant_names(self) -> list[str]:
        return [self.all_names[place] for place in self.redundant]

    @property
    def dropped_names(self) -> list[str]:
        """The redundant columns, and the terms that have none for want of a second level."""
        slices = self.info.term_name_slices.items()
        return self.redundant_names + [
            name for name, at in slices if at.start == at.stop
        ]

    @property
    def all_names(self) -> list[str]:
        # Whole numbers were made floats, and should not read as C(edu)[T.12.0].
        return [re.sub(r"(?<=\d)\.0\]", "]", name) for name in self.info.column_names]

    @property
    def column_terms(self) -> list[str]:
        """The term that each column comes from, redundant ones too."""
        slices = self.info.term_name_slices.items()
        return [name for name, at in slices for _ in range(at.start, at.stop)]

    @property
    def term_variables(self) -> dict[str, list[str]]:
        """The data's columns that each term is made from."""
        used = {
            term.name(): [name for name in Usage.of([term]).names if name in self.frame]
            for term in self.terms
        }
        return used | {indicator_name(name): [name] for name in self.fills}

    @cached_property
    def groups(self) -> Ints:
        """For each column of `matrix`, the number of the category that it codes, or -1.

        Columns of one purely categorical term share a number. Any other column has its own if it
        takes at most two values, and otherwise -1, for continuous.
        """
        groups = np.where(two_valued(self.full_matrix), range(len(self.all_names)), -1)
        for term, place in self.info.term_slices.items():
            if all(self.info.factor_infos[f].type != "numerical" for f in term.factors):
                groups[place] = place.start
        return np.delete(groups, self.redundant)

    @cached_property
    def categorical(self) -> list[str]:
        """The columns of the data whose values the formula takes as levels."""
        forced = self.usage.as_labels
        return [
            name
            for name, column in self.frame.items()
            if (name in forced or cols.is_labels(column)) and not cols.is_dates(column)
        ]

    def is_literal(self, name: str) -> bool:
        """Tell whether a column's text is taken as it is spelled, because .str reads it."""
        return name in self.usage.as_text - self.usage.alone

    @cached_property
    def usage(self) -> Usage:
        return Usage.of(self.terms)

    def take(self, rows: Bools) -> "Design":
        """Return the design learned again from some of the rows."""
        frame = without_unused_levels(self.frame[rows].reset_index(drop=True))
        return self.rewritten(self.formula, frame)

    def rewritten(self, formula: str, frame: pd.DataFrame) -> "Design":
        """Return the design of another formula or other rows, which reads them as this does."""
        return Design(
            formula, frame, self.objects, trusted=self.trusted, filling=self.filling
        )

    def at_rows(self, rows: Bools) -> "Design":
        """Return some rows with the columns that were learned from all. It must not be saved."""
        design = replace(self, frame=self.frame[rows].reset_index(drop=True))
        vars(design).update(
            info=self.info, full_matrix=self.full_matrix[rows], groups=self.groups
        )
        return design

    def _pruned(self, matrix: Floats) -> Floats:
        return np.delete(matrix, self.redundant, 1) if len(self.redundant) else matrix

    def _fingerprint(self) -> Floats:
        """Return evenly spaced rows of `full_matrix`, and each column's mean absolute value."""
        rows = np.linspace(0, len(self.frame) - 1, _FINGERPRINT_ROWS).astype(int)
        return np.vstack([self.full_matrix[rows], np.abs(self.full_matrix).mean(0)])

    def verify(self) -> None:
        """Refuse to go on if the formula no longer gives the columns that it gave."""
        saved, current = np.asarray(self.fingerprint), self._fingerprint()
        if saved.shape != current.shape or np.any(
            np.abs(current - saved) > _SAME_VALUE * saved[-1]
        ):
            raise ValueError(
                f"The formula {self.formula!r} no longer gives the columns that were "
                "fitted, so a function or variable in it has changed. Restore it, or "
                "fit again."
            )

    def read(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Bools]:
        """Return the complete rows of new data, cleaned alike, and which they are."""
        cleaned = {}
        for name in self.frame:
            column = column_of(frame, name, "the formula").reset_index(drop=True)
            cleaned[name] = self._cleaned(column, name)
        table = pd.DataFrame(cleaned, index=range(len(frame)))
        required = table.columns.intersection(list(self.required))
        complete = table[required].notna().all(axis=1).to_numpy()
        return table[complete], complete

    def _cleaned(self, column: pd.Series, name: str) -> pd.Series:
        """Return a column of new data as the kind that it was in the design's own rows."""
        known = self.frame[name]
        if name in self.categorical:
            return cols.match_labels(column, known, name, self.is_literal(name))
        clean = cols.clean_dates if cols.is_dates(known) else cols.clean_numbers
        return clean(column, name)

    def readable(self, frame: pd.DataFrame) -> Bools:
        """Mark the rows of new data that are complete, and have only levels that were fitted."""
        is_readable = np.ones(len(frame), dtype=bool)
        for name, known in self.frame.items():
            column = column_of(frame, name, "the formula")
            if name in self.required:
                is_readable &= column.notna().to_numpy()
            if name in self.categorical:
                codes, labels = pd.factorize(column)
                meaning = matched(labels, cols.levels_of(known), self.is_literal(name))
                is_known = [meaning[label] is not None for label in labels]
                is_readable &= np.array([*is_known, True])[codes]
        return is_readable

    def full_matrix_for(self, rows: pd.DataFrame) -> Floats:
        """Return every column, redundant ones too, for rows that `read` cleaned."""
        self.check_row_by_row()
        return evaluate_terms(self.info, self.filled(rows))

    def matrix_for(self, rows: pd.DataFrame) -> tuple[Floats, Bools]:
        """Return the design matrix of rows that `read` cleaned, and which are unlike its own.

        There, a column that was dropped as collinear is not what the kept ones imply. In the
        sample, dropped = scale(kept) @ relation, which least squares recovers.
        """
        full = self.full_matrix_for(rows)
        X = self._pruned(full)
        if not len(self.redundant):
            return X, np.zeros(len(X), dtype=bool)
        scale, dropped = Scaling.of(self.matrix), self.full_matrix[:, self.redundant]
        relation = np.linalg.lstsq(scale(self.matrix), dropped, rcond=None)[0]
        error = np.abs(scale(X) @ relation - full[:, self.redundant])
        return X, np.any(
            error > _SAME_RELATION * self._mean_magnitudes[self.redundant], axis=1
        )

    def check_row_by_row(self) -> None:
        """Refuse terms such as I(x - x.mean()), whose value in a row depends on the other rows.

        A few rows are evaluated alone, and must give what they gave among all the rows. That
        is a spot check, and can miss such a term.
        """
        # A cut-off such as x > x.median() shows only in some rows. So try each computed term's
        # two extremes, and the first row in which each column is missing.
        full = self.full_matrix
        rows = {c.isna().argmax() for _, c in self.frame.items() if c.hasnans}
        for term, place in self.info.term_slices.items():
            if any(factor.code not in self.frame.columns for factor in term.factors):
                rows |= {full[:, place.start].argmin(), full[:, place.start].argmax()}
        for row in sorted(rows):
            (alone,) = evaluate_terms(
                self.info, self.filled(self.frame.iloc[[row]]), check=False
            )
            is_same = np.abs(alone - full[row]) <= _SAME_VALUE * self._mean_magnitudes
            if not is_same.all():
                raise ValueError(
                    f"The term {self.column_terms[is_same.argmin()]!r} depends on the other rows, "
                    "or has changed since the fit, so it cannot be applied to a row alone. Use "
                    "center(), standardize() or a constant, or compute it as a column, and fit "
                    "again."
                )

    @property
    def _mean_magnitudes(self) -> Floats:
        return np.asarray(self.fingerprint)[-1]


def without_unused_levels(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    return frame


def joined_terms(designs: list[Design], terms: list[str]) -> Design:
    """Return the design of some terms of several designs, which are of the same rows."""
    values = {name: value for one in designs for name, value in one.fills.items()}
    marked = {indicator_name(n): n for n in values if indicator_name(n) in terms}
    formula = " + ".join(term for term in terms if term not in marked) or "1"
    names = {*Usage.of(parse(formula).rhs_termlist).names, *marked.values()}
    columns = {n: c for one in designs for n, c in one.frame.items() if n in names}
    return Design(
        formula,
        pd.DataFrame(columns),
        {n: o for one in designs for n, o in one.objects.items() if n in names},
        trusted=all(design.trusted for design in designs),
        filling=Filling(values, [*marked.values()]).among(names),
    )


def row_by_row(design: Design, earlier: Ints) -> Design:
    """Return a design in which a row's columns depend on no others but the ``earlier`` ones.

    A term that learns from the rows, as bs() and center() do, gives way to its variables.
    """
    design.check_row_by_row()
    terms = []
    for term in parse(design.formula).rhs_termlist:
        if any(design.info.factor_infos[f].state["transforms"] for f in term.factors):
            terms += [f"Q({name!r})" for name in design.term_variables[term.name()]]
        elif term.factors:
            terms.append(term.name())
    values = {}
    for name in design.fills:
        known = design.frame[name].iloc[earlier].dropna()
        known = known if len(known) else design.frame[name].dropna()
        values[name] = typical_value(
            known, np.ones(len(known)), name in design.categorical
        )
    refilled = replace(design, filling=Filling(values, [*values]) if values else None)
    return refilled.rewritten(" + ".join(terms) or "1", design.frame)

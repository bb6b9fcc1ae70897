"""The guards on saving a design without its rows: what it could still show of one person."""

import ast
from collections.abc import Sized
from dataclasses import dataclass

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arguments import shortened
from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows
from qotereg.data import columns as cols
from qotereg.data.design import Design
from qotereg.data.formula import plain_name, syntax_tree, variable_name
from qotereg.data.rowless import RowlessDesign, rowless_design
from qotereg.data.terms import evaluate_terms, learn_terms, scope_of

# Chosen: with fewer people, a mean and a spread say too much about each of them.
_FEWEST_PEOPLE = 10
# Chosen: up to so many identical rows may be one person's, as in two or three years of
# monthly data. More are taken for different people who are alike.
_MOST_ROWS_OF_A_PERSON = 36
# Chosen: an error lists this many kinds of personal value, to stay readable.
_MOST_LISTED = 6


@dataclass(frozen=True)
class _Holders:
    """Whose row each is: a number for its person or tally, and how many people that is."""

    numbers: Ints
    sizes: Floats

    def count(self, rows: Bools | slice = slice(None)) -> int:
        """Return how many people some rows belong to."""
        first = np.unique(self.numbers[rows], return_index=True)[1]
        return round(self.sizes[rows][first].sum())


def without_rows(
    design: Design, people: Ints | None = None, tallies: Floats | None = None
) -> RowlessDesign:
    """Return a design that gives the same columns. Refuse one that holds anything personal.

    ``people`` numbers each row's person, for data in which a person has several rows.
    ``tallies`` is how many people each row is, for a table of counts. Without either,
    `_probable_people` guesses.
    """
    if isinstance(design, RowlessDesign):
        return design
    sizes = np.ones(len(design.frame))
    if people is None and tallies is not None:
        people, sizes = np.arange(len(tallies)), tallies
    holders = _Holders(_probable_people(design) if people is None else people, sizes)
    if (count := holders.count()) < _FEWEST_PEOPLE:
        raise ValueError(
            f"Means over {count} people would give them away, so a rule needs at least "
            f"{_FEWEST_PEOPLE} to be saved without its rows, where repeated rows may be one "
            "person's. Use rows=True, and guard the file."
        )
    rowless = rowless_design(design)
    if listed := "; ".join(_personal_values(design, rowless, holders)[:_MOST_LISTED]):
        raise ValueError(
            f"Even without its rows, this rule would hold {listed}. Change the formula or merge "
            "rare levels, and learn it again. Or save it with rows=True, and guard the file."
        )
    return rowless


def _probable_people(design: Design) -> Ints:
    """Number each row's person, taking a few identical rows for one person seen repeatedly.

    That needs a measurement with over two values. Where there are only categories and
    dummies, different people are often identical, and each row counts as a person.
    """
    frame, rows = design.frame, np.arange(len(design.frame))
    measured = frame.drop(columns=design.categorical)
    if not any(column.nunique() > 2 for _, column in measured.items()):
        return rows
    first, group = distinct_rows(*(1.0 * pd.factorize(frame[n])[0] for n in frame))
    is_small = np.bincount(group)[group] <= _MOST_ROWS_OF_A_PERSON
    return np.where(is_small, first[group], rows)


def _personal_values(
    design: Design, rowless: RowlessDesign, people: _Holders
) -> list[str]:
    """Describe each thing in a rowless design that may show one person's values."""
    kept = [
        f"the values in {name}, which the formula names"
        for name, value in design.objects.items()
        if isinstance(value, Sized) and not isinstance(value, str)
    ]
    for factor in design.info.factor_infos:
        code, state = factor.code, rowless.factors[factor.code]
        has_knots = any("_all_knots" in learned for learned in state.transforms)
        is_column = plain_name(patsy.Term([factor])) in rowless.categorical
        if has_knots and not {"lower_bound", "upper_bound", "knots"} <= _keywords(code):
            kept.append(
                f"the knots of {shortened(code)}, which by default include the extreme values"
            )
        if state.levels is None or is_column:
            continue
        if alone := _levels_of_one_person(_factor_levels(design, factor), people):
            kept.append(f"{alone:,} levels of {shortened(code)} that one person has")
    for name, column in design.frame.items():
        if name in rowless.categorical:
            if alone := _levels_of_one_person(pd.factorize(column)[0], people):
                kept.append(f"{alone:,} values of {name} that one person has")
        elif not cols.is_labels(column) and _mean_shows_one_person(column, people):
            kept.append(
                f"the mean of {name}, in which one person differs from the rest"
            )
    return kept


def _levels_of_one_person(level: Ints, people: _Holders) -> int:
    """Count the levels whose rows are all one person's. A level of -1 is missing."""
    first = distinct_rows(1.0 * level, 1.0 * people.numbers)[0]
    first = first[level[first] >= 0]
    return int(np.sum(np.bincount(level[first], people.sizes[first]) == 1))


def _mean_shows_one_person(column: pd.Series, people: _Holders) -> bool:
    """Tell whether all but one person have no value, or all but one have the same."""
    is_present = column.notna().to_numpy()
    is_unusual = is_present & (column != column.median()).to_numpy()
    return 1 in (people.count(is_present), people.count(is_unusual))


def _keywords(code: str) -> set[str | None]:
    """Return the keywords that every spline in a factor is given."""
    splines = [
        {keyword.arg for keyword in node.keywords}
        for node in ast.walk(syntax_tree(code))
        if isinstance(node, ast.Call) and variable_name(node.func) in ("bs", "cr", "cc")
    ]
    return set.intersection(*splines) if splines else set()


def _factor_levels(design: Design, factor: patsy.EvalFactor) -> Ints:
    """Number each row's level of a categorical factor."""
    scope = scope_of(design.objects, design.trusted)
    frame = design.filled(design.frame)
    dummies = learn_terms([patsy.Term([factor])], frame, scope)
    return distinct_rows(evaluate_terms(dummies, frame))[1]

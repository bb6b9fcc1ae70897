"""The cells into which a formula's categorical terms divide the rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Ints, distinct_rows
from qotereg.data.design import Design
from qotereg.data.formula import Usage
from qotereg.data.mesh import describe_row


@dataclass(frozen=True)
class TermLevels:
    """``level`` numbers each row's level, and ``first`` has a row of each."""

    design: Design
    term: str
    variables: list[str]
    first: Ints
    level: Ints

    def describe(self, level: int) -> str:
        """Name a level by its values, or if it is made from numbers, by one of its rows."""
        frame, categorical = self.design.frame[self.variables], self.design.categorical
        values = describe_row({n: frame[n].iloc[self.first[level]] for n in frame})
        is_exact = all(n in categorical or frame[n].nunique() <= 2 for n in frame)
        return values if is_exact else f"{self.term} as at {values}"


def categorical_terms(design: Design) -> Iterator[TermLevels]:
    """Yield the levels of each term whose columns are all dummies.

    An interaction's levels are the distinct rows of its columns and its main effects'.
    """
    groups, slices = np.zeros(len(design.all_names), dtype=int), design.info.term_slices
    groups[np.delete(np.arange(len(groups)), design.redundant)] = design.groups
    for term, place in slices.items():
        if term.factors and place.stop > place.start and np.all(groups[place] >= 0):
            # An interaction's own columns leave out the cells that its main effects code.
            parts = [slices[t] for t in slices if set(t.factors) <= set(term.factors)]
            variables = [n for n in Usage.of([term]).names if n in design.frame]
            cells = distinct_rows(*(design.full_matrix[:, at] for at in parts))
            yield TermLevels(design, term.name(), variables, *cells)

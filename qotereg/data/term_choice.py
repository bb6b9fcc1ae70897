"""Which of a formula's columns a table or a figure shows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qotereg.common.arguments import did_you_mean, listing
from qotereg.data.design import Design

# Chosen: a term with more dummies is taken for fixed effects, which a paper does not list.
_MOST_DUMMIES = 10


@dataclass(frozen=True)
class Terms:
    """The columns that are shown, and the number of columns of each term that is folded."""

    shown: list[str]
    folded: dict[str, int]

    @classmethod
    def of(cls, design: Design, wanted: str | Sequence[str] | None) -> "Terms":
        """Return the columns that ``wanted`` names, as terms, as columns or as "all".

        If it is None, return every column but those of terms with many dummies.
        """
        column_terms = np.delete(design.column_terms, design.redundant).tolist()
        terms = dict(zip(design.names, column_terms, strict=True))
        sizes, factors = Counter(terms.values()), design.info.factor_infos
        folded = {
            term.name(): sizes[term.name()]
            for term in design.info.terms
            if sizes[term.name()] > _MOST_DUMMIES
            and any(factors[factor].type == "categorical" for factor in term.factors)
        }
        if wanted is None:
            return cls([name for name in terms if terms[name] not in folded], folded)
        shown, known = [], list(dict.fromkeys([*terms.values(), *terms]))
        for name in [wanted] if isinstance(wanted, str) else wanted:
            columns = [column for column in terms if name in (column, terms[column])]
            if not columns and name != "all":
                raise ValueError(
                    f"terms={name!r} is not in the formula.{did_you_mean(name, known)} Choose "
                    f"from {listing(known, 12)}, or 'all'."
                )
            shown += columns or list(terms)
        if not shown:
            raise ValueError("terms= is empty. Name a term, or leave it out.")
        opened = {terms[name] for name in shown}
        folded = {term: size for term, size in folded.items() if term not in opened}
        return cls(list(dict.fromkeys(shown)), folded)

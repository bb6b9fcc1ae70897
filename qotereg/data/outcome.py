"""The formula's left-hand side."""

from typing import Any

import pandas as pd
import patsy

from qotereg.common.arrays import Floats
from qotereg.data.terms import evaluate_terms, learn_terms, scope_of


def read_outcome(
    term: patsy.Term, frame: pd.DataFrame, objects: dict[str, Any]
) -> Floats:
    """Return the formula's left-hand side as one column of floats. A condition gives 0 or 1."""
    info = learn_terms([term], frame, scope_of(objects))
    matrix = evaluate_terms(info, frame)
    levels = [factor.categories for factor in info.factor_infos.values()]
    if levels == [(False, True)]:
        return matrix[:, 1].copy()
    if matrix.shape[1] != 1 or any(levels) or frame.columns.empty:
        raise ValueError(
            f"The outcome {term.name()!r} must be one column of numbers. Recode it, or "
            "compare it with a value, as in I(status == 'alive')."
        )
    return matrix[:, 0].copy()

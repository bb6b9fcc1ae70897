"""Running a formula's terms through patsy, with errors that name the term."""

import builtins
import importlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import guess_categorical

from qotereg.common.arguments import quoted, shortened
from qotereg.common.arrays import Floats
from qotereg.data import columns as cols
from qotereg.data.formula import MAX_COLUMNS, Usage
from qotereg.data.r_functions import R_NAMES

# The builtins that a formula from an untrusted file may call. None reaches outside its
# arguments.
SAFE_BUILTINS = frozenset({"abs", "float", "int", "bool", "range"})
# patsy must drop no row: incomplete rows are dropped, and counted, before it runs.
_KEEP_MISSING = patsy.NAAction(NA_types=[])
# What the errors of patsy and pandas say, and the remedy.
_REMEDIES = {
    "outermost knots": "Give bs() a wider lower_bound= and upper_bound=, or use cr().",
    "'rand_'|'ror_'": "Give each comparison its own parentheses, as in I((a > 1) & (b < 2)).",
    "xor": "A power is written I(x**2), and not x^2.",
    "dtype.category|'Categorical'|Categoricals": f"Recode the category as numbers. {cols.UNLABEL}",
}


@dataclass(frozen=True)
class ModuleName:
    """Stands for a module, which can be neither pickled nor saved."""

    name: str


def _data_for(
    terms: list[patsy.Term], frame: pd.DataFrame, known: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the columns for patsy, with truth values where ~, & or | expect them.

    Text that is only used as a whole factor is made Categorical, with any ``known`` levels. The
    columns that result are the same, but patsy would read text one row at a time.
    """
    data = dict(frame.reset_index(drop=True).items())
    factors = {factor.code: factor for term in terms for factor in term.factors}
    inside = Usage.of(patsy.Term([f]) for f in factors.values() if f.code not in data)
    for name, column in data.items():
        if name in inside.as_truth and column.isin([0, 1]).all():
            data[name] = column.astype(bool)
        elif name not in inside.names and cols.is_text(column) and not column.hasnans:
            values = column.unique()
            levels = list(known.get(name) or sorted(values))
            if set(values) <= set(levels):
                data[name] = column.astype(pd.CategoricalDtype(levels))
    return data


@contextmanager
def _evaluating() -> Iterator[None]:
    """Turn any error in a call to patsy into one that names the term and a remedy."""
    try:
        with np.errstate(all="ignore"):  # What is not finite is named afterwards.
            yield
    except Exception as error:  # A formula runs the user's code, which may raise.
        origin = getattr(error, "origin", None)
        term = f"The term {quoted(origin.relevant_code())}" if origin else "The formula"
        reason = str(getattr(error, "message", error))
        remedy = next(
            (remedy for known, remedy in _REMEDIES.items() if re.search(known, reason)),
            "Change the term, or correct or leave out the rows that it cannot take.",
        )
        raise ValueError(
            f"{term} cannot be evaluated on these rows: {shortened(reason)}. {remedy}"
        ) from error


def scope_of(
    objects: Mapping[str, object], trusted: bool = True
) -> patsy.EvalEnvironment:
    """Return the names that a formula sees besides the columns.

    Unless it is trusted, every builtin that is not listed is hidden behind None.
    """
    namespace = {
        name: importlib.import_module(v.name) if isinstance(v, ModuleName) else v
        for name, v in objects.items()
    }
    hidden = () if trusted else {*vars(builtins), "__builtins__"} - SAFE_BUILTINS
    return patsy.EvalEnvironment([namespace, R_NAMES, dict.fromkeys(hidden)])


def _refuse_identifiers(
    terms: list[patsy.Term], data: dict[str, Any], scope: patsy.EvalEnvironment
) -> None:
    """Refuse a factor with too many levels, before patsy makes their square matrix of
    contrasts.
    """
    for factor in dict.fromkeys(f for term in terms for f in term.factors):
        state: dict[str, Any] = {}
        with _evaluating():
            if factor.memorize_passes_needed(state, scope):
                continue
            value = factor.eval(state, data)
        # C() boxes its values.
        values = value.data if hasattr(value, "contrast") else value
        if not guess_categorical(value) or np.ndim(values) != 1:
            continue
        if (levels := pd.Series(values).nunique()) > MAX_COLUMNS:
            raise ValueError(
                f"The term {quoted(factor.code)} has {levels:,} levels, and the limit is "
                f"{MAX_COLUMNS} columns. If it is an identifier, leave it out, or give it as "
                "cluster=. Otherwise group its levels, or make it numeric."
            )


def learn_terms(
    terms: list[patsy.Term], frame: pd.DataFrame, scope: patsy.EvalEnvironment
) -> patsy.DesignInfo:
    """Learn levels, knots and other state from the rows of a cleaned frame."""
    data = _data_for(terms, frame, {})
    _refuse_identifiers(terms, data, scope)
    with _evaluating():
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([data]), scope, _KEEP_MISSING
        )
    if len(info.column_names) > MAX_COLUMNS:
        slices = info.term_name_slices
        widest = max(slices, key=lambda name: slices[name].stop - slices[name].start)
        raise ValueError(
            f"The formula makes {len(info.column_names):,} columns, and the limit is "
            f"{MAX_COLUMNS}. The term {quoted(widest)} makes the most: group its levels, make it "
            "numeric, or leave it out."
        )
    return info


def evaluate_terms(
    info: patsy.DesignInfo, frame: pd.DataFrame, check: bool = True
) -> Floats:
    """Return the finite matrix of some terms for the rows of a cleaned frame."""
    if not info.factor_infos or not len(frame):
        return np.ones((len(frame), len(info.column_names)))
    levels = {f.code: one.categories for f, one in info.factor_infos.items()}
    data = _data_for(info.terms, frame, levels)
    with _evaluating():
        matrix = np.asarray(patsy.build_design_matrices([info], data, _KEEP_MISSING)[0])
    if len(matrix) != len(frame):
        raise ValueError(
            f"The formula gives {len(matrix):,} rows for data with {len(frame):,}. "
            "Build its terms from columns of the data."
        )
    if check and not np.isfinite(matrix).all():
        for name, place in info.term_name_slices.items():
            sizes = np.abs(matrix[:, place]).sum(axis=1)
            cols.check_finite(sizes, f"The term {quoted(name)}")
    return matrix

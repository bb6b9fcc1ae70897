"""Running a formula's terms through patsy, with errors that name the term."""

import builtins
import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import guess_categorical

from qotereg.common.arguments import quoted, shortened
from qotereg.common.arrays import Floats
from qotereg.data import columns as cols
from qotereg.data.formula import MAX_COLUMNS, Usage
from qotereg.data.r_functions import R_NAMES

T = TypeVar("T")

# The builtins that a formula from an untrusted file may call. None reaches outside its
# arguments.
SAFE_BUILTINS = frozenset({"abs", "float", "int", "bool", "range"})
# patsy must drop no row: incomplete rows are dropped, and counted, before it runs.
_KEEP_MISSING = patsy.NAAction(NA_types=[])


@dataclass(frozen=True)
class ModuleName:
    """Stands for a module, which can be neither pickled nor saved."""

    name: str


def with_module_names(objects: dict[str, Any]) -> dict[str, Any]:
    """Return the objects with each module replaced by its name."""
    return {
        name: ModuleName(value.__name__) if isinstance(value, ModuleType) else value
        for name, value in objects.items()
    }


def _as_evaluated(frame: pd.DataFrame, terms: list[patsy.Term]) -> dict[str, Any]:
    """Give patsy the columns, with truth values where ~, & or | expect them."""
    data = {name: frame[name].reset_index(drop=True) for name in frame.columns}
    for name in Usage.of(terms).as_truth & set(data):
        if data[name].isin([0, 1]).all():
            data[name] = data[name].astype(bool)
    return data


def _with_text_coded(
    data: dict[str, Any], terms: list[patsy.Term], known: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the data with text that is only used as a whole factor made Categorical.

    The columns that result are the same, but patsy would read text one row at a time.
    """
    factors = {factor.code: factor for term in terms for factor in term.factors}
    inside = Usage.of(
        [patsy.Term([f]) for code, f in factors.items() if code not in data]
    ).names
    for name in factors.keys() & data.keys() - set(inside):
        column = data[name]
        if (
            pd.api.types.infer_dtype(column, skipna=False) == "string"
            and not column.hasnans
        ):
            codes, values = pd.factorize(column)
            levels = list(known.get(name) or sorted(values))
            if set(values) <= set(levels):
                places = pd.Index(levels).get_indexer(values)
                data[name] = pd.Series(pd.Categorical.from_codes(places[codes], levels))
    return data


def _evaluated(action: Callable[[], T]) -> T:
    """Return what a call to patsy gives. Turn any error into one that names the term and a
    remedy.
    """
    try:
        with np.errstate(all="ignore"):  # What is not finite is named afterwards.
            return action()
    except Exception as error:  # A formula runs the user's code, which may raise.
        origin = getattr(error, "origin", None)
        term = f"The term {quoted(origin.relevant_code())}" if origin else "The formula"
        reason = getattr(error, "message", error)
        if "outermost knots" in str(reason):
            reason = (
                "a value lies outside the range that the spline was fitted on; give bs() a "
                "wider lower_bound= and upper_bound=, or use cr()"
            )
        elif "'rand_'" in str(reason) or "'ror_'" in str(reason):
            reason = (
                "each comparison needs its own parentheses, as in I((a > 1) & (b < 2))"
            )
        elif "xor" in str(reason):
            reason = "a power is written I(x**2), and not x^2"
        raise ValueError(
            f"{term} cannot be evaluated on these rows: {shortened(str(reason))}. Change the "
            "term, or correct or leave out the rows that it cannot take."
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
        if _evaluated(partial(factor.memorize_passes_needed, state, scope)):
            continue
        value = _evaluated(partial(factor.eval, state, data))
        if not guess_categorical(value):
            continue
        # C() boxes its values.
        values = value.data if hasattr(value, "contrast") else value
        if (
            np.ndim(values) == 1
            and (levels := pd.Series(values).nunique()) > MAX_COLUMNS
        ):
            raise ValueError(
                f"The term {quoted(factor.code)} has {levels:,} levels, and the limit is "
                f"{MAX_COLUMNS} columns. If it is an identifier, leave it out, or give it as "
                "cluster=. Otherwise group its levels, or make it numeric."
            )


def learn_terms(
    terms: list[patsy.Term], frame: pd.DataFrame, scope: patsy.EvalEnvironment
) -> patsy.DesignInfo:
    """Learn levels, knots and other state from the rows of a cleaned frame."""
    data = _with_text_coded(_as_evaluated(frame, terms), terms, {})
    _refuse_identifiers(terms, data, scope)
    info = _evaluated(
        lambda: patsy.design_matrix_builders(
            [terms],
            lambda: iter([data]),
            scope,
            _KEEP_MISSING,
        )[0]
    )
    if len(info.column_names) > MAX_COLUMNS:
        slices = info.term_name_slices
        widest = max(slices, key=lambda name: slices[name].stop - slices[name].start)
        remedy = (
            f"The term {quoted(widest)} makes the most: group its levels, make it numeric, "
            "or leave it out."
            if slices[widest].stop - slices[widest].start > 1
            else "An intercept counts as one. List fewer terms."
        )
        raise ValueError(
            f"The formula makes {len(info.column_names):,} columns, and the limit is "
            f"{MAX_COLUMNS}. {remedy}"
        )
    return info


def evaluate_terms(
    info: patsy.DesignInfo, frame: pd.DataFrame, check: bool = True
) -> Floats:
    """Return the finite matrix of some terms for the rows of a cleaned frame."""
    if not info.factor_infos or not len(frame):
        return np.ones((len(frame), len(info.column_names)))
    levels = {
        factor.code: factor_info.categories
        for factor, factor_info in info.factor_infos.items()
    }
    data = _with_text_coded(_as_evaluated(frame, info.terms), info.terms, levels)
    matrix = np.asarray(
        _evaluated(lambda: patsy.build_design_matrices([info], data, _KEEP_MISSING)[0])
    )
    if len(matrix) != len(frame):
        raise ValueError(
            f"The formula gives {len(matrix):,} rows for data with {len(frame):,}. "
            "Build its terms from columns of the data."
        )
    if check and not np.isfinite(matrix).all():
        for name, place in info.term_name_slices.items():
            cols.check_finite(
                np.abs(matrix[:, place]).max(axis=1), f"The term {quoted(name)}"
            )
    return matrix

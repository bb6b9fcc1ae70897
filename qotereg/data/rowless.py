"""A design that keeps what patsy learned from the rows, and not the rows."""

import ast
from collections import OrderedDict
from collections.abc import Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qotereg.common.arrays import Floats
from qotereg.common.errors import warn
from qotereg.data import columns as cols
from qotereg.data.design import Design
from qotereg.data.formula import Usage, variable_name
from qotereg.data.terms import evaluate_terms, learn_terms, scope_of

# What patsy's stateful terms learn. Any other attribute is scratch space or a constant.
_LEARNED = (
    *("_sum", "_count", "current_n", "current_mean", "current_M2"),
    *("_degree", "_all_knots", "_constraints"),
    *("_centers", "_norms"),
)

_FEWEST_PEOPLE = 10

# A long double is kept as two doubles, which every machine can read.
StateValue = int | Floats | tuple[Floats, Floats] | None


@dataclass(frozen=True)
class FactorState:
    """A factor's levels or its number of columns, and its stateful terms in order."""

    levels: list[object] | None
    width: int | None
    transforms: list[dict[str, StateValue]]


@dataclass(frozen=True)
class TermCoding:
    """A term's factors, and for each of its parts, each factor's contrasts if it has any."""

    factors: list[str]
    parts: list[dict[str, Floats | None]]


@dataclass(eq=False, kw_only=True)
class RowlessDesign(Design):
    """Its ``frame`` is made up: it has each level, and numbers near each mean."""

    column_names: list[str]
    factors: dict[str, FactorState]
    codings: list[TermCoding]

    def __post_init__(self) -> None:
        if self.fingerprint is None:
            self.fingerprint = self._fingerprint()

    def check_row_by_row(self) -> None:
        """This was checked while the rows were at hand."""

    def _fingerprint(self) -> Floats:
        try:
            return super()._fingerprint()
        except ValueError:  # A term, such as C(round(x)), need not take made-up rows.
            return np.zeros((1, 0))

    @cached_property
    def info(self) -> patsy.DesignInfo:
        factors = {
            factor.code: factor for term in self.terms for factor in term.factors
        }
        infos = {code: self._restored(factor) for code, factor in factors.items()}
        codings = OrderedDict()
        for coding in self.codings:
            term = patsy.Term([factors[code] for code in coding.factors])
            codings[term] = [_subterm(part, infos) for part in coding.parts]
        by_factor = {info.factor: info for info in infos.values()}
        return patsy.DesignInfo(self.column_names, by_factor, codings)

    def _restored(self, factor: patsy.EvalFactor) -> patsy.FactorInfo:
        saved = self.factors[factor.code]
        state: dict[str, Any] = {}
        factor.memorize_passes_needed(state, scope_of(self.objects, self.trusted))
        fresh = state["transforms"].values()
        for transform, learned in zip(fresh, saved.transforms, strict=True):
            for name in _LEARNED:
                if hasattr(transform, name):
                    setattr(transform, name, _joined(learned[name]))
        kind = "numerical" if saved.levels is None else "categorical"
        return patsy.FactorInfo(factor, kind, state, saved.width, saved.levels)


def without_rows(design: Design) -> RowlessDesign:
    """Return a design that gives the same columns. Warn of anything personal in it."""
    if isinstance(design, RowlessDesign):
        return design
    if len(design.frame) < _FEWEST_PEOPLE:
        raise ValueError(
            f"Means over {len(design.frame)} people would give them away, so a rule needs at least "
            f"{_FEWEST_PEOPLE} to be saved without its rows. Use rows=True, and guard the file."
        )
    design.check_row_by_row()
    info = design.info
    rowless = RowlessDesign(
        design.formula,
        _made_up_rows(design),
        design.objects,
        design.redundant,
        trusted=design.trusted,
        column_names=list(info.column_names),
        factors={f.code: _state_of(found) for f, found in info.factor_infos.items()},
        codings=[
            TermCoding([f.code for f in term.factors], list(map(_contrasts_of, parts)))
            for term, parts in info.term_codings.items()
        ],
    )
    _warn_of_personal_values(design, rowless.factors)
    return rowless


def _made_up_rows(design: Design) -> pd.DataFrame:
    values = {
        name: cols.levels_of(column)
        if name in design.categorical
        else [column.mean() + step * column.std(ddof=0) for step in (-0.1, 0.1)]
        for name, column in design.frame.items()
    }
    rows = range(max(map(len, values.values()), default=1))
    made_up = {
        name: pd.Series(
            [seen[i % len(seen)] for i in rows], dtype=design.frame[name].dtype
        )
        for name, seen in values.items()
    }
    return pd.DataFrame(made_up, index=pd.RangeIndex(len(rows)))


def _state_of(info: patsy.FactorInfo) -> FactorState:
    transforms = list(info.state["transforms"].values())
    if not all(
        type(one).__module__.startswith(("patsy.", "qotereg.")) for one in transforms
    ):
        raise ValueError(
            f"The term {info.factor.code!r} has a state of your own making, which cannot be "
            "saved without the rows. Compute it as a column, or save with rows=True."
        )
    learned = [
        {name: _split(getattr(one, name)) for name in _LEARNED if hasattr(one, name)}
        for one in transforms
    ]
    levels = None if info.categories is None else list(info.categories)
    return FactorState(levels, info.num_columns, learned)


def _split(value: Any) -> StateValue:
    if not isinstance(value, np.ndarray) or value.dtype != np.longdouble:
        return value
    high = value.astype(float)
    return high, (value - high).astype(float)


def _joined(value: StateValue) -> object:
    return (
        value[0].astype(np.longdouble) + value[1] if isinstance(value, tuple) else value
    )


def _contrasts_of(part: patsy.SubtermInfo) -> dict[str, Floats | None]:
    contrasts = part.contrast_matrices
    return {
        f.code: contrasts[f].matrix if f in contrasts else None for f in part.factors
    }


def _subterm(
    part: dict[str, Floats | None], infos: dict[str, patsy.FactorInfo]
) -> patsy.SubtermInfo:
    contrasts, width = {}, 1
    for code, matrix in part.items():
        width *= infos[code].num_columns if matrix is None else matrix.shape[1]
        if matrix is not None:
            unnamed = [""] * matrix.shape[1]
            contrasts[infos[code].factor] = patsy.ContrastMatrix(matrix, unnamed)
    return patsy.SubtermInfo([infos[code].factor for code in part], contrasts, width)


def _warn_of_personal_values(design: Design, factors: dict[str, FactorState]) -> None:
    kept = [
        f"the values in {name}, which the formula names"
        for name, value in design.objects.items()
        if isinstance(value, Sized) and not isinstance(value, str)
    ]
    for code, state in factors.items():
        knots = [
            learned["_all_knots"]
            for learned in state.transforms
            if "_all_knots" in learned
        ]
        if knots and not {"lower_bound", "upper_bound", "knots"} <= _keywords(code):
            kept.append(
                f"the knots of {code}, which by default include the extreme values"
            )
        elif state.levels is not None and code not in design.frame:
            alone = _levels_of_one_row(design, code)
            kept += [f"{alone:,} levels of {code} that one person has"] * bool(alone)
    for name in design.categorical:
        alone = int(np.sum(design.frame[name].value_counts() == 1))
        kept += [f"{alone:,} values of {name} that one person has"] * bool(alone)
    if kept:
        warn(
            f"The file has no rows, but the rule cannot predict without {'; '.join(kept)}. "
            "If these are private, change the formula or merge rare levels, and learn it again."
        )


def _keywords(code: str) -> set[str | None]:
    """Return the keywords that every spline in a factor is given."""
    splines = [
        {keyword.arg for keyword in node.keywords}
        for node in ast.walk(ast.parse(code.strip()))
        if isinstance(node, ast.Call) and variable_name(node.func) in ("bs", "cr", "cc")
    ]
    return set.intersection(*splines) if splines else set()


def _levels_of_one_row(design: Design, code: str) -> int:
    """Count the levels that an expression makes of numbers, and that one row has."""
    (info,) = (i for f, i in design.info.factor_infos.items() if f.code == code)
    term = patsy.Term([info.factor])
    if set(Usage.of([term]).names) & set(design.categorical):
        return 0
    dummies = learn_terms(
        [term], design.frame, scope_of(design.objects, design.trusted)
    )
    return int(np.sum(evaluate_terms(dummies, design.frame).sum(axis=0) == 1))

"""Between the package's objects and the schema's records.

A record takes the fields that the schema lists, from the attributes of the same names. To
rename an attribute or reshape a class, say here how it maps to the unchanged record.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.errors import muted
from qotereg.data.assignment import Controls
from qotereg.data.design import Design
from qotereg.data.formula import parse
from qotereg.data.sides import read_side
from qotereg.data.study import Study
from qotereg.fit.coverage import (
    Coverage,
)
from qotereg.fit.effects import Effects
from qotereg.fit.options import PROBLEM_OPTIONS, Options
from qotereg.fit.problem import Problem
from qotereg.fit.provenance import Provenance
from qotereg.selection.mixtures import BoundedMarginals
from qotereg.storage import tables
from qotereg.storage.earlier import (
    UnsharpenedMarginals,
    with_copies_found,
    with_frequency,
    with_trimming,
)
from qotereg.storage.formulas import UntrustedError, check_formula, is_safe_numpy
from qotereg.storage.schema import CLASSES, SCHEMA, kind_of
from qotereg.storage.types import Optional, UnknownPartError
from qotereg.storage.values import Record, mapped


@dataclass(frozen=True)
class _FunctionName:
    """Stands for the user's welfare function in a rule, which only needs to name it."""

    __name__: str

    def __call__(self, y1: Floats, y0: Floats) -> NoReturn:
        raise ValueError(f"Files hold no code, so {self.__name__} cannot be called.")


def to_plain(value: object, name: object = "") -> object:
    """Return an object as plain values. ``name`` is the field or key that holds it."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return np.asarray(value)
    if isinstance(value, dict):
        return {to_plain(key): to_plain(item, key) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return mapped(value, lambda item: to_plain(item, name))
    for scalar in (str, int, float):  # Subclasses, such as enumerations.
        if isinstance(value, scalar):
            return json.loads(json.dumps(value))
    kind, parts = _take_apart(value, name)
    return Record(kind, {key: to_plain(part, key) for key, part in parts.items()})


def _take_apart(value: object, name: object) -> tuple[str, Mapping[str, object]]:
    """Return an object's kind of record and its fields, or raise if no file can hold it.

    A function is held by name only: NumPy's by its own, and the user's by ``name``, the key
    under which `load` must be given it.
    """
    if isinstance(value, Record):
        return value.kind, value.fields
    if isinstance(value, Problem):
        if (estimator := value.estimator.without_code()) is not value.estimator:
            raise _cannot_store("marginals", estimator.label())
        return "problem", {
            "options": value.options.keywords,
            "chosen": [*value.options.chosen],
        }
    if isinstance(value, Provenance):
        return "provenance", _attributes("provenance", value) | {
            "problem": _described(value.problem)
        }
    if isinstance(value, BoundedMarginals):
        parts = value.__getstate__() | {"sharpened": not value.is_loose}
        return "bounded_marginals", {n: parts[n] for n in SCHEMA["bounded_marginals"]}
    if isinstance(value, Coverage):
        value = value.with_designs(_if_storable)
    if CLASSES.get(kind := kind_of(type(value))) is type(value):
        return kind, _attributes(kind, value)
    if kind_and_fields := tables.take_apart(value):
        return kind_and_fields
    if not callable(value):
        raise _cannot_store(name, f"a {type(value).__name__}")
    own = getattr(value, "__name__", "")
    if is_safe_numpy(own) and getattr(np, own) is value:
        return "numpy", {"name": own}
    return "function", {"name": str(name)}


def _attributes(kind: str, value: object) -> dict[str, object]:
    """Return the attributes that the schema lists for a kind, less optional ones that are None."""
    return {
        name: part
        for name, expected in SCHEMA[kind].items()
        if (part := getattr(value, name)) is not None
        or not isinstance(expected, Optional)
    }


def _if_storable(design: Design) -> Design | None:
    """Return the design, or None if no file can hold the objects that its formula names.

    This is for the designs that check whom a rule covers. The rule can decide without them.
    """
    try:
        to_plain(design.objects)
    except ValueError:
        return None
    return design


def _described(problem: Problem) -> Record:
    """Return a problem's options with the user's code replaced by its names, for a rule's file."""
    options = problem.options.keywords
    options["marginals"] = problem.estimator.without_code()
    if callable(welfare := problem.options.welfare):
        options["welfare"] = Record(
            "user_function", {"name": getattr(welfare, "__name__", "")}
        )
    return Record(
        "described_problem", {"options": options, "chosen": [*problem.options.chosen]}
    )


def _cannot_store(name: object, what: str) -> ValueError:
    return ValueError(
        f"{name!r} holds {what}, which the file format cannot store. Keep such a result "
        "with pickle or joblib."
    )


@dataclass
class Builder:
    """Makes objects from records that have passed the schema's check.

    Unless ``trusted``, a formula must pass `check_formula` before it can run. A study's controls
    are evaluated here, and other formulas when they are first used. ``uses_own_code`` becomes
    True once one of the user's ``functions`` is needed.
    """

    trusted: bool
    functions: Mapping[str, Callable[..., object]]
    uses_own_code: bool = False

    def build(self, value: object) -> object:
        """Return the object that a plain value stands for, with its parts built first.

        This undoes `to_plain`. An optional field that the record lacks is None.
        """
        if not isinstance(value, Record):
            return mapped(value, self.build)
        if value.kind in ("in_both_arms", "untrimmed"):
            designs = list(map(self._design_if_allowed, value.fields["designs"]))
            value = Record(value.kind, value.fields | {"designs": designs})
        parts: dict[str, Any] = dict.fromkeys(SCHEMA[value.kind]) | {
            name: self.build(part) for name, part in value.fields.items()
        }
        match value.kind:
            case "numpy" if is_safe_numpy(parts["name"]):
                return getattr(np, parts["name"])
            case "function":
                return self._function(parts["name"])
            case "user_function":
                return _FunctionName(parts["name"])
            case "problem" | "described_problem":
                if unknown := sorted(parts["options"].keys() - set(PROBLEM_OPTIONS)):
                    raise UnknownPartError(f"the option {unknown[0]!r}")
                options = Options.of(**parts["options"])
                return Problem.of(replace(options, chosen=tuple(parts["chosen"])))
            case "bounded_marginals":
                if not parts.pop("sharpened"):
                    return UnsharpenedMarginals(**parts)
            case "study":
                study = Study(**parts)
                if parts["frequency"] is None:
                    study = with_frequency(study)
                return with_controls_design(study, self.trusted, self.functions)
            case "fit":
                if parts["left_out"] is not None:
                    parts["left_out"] = with_trimming(
                        parts["left_out"], parts["problem"]
                    )
                if parts["extrapolates"] and not parts["problem"].options.columns:
                    parts["study"] = with_copies_found(parts["study"])
                parts["effects"] = Effects(parts.pop("problem"), parts.pop("marginals"))
            case "design" | "rowless_design":
                parts["trusted"] = self.trusted
                if not self.trusted:
                    check_formula(
                        parts["formula"], list(parts["frame"]), parts["objects"]
                    )
        return (tables.BUILDERS.get(value.kind) or CLASSES[value.kind])(**parts)

    def _design_if_allowed(self, record: object) -> object:
        """Return the design, or None if it needs code that is neither trusted nor given.

        This is for the designs that check whom a rule covers. The rule can decide without them,
        and warns that it cannot check.
        """
        try:
            return self.build(record)
        except UntrustedError:
            return None

    def _function(self, name: str) -> object:
        if not callable(self.functions.get(name)):
            raise UntrustedError(
                f"The file uses your function {name!r}, and files hold no code. "
                f"Pass it in: load(path, functions={{{name!r}: ...}})."
            )
        self.uses_own_code = True
        return self.functions[name]


def with_controls_design(
    study: Study, trusted: bool, functions: Mapping[str, Callable[..., object]]
) -> Study:
    """Return the study with its controls' design learned again from their formula.

    If the formula may not be run, or no longer gives the saved matrix, the study is returned as
    it was. Only the check of whom a rule covers needs the design.
    """
    if (controls := study.assignment.controls) is None:
        return study
    try:
        with muted():
            terms = parse(controls.formula).rhs_termlist
            side = read_side(terms, controls.formula, study.frame, functions)
        if not trusted:
            check_formula(controls.formula, list(side.columns), side.objects)
        design = Design(
            controls.formula,
            side.rows(),
            side.objects,
            trusted=trusted,
            filling=controls.filling,
        )
        again = Controls.of(design)
    except ValueError:
        return study
    if again.names != controls.names or not np.allclose(again.matrix, controls.matrix):
        return study
    controls = replace(controls, design=again.design)
    return replace(study, assignment=replace(study.assignment, controls=controls))

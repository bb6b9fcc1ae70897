"""The language that the schema is written in, and the check of a value against it.

A size has a name, and all that share the name must agree: within one record, or if the
name is a capital letter, within the whole file.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import NoneType
from typing import Any

import numpy as np

from qotereg.storage.values import Record

Schema = Mapping[str, Mapping[str, "Type"]]


class MismatchError(ValueError):
    """A value is not of the type that the schema gives it."""


class UnknownPartError(MismatchError):
    """A file has a record, a field or an option that this release does not know."""


@dataclass
class Scope:
    """The schema, and the value that each named size has taken so far."""

    schema: Schema
    whole_file: dict[str, int] = field(default_factory=dict)
    this_record: dict[str, int] = field(default_factory=dict)

    def sizes(self, name: str) -> dict[str, int]:
        return self.whole_file if name.isupper() else self.this_record

    def agrees(self, name: str | int, size: int) -> bool:
        """Tell whether a size fits its name. The first size seen under a name fixes it.

        An empty name allows any size, and a number allows only itself.
        """
        if isinstance(name, int):
            return name == size
        return not name or self.sizes(name).setdefault(name, size) == size


class Type(ABC):
    @abstractmethod
    def holds(self, value: Any, scope: Scope) -> bool:
        """Tell whether the value is of this type. A faulty record within it raises."""

    def __or__(self, other: "Type") -> "Type":
        return Either(self, other)


@dataclass(frozen=True)
class Either(Type):
    first: Type
    second: Type

    def holds(self, value: Any, scope: Scope) -> bool:
        return self.first.holds(value, scope) or self.second.holds(value, scope)


@dataclass(frozen=True)
class Later(Type):
    """A type that is looked up when it is used, so that it can contain itself."""

    find: Callable[[], Type]

    def holds(self, value: Any, scope: Scope) -> bool:
        return self.find().holds(value, scope)


@dataclass(frozen=True)
class Scalar(Type):
    types: tuple[type, ...]
    allows: Callable[[Any], object] = lambda value: True

    def holds(self, value: Any, scope: Scope) -> bool:
        return type(value) in self.types and bool(self.allows(value))


@dataclass(frozen=True)
class Array(Type):
    """An array of one of numpy's dtype ``kinds``, whose values pass ``allows``.

    ``shape`` has a size or its name for each axis; None allows any shape. If ``places`` names a
    size, the values are indices: 0 <= value < that size.
    """

    kinds: str
    shape: tuple[str | int, ...] | None
    allows: Callable[[np.ndarray], object] = lambda values: True
    places: str = ""

    def holds(self, value: Any, scope: Scope) -> bool:
        if type(value) is not np.ndarray or value.dtype.kind not in self.kinds:
            return False
        if self.kinds == "f" and value.dtype != np.float64:
            return False
        shape = ("",) * value.ndim if self.shape is None else self.shape
        if value.ndim != len(shape) or not all(map(scope.agrees, shape, value.shape)):
            return False
        if self.places and np.any(
            (value < 0) | (value >= scope.sizes(self.places)[self.places])
        ):
            return False
        return bool(np.all(np.asarray(self.allows(value))))


@dataclass(frozen=True)
class ListOf(Type):
    item: Type
    size: str = ""
    container: type[list[Any]] | type[tuple[Any, ...]] = list

    def holds(self, value: Any, scope: Scope) -> bool:
        fits = isinstance(value, self.container) and scope.agrees(self.size, len(value))
        return fits and all(self.item.holds(item, scope) for item in value)


@dataclass(frozen=True)
class Pair(Type):
    """A tuple of two."""

    item: Type

    def holds(self, value: Any, scope: Scope) -> bool:
        return (
            ListOf(self.item, container=tuple).holds(value, scope) and len(value) == 2
        )


@dataclass(frozen=True)
class DictOf(Type):
    """A dict of these types. If ``keys`` are given, it has exactly those, in that order."""

    key: Type
    item: Type
    keys: tuple[str, ...] = ()

    def holds(self, value: Any, scope: Scope) -> bool:
        if type(value) is not dict or (self.keys and tuple(value) != self.keys):
            return False
        return all(
            self.key.holds(k, scope) and self.item.holds(v, scope)
            for k, v in value.items()
        )


@dataclass(frozen=True)
class Apart(Type):
    """A value whose sizes need not agree with the rest of the file's."""

    item: Type

    def holds(self, value: Any, scope: Scope) -> bool:
        return self.item.holds(value, Scope(scope.schema))


@dataclass(frozen=True)
class Optional(Type):
    """A field that is left out when it is None, and is None when it is left out.

    So a new one needs no new version: earlier files lack it, and so do new files that do not
    use it, which earlier releases can then still open.
    """

    item: Type

    def holds(self, value: Any, scope: Scope) -> bool:
        return self.item.holds(value, scope)


class Of(Type):
    """A record of one of these kinds."""

    def __init__(self, *kinds: str) -> None:
        self.kinds = kinds

    def holds(self, value: Any, scope: Scope) -> bool:
        if isinstance(value, Record) and value.kind not in scope.schema:
            raise UnknownPartError(f"a record of the kind {value.kind!r}")
        if not isinstance(value, Record) or value.kind not in self.kinds:
            return False
        types, inner = scope.schema[value.kind], replace(scope, this_record={})
        if unknown := sorted(value.fields.keys() - types.keys()):
            raise UnknownPartError(f"the field {value.kind}.{unknown[0]}")
        for name, expected in types.items():
            if name not in value.fields:
                if not isinstance(expected, Optional):
                    raise MismatchError(f"{value.kind}.{name} is missing")
            elif not expected.holds(value.fields[name], inner):
                raise MismatchError(
                    f"{value.kind}.{name} has the wrong type, size or value"
                )
        return True


NOTHING = Scalar((NoneType,))
FLAG = Scalar((bool,))
TEXT = Scalar((str,))
WHOLE = Scalar((int,))  # Types must match exactly, so True is not a whole number.
COUNT = Scalar((int,), lambda value: value >= 0)  # Zero too.
NUMBER = Scalar((int, float))  # Infinity and NaN too.
FINITE = Scalar((int, float), math.isfinite)
POSITIVE = Scalar((int, float), lambda value: 0 < value < math.inf)  # And finite.


def one_of(*values: str | int) -> Type:
    return Scalar((str, int), values.__contains__)


def finite(*shape: str | int) -> Type:
    return Array("f", shape, np.isfinite)


def positive(*shape: str | int) -> Type:
    return Array("f", shape, lambda values: (values > 0) & np.isfinite(values))


def floats(*shape: str | int) -> Type:
    """Return the type of a float array that may hold infinite and missing values."""
    return Array("f", shape)

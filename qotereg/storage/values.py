"""The plain values that a file holds, and their form in JSON.

They are scalars, lists, tuples, dicts, arrays and records. Reading them runs nothing and
makes none of the package's objects.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Record:
    """Named fields. The schema says which, for each kind."""

    kind: str
    fields: dict[str, Any]


def mapped(value: object, change: Callable[[Any], object]) -> object:
    """Return a list, tuple or dict with each part changed, and anything else as it is."""
    if isinstance(value, list):
        return [change(item) for item in value]
    if isinstance(value, tuple | range):
        return tuple(change(item) for item in value)
    if isinstance(value, dict):
        return {change(key): change(item) for key, item in value.items()}
    return value


def to_json(value: object, arrays: list[np.ndarray]) -> object:
    """Return a tree of JSON values. Its arrays are appended to the list."""
    match value:
        case float() if not math.isfinite(value):
            return {"type": "float", "text": str(value)}
        case list():
            return [to_json(item, arrays) for item in value]
        case tuple():
            return {"type": "tuple", "items": to_json(list(value), arrays)}
        case dict():
            return {
                "type": "dict",
                "items": to_json(list(map(list, value.items())), arrays),
            }
        case np.ndarray():
            arrays.append(value)
            return {"type": "array", "place": len(arrays) - 1}
        case Record(kind, parts):
            return {
                "type": kind,
                "fields": {n: to_json(v, arrays) for n, v in parts.items()},
            }
    return value


def from_json(node: object, arrays: Sequence[np.ndarray]) -> Any:
    """Undo `to_json`."""
    match node:
        case list():
            return [from_json(item, arrays) for item in node]
        case {"type": "float", "text": "inf" | "-inf" | "nan" as text}:
            return float(text)
        case {"type": "tuple", "items": list(items)}:
            return tuple(from_json(items, arrays))
        case {"type": "dict", "items": list(items)}:
            return dict(from_json(items, arrays))
        case {"type": "array", "place": int(place)} if 0 <= place < len(arrays):
            return arrays[place]
        case {"type": str(kind), "fields": dict(parts)}:
            return Record(kind, {n: from_json(v, arrays) for n, v in parts.items()})
        case dict():
            raise ValueError("it holds a value of no known form")
    return node

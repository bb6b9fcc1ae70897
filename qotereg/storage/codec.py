"""Objects as trees of JSON values, with their arrays set aside.

Anything but a JSON scalar or list is an object whose "type" names its kind. Only the
kinds here, in `tables`, and in the register of storable classes can be made.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from qotereg.common.storable import STORABLE
from qotereg.data.design import Design
from qotereg.storage import tables
from qotereg.storage.safety import UntrustedError, check_formula, is_safe_numpy


@dataclass
class Encoder:
    arrays: list[np.ndarray] = field(default_factory=list)

    def encode(self, value: Any, name: str = "") -> Any:
        """``name`` is the field or key that holds the value."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"type": "float", "text": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item, name) for item in value]
        if isinstance(value, tuple | range):
            return {"type": "tuple", "items": self.encode(list(value), name)}
        if isinstance(value, dict):
            items = [[self.encode(k), self.encode(v, str(k))] for k, v in value.items()]
            return {"type": "dict", "items": items}
        if isinstance(value, np.ndarray) and value.dtype != object:
            self.arrays.append(value)
            return {"type": "array", "place": len(self.arrays) - 1}
        kind, parts = self._parts(value, name)
        return {
            "type": kind,
            "fields": {k: self.encode(v, k) for k, v in parts.items()},
        }

    def _parts(self, value: Any, name: str) -> tuple[str, dict[str, Any]]:
        for kind, cls in STORABLE.items():
            if type(value) is cls:
                return kind, {f.name: getattr(value, f.name) for f in fields(value)}
        if found := tables.take_apart(value):
            return found
        if callable(value) and name not in ("estimator", "fitted"):
            own = getattr(value, "__name__", "")
            if is_safe_numpy(own) and getattr(np, own) is value:
                return "numpy", {"name": own}
            return "function", {"name": name}
        raise ValueError(
            f"{name!r} holds a {type(value).__name__}, which the file format cannot "
            "store. Keep such a result with pickle or joblib."
        )


@dataclass
class Decoder:
    array: Callable[[int], np.ndarray]
    trusted: bool
    functions: Mapping[str, Callable[..., Any]]

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "float":
                return float(node["text"])
            case "tuple":
                return tuple(self.decode(node["items"]))
            case "dict":
                return dict(self.decode(node["items"]))
            case "array":
                return self.array(node["place"])
        parts = {name: self.decode(part) for name, part in node["fields"].items()}
        return self._build(node["type"], parts)

    def _build(self, kind: str, parts: dict[str, Any]) -> Any:
        if kind == "numpy" and is_safe_numpy(parts["name"]):
            return getattr(np, parts["name"])
        if kind == "function":
            name = parts["name"]
            if not callable(self.functions.get(name)):
                raise UntrustedError(
                    f"The file uses your function {name!r}, and files hold no code. "
                    f"Pass it in: load(path, functions={{{name!r}: ...}})."
                )
            return self.functions[name]
        if kind in tables.BUILDERS:
            return tables.BUILDERS[kind](**parts)
        if STORABLE[kind] is Design and not self.trusted:
            check_formula(
                parts["formula"], list(parts["frame"].columns), parts["objects"]
            )
        return STORABLE[kind](**parts)

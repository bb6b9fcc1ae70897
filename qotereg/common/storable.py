"""The register of classes that a saved file may hold."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

STORABLE: dict[str, Any] = {}


def storable(name: str) -> Callable[[type[T]], type[T]]:
    """Let a dataclass be saved under this name.

    The name and the fields are part of the file format (docs/saving.md). A new field
    needs a default, so that older files still open.
    """

    def register(cls: type[T]) -> type[T]:
        STORABLE[name] = cls
        return cls

    return register

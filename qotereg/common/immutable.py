"""A base for objects that never change, and whose pickles leave data out."""

from typing import Self


class Immutable:
    """Its copy is itself. Otherwise `copy` would go through the pickle's state, and lose data."""

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

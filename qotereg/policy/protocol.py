"""What a constrained rule's model must provide."""

from typing import Protocol

from qotereg.common.arrays import Bools, Floats


class RuleModel(Protocol):
    """A tree, whose root also serves for a constant rule, or a decision function."""

    def decide(self, inputs: Floats, /) -> Bools:
        """Return whether each row is treated."""

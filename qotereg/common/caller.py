"""The user's own code, from which the package was called."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from types import FrameType
from typing import Any

# It ends in a separator, so that a neighbouring folder such as qotereg2 does not match.
_PACKAGE_FOLDER = str(Path(__file__).parents[1] / "_")[:-1]


def user_frame() -> tuple[FrameType | None, int]:
    """Return the innermost call that is not in this package, and how far out it is."""
    frame, distance = inspect.currentframe(), 0
    while frame and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, distance = frame.f_back, distance + 1
    return frame, distance


def user_variables() -> Mapping[str, Any]:
    """Return the variables that the user's calling code can see."""
    frame = user_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}

"""The functions of R that a formula may call. The user's own names come first."""

from typing import Any

import numpy as np
import patsy
from numpy.typing import ArrayLike

from qotereg.common.arrays import Floats


class Poly:
    """R's poly(): polynomials that are orthonormal over the rows they were learned from.

    With P[-1] = 0 and P[0] = 1, and sums over those rows, the three-term recurrence is

        norms[k] = sum P[k]^2,   centers[k] = sum x P[k]^2 / norms[k],
        P[k + 1] = (x - centers[k]) P[k] - (norms[k] / norms[k - 1]) P[k - 1].

    Column k is P[k] / sqrt(norms[k]), for k from 1 to the degree. With ``raw`` it is x^k.
    """

    def __init__(self) -> None:
        self._centers, self._norms = np.empty(0), np.empty(0)

    def memorize_chunk(self, x: ArrayLike, degree: int = 1, raw: bool = False) -> None:
        """Learn the recurrence's centers and norms from the rows."""
        x = np.asarray(x, dtype=float)
        if not (isinstance(degree, int) and 0 < degree < len(np.unique(x))):
            raise ValueError(
                "poly's degree must be a whole number, below the number of distinct values"
            )
        previous = np.zeros(len(x))
        current = np.ones(len(x))
        centers = []
        norms = [float(len(x))]
        for _ in range(0 if raw else degree):
            centers.append(x @ current**2 / norms[-1])
            ratio = norms[-1] / norms[-2] if len(norms) > 1 else 0.0
            previous, current = current, (x - centers[-1]) * current - ratio * previous
            norms.append(current @ current)
        self._centers, self._norms = np.array(centers), np.array(norms)

    def memorize_finish(self) -> None:
        """All the rows come as one chunk."""

    def transform(self, x: ArrayLike, degree: int = 1, raw: bool = False) -> Floats:
        """Return the polynomials at x, by the recurrence that was learned."""
        x = np.asarray(x, dtype=float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns = [np.zeros(len(x)), np.ones(len(x))]
        ratios = [0.0, *(self._norms[1:] / self._norms[:-1])]
        for center, ratio in zip(self._centers, ratios, strict=False):
            columns.append((x - center) * columns[-1] - ratio * columns[-2])
        return np.column_stack(columns[2:]) / np.sqrt(self._norms[1:])


def _log(x: Any, base: float | None = None) -> Any:
    """R's log(x, base)."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


R_NAMES: dict[str, object] = {
    **{name: getattr(np, name) for name in ("exp", "sqrt", "log2", "log10", "log1p")},
    "log": _log,
    "poly": patsy.stateful_transform(Poly),
    "TRUE": True,
    "FALSE": False,
}
# What to write for others of R's functions.
R_EQUIVALENTS = {
    "ns": "cr(x, df=3, constraints='center')",
    "s": "bs(x, df=5), or use marginals='auto'",
    "ifelse": "np.where(condition, a, b)",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "cut": "C(np.digitize(x, [30, 60]))",
    "relevel": "C(g, Treatment(reference='a'))",
    "ordered": "C(g, Poly)",
    "interaction": "C(a):C(b)",
    "i": "C(g)",
    "c": "a list, as in [1, 2]",
    "mean": "center(x), in place of x - mean(x)",
    "sd": "standardize(x)",
    "offset": "the outcome less the offset, as in I(y - x) ~ z",
}

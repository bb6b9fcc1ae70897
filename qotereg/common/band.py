"""A band around estimated probabilities."""

from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import Floats


@dataclass(frozen=True)
class Band:
    """A probability p may be off by ``noise`` times √(p(1 - p)), and then by ``shift``.

    ``noise`` is a column, with a value for each row.
    """

    noise: Floats
    shift: float = 0.0

    def take(self, rows: np.ndarray | slice) -> "Band":
        return replace(self, noise=self.noise[rows])

    def moved(self, p: Floats, direction: int) -> Floats:
        """Return the band's upper edge if the direction is 1, and its lower edge if -1."""
        p = np.clip(p, 0.0, 1.0)
        if not (self.shift or self.noise.any()):
            return p
        reach = self.noise * np.sqrt(p * (1 - p)) + self.shift
        return np.clip(p + direction * reach, 0.0, 1.0)

    def least_reaching(self, level: float) -> Floats:
        """Return each row's least p whose upper edge reaches the level: Wilson's limit."""
        level, noise = max(level - self.shift, 0.0), self.noise[:, 0]
        reach = noise * np.sqrt(level * (1 - level) + noise**2 / 4)
        return np.where(level > 0, (level + noise**2 / 2 - reach) / (1 + noise**2), 0.0)

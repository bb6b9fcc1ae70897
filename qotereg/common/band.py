"""A band around estimated probabilities."""

from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import Floats


@dataclass(frozen=True)
class Band:
    """A confidence band: p may be off by ``noise`` √(p(1 - p)) + ``shift``.

    ``noise`` is a column, with a value for each row. For a share of n draws it would be a
    critical value over √n.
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
        half_width = self.noise * np.sqrt(p * (1 - p)) + self.shift
        return np.clip(p + direction * half_width, 0.0, 1.0)

    def least_reaching(self, level: float) -> Floats:
        """Return each row's least p whose upper edge reaches the level.

        With z the noise and L the level less the shift, p + z √(p(1 - p)) = L is a quadratic in
        p. Its smaller root is the lower limit of Wilson's score interval:

            p = (L + z²/2 - z √(L(1 - L) + z²/4)) / (1 + z²).
        """
        level = max(level - self.shift, 0.0)
        noise = self.noise[:, 0]
        half_width = noise * np.sqrt(level * (1 - level) + noise**2 / 4)
        return np.where(
            level > 0, (level + noise**2 / 2 - half_width) / (1 + noise**2), 0.0
        )

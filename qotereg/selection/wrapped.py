"""Marginals that build on an ordinary fit of the two arms."""

from dataclasses import dataclass

from qotereg.common.arrays import Bools, Floats
from qotereg.marginals.chosen import Choice
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import Sample


@dataclass(frozen=True, eq=False)
class WrappedMarginals(Marginals):
    """Marginals that leave questions about the estimator to the fit ``inner``."""

    inner: Marginals

    @property
    def has_tails(self) -> bool:
        return self.inner.has_tails

    @property
    def is_exact(self) -> bool:
        return self.inner.is_exact

    def choices(self) -> list[Choice]:
        return self.inner.choices()

    def neighbours(self, X: Floats) -> Floats | None:
        return self.inner.neighbours(self._columns(X))

    def is_mostly_clipped(self, y: Floats, X: Floats) -> Bools:
        return self.inner.is_mostly_clipped(y, self._columns(X))

    def share_at_end(self, sample: Sample, X: Floats) -> Floats:
        return self.inner.share_at_end(sample, self._columns(X))

    def _columns(self, X: Floats) -> Floats:
        """Return the columns that the inner fit takes."""
        return X


def shared_with(inner: Marginals) -> tuple[Floats, Floats, bool, Marginals]:
    """Return the fields of `WrappedMarginals` around this fit, in order."""
    return inner.levels, inner.observed, inner.clips, inner

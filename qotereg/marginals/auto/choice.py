"""The contest among the candidates, and its record."""

from dataclasses import dataclass

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.progress import progress
from qotereg.marginals.auto.candidates import CANDIDATES
from qotereg.marginals.auto.indices import Indices
from qotereg.marginals.protocol import ArmFit, Sample

# Boosting is slow, so it is tried only with the shape that did better without it.
_BOOSTED = {"splines": "boosting", "splines_distreg": "boosting_distreg"}


@dataclass(frozen=True)
class Choice:
    """Each candidate's cross-validated CRPS, and the standard error of its gap to the least."""

    winner: str
    scores: dict[str, float]
    errors: dict[str, float]

    @classmethod
    def among(cls, indices: Indices) -> "Choice":
        """Take the first candidate in the table that is within one standard error of the best."""
        losses: dict[str, Floats] = {}

        def leader(*entrants: str) -> "Choice":
            for name in entrants:
                if CANDIDATES[name].suits(indices):
                    losses[name] = CANDIDATES[name].losses(indices)
                advance(1)
            return cls._of({n: losses[n] for n in CANDIDATES if n in losses}, indices.sample)

        with progress(5, "Choosing the marginals", "candidate") as advance:
            if indices.regressor is not None:
                return leader("regressor", "regressor_distreg")
            return leader(_BOOSTED[leader(*_BOOSTED).winner], "quantreg", "distreg")

    @classmethod
    def _of(cls, losses: dict[str, Floats], sample: Sample) -> "Choice":
        weights = sample.weights / sample.weights.sum()
        units = np.arange(len(weights)) if sample.clusters is None else sample.clusters
        scores = {name: float(weights @ own) for name, own in losses.items()}
        best, errors = min(scores, key=scores.__getitem__), {}
        for name, own in losses.items():
            gap = own - losses[best] - (scores[name] - scores[best])
            errors[name] = float(np.linalg.norm(np.bincount(units, weights * gap)))
        return cls(next(n for n in scores if scores[n] <= scores[best] + errors[n]), scores, errors)


@dataclass(frozen=True)
class ChosenArm:
    """The winner's fit of one arm."""

    fitted: ArmFit
    choice: Choice

    def quantiles(self, X: Floats) -> Floats:
        return self.fitted.quantiles(X)

    def cells(self, X: Floats) -> tuple[Floats, Floats]:
        return self.fitted.cells(X)

    def cdf(self, X: Floats, support: Floats) -> Floats:
        return self.fitted.cdf(X, support)

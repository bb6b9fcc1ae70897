"""The contest among the candidates."""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.errors import SolverError, warn
from qotereg.common.progress import progress
from qotereg.marginals.auto.candidates import CANDIDATES
from qotereg.marginals.auto.indices import Indices
from qotereg.marginals.chosen import Choice
from qotereg.marginals.protocol import Sample

# Boosting is slow, so it is tried only with the shape that did better without it.
_BOOSTED = {"splines": "boosting", "splines_distreg": "boosting_distreg"}


def choose_candidate(indices: Indices) -> Choice:
    """Take the first candidate in the table that is within one standard error of the best."""
    losses: dict[str, Floats] = {}

    def leader(*entrants: str) -> Choice:
        for name in entrants:
            try:
                if CANDIDATES[name].suits(indices):
                    losses[name] = CANDIDATES[name].losses(indices)
            except SolverError as error:
                if not losses:
                    raise
                warn(
                    f"marginals='auto' leaves out the candidate {name!r}, which failed. {error}"
                )
            advance(1)
        return _ranked(
            {n: losses[n] for n in CANDIDATES if n in losses}, indices.sample
        )

    with progress(5, "Choosing the marginals", "candidate") as advance:
        if indices.regressor is not None:
            return leader("regressor", "regressor_distreg")
        return leader(_BOOSTED[leader(*_BOOSTED).winner], "quantreg", "distreg")


def _ranked(losses: dict[str, Floats], sample: Sample) -> Choice:
    weights = sample.weights / sample.weights.sum()
    units = np.arange(len(weights)) if sample.clusters is None else sample.clusters
    scores = {name: float(weights @ own) for name, own in losses.items()}
    best, errors = min(scores, key=scores.__getitem__), {}
    for name, own in losses.items():
        gap = own - losses[best] - (scores[name] - scores[best])
        errors[name] = float(np.linalg.norm(np.bincount(units, weights * gap)))
    return Choice(
        next(n for n in scores if scores[n] <= scores[best] + errors[n]), scores, errors
    )

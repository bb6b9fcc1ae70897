"""The choice among the candidates, by cross-validated CRPS and the one-standard-error rule.

The candidates are listed in order of preference. The first whose score is within one standard
error of the least wins. That standard error is of the paired difference between the two.
"""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.errors import SolverError, warn
from qotereg.common.progress import progress
from qotereg.common.variance import independent_terms
from qotereg.marginals.auto.candidates import CANDIDATES
from qotereg.marginals.auto.indices import Indices
from qotereg.marginals.chosen import Choice
from qotereg.marginals.protocol import Sample


def choose_candidate(indices: Indices) -> Choice:
    """Return the winner and all the scores. One that fails after another has run is left out."""
    losses: dict[str, Floats] = {}

    def score_and_choose(*names: str) -> Choice:
        """Score these candidates, and choose among all that have been scored."""
        for name in names:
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
        return _one_standard_error_rule(
            {n: losses[n] for n in CANDIDATES if n in losses}, indices.sample
        )

    with progress(6, "Choosing the marginals", "candidate") as advance:
        if indices.regressor is not None:
            return score_and_choose("regressor", "regressor_distreg")
        # The flexible learner is slow, so probits get it only if they did better without it.
        shape = score_and_choose("splines", "splines_distreg").winner
        more = ["boosting_distreg"] * (shape == "splines_distreg")
        return score_and_choose("boosting", *more, "quantreg", "distreg")


def _one_standard_error_rule(losses: dict[str, Floats], sample: Sample) -> Choice:
    """Return the first candidate with score <= the least score + its standard error.

    With weights w that sum to 1, a score is sum_i w_i loss_i. Let d be a candidate's losses less
    the best one's. Then

        std_error² = sum over clusters of (sum over their rows of w_i (d_i - mean d))².

    Without clusters each row is one. The folds' fits are taken as fixed.
    """
    weights = sample.weights / sample.weights.sum()
    scores = {name: float(weights @ loss) for name, loss in losses.items()}
    best = min(scores, key=scores.__getitem__)
    std_errors = {}
    for name, loss in losses.items():
        centered = loss - losses[best] - (scores[name] - scores[best])
        terms = independent_terms(weights * centered, sample.clusters)
        std_errors[name] = float(np.linalg.norm(terms))
    winner = next(
        name for name in scores if scores[name] <= scores[best] + std_errors[name]
    )
    return Choice(winner, scores, std_errors)

"""The table of welfare criteria."""

import numpy as np

from qotereg.bounds.welfare.criterion import Criterion, WelfareFunction
from qotereg.bounds.welfare.disadvantaged import (
    DisadvantagedMean,
    DisadvantagedQuantile,
)
from qotereg.bounds.welfare.expectation import Expectation
from qotereg.bounds.welfare.mean import MeanGain
from qotereg.bounds.welfare.quantile import Quantile, VoteMargin
from qotereg.bounds.welfare.tails import CVaR, TailMean
from qotereg.common.arguments import choose, is_number

# The names that welfare= takes.
CRITERIA: dict[str, type[Criterion]] = {
    "qote": Quantile,
    "mean": MeanGain,
    "disadvantaged_mean": DisadvantagedMean,
    "disadvantaged_qote": DisadvantagedQuantile,
    "cvar": CVaR,
    "tail_mean": TailMean,
    "vote_margin": VoteMargin,
}


def criterion_class(welfare: str | WelfareFunction) -> type[Criterion]:
    return Expectation if callable(welfare) else choose("welfare", welfare, CRITERIA)


def find_criterion(
    welfare: str | WelfareFunction,
    tau: float,
    threshold: float | None,
    sign: int,
    treat_ties: bool,
) -> Criterion:
    """Return the criterion with this name, or the mean of this function."""
    kind = criterion_class(welfare)
    if not kind.threshold_role:
        if threshold is not None:
            raise ValueError(
                f"threshold= has no meaning for the {kind.title}. Leave it out, or "
                "choose another welfare=."
            )
    else:
        threshold = kind.default_threshold if threshold is None else threshold
        if threshold is None or not (is_number(threshold) and np.isfinite(threshold)):
            raise ValueError(
                f"welfare={welfare!r} needs a number for threshold=, which is "
                f"{kind.threshold_role}, but got {threshold!r}."
            )
    function = welfare if callable(welfare) else None
    return kind(
        tau,
        np.nan if threshold is None else float(threshold),
        sign,
        treat_ties,
        function,
    )

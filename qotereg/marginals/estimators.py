"""The table of marginal estimators."""

from dataclasses import fields
from typing import Any

from qotereg.common.arguments import choose
from qotereg.marginals.distreg import DistReg
from qotereg.marginals.empirical import Empirical
from qotereg.marginals.forest import Forest
from qotereg.marginals.kernel import Kernel
from qotereg.marginals.quantreg import ExactQuantReg, StatsmodelsQuantReg

ESTIMATORS = {
    "quantreg": ExactQuantReg(),
    "statsmodels": StatsmodelsQuantReg(),
    "empirical": Empirical(),
    "kernel": Kernel(),
    "distreg": DistReg(),
    "forest": Forest(),
}


def find_estimator(marginals: Any) -> Any:
    """Return the estimator with this name, or check the user's own."""
    if isinstance(marginals, str):
        return choose("marginals", marginals, ESTIMATORS)
    if isinstance(marginals, type) or not callable(getattr(marginals, "fit", None)):
        raise ValueError(
            f"marginals={marginals!r} is neither a name nor an instance with a method "
            f"fit(sample, levels). Choose from {', '.join(ESTIMATORS)}, or see "
            "help(qotereg.Sample)."
        )
    return marginals


def title_of(estimator: Any) -> str:
    """Name an estimator, with any setting that is not its default."""
    if type(estimator) not in map(type, ESTIMATORS.values()):
        return f"your own {type(estimator).__name__}"
    settings = [
        f"{field.name} = {getattr(estimator, field.name):g}"
        for field in fields(estimator)
        if getattr(estimator, field.name) != field.default
    ]
    return estimator.title + (f" ({', '.join(settings)})" if settings else "")

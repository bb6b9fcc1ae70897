"""The table of marginal estimators."""

from typing import Any

from qotereg.common.errors import choose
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
    title = getattr(estimator, "title", None)
    return title if isinstance(title, str) else f"your own {type(estimator).__name__}"

"""The table of marginal estimators."""

from collections.abc import Mapping, Sequence
from typing import cast

from qotereg.common.arguments import choose
from qotereg.marginals.auto.estimator import Auto
from qotereg.marginals.auto.regressor import Regressor, is_regressor
from qotereg.marginals.distreg import DistReg
from qotereg.marginals.empirical import Empirical
from qotereg.marginals.estimator import Estimator, UserEstimator
from qotereg.marginals.forest import Forest
from qotereg.marginals.kernel import Kernel
from qotereg.marginals.prefitted.estimator import (
    FittedModels,
    Prefitted,
    is_meant_as_models,
)
from qotereg.marginals.protocol import SupportsFit
from qotereg.marginals.quantreg import ExactQuantReg, StatsmodelsQuantReg

MarginalsOption = str | SupportsFit | Regressor | FittedModels

ESTIMATORS: dict[str, Estimator] = {
    "quantreg": ExactQuantReg(),
    "auto": Auto(),
    "statsmodels": StatsmodelsQuantReg(),
    "empirical": Empirical(),
    "kernel": Kernel(),
    "distreg": DistReg(),
    "forest": Forest(),
}


def find_estimator(marginals: MarginalsOption) -> Estimator:
    """Return the estimator that ``marginals=`` asks for.

    That is a name in `ESTIMATORS`, a pair of fitted statsmodels models, one of the package's
    estimators, a scikit-learn regressor, or any other object with ``fit(sample, levels)``.
    """
    if isinstance(marginals, str):
        return choose("marginals", marginals, ESTIMATORS)
    if isinstance(marginals, type):
        raise ValueError(
            f"marginals={marginals.__name__} is a class, and neither a name nor an instance. "
            f"Write {marginals.__name__}()."
        )
    if is_meant_as_models(marginals):
        return Prefitted.of(
            marginals if isinstance(marginals, Sequence | Mapping) else [marginals]
        )
    if not callable(getattr(marginals, "fit", None)):
        raise ValueError(
            f"marginals={marginals!r} is neither a name nor an instance with a method "
            f"fit(sample, levels). Choose from {', '.join(ESTIMATORS)}, or see "
            "help(qotereg.Sample)."
        )
    if isinstance(marginals, Estimator):
        return marginals
    if is_regressor(marginals):
        return Auto(regressor=cast(Regressor, marginals))
    return UserEstimator(type(marginals).__name__, cast(SupportsFit, marginals))

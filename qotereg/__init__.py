"""Policy learning from bounds on quantiles of individual treatment effects.

Start with `qote_policy`, or `qote_arms` for several treatments. The method is that of Cui and Han,
"Policy Learning with Distributional Welfare".
"""

from qotereg import datasets
from qotereg.bounds.api import cdf_bounds, extreme_joint, qote_bounds
from qotereg.common.errors import QoteWarning, SolverError
from qotereg.common.version import __version__
from qotereg.marginals.auto.estimator import Auto
from qotereg.marginals.distreg import DistReg
from qotereg.marginals.forest import Forest
from qotereg.marginals.kernel import Kernel
from qotereg.marginals.protocol import Sample
from qotereg.model import qote_arms, qote_policy
from qotereg.report.kit.summary import Summary
from qotereg.results.arms import ArmsResults
from qotereg.results.bootstrap import BootstrapResults, PredictionResults
from qotereg.results.comparison import compare
from qotereg.results.diagnostics import Diagnostics
from qotereg.results.loading import load
from qotereg.results.qote import QoTE, QoTEResults
from qotereg.results.rule import Rule
from qotereg.results.sensitivity import ConfoundingSensitivity, Sensitivity
from qotereg.selection.bounded import (
    BothDominances,
    HelpfulTreatment,
    PositiveSelection,
    WorstCase,
)
from qotereg.selection.changes.model import ChangesInChanges
from qotereg.selection.compliers import Compliers
from qotereg.selection.confounded import Confounded
from qotereg.selection.local_copula import LocalCopula
from qotereg.selection.panel import Panel
from qotereg.selection.roy import ExtendedRoy, Roy
from qotereg.selection.unconfounded import Unconfounded

__all__ = [
    "ArmsResults",
    "Auto",
    "BootstrapResults",
    "BothDominances",
    "ChangesInChanges",
    "Compliers",
    "Confounded",
    "ConfoundingSensitivity",
    "Diagnostics",
    "DistReg",
    "ExtendedRoy",
    "Forest",
    "HelpfulTreatment",
    "Kernel",
    "LocalCopula",
    "Panel",
    "PositiveSelection",
    "PredictionResults",
    "QoTE",
    "QoTEResults",
    "QoteWarning",
    "Roy",
    "Rule",
    "Sample",
    "Sensitivity",
    "SolverError",
    "Summary",
    "Unconfounded",
    "WorstCase",
    "__version__",
    "cdf_bounds",
    "compare",
    "datasets",
    "extreme_joint",
    "load",
    "qote_arms",
    "qote_bounds",
    "qote_policy",
]

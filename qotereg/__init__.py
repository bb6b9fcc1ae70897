"""Policy learning from bounds on quantiles of individual treatment effects.

Start with `qote_policy`. The method is that of Cui and Han, "Policy Learning with
Distributional Welfare".
"""

from qotereg import datasets
from qotereg.bounds.api import cdf_bounds, qote_bounds
from qotereg.common.errors import QoteWarning, SolverError
from qotereg.common.version import __version__
from qotereg.marginals.distreg import DistReg
from qotereg.marginals.forest import Forest
from qotereg.marginals.kernel import Kernel
from qotereg.marginals.protocol import Sample
from qotereg.model import QoTE, qote_policy
from qotereg.render.summary import Summary
from qotereg.results import (
    BootstrapResults,
    Diagnostics,
    QoTEResults,
    Rule,
    Sensitivity,
    compare,
    load,
)

__all__ = [
    "BootstrapResults",
    "Diagnostics",
    "DistReg",
    "Forest",
    "Kernel",
    "QoTE",
    "QoTEResults",
    "QoteWarning",
    "Rule",
    "Sample",
    "Sensitivity",
    "SolverError",
    "Summary",
    "__version__",
    "cdf_bounds",
    "compare",
    "datasets",
    "load",
    "qote_bounds",
    "qote_policy",
]

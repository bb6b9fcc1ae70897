"""The objects that users hold. They delegate the work to the layers below."""

from qotereg.results.bootstrap import BootstrapResults
from qotereg.results.checks import Diagnostics, Sensitivity
from qotereg.results.comparison import compare
from qotereg.results.loading import load
from qotereg.results.qote import QoTEResults
from qotereg.results.rule import Rule

__all__ = [
    "BootstrapResults",
    "Diagnostics",
    "QoTEResults",
    "Rule",
    "Sensitivity",
    "compare",
    "load",
]

"""The objects that users hold. They delegate the work to the layers below."""

from qotereg.results.bootstrap import BootstrapResults
from qotereg.results.comparison import compare
from qotereg.results.diagnostics import Diagnostics
from qotereg.results.loading import load
from qotereg.results.qote.results import QoTEResults
from qotereg.results.rule import Rule
from qotereg.results.sensitivity import Sensitivity

__all__ = [
    "BootstrapResults",
    "Diagnostics",
    "QoTEResults",
    "Rule",
    "Sensitivity",
    "compare",
    "load",
]

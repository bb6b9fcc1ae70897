"""The paper's two data sets, and simulated data with known effects."""

from qotereg.datasets.real import load_jtpa, load_rhc
from qotereg.datasets.simulated import simulate, true_qote

__all__ = ["load_jtpa", "load_rhc", "simulate", "true_qote"]

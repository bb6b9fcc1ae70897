"""Real data sets, and simulated data with known effects."""

from qotereg.datasets.real import load_actg175, load_asthma, load_jtpa, load_rhc
from qotereg.datasets.simulated import simulate, simulate_arms, true_qote

__all__ = [
    "load_actg175",
    "load_asthma",
    "load_jtpa",
    "load_rhc",
    "simulate",
    "simulate_arms",
    "true_qote",
]

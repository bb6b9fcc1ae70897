"""Codes by which compiled code knows the reductions. Importing this needs no numba."""

UNRESTRICTED = 0  # no assumption
QUADRANT = 1  # PQD, positive quadrant dependence
TAIL = 2  # TM, tail monotonicity
STOCHASTIC = 3  # SI, stochastic increasingness

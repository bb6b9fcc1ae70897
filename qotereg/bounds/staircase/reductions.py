"""Codes by which compiled code knows the reductions. Importing this needs no numba."""

UNRESTRICTED, QUADRANT, TAIL, STOCHASTIC = range(4)

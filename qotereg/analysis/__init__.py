"""Joins data, marginals, bounds and decisions into a fit. It displays nothing."""

"""Joins data, marginals and bounds into a fit. It displays nothing."""

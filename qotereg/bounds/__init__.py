"""Quantile grids to an interval, for a dependence assumption and a criterion."""

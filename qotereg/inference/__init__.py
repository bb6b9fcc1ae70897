"""Resampling, and confidence intervals from the replicates."""

"""Folds and resamples, and confidence intervals from the replicates."""

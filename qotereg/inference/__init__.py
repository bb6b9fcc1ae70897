"""Confidence intervals: from cross-fitted scores, the bootstrap, and sandwich variances."""

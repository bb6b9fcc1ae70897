"""Weights that make each arm stand for everyone: the propensity score, and balance."""

"""Marginals chosen by cross-validation: the learners, the shapes and the choice."""

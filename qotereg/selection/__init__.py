"""Assumptions on how people came to be treated, one file a family."""

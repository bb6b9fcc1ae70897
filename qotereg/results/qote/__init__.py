"""The results of a fit, in parts: its numbers, its policies and its plots."""

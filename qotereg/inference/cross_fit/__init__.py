"""Inference from per-row scores, with the marginals fitted without the rows they score."""

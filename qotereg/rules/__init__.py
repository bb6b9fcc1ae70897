"""Rules that are learned from a fit: how they are learned, and how they decide for new rows."""

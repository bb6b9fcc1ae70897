"""Cross-fitting for several arms, from the scores of each against the control."""

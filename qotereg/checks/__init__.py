"""The checks of a finished fit, and the sentence and rank of every finding."""

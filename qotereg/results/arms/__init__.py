"""The results of `qote_arms`, as users hold them."""

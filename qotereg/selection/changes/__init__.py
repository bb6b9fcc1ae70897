"""Changes in changes. `model` has the assumptions and the formula."""

"""`CrossFitResults`, and its parts."""

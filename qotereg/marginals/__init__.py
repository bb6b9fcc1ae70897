"""Arrays to quantile grids of Y1 and Y0, one file an estimator."""

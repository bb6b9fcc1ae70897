"""Marginals chosen by cross-validation.

A candidate pairs a learner of a conditional mean with a shape of distribution around it.

- Learners: `splines` (on the columns of `basis`, with the priors of `shrinkage`), `flexible`
  (of `boosting` and `kernel_ridge`), and the user's `regressor`. `spread` learns the scale, and
  `indices` keeps what is learned.
- Shapes: `location_scale` and `index_distreg`.
- `candidates` scores each pair out of fold, `choice` picks one, and `estimator` runs it all.

The method as a whole was tuned on the designs in ``tests.designs.truths.TUNED`` and on ACIC
2016, and ``python -m benchmarks.marginals`` measures it. No constant has a tuning of its own
on record, so each is marked as chosen, with what it trades off.
"""

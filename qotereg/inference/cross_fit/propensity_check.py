"""A test of the propensity score, in the direction in which its errors bias the scores.

The scores' bias is the product of two errors: that of the propensity score e, and that of the
outcome model. Let m(x) predict the outcome model's residual from the covariates and controls x,
and be fitted without the row's fold. If e is right, E[D - e | x] = 0, and so for any such m

    E[(D - e) (m - E[m])] = 0.

That is tested here. Dividing by E[e (1 - e)] gives the difference between the arms' means of m
under the overlap weights of Li, Morgan and Zaslavsky (2018), in the outcome's units. It is about
the bias of the mean gain, as far as m has learned the residual.

The standard error takes e and m as known. The test sees only the outcome's mean, and only what was
recorded, so it can show a fault but cannot rule one out.
"""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import Scaling
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.scores import Score, Scorer
from qotereg.marginals.folds import assign_folds, thinned
from qotereg.marginals.protocol import Sample
from qotereg.weighting.propensity import as_one_arm

# Chosen: each tail of the test, which is about three standard errors in a large sample.
_TAIL = 0.00135
# Chosen: the folds of m, as many as cross_fit() has by default.
_FOLDS = 5
# Tuned for power, on "factors" and "triple" in benchmarks/propensity.py: the number of trees
# in m, and the fewest rows in a leaf.
_TREES, _LEAF_ROWS = 10, 3
# Chosen, for time: the most rows that train a tree, and the most columns that a split tries.
_MOST_ROWS, _MOST_COLUMNS = 3000, 30


def held_out_prediction(sample: Sample, target: Floats, seed: int) -> Floats:
    """Return each row's prediction of ``target``, from trees fitted without its fold.

    They are extremely randomized trees (Geurts, Ernst and Wehenkel, 2006), whose random splits
    can find a product of variables that have no effect alone.
    """
    from sklearn.ensemble import ExtraTreesRegressor

    X = as_one_arm(sample).X
    X = Scaling.of(X)(X)  # The trees work in single precision.
    fold, trains = assign_folds(sample, _FOLDS, seed), thinned(sample, _MOST_ROWS, seed)
    trees = ExtraTreesRegressor(
        _TREES,
        min_samples_leaf=_LEAF_ROWS,
        max_features=min(X.shape[1], _MOST_COLUMNS),
        random_state=seed % 2**32,
    )
    predicted = np.zeros(len(target))
    for held in np.unique(fold):
        if (rows := trains & (fold != held)).any():
            trees.fit(X[rows], target[rows])
            predicted[fold == held] = trees.predict(X[fold == held])
    return predicted


def propensity_findings(scorer: Scorer, seed: int) -> list[Finding]:
    """Return a warning if the module's test rejects an estimated propensity score.

    A stated one is tested when the data are read, by `weighting.checks`.
    """
    sample, e, rows = scorer.sample, scorer.propensity, scorer.reached
    if sample.propensity is not None or not rows.any():
        return []
    spread = scorer.residuals[rows].std()
    if spread <= scorer.rounding or not np.ptp(as_one_arm(sample).X, axis=0).any():
        return []
    m, weights = np.zeros(len(e)), sample.weights * rows
    m[rows] = spread * held_out_prediction(
        sample.take(rows, with_data=False), scorer.residuals[rows] / spread, seed
    )
    terms = (sample.treated - e) * (m - np.average(m, weights=weights))
    mean = Group.of(scorer, rows).mean(Score(terms, np.zeros(len(e))), jump=0.0)
    side = -1 if mean.value > 0 else 1
    if abs(mean.value) <= mean.margin_of_error(_TAIL, side):
        return []
    gap = abs(mean.value) / np.average(e * (1 - e), weights=weights)
    return [warning("wrong_propensity", gap=gap, t=abs(mean.value) / mean.std_error)]

"""What whole weights meant, in a file from before they needed ``frequency=``.

Those releases guessed. The numbers here are theirs, and never change.
"""

from dataclasses import replace

import numpy as np

from qotereg.data.study import Study


def with_frequency(study: Study) -> Study:
    """Return a study that left ``frequency`` open, with the meaning that it was fitted under.

    A table of counts had no clusters, few distinct outcomes and covariates, and no two rows alike.
    """
    rows, weights = len(study.y), study.weights
    others = [name for name in study.needed if name != study.weights_name]
    is_table = (
        not np.any(weights % 1)
        and weights.mean() >= 2
        and study.assignment.clusters is None
        and len(np.unique(study.y)) <= min(100, 0.75 * rows)
        and len(np.unique(study.design.matrix, axis=0)) <= 0.5 * rows
        and not study.frame[others].duplicated().any()
    )
    return replace(study, frequency=bool(is_table))

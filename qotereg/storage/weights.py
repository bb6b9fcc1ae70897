"""Which rows are several people, or the same one, in a file from before that was recorded."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from qotereg.common.errors import muted
from qotereg.data.repeats import with_repeats_clustered
from qotereg.data.study import Study


def with_frequency(study: Study) -> Study:
    """Return a study that left ``frequency`` open, with the meaning that it was fitted under.

    A table of counts had no clusters, few distinct outcomes and covariates, and no two rows alike.
    Those releases guessed so. The numbers here are theirs, and never change.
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


def with_copies_found(study: Study) -> Study:
    """Return a study with its copies as clusters, which those releases left to cross-fitting."""
    if study.frequency or study.assignment.clusters is not None:
        return study
    with (
        muted(),
        suppress(ValueError),
    ):  # A file must open, whatever new data would be asked.
        study = with_repeats_clustered(study)
    return study

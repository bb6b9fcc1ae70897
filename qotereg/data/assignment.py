"""How the study assigned treatment: its clusters, its controls and any known propensity."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arguments import listing
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.data.design import Design
from qotereg.data.filling import Filling
from qotereg.data.labels import with_one_spelling


@dataclass(frozen=True, eq=False)
class Controls:
    """The columns of ``controls=``, each with its name and its term. No intercept.

    ``design`` made the matrix, from the rows that were first read. Files do not hold it: it is
    learned again when one is loaded, and is None if that needs code which is not at hand.
    """

    formula: str
    matrix: Floats
    names: list[str]
    terms: list[str]
    design: Design | None = None
    filling: Filling | None = None

    @classmethod
    def of(cls, design: Design) -> "Controls":
        """Return the design's columns that are not constant, collinear ones included."""
        varied = np.flatnonzero(np.ptp(design.full_matrix, axis=0))
        names, terms = design.all_names, design.column_terms
        return cls(
            design.formula,
            design.full_matrix[:, varied],
            [names[j] for j in varied],
            [terms[j] for j in varied],
            design,
            design.filling,
        )


@dataclass(frozen=True, eq=False)
class Assignment:
    """Each row's cluster, controls and known propensity score; None for any that was not given.

    A ``*_name`` is the column's name, or "" if the values were given as an array. A stated score
    may also have the name of its Series. If a ``classifier`` of this name was given in its place,
    ``classified`` has its held-out probabilities, rows by arms, with the untreated first.
    """

    clusters: Ints | None = None
    cluster_name: str | None = None
    controls: Controls | None = None
    propensity: Floats | None = None
    propensity_name: str | None = None  # None too if one number serves everyone
    inclusion: Floats | None = None  # as in `Sample`; it is not saved
    classifier: str | None = None
    classified: Floats | None = None

    @property
    def classified_log_odds(self) -> Floats | None:
        """The classifier's log odds of any treatment."""
        if self.classified is None:
            return None
        return np.log(self.classified[:, 1:].sum(axis=1) / self.classified[:, 0])

    def contrasting(self, untreated: Bools, treated: Bools) -> "Assignment":
        """Return the assignment in which two sets of the classifier's arms are the only two."""
        if self.classified is None:
            return self
        return replace(
            self, classified=self.classified @ np.column_stack([untreated, treated])
        )

    def take(self, rows: Bools) -> "Assignment":
        """Return the assignment of some rows, with their clusters numbered again from zero."""
        controls, clusters = self.controls, self.clusters
        return replace(
            self,
            clusters=None if clusters is None else pd.factorize(clusters[rows])[0],
            controls=controls and replace(controls, matrix=controls.matrix[rows]),
            propensity=None if self.propensity is None else self.propensity[rows],
            inclusion=None if self.inclusion is None else self.inclusion[rows],
            classified=None if self.classified is None else self.classified[rows],
        )


def read_clusters(column: pd.Series, name: str) -> Ints:
    """Number the clusters from zero. ``name`` is the column's, or "" if it came without one."""
    clusters = pd.factorize(with_one_spelling(column, name or "cluster="))[0]
    if not clusters.any():
        raise ValueError("cluster= puts every row in one cluster. It needs many.")
    return clusters


def read_propensity(values: Any, rows: int) -> Floats | None:
    """Return a probability for each row, from a number or a cleaned column; None from None."""
    if values is None:
        return None
    scores = np.broadcast_to(np.asarray(values, dtype=float), rows).copy()
    if len(outside := scores[~((scores > 0) & (scores < 1))]):
        remedy = "Leave out the rows whose arm was certain."
        if 1 < outside.max() < 100:
            remedy = "Write 50% as 0.5."
        raise ValueError(
            f"propensity= must lie strictly between 0 and 1, but in {len(outside):,} rows it is "
            f"{listing(np.unique(outside), 3)}. {remedy}"
        )
    return scores

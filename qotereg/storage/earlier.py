"""What only the files of earlier releases need, to open and to predict as they did."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.errors import muted
from qotereg.common.findings import Finding, note
from qotereg.common.grids import Grids
from qotereg.common.linear import Scaling, row_products
from qotereg.data.repeats import with_repeats_clustered
from qotereg.data.sql.syntax import literal, standardized, weighted_sum
from qotereg.data.study import Study
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.coverage import DesignCondition, is_untrimmed, least_score
from qotereg.fit.fit import Fit
from qotereg.fit.samples import sample_of
from qotereg.selection.lattices import Lattice
from qotereg.selection.mixtures import BoundedMarginals, Parts, are_crossed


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


class UnsharpenedMarginals(BoundedMarginals):
    """The bounds of formats 1 to 3.

    They use the two marginals' limits alone, with no margin for noise, and any crossing refutes a
    row.
    """

    @property
    def is_loose(self) -> bool:
        return True

    def _bounds(self, lattice: Lattice, strata: list[Parts], split: bool) -> Grids:
        y0, y1 = limits = self._intersection(lattice, strata, lambda cdf, *_: cdf)
        return replace(lattice.grids(y1, y0), void=are_crossed(limits))


def outdated(fit: Fit) -> list[Finding]:
    """Return a note if a fit lacks the tails, bounds, grid or tests that a new one would have."""
    names, marginals = {finding.name for finding in fit.recorded}, fit.marginals
    if "outdated" in names or not fit.problem.estimator.is_ours:
        return []
    sample = sample_of(fit.study, fit.problem)
    allows_for_clusters = (
        fit.problem.selection.allowance_for_clusters() and sample.clusters is not None
    )
    faults = (
        marginals.is_loose,
        not marginals.has_tails,
        fit.effects.lacks_grid,
        allows_for_clusters and "clusters" not in names,
        fit.has_modelled_weights and "pattern" not in names,
    )
    return [note("outdated")] * any(faults)


def with_faults_noted(fit: AnyFit) -> AnyFit:
    """Return a fit that has `outdated` among its findings, or each of its pairs'."""
    if isinstance(fit, Fit):
        return replace(fit, recorded=fit.recorded + outdated(fit))
    pairs = zip(fit.fits, fit.pairs, strict=True)
    return replace(
        fit,
        fits=[
            replace(one, recorded=one.recorded + outdated(pair)) for one, pair in pairs
        ],
    )


@dataclass(frozen=True)
class QuadraticLogit:
    """The log odds a + b'x + c'x² + d'w, by which formats 1 to 6 trimmed.

    x and the controls w are standardized, and only the columns ``is_squared`` have a square.
    """

    scaling: Scaling
    is_squared: Bools
    control_scaling: Scaling | None
    coefficients: Floats

    def log_odds(self, X: Floats, controls: Floats) -> Floats:
        ones, x = np.ones((len(X), 1)), self.scaling(X)
        terms = [ones, x, x[:, self.is_squared] ** 2]
        if self.control_scaling is not None:
            terms.append(self.control_scaling(np.hstack([ones, controls]))[:, 1:])
        return row_products(np.hstack(terms), self.coefficients[:, None])[:, 0]


@dataclass(frozen=True, eq=False)
class UntrimmedByLogit(DesignCondition):
    """A row's fitted propensity score is at least ``trim`` from 0 and 1.

    ``covariates`` and ``controls`` are the places of the logit's columns.
    """

    logit: QuadraticLogit
    covariates: Ints
    controls: Ints
    trim: float

    def _holds(self, columns: Floats) -> Bools:
        log_odds = self.logit.log_odds(
            columns[:, self.covariates], columns[:, self.controls]
        )
        return is_untrimmed(expit(log_odds), self.trim)

    def in_sql(self, columns: list[str]) -> str:
        logit = self.logit
        x = standardized(logit.scaling, [columns[place] for place in self.covariates])
        squares = [
            f"{z} * {z}" for z, has in zip(x, logit.is_squared, strict=True) if has
        ]
        terms = ["1", *x, *squares]
        if logit.control_scaling is not None:
            controls = ["1", *(columns[place] for place in self.controls)]
            terms += standardized(logit.control_scaling, controls)[1:]
        least = least_score(self.trim)
        limit = literal(np.log((1 - least) / least))
        return f"ABS({weighted_sum(terms, logit.coefficients)}) <= {limit}"

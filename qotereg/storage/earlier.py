"""What only the files of earlier releases need, to open and to predict as they did."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arrays import Bools, Floats
from qotereg.common.errors import muted
from qotereg.common.findings import Finding, note
from qotereg.common.grids import Grids
from qotereg.common.linear import Scaling, row_products
from qotereg.data.repeats import with_repeats_clustered
from qotereg.data.sql.syntax import standardized, weighted_sum
from qotereg.data.study import Study
from qotereg.fit.additive_sql import model_in_sql
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.fit import Fit
from qotereg.fit.overlap import LeftOut, before_trimming
from qotereg.fit.problem import Problem
from qotereg.fit.samples import sample_of
from qotereg.marginals.binary_regression import fit_logit
from qotereg.selection.lattices import Lattice
from qotereg.selection.mixtures import BoundedMarginals, Parts, are_crossed
from qotereg.weighting.propensity import as_one_arm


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
    """The log odds a + b'x + c'x² + d'w, by which formats 1 to 7 trimmed.

    x and the controls w are standardized, and only the columns ``is_squared`` have a square.
    """

    scaling: Scaling
    is_squared: Bools
    control_scaling: Scaling | None
    coefficients: Floats

    def terms(self, columns: Floats) -> Floats:
        X, controls = np.hsplit(columns, [len(self.is_squared)])
        ones, x = np.ones((len(X), 1)), self.scaling(X)
        terms = [ones, x, x[:, self.is_squared] ** 2]
        if self.control_scaling is not None:
            terms.append(self.control_scaling(np.hstack([ones, controls]))[:, 1:])
        return np.hstack(terms)

    def __call__(self, columns: Floats) -> Floats:
        return row_products(self.terms(columns), self.coefficients[:, None])[:, 0]


@model_in_sql.register
def _quadratic_in_sql(model: QuadraticLogit, columns: list[str]) -> str:
    x = standardized(model.scaling, columns[: len(model.is_squared)])
    terms = ["1", *x, *(f"{x[j]} * {x[j]}" for j in np.flatnonzero(model.is_squared))]
    if model.control_scaling is not None:
        terms += standardized(model.control_scaling, ["1", *columns[len(x) :]])[1:]
    return weighted_sum(terms, model.coefficients)


def with_trimming(left_out: LeftOut, problem: Problem) -> LeftOut:
    """Return the record with the `QuadraticLogit` that trimmed, which its file did not hold."""
    assignment = left_out.whole.assignment
    is_given = assignment.propensity is not None or assignment.classifier is not None
    if is_given or left_out.log_odds is not None or not left_out.trimmed:
        return left_out
    sample, of_controls = sample_of(before_trimming(left_out, problem), problem), None
    if sample.controls is not None:
        controls = np.column_stack([np.ones(len(sample.y)), sample.controls])
        of_controls = Scaling.of(controls, sample.weights)
    scaling = Scaling.of(sample.X, sample.weights)
    model = QuadraticLogit(scaling, sample.groups < 0, of_controls, np.empty(0))
    coefficients = fit_logit(
        model.terms(as_one_arm(sample).X), sample.treated, sample.weights
    )
    return replace(left_out, log_odds=replace(model, coefficients=coefficients))

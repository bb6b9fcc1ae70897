"""Further variables for the bounds on a share, which the policy does not use.

A share of the population is the mean of a probability given any variables W that were fixed before
treatment. Bounds given x and W average to narrower ones than those given x alone. With no
assumption on dependence that assumes no more. PQD, TM and SI are then assumed among people who
share both x and W, which neither implies the same among those who share x, nor follows from it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from qotereg.common.arrays import Floats, Ints, two_valued
from qotereg.common.errors import muted
from qotereg.common.findings import Finding, warning
from qotereg.common.linear import redundant_columns
from qotereg.data.predictors import Predictors
from qotereg.fit.problem import Problem
from qotereg.fit.samples import names_of
from qotereg.inference.cross_fit.folds import Folds, quick_problem
from qotereg.inference.cross_fit.scores import Scorer
from qotereg.inference.cross_fit.subjects import Subjects
from qotereg.marginals.fitted import GoodnessOfFit, Marginals
from qotereg.marginals.protocol import Sample
from qotereg.weighting.balance import standardized_differences
from qotereg.weighting.treatment_model import TreatmentModel

# Chosen: a dummy needs so many rows on its rarer side in each arm, so that every fold's fit has it.
_FEWEST_ROWS = 5
# Chosen: the level of the test that predictors are balanced, shared among their columns.
_LEVEL = 0.001


@dataclass(frozen=True, eq=False)
class Widened:
    """Subjects whose covariates include the predictors, with the fit to them all."""

    formula: str
    subjects: Subjects
    marginals: Marginals
    model: TreatmentModel
    findings: list[Finding]

    @classmethod
    def of(cls, each: list[Subjects], predictors: Predictors) -> "Widened":
        """Return the subjects with the predictors as covariates too, and their marginals."""
        if len(each) > 1:
            raise ValueError(
                "predictors= is for one treatment. Add them to the formula."
            )
        subjects, problem = each[0], quick_problem(each[0].fit)
        if not predictors.are_of(subjects.fit.study):
            raise ValueError(
                "This rule's predictors were read from the same rows in another order. Call "
                "certify_rule() on these results, and audit that rule."
            )
        if problem.selection.takes("gamma"):
            raise ValueError(
                "gamma caps the confounding given what the fit adjusts for, and predictors= would "
                "change that. For narrower bounds, put them in the formula."
            )
        if problem.estimator.is_prefitted:
            raise ValueError(
                "Your fitted models have formulas of their own, so predictors= cannot be added "
                "to them. Fit with marginals='auto', or leave predictors= out."
            )
        sample = _with_columns(
            subjects.sample, predictors, predictors.matrix[subjects.source]
        )
        try:
            with muted():
                model = TreatmentModel.of(sample, problem.options.missing == "weight")
                sample = model.applied_to(sample)
                checks = problem.selection.check_sample(
                    problem.estimator, sample, names_of(subjects.fit.study)
                )
                weighted = problem.balanced(sample, problem.loss(sample))
                marginals = problem.fit_balanced(weighted)
        except ValueError as error:
            raise ValueError(f"With predictors=: {error}") from error
        said = {finding.name for finding in subjects.fit.recorded}
        # Of a selection model's warnings, only this one is about the columns.
        findings = [f for f in checks if f.name in {"moving_covariates"} - said]
        return cls(
            predictors.formula,
            replace(subjects, sample=sample, balanced=weighted),
            marginals,
            model,
            findings,
        )

    def folds(self, problem: Problem, fold: Ints, count: int) -> Folds:
        return Folds(
            self.subjects, problem.with_choices(self.marginals), fold, count, self.model
        )

    @cached_property
    def goodness(self) -> GoodnessOfFit:
        return self.marginals.goodness_of_fit(self.subjects.balanced.seen_rows())


def _with_columns(sample: Sample, predictors: Predictors, columns: Floats) -> Sample:
    """Return the sample with the predictors' columns among its covariates.

    A column is left out if it is collinear with earlier ones in either arm, or is a rare dummy: a
    wrong model of the outcome costs less than a row without bounds. But a control's dummy is kept,
    as it must be adjusted for. Controls stay controls, unless the covariates now span them.
    """
    given = predictors.study.assignment.controls
    is_optional = two_valued(columns) & ~np.isin(
        predictors.names, given.names if given else []
    )
    is_high = columns > columns.min(axis=0)
    is_rare = np.zeros(columns.shape[1], dtype=bool)
    for arm in (sample.treated, ~sample.treated):
        highs = is_high[arm].sum(axis=0)
        is_rare |= np.minimum(highs, arm.sum() - highs) < _FEWEST_ROWS
    kept, width = np.flatnonzero(~(is_rare & is_optional)), sample.X.shape[1]
    for arm in (sample.treated, ~sample.treated):
        redundant = (
            redundant_columns(np.hstack([sample.X, columns[:, kept]])[arm]) - width
        )
        kept = np.delete(kept, redundant[redundant >= 0])
    X, groups = np.hstack([sample.X, columns[:, kept]]), predictors.groups[kept]
    controls = sample.controls
    if controls is not None:
        spanned = redundant_columns(np.hstack([X, controls])) - X.shape[1]
        controls = np.delete(controls, spanned[spanned >= 0], axis=1)
        controls = controls if controls.shape[1] else None
    return replace(
        sample,
        X=X,
        names=[*sample.names, *(predictors.names[j] for j in kept)],
        groups=np.append(
            sample.groups, np.where(groups < 0, -1, groups + sample.groups.max() + 1)
        ),
        controls=controls,
        log_odds=None,
        seen_log_odds=None,
    )


def confounding_findings(without: Scorer, widened: Widened) -> list[Finding]:
    """Return a warning of predictors that the fit's own propensity score leaves unbalanced.

    Statistic: each column's standardized difference, over its standard error.
    Null: it is zero, as it is if treatment is as good as random given what the fit adjusts for.
    Threshold: a warning beyond Bonferroni's limit for _LEVEL.
    """
    # A panel has its own test, "moving_covariates".
    if without.sample.units is not None:
        return []
    sample, width = without.sample, without.sample.X.shape[1]
    wide = widened.subjects.sample
    weights = sample.weights * np.abs(without.inverse_propensity) * (without.fold >= 0)
    gaps, errors = standardized_differences(
        replace(sample, treated=without.assigned), wide.X[:, width:], weights
    )
    is_beyond = np.abs(gaps) > -ndtri(_LEVEL / 2 / max(len(gaps), 1)) * errors + 1e-9
    names = [wide.names[width + j] for j in np.flatnonzero(is_beyond)]
    return [warning("confounding_predictors", columns=names)] if names else []

"""The user's classifier as ``propensity=``: each row's probabilities of the arms, out of fold."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from qotereg.common.arrays import Ints
from qotereg.data.study import Study
from qotereg.fit.problem import Problem
from qotereg.fit.samples import sample_of
from qotereg.marginals.auto.regressor import fitted_copy
from qotereg.marginals.folds import assign_folds, split_tallies, with_tallies_whole
from qotereg.weighting.propensity import as_one_arm

# Chosen: the customary number of folds.
_FOLDS = 5
# Chosen, for memory: a table of counts is expanded to at most about this many rows.
_MOST_PEOPLE = 200_000
# Chosen: the least probability, as a forest's can be 0, whose log odds are infinite.
_LEAST = 1e-3


class Classifier(Protocol):
    """A classifier in scikit-learn's style."""

    def fit(self, X: Any, y: Any) -> object:
        """Fit the probabilities of y's values."""

    def predict_proba(self, X: Any) -> ArrayLike:
        """Return them, rows by sorted values."""


def classifier_in(propensity: Any) -> Classifier | None:
    """Return ``propensity`` if it is a classifier, and refuse any other model."""
    if not callable(getattr(propensity, "fit", None)):
        return None
    if isinstance(propensity, type) or not hasattr(propensity, "predict_proba"):
        raise ValueError(
            f"propensity={propensity!r} gives no probabilities. Pass an instance that has "
            "predict_proba, such as scikit-learn's RandomForestClassifier()."
        )
    return propensity


def require_no_score(study: Study) -> None:
    if study.assignment.propensity is not None:
        raise ValueError(
            "The pairs or small sets in controls= give each row's propensity score, so a "
            "classifier has no use. Leave propensity= out."
        )


def classified(
    study: Study, arm: Ints, problem: Problem, classifier: Classifier
) -> Study:
    """Return the study with the classifier's probabilities, from the covariates and controls."""
    people = sample_of(study, problem)
    require_no_score(study)
    source: Ints = np.arange(len(arm))
    if people.is_tallied:
        people, source = split_tallies(people, people.people, _MOST_PEOPLE)
    X, arm = as_one_arm(people).X, arm[source]
    X, name = X[:, np.ptp(X, axis=0) > 0], type(classifier).__name__
    if not X.size:
        raise ValueError(
            f"{name} has no covariates or controls to fit. Leave propensity= out."
        )
    fold = assign_folds(with_tallies_whole(people), _FOLDS, 0)
    probabilities = np.zeros((len(arm), arm.max() + 1))
    for held in fold == np.unique(fold)[:, None]:
        model = fitted_copy(classifier, X[~held], arm[~held], people.weights[~held], 0)
        probabilities[np.ix_(held, np.unique(arm[~held]))] = model.predict_proba(
            X[held]
        )
    if not np.isfinite(probabilities).all():
        raise ValueError(
            f"{name}.predict_proba gave missing values, so no result is given."
        )
    means = [np.bincount(source, p) / np.bincount(source) for p in probabilities.T]
    assignment = replace(
        study.assignment,
        classifier=name,
        classified=np.column_stack(means).clip(_LEAST),
    )
    return replace(study, assignment=assignment)

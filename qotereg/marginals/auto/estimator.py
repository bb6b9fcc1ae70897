"""The estimator that chooses among others.

It assigns folds, scores the candidates out of fold, and fits the winner to all the rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from qotereg.common.arguments import check_count
from qotereg.common.arrays import Floats
from qotereg.common.progress import progress
from qotereg.common.threads import one_blas_thread
from qotereg.marginals.auto.candidates import CANDIDATES, Linear
from qotereg.marginals.auto.choice import choose_candidate
from qotereg.marginals.auto.indices import Indices
from qotereg.marginals.auto.regressor import Regressor, is_regressor
from qotereg.marginals.chosen import Choice, ChosenArm
from qotereg.marginals.estimator import ArmByArm, Estimator, UserEstimator
from qotereg.marginals.folds import (
    assign_folds,
    split_tallies,
    thinned,
    units_in_arms,
    with_tallies_whole,
)
from qotereg.marginals.mass_points import CLIPPING_IS_EXPECTED, KEPT_AS_ATOM
from qotereg.marginals.protocol import (
    ArmFit,
    BothArms,
    Sample,
    is_discrete,
)

# Chosen: the customary number. More folds make each fit more like the final one, and take longer.
_FOLDS = 5
# Chosen, for time: the folds when boosting is refitted and nothing is compared.
_BOOSTED_FOLDS = 3
# Chosen, for time: the candidates are compared on at most about this many rows.
_SCORED_ROWS = 20_000
# Chosen, for memory: a frequency table is expanded to at most about this many rows.
_MOST_PEOPLE = 200_000
# Chosen: threads slowed spline refits to a design of 22,000 entries, and sped those to 300,000.
_LARGE_DESIGN = 100_000


@dataclass(frozen=True)
class Auto(ArmByArm):
    """Marginals chosen by their CRPS in five-fold cross-validation.

    The candidates are splines that pool the arms and shrink their differences, boosted
    trees added to those, and linear quantile or distribution regression. An outcome
    that has ties keeps them. ``marginals="auto"``, the default, is ``Auto()``. An arm
    of under five rows gets quantile regression.

    Parameters
    ----------
    seed : int, default 0
        For the folds and the trees.
    regressor : scikit-learn regressor, optional
        Learns the location and the scale of each arm, in place of those candidates. It
        is copied, and any ``random_state`` that is unset gets the seed. Results that use
        one cannot be saved, except by pickle.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(500)
    >>> res = qotereg.qote_policy("y ~ age + sex", "rhc", df, marginals=qotereg.Auto(seed=1))
    >>> list(res.diagnostics().candidates)
    ['crps', 'gap_se', 'chosen', 'meaning']
    """

    seed: int = 0
    regressor: Regressor | None = None

    title = "chosen by cross-validation"
    leaves_range = True
    quickly_refitted_rows = 20_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_count("seed", self.seed, 0, 2**31))
        if not (self.regressor is None or is_regressor(self.regressor)):
            raise ValueError(
                f"regressor={self.regressor!r} must be an instance with the methods fit(X, y) "
                "and predict(X), such as scikit-learn's RandomForestRegressor()."
            )

    def without_code(self) -> Estimator:
        if self.regressor is None:
            return super().without_code()
        return UserEstimator(type(self.regressor).__name__)

    def releases_gil(self, sample: Sample) -> bool:
        return sample.X.size >= _LARGE_DESIGN

    def with_choices(self, choices: list[Choice]) -> Estimator:
        candidate = CANDIDATES[choices[0].winner]
        if isinstance(candidate, Linear):
            return candidate.estimator
        return _Settled(self.seed, self.regressor, choices[0].winner)

    @property
    def _folds(self) -> int:
        return _FOLDS

    def _choose(self, indices: Indices) -> Choice:
        return choose_candidate(indices)

    def fit(self, sample: Sample, levels: Floats) -> BothArms:
        """Fit both arms together."""
        untreated, treated = self._fit_arms(sample, levels)
        return BothArms(treated=treated, untreated=untreated)

    def fit_arm(self, arm: Sample, levels: Floats) -> ArmFit:
        """Fit some rows as one arm."""
        as_untreated = replace(arm, treated=np.zeros_like(arm.treated))
        return self._fit_arms(as_untreated, levels)[0]

    def _fit_arms(self, sample: Sample, levels: Floats) -> list[ChosenArm]:
        """Return the winner's fit of each arm that there is, the untreated first."""
        sample = replace(sample, data=None)
        if sample.is_tallied:  # No fold may take a whole tally.
            sample = split_tallies(sample, sample.people.round(6), _MOST_PEOPLE)[0]
        sample = with_tallies_whole(sample)
        if _is_too_small(sample):
            # Folds that split the clusters still tell a curve from a line, or ties from none.
            sample = replace(sample, clusters=None)
        _, place, counts = np.unique(sample.y, return_inverse=True, return_counts=True)
        masses = np.bincount(place, sample.weights)
        is_large = masses >= KEPT_AS_ATOM * sample.weights.sum()
        discrete = is_discrete(sample)
        has_ties = bool(discrete or np.any(is_large & (counts > 1)))
        with progress(None, "Dealing the folds"):
            fold = assign_folds(sample, self._folds, self.seed)
        indices = Indices(sample, fold, discrete, has_ties, self.regressor, self.seed)
        with one_blas_thread():
            if _is_too_small(sample) or not np.ptp(sample.X, axis=0).any():
                # Nothing can be compared. Or there are no covariates, and each arm's own
                # quantiles cannot be bettered.
                choice = Choice("quantreg", {}, {})
            elif (rows := thinned(sample, _SCORED_ROWS, self.seed)).all():
                choice = self._choose(indices)
            else:
                choice = self._choose(
                    replace(indices, sample=sample.take(rows), fold=fold[rows])
                )
            with progress(None, "Fitting the chosen marginals"):
                winner = CANDIDATES[choice.winner]
                arms = [winner.fit_arm(indices, arm, levels) for arm in indices.arms]
        return [ChosenArm(arm, choice) for arm in arms]

    def is_clipped(self, sample: Sample) -> bool:
        """Tell whether the outcome may end where the observed ones do.

        It may if it has ties, or stops just above zero. Otherwise clipping would only pull the
        gains of people at the sample's edge toward zero.
        """
        y = sample.y
        at_an_end = max(sample.people[y == end].sum() for end in (y.min(), y.max()))
        is_capped = at_an_end > max(1, CLIPPING_IS_EXPECTED * sample.people.sum())
        return is_capped or is_discrete(sample) or bool(0 <= y.min() <= y.std())


@dataclass(frozen=True)
class _Settled(Auto):
    """Fits a candidate that was chosen before, as cross-fitting does in each of its folds."""

    winner: str = "splines"

    def releases_gil(self, sample: Sample) -> bool:
        return self.winner.startswith("boosting") or super().releases_gil(sample)

    @property
    def _folds(self) -> int:
        """Boosting grows a model for each fold, which is most of its time."""
        return _BOOSTED_FOLDS if self.winner.startswith("boosting") else _FOLDS

    def _choose(self, indices: Indices) -> Choice:
        return Choice(self.winner, {}, {})


def _is_too_small(sample: Sample) -> bool:
    """Tell whether an arm has fewer rows, or clusters, than there are folds."""
    return min(filter(None, units_in_arms(sample))) < _FOLDS

"""Everyone's marginals, from a binary instrument and an invariant local copula.

After Chernozhukov, Fernández-Val, Han and Wüthrich (2024). Each arm is more selected at one
value of the instrument than at the other, and the change shows what selection does.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Floats
from qotereg.common.findings import Caution, Check, Verdict, p_value
from qotereg.common.grids import Grids
from qotereg.common.normal import density
from qotereg.marginals.distreg import DistReg
from qotereg.marginals.distributions import ContinuousMarginals, DiscreteMarginals
from qotereg.marginals.estimator import Estimator
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import (
    BothArms,
    Names,
    Sample,
    effective_rows,
    is_discrete,
    people_per_row,
)
from qotereg.marginals.quantreg import ExactQuantReg
from qotereg.selection.assignment_terms import (
    assignment_terms,
    if_assigned_by_interactions,
)
from qotereg.selection.bounded import WorstCase
from qotereg.selection.inequalities import check_inequalities
from qotereg.selection.instruments import (
    Instrumented,
    by_instrument,
    first_stage,
    if_weak,
    unmoved_rows,
)
from qotereg.selection.selected_probit import fit_selected, probit_indices
from qotereg.selection.wrapped import WrappedMarginals, shared_with
from qotereg.weighting.propensity import propensity_cautions

_FEWEST_ROWS, _FEW_ROWS = 10, 100
_LARGE_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class LocalCopulaMarginals(WrappedMarginals):
    """They are everyone's, so they are not meant to fit either arm's outcomes."""

    def grids(self, X: Floats) -> Grids:
        return self.inner.grids(X)


@dataclass(frozen=True)
class LocalCopula(Instrumented):
    name = "local-copula"
    meaning = (
        "at each value of an outcome, its local correlation with selection does not depend "
        "on the instrument"
    )

    def check_estimator(self, estimator: Estimator) -> None:
        if estimator not in (ExactQuantReg(), DistReg()):
            raise ValueError(
                f"selection={self.name!r} has its own probit distribution regression. Leave "
                "marginals= out, and make the formula flexible with splines or interactions."
            )

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        people = sample.weights * people_per_row(sample).sum() / sample.weights.sum()
        index = np.empty(len(people))
        for label, part in by_instrument(sample, self.instrument, 2).items():
            rows = sample.instrument == label
            index[rows] = probit_indices(part, people[rows])
        treated, untreated = (
            fit_selected(
                sample.take(rows, False), way * index[rows], people[rows], levels
            )
            for way, rows in ((1, sample.treated), (-1, ~sample.treated))
        )
        kind = DiscreteMarginals if is_discrete(sample) else ContinuousMarginals
        inner = kind(levels, np.unique(sample.y), False, BothArms(treated, untreated))
        return LocalCopulaMarginals(*shared_with(inner))

    def cautions(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Caution]:
        parts = by_instrument(sample, self.instrument, 2).values()
        sizes, cell = self._thinnest(sample, names)
        if sizes.min() < _FEWEST_ROWS:
            raise ValueError(
                f"selection={self.name!r} needs both arms at both values of the instrument, but "
                f"{cell}. Use selection='compliers', which does not."
            )
        return propensity_cautions(True, parts) + if_assigned_by_interactions(
            assignment_terms(sample), self.instrument
        )

    def _thinnest(self, sample: Sample, names: Names) -> tuple[Floats, str]:
        """Return the sizes by instrument and arm, and the least of them in words."""
        labels, z = np.unique(sample.instrument, return_inverse=True)
        sizes = effective_rows(sample, 2 * z + sample.treated, 4).reshape(2, 2)
        value, arm = divmod(int(sizes.argmin()), 2)
        return sizes, (
            f"{sizes.min():,.0f} effective rows have {names.arms[arm]} and {self.instrument} = "
            f"{plain_label(labels[value].item())}"
        )

    def examine(
        self, fitted: Marginals, sample: Sample, sign: int, names: Names
    ) -> Verdict:
        terms = assignment_terms(sample)
        stage, (sizes, cell) = first_stage(sample, terms), self._thinnest(sample, names)
        error = _standard_error(sizes)
        check = Check(
            "copula_error", error, bool(error > _LARGE_ERROR or sizes.min() < _FEW_ROWS)
        )
        text = (
            f"The local copula is weak here: only {cell}, and even without covariates a "
            f"probability would have a standard error of about {error:.3f}. The results lean on "
            "the probit's shape. selection='compliers' assumes less."
        )
        cautions = if_weak(stage, self.instrument) or unmoved_rows(
            sample, terms, self.instrument
        )
        cautions += [Caution(check.name, text)] * check.flagged
        validity = check_inequalities(
            sample, terms, sample.y, WorstCase().implications(sample)
        )
        text = (
            f"The instrument {self.instrument!r} is not valid: no distribution of the outcomes "
            f"fits both its values, by {validity.about:.2f} in probability "
            f"({p_value(validity)}). Do not rely on these results."
        )
        cautions += [Caution(validity.name, text)] * validity.flagged
        return Verdict([stage, validity, check], cautions)

    def marginals_label(self, estimator: Estimator) -> str:
        return "bivariate probit distribution regression"

    def population(self) -> str:
        return "everyone, whether or not the instrument moves them"


def _standard_error(sizes: Floats) -> float:
    """Return that of the worse arm's cdf at its median, without covariates or selection.

    The arm's two cdfs are then extended along the inverse Mills ratio, to where it is zero.
    """
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    mills = density(ndtri(shares)) / shares
    variances = np.sum(mills[::-1] ** 2 / (4 * sizes), axis=0)
    return min(
        float(np.max(np.sqrt(variances) / np.ptp(mills, axis=0).clip(1e-9))), 0.5
    )

"""Everyone's marginals, from a binary instrument and an invariant local copula.

After Chernozhukov, Fernández-Val, Han and Wüthrich (2024). Each arm is more selected at one
value of the instrument than at the other, and the change shows what selection does.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Floats
from qotereg.common.findings import (
    WARNING,
    Finding,
    measurement,
)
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
)
from qotereg.marginals.quantreg import ExactQuantReg
from qotereg.selection.assignment_terms import (
    assignment_term_findings,
    assignment_terms,
)
from qotereg.selection.base import Verdict
from qotereg.selection.bounded import WorstCase
from qotereg.selection.inequalities import check_inequalities
from qotereg.selection.instruments import (
    Instrumented,
    by_instrument,
    first_stage,
    unmoved_rows,
)
from qotereg.selection.selected_probit import fit_selected, probit_indices
from qotereg.selection.wrapped import WrappedMarginals, shared_with
from qotereg.weighting.checks import logit_misfit_findings

_FEWEST_ROWS, _FEW_ROWS = 10, 100
_LARGE_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class LocalCopulaMarginals(WrappedMarginals):
    """They are everyone's, so they are not meant to fit either arm's outcomes."""

    def grids(self, X: Floats) -> Grids:
        return self.inner.grids(X)


@dataclass(frozen=True)
class LocalCopula(Instrumented):
    """Everyone's marginals, from a binary instrument: ``selection="local-copula"``.

    With p(z) = P(D = 1 | x, z), it solves, at each y and for z = 0 and 1,

        P(Y <= y, D = 1 | z) = Φ₂(Φ⁻¹(F_1(y)), Φ⁻¹(p(z)); rho(y))

    for F_1 and a local correlation rho that does not depend on z; and likewise for F_0.

    Parameters
    ----------
    instrument : str
        A column with two values, which moves treatment but not the outcomes.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(1500)
    >>> df["offer"] = df["rhc"].where(df.index % 4 > 0, 1 - df["rhc"])
    >>> model = qotereg.LocalCopula("offer")
    >>> res = qotereg.qote_policy("y ~ 1", "rhc", df, selection=model, grid=10)
    >>> res.findings.loc["first_stage", "severity"]
    'info'
    """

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
        people = sample.weights * sample.people.sum() / sample.weights.sum()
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

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        parts = by_instrument(sample, self.instrument, 2).values()
        if (strength := _strength(sample))["size"] < _FEWEST_ROWS:
            raise ValueError(
                f"selection={self.name!r} needs both arms at both values of the instrument, but "
                f"{strength['size']:,.0f} effective rows have {names.arms[strength['arm']]} and "
                f"{self.instrument} = {strength['level']}. Use selection='compliers', which "
                "does not."
            )
        return logit_misfit_findings(True, parts) + assignment_term_findings(
            assignment_terms(sample)
        )

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        terms = assignment_terms(sample)
        stage = first_stage(sample, terms)
        unmoved = [] if stage.is_flagged else unmoved_rows(sample, terms)
        pairs = WorstCase().implications(sample)
        validity = check_inequalities(sample, terms, sample.y, pairs, "no_common_law")
        return Verdict([stage, *unmoved, validity, _strength(sample)])

    def marginals_label(self, estimator: Estimator) -> str:
        return "bivariate probit distribution regression"

    def population(self) -> str:
        return "everyone, whether or not the instrument moves them"


def _strength(sample: Sample) -> Finding:
    """Return the standard error below, and the smallest cell of instrument and arm."""
    labels, z = np.unique(sample.instrument, return_inverse=True)
    sizes = effective_rows(sample, 2 * z + sample.treated, 4).reshape(2, 2)
    place, arm = divmod(int(sizes.argmin()), 2)
    error = _standard_error(sizes) if sizes.all() else np.inf
    return measurement(
        "copula_error",
        error,
        error > _LARGE_ERROR or sizes.min() < _FEW_ROWS,
        WARNING,
        size=sizes.min(),
        arm=arm,
        level=plain_label(labels[place].item()),
    )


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

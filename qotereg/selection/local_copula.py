"""Everyone's marginals, from a binary instrument and an invariant local copula.

The model is that of Chernozhukov, Fernández-Val, Han and Wüthrich (2024). Given x, a person is
treated at Z = z if a uniform V_z is at most p(z) = P(D = 1 | Z = z). Any joint probability can be
written with the bivariate normal cdf Φ₂, at a correlation of its own. So, with no loss,

    P(Y_d <= y, V_z <= p(z)) = Φ₂(Φ⁻¹(F_d(y)), Φ⁻¹(p(z)); rho_d(y, z)).

The assumptions are:

1. Independence and exclusion: Z is independent of (Y_d, V_z).
2. Relevance: p(0) != p(1), and both are strictly between 0 and 1.
3. Copula invariance: the local correlation rho_d(y, z) is the same at both values of z.

With a_d = Φ⁻¹(F_d(y)) and m(z) = Φ⁻¹(p(z)), the data then show

    P(Y <= y, D = 1 | Z = z) = Φ₂(a_1, m(z); rho_1),
    P(Y <= y, D = 0 | Z = z) = Φ₂(a_0, -m(z); -rho_0).

At each y, an arm has two equations, z = 0 and 1, for its two unknowns F_d(y) and rho_d(y). None is
left over to test 3. For estimation, a_d, m(z) and artanh(rho_d / 0.99) are linear in x: see
`selected_probit`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Floats
from qotereg.common.findings import WARNING, Finding, measurement
from qotereg.common.grids import Grids
from qotereg.common.normal import density
from qotereg.marginals.distreg import DistReg
from qotereg.marginals.estimated import ContinuousMarginals, DiscreteMarginals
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
from qotereg.selection.assignment_terms import assignment_terms
from qotereg.selection.base import Verdict
from qotereg.selection.bounded import WorstCase
from qotereg.selection.inequalities import check_inequalities
from qotereg.selection.instruments import (
    Instrumented,
    by_instrument,
    linear_fit_findings,
    relevance,
)
from qotereg.selection.selected_probit import fit_selected, probit_indices
from qotereg.selection.wrapped import WrappedMarginals, shared_with

# Chosen: a cell of instrument and arm gives one of two equations, so with fewer effective rows
# than this the fit is refused.
_FEWEST_ROWS = 10
# Chosen: with fewer in a cell, the priors and the probit's shape decide much, and a warning is
# given.
_FEW_ROWS = 100
# Chosen: the standard error of a probability that gets a warning. Its 95% interval is ±10 points.
_LARGE_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class LocalCopulaMarginals(WrappedMarginals):
    """Everyone's F_1 and F_0. They differ from the arms' own, so goodness of fit is not checked."""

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
    default_marginals = "quantreg"  # It stands for the model's own linear index.

    def check_estimator(self, estimator: Estimator) -> None:
        if estimator not in (ExactQuantReg(), DistReg()):
            raise ValueError(
                f"selection={self.name!r} has its own probit distribution regression. Leave "
                "marginals= out, and make the formula flexible with splines or interactions."
            )

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        """Fit m(z) by a probit at each value of the instrument, and then each arm's F_d.

        An arm's selection index is m for the treated and -m for the untreated. The weights are
        scaled to add up to the number of people, which sets the likelihood's strength against the
        priors.
        """
        people = sample.weights * sample.people.sum() / sample.weights.sum()
        index = np.empty(len(people))
        for label, part in by_instrument(sample, self.instrument, 2).items():
            rows = sample.instrument == label
            index[rows] = probit_indices(part, people[rows])
        treated, untreated = (
            fit_selected(
                sample.take(rows, False), direction * index[rows], people[rows], levels
            )
            for direction, rows in ((1, sample.treated), (-1, ~sample.treated))
        )
        kind = DiscreteMarginals if is_discrete(sample) else ContinuousMarginals
        inner = kind(levels, np.unique(sample.y), False, BothArms(treated, untreated))
        return LocalCopulaMarginals(*shared_with(inner))

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        """Refuse a cell with under _FEWEST_ROWS effective rows, and return the findings on p(z)."""
        parts = by_instrument(sample, self.instrument, 2).values()
        if (strength := _strength(sample))["size"] < _FEWEST_ROWS:
            raise ValueError(
                f"selection={self.name!r} needs both arms at both values of the instrument, but "
                f"{strength['size']:,.0f} effective rows have {names.arms[strength['arm']]} and "
                f"{self.instrument} = {strength['level']}. Use selection='compliers', which "
                "does not."
            )
        return linear_fit_findings(sample, parts)

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        """Check the instrument's `relevance` and `_strength`, and test independence.

        The last is `check_inequalities`. Its null is that the worst-case bounds on F_d at the two
        values of the instrument overlap.
        """
        terms = assignment_terms(sample)
        pairs = WorstCase().implications(sample)
        validity = check_inequalities(sample, terms, sample.y, pairs, "no_common_law")
        return Verdict([*relevance(sample, terms), validity, _strength(sample)])

    def marginals_label(self, estimator: Estimator) -> str:
        return "bivariate probit distribution regression"

    def population(self) -> str:
        return "everyone, whether or not the instrument moves them"


def _strength(sample: Sample) -> Finding:
    """Return the finding on how precisely the two equations determine F_d.

    Statistics: `_standard_error`, and the effective size of the smallest cell of instrument and
    arm.
    Threshold: a warning if the first is over _LARGE_ERROR, or the second under _FEW_ROWS. They are
    descriptive, and have no null.
    """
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
    """Return the larger of F_1's and F_0's standard errors at the median, but at most 0.5.

    ``sizes`` has the effective rows n, by z and by arm. This is the delta method at rho = 0,
    without covariates, and with p(z) known. Let G_z be an arm's cdf at Z = z, and
    mills_z = φ(m) / Φ(m) at its selection index. To first order in rho,

        G_z = F + rho φ(Φ⁻¹(F)) mills_z,    and so
        F = (mills_1 G_0 - mills_0 G_1) / (mills_1 - mills_0).

    At the median Var(G_z) = 1 / (4 n_z), and the two are independent. So

        Var(F) = (mills_1² / (4 n_0) + mills_0² / (4 n_1)) / (mills_1 - mills_0)².
    """
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    mills = density(ndtri(shares)) / shares
    variances = np.sum(mills[::-1] ** 2 / (4 * sizes), axis=0)
    return min(
        float(np.max(np.sqrt(variances) / np.ptp(mills, axis=0).clip(1e-9))), 0.5
    )

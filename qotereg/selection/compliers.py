"""The compliers' marginals, from a binary instrument (Imbens and Rubin, 1997).

Let D_z be the treatment that a person takes at Z = z. Compliers have D_0 = 0 and D_1 = 1. Given x,
the assumptions are:

1. Independence and exclusion: Z is independent of (Y1, Y0, D_0, D_1).
2. Monotonicity: D_1 >= D_0 for everyone.
3. Relevance: p(1) > p(0), where p(z) = P(D = 1 | Z = z).

At Z = 1 the treated are compliers and always-takers, and at Z = 0 always-takers alone. So the share
of compliers is p(1) - p(0). With G_dz the outcome's cdf in arm d at Z = z, their marginals are

    F_1 = [p(1) G_11 - p(0) G_10] / [p(1) - p(0)],
    F_0 = [(1 - p(0)) G_00 - (1 - p(1)) G_01] / [p(1) - p(0)].

Estimates of these need not be monotone, so they are sorted and held in [0, 1]. The code calls Z = 1
"on" and Z = 0 "off". "On" is the value that raises treatment, and is the same at every x.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Bools, Floats, weighted_mean
from qotereg.common.findings import Finding, warning
from qotereg.common.grids import Grids
from qotereg.marginals.estimator import ArmByArm, Estimator
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import Names, Sample
from qotereg.marginals.regression import Regression
from qotereg.selection.assignment_terms import assignment_terms
from qotereg.selection.base import Verdict
from qotereg.selection.inequalities import OutcomeEvent, check_inequalities
from qotereg.selection.instruments import (
    WEAK,
    Instrumented,
    by_instrument,
    covariates_of,
    first_stage,
    linear_fit_findings,
    relevance,
)
from qotereg.selection.lattices import Lattice, in_each_form
from qotereg.selection.strata import PooledFit, Stratum, propensity_scores
from qotereg.selection.stratified import StratifiedMarginals, what_strata_keep

# Chosen: dividing by a smaller share of compliers would leave nothing but noise.
FEWEST_COMPLIERS = 0.02
# Chosen: an arm with fewer rows for each column is fitted without covariates. It is less than the
# usual ten: a small arm has little weight in F_d, so its noise does less harm than that bias.
_ROWS_PER_COLUMN = 4
# Chosen: an arm without covariates is warned of if its weight in F_d is over this.
_NOTABLE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class ComplierMarginals(StratifiedMarginals):
    """The instrument is off in the first stratum, and on in the second."""

    def described_shares(self, X: Floats) -> Floats:
        """Return each row's share of compliers, p(1) - p(0); 0 if that is negative or unknown."""
        off, on = (
            propensity_scores(s.propensity, X, self.keeps_support) for s in self.strata
        )
        return np.nan_to_num(on - off)[:, 0].clip(0.0)

    def grids(self, X: Floats) -> Grids:
        """Return the compliers' F_1 and F_0.

        The module's formulas are both F = G_mixed + ratio (G_mixed - G_others). "Mixed" is the arm
        that includes the compliers, and "others" the always-takers for F_1 or the never-takers for
        F_0. ``ratio`` is their share over the compliers', and is 0 where their arm has no fit.

        A row is void if its share of compliers is under FEWEST_COMPLIERS, or a mixed arm has no
        fit.
        """
        off, on = (self._seen(stratum, X) for stratum in self.strata)
        compliers = (on.scores - off.scores)[:, 0]
        void = ~((compliers >= FEWEST_COMPLIERS) & on.known[1] & off.known[0])
        compliers[void] = 1.0
        always = np.where(off.known[1] & ~void, off.scores[:, 0] / compliers, 0.0)
        never = np.where(on.known[0] & ~void, (1 - on.scores[:, 0]) / compliers, 0.0)

        def build(lattice: Lattice) -> Grids:
            (on1, on0), (off1, off0) = lattice.read(on.grids), lattice.read(off.grids)
            y1 = lattice.difference(on1, off1, always[:, None])
            y0 = lattice.difference(off0, on0, never[:, None])
            return Grids.known(lattice.atoms(y1), lattice.atoms(y0))

        return replace(in_each_form(self, build, with_means=self.has_tails), void=void)


@dataclass(frozen=True)
class Compliers(Instrumented):
    """The people whom a binary instrument moves into treatment: ``selection="compliers"``.

    If it moves nobody out, and p(z) = P(D = 1 | x, z), their treated outcome has

        F_1(y) = [P(Y <= y, D = 1 | z = 1) - P(Y <= y, D = 1 | z = 0)] / [p(1) - p(0)],

    and likewise for F_0 (Imbens and Rubin, 1997). The results describe them alone.

    Parameters
    ----------
    instrument : str
        A column with two values, which moves treatment but not the outcomes.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(1500)
    >>> df["offer"] = df["rhc"].where(df.index % 4 > 0, 1 - df["rhc"])
    >>> model = qotereg.Compliers("offer")
    >>> res = qotereg.qote_policy("y ~ 1", "rhc", df, selection=model, grid=10)
    >>> res.findings.loc["first_stage", "severity"]
    'info'
    """

    name = "compliers"
    meaning = "an instrument moves some people into treatment, and nobody out of it"
    refutation = "the instrument moves almost nobody like them"
    describes_only = "compliers"
    refuted_by = "no_compliers"
    needs_arm_fits = True
    has_scores = True

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        """Fit p(z) and each G_dz, and order the two strata as off and on."""
        fitter = cast(ArmByArm, estimator)
        strata = [
            Stratum.fit(label, fitter, part, levels, PooledFit.of, _ROWS_PER_COLUMN)
            for label, part in by_instrument(sample, self.instrument, 2).items()
        ]
        if not np.array_equal(self.is_on(sample), sample.instrument == strata[1].label):
            strata.reverse()
        keeps = what_strata_keep(sample, strata)
        return ComplierMarginals(
            levels, np.unique(sample.y), estimator.leaves_range, strata, *keeps
        )

    def is_on(self, sample: Sample) -> Bools:
        """Mark the rows at the value that raises treatment, by the first stage's sign."""
        is_last = sample.instrument == np.unique(sample.instrument)[-1]
        columns = [is_last, covariates_of(sample), assignment_terms(sample)]
        regression = Regression.of(sample, np.column_stack(columns), sample.treated)
        return is_last == (regression.coefficients[0] >= 0)

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        """Refuse a first stage under FEWEST_COMPLIERS, and return the findings on the fits."""
        parts = by_instrument(sample, self.instrument, 2).values()
        stage = first_stage(sample, assignment_terms(sample))
        if stage["value"] < FEWEST_COMPLIERS:
            raise ValueError(
                f"The instrument {self.instrument!r} is weak: it moves the share treated by "
                f"{100 * stage['value']:.1f} points, with a first-stage F of {stage['F']:.1f}, "
                f"where {WEAK:g} is the usual least. That leaves no compliers to describe. Use "
                "another instrument, or selection='worst-case'."
            )
        findings = estimator.findings(sample)
        if estimator.is_linear:
            findings += linear_fit_findings(sample, parts)
        return findings

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        """Check the instrument's `relevance`, and the other assumptions by `_implications`."""
        terms = assignment_terms(sample)
        strength = relevance(sample, terms)
        pairs = _implications(sample.treated, self.is_on(sample))
        test = check_inequalities(
            sample, terms, sample.y, pairs, "negative_compliers", on_intervals=True
        )
        pooled = _pooled_arms(fitted, sample, strength[0]["value"])
        return Verdict([*strength, test, *pooled])

    def population(self) -> str:
        return (
            "compliers only: the people whom the instrument moves. Averages weight each row by "
            "its share of them"
        )


def _pooled_arms(fitted: Marginals, sample: Sample, compliers: float) -> list[Finding]:
    """Warn of each arm that was fitted without the covariates, and matters.

    Statistic: the arm's weight in F_d, which is its share of its stratum over that of
    ``compliers``.
    Threshold: a warning if it is over _NOTABLE_SHARE. It is descriptive, and has no null.
    """
    findings = []
    for stratum in cast(ComplierMarginals, fitted).strata:
        rows = sample.instrument == stratum.label
        for treated, arm in enumerate(stratum.arms):
            share = weighted_mean(sample.treated[rows] == treated, sample.weights[rows])
            if (
                isinstance(arm, PooledFit)
                and share > _NOTABLE_SHARE * compliers
                and sample.X.shape[1] > 1
            ):
                size = np.sum(sample.treated[rows] == treated)
                level = plain_label(stratum.label)
                findings.append(
                    warning("pooled_arm", rows=size, arm=treated, level=level)
                )
    return findings


def _implications(
    treated: Bools, is_on: Bools
) -> Iterator[tuple[OutcomeEvent, OutcomeEvent]]:
    """Yield the pairs of events for `check_inequalities`, which has the statistic and threshold.

    Null: no interval B of outcomes has a negative share of compliers (Kitagawa, 2015). Given x,

        P(Y in B, D = 1 | off) <= P(Y in B, D = 1 | on),
        P(Y in B, D = 0 | on) <= P(Y in B, D = 0 | off).
    """
    yield OutcomeEvent(~is_on, treated), OutcomeEvent(is_on, treated)
    yield OutcomeEvent(is_on, ~treated), OutcomeEvent(~is_on, ~treated)

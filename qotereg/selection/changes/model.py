"""Changes in changes (Athey and Imbens, 2006), given covariates (Melly and Santangelo, 2015).

One group is treated from some period on, and a comparison group never is. Everything is given x. An
untreated outcome is h(U, period), and the assumptions are:

1. h never falls in U, and is the same in both groups. It may change in any way between periods.
2. Within a group, U has the same distribution in every period.

So a treated-group outcome y from before the change, had nothing been done, would have kept its rank
in the comparison group. Let F_before and F_after be that group's distributions, and Q_after the
quantiles of the second. The untreated outcome after the change is then

    from  Q_after(F_before(y-) +)  to  Q_after(F_before(y)),

where y- is just below y, and + just above the level. The two differ where outcomes tie. Beyond the
comparison group's outcomes, the rank is unknown, and one end is that of ``outcome_range``. In a gap
among them, the ends are the two sides of the gap after the change: see `ranks`. Each end is
found for every such y, and the estimator is fitted to them, as it is to the treated outcomes.

"Before" is the last untreated period. Earlier ones serve the placebo test in `checks`. With
several periods after the change, the marginals are those of them all, in the proportions of the
treated rows with that x.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from qotereg.common.arguments import listing, plain_label
from qotereg.common.arrays import Floats, Ints, distinct_rows
from qotereg.common.findings import WARNING, Finding, measurement
from qotereg.common.linear import outside_span, redundant_columns
from qotereg.common.parallel import map_rows
from qotereg.marginals.auto.estimator import Auto
from qotereg.marginals.empirical import CellQuantiles, Empirical
from qotereg.marginals.estimated import ContinuousMarginals, DiscreteMarginals
from qotereg.marginals.estimator import ArmByArm, Estimator
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import (
    ArmFit,
    BothArms,
    Names,
    Sample,
    has_cells,
    is_discrete,
)
from qotereg.marginals.quantreg import is_saturated
from qotereg.selection.base import (
    PartialSelection,
    Verdict,
    check_within,
    column_option,
    range_option,
    unordered_periods,
)
from qotereg.selection.changes.cells import Cells
from qotereg.selection.changes.checks import (
    misfit_findings,
    moving_group_findings,
    placebo_findings,
)
from qotereg.selection.changes.marginals import ChangeMarginals
from qotereg.selection.changes.ranks import ends_by_cell, ends_by_model, share_beyond
from qotereg.selection.strata import PartFit
from qotereg.selection.wrapped import shared_with
from qotereg.weighting.frequency import effective_people
from qotereg.weighting.propensity import propensity_like


@dataclass(frozen=True)
class ChangesInChanges(PartialSelection):
    """A group is treated from some period on, and another never is (Athey and Imbens, 2006).

    Untreated, the first group would have kept its ranks within the second. With F_gt the
    outcome's distribution in group g and period t, its untreated distribution after the
    change is then F_10(F_00⁻¹(F_01(y))). Ties, and outcomes beyond the comparison group's,
    only bound that. The results describe the treated group after the change.

    ``treat`` is the treatment received. The rows may be repeated cross-sections, or a panel,
    whose units then go in ``cluster``.

    Parameters
    ----------
    group : str
        The column of the groups. Those that are ever treated are pooled, as are the others.
    time : str
        The column of the periods. The last before the change is the baseline, and earlier
        ones give a placebo test.
    outcome_range : pair of floats, optional
        The least and the greatest possible outcome. It matters only without common support.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(2000).assign(state=lambda f: f.index % 2)
    >>> df["year"] = df.index // 1000
    >>> df["law"] = df["state"] * df["year"]
    >>> model = qotereg.ChangesInChanges(group="state", time="year")
    >>> res = qotereg.qote_policy("y ~ sex", "law", df, selection=model, grid=20)
    >>> list(res.predict())[-2:]
    ['ate_lower', 'ate_upper']
    """

    group: str = column_option("")
    time: str = column_option(None)
    outcome_range: tuple[float, float] = range_option()

    name = "changes-in-changes"
    meaning = (
        "untreated, the treated group would have kept its ranks in the comparison group"
    )
    describes_only = "treated"
    needs_arm_fits = True
    needs_both_arms = False
    refutation = "the treated group has no one like them"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.group and self.time) or self.group == self.time:
            raise ValueError(
                "Changes in changes needs the columns of the groups and of the periods. Write "
                "selection=ChangesInChanges(group='state', time='year')."
            )

    def described_shares(self, sample: Sample) -> Floats:
        return sample.treated.astype(float)

    def _comparable(
        self, sample: Sample
    ) -> tuple[Sample, Cells, PartFit[ArmFit | None]]:
        """Return the rows and the columns that the treated rows span, with their design."""
        Cells.of(sample, self.group, self.time)
        span = PartFit.of(sample.take(sample.treated, False), lambda kept: None)
        kept = sample.take(span.covered(sample.X)[0], False).without_columns(
            span.dropped
        )
        labels = cast(tuple[Ints, Ints], (kept.cohorts, kept.periods))
        if any(np.isin(label, label[kept.treated]).all() for label in labels):
            raise ValueError(
                f"The formula tells the groups or the periods apart. Leave {self.group!r} and "
                f"{self.time!r} out of it, as each group and period gets its own model."
            )
        return kept, Cells.of(kept, self.group, self.time), span

    def _cell(
        self, sample: Sample, cells: Cells, in_group: bool, period: int
    ) -> Sample:
        """Return a group's rows in a period. Refuse them if they cannot fit the formula."""
        rows = cells.rows(sample, in_group, period)
        cell, width = sample.take(rows), sample.X.shape[1]
        where = (
            f"{'treated' if in_group else 'comparison'} group, in "
            f"{'the last period before' if period == cells.before else 'a period after'} the change"
        )
        if max(len(cell.y), cell.counts.sum()) <= width:
            raise ValueError(
                f"The {where}, has {len(cell.y):,} rows like the treated, which is too few for the "
                f"formula's {width} columns. Check {self.group!r} and {self.time!r}, or use fewer "
                "terms."
            )
        if outside_span(sample.X, rows).any():
            stuck = [sample.names[j] for j in redundant_columns(cell.X)]
            raise ValueError(
                f"In the {where}, {listing(stuck)} is constant or collinear, so some treated "
                "people cannot be compared. Merge levels, or leave the term out."
            )
        return cell

    def _untreated(self, sample: Sample, cells: Cells) -> tuple[Sample, list[Sample]]:
        """Return the treated group at the baseline, and the comparison group from then on."""
        periods = (cells.before, *cells.after)
        comparison = [self._cell(sample, cells, False, period) for period in periods]
        return self._cell(sample, cells, True, cells.before), comparison

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        """Fit the treated outcomes, and each end of the untreated ones, by the module's formula."""
        fitter = cast(ArmByArm, estimator)
        sample, cells, span = self._comparable(sample)
        treated = sample.take(sample.treated)
        before, comparison = self._untreated(sample, cells)
        if by_cell := estimator.is_by_cell or is_saturated(sample):
            ends, is_beyond = ends_by_cell(before, comparison)
            if estimator.is_quantile_regression or isinstance(estimator, Auto):
                # It has the same quantiles, and the cells' exact means.
                fitter = Empirical()
        else:
            ends, is_beyond = ends_by_model(fitter, before, comparison)
        shares = _period_shares(None if by_cell else estimator, treated, before.X)
        period, source = np.nonzero(shares)
        copies, factors = before.take(source), shares[period, source]
        copies = replace(
            copies, weights=copies.weights * factors, counts=copies.counts * factors
        )
        if len(shares) > 1 and copies.clusters is None and not copies.is_tallied:
            copies = replace(copies, clusters=source)
        parts = [treated, *(replace(copies, y=end[period, source]) for end in ends)]
        fits = [fitter.fit_arm(part, levels) for part in parts[:2]]
        fits.append(
            fits[1] if np.array_equal(*ends) else fitter.fit_arm(parts[2], levels)
        )
        if not all(map(has_cells, fits)):
            raise ValueError(
                "Changes in changes needs one of the package's own estimators."
            )
        if isinstance(fits[0], CellQuantiles):
            if not all(cast(CellQuantiles, fits[1]).has_cell(fits[0].rows)):
                raise ValueError(
                    "The treated group has a combination of covariates after the change that it "
                    "lacks before. Use coarser categories."
                )
            span = replace(span, fitted=fits[0])
        observed = np.unique(np.concatenate([part.y for part in parts]))
        is_exact = all(
            is_discrete(part) and estimator.gives_probabilities(part)
            for part in (sample, *parts)
        )
        kind = DiscreteMarginals if is_exact else ContinuousMarginals
        lowest, highest = (
            kind(levels, observed, estimator.leaves_range, BothArms(fits[0], untreated))
            for untreated in fits[1:]
        )
        chance = sample.X.shape[1] / effective_people(comparison[0])
        below, above = np.average(is_beyond, axis=1, weights=before.weights).tolist()
        first, second = (share_beyond(before, rows, chance) for rows in is_beyond)
        return ChangeMarginals(
            *shared_with(lowest),
            highest,
            span,
            (first, second),
            (below, above),
            self.outcome_range,
        )

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        """Return the findings on the estimator, the periods and the groups, and a placebo test."""
        check_within(self.outcome_range, sample.y, names.outcome)
        times = cast(np.ndarray, sample.period_labels)
        has_earlier = len(set(times) - set(times[sample.treated])) > 1
        if has_earlier and (refused := unordered_periods(sample)):
            return refused
        sample, cells, _ = self._comparable(sample)
        self._untreated(sample, cells)  # This refuses a cell that cannot be fitted.
        by_cell = is_saturated(sample)
        findings = []
        if not (estimator.is_quantile_regression and by_cell):
            findings += estimator.findings(sample)
        if estimator.is_linear and not by_cell:
            findings += misfit_findings(estimator, sample, cells)
        findings += moving_group_findings(sample, cells)
        return findings + placebo_findings(sample, cells)

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        """Return the share beyond the comparison group's outcomes, and warn if it is bounded."""
        marginals = cast(ChangeMarginals, fitted)
        is_bounded = marginals.beyond != (None, None)
        share = sum(marginals.shares_beyond)
        rows = sample.periods == Cells.of(sample, self.group, self.time).before
        baseline = str(plain_label(cast(np.ndarray, sample.period_labels)[rows][0]))
        found = measurement("common_support", share, is_bounded, WARNING)
        return Verdict([found.with_values(baseline=baseline)])

    def population(self) -> str:
        return (
            f"only the treated group of {self.group}, after the change in {self.time}"
        )


def _period_shares(estimator: Estimator | None, treated: Sample, X: Floats) -> Floats:
    """Return P(period | x) among the treated, periods by rows of X. With no estimator, by cell."""
    period = np.unique(cast(Ints, treated.periods), return_inverse=True)[1]
    if not period.any():
        return np.ones((1, len(X)))
    marks = period == np.arange(period.max() + 1)[:, None]
    if estimator is None:
        cell = distinct_rows(np.vstack([treated.X, X]))[1]
        own, asked = np.split(cell, [len(period)])
        shares = np.array(
            [np.bincount(own, treated.weights * m, len(cell))[asked] for m in marks]
        )
    else:
        fits = [propensity_like(estimator, replace(treated, treated=m)) for m in marks]
        shares = map_rows(
            lambda rows: np.column_stack(
                [f.quantiles(X[rows]).mean(axis=1) for f in fits]
            ),
            len(X),
            "Periods",
        ).T.clip(0)
    # A cell that no treated row is in may take any shares.
    shares[:, ~shares.any(axis=0)] = 1.0
    return shares / shares.sum(axis=0)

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
among them, the ends are the two sides of the gap after the change: see `_gap_margins`. Each end is
found for every such y, and the estimator is fitted to them, as it is to the treated outcomes.

"Before" is the last untreated period. Earlier ones serve `_placebo`. With several periods after the
change, the marginals are those of them all, in the proportions of the treated rows with that x.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import cast

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri, stdtr

from qotereg.common.arguments import listing, plain_label
from qotereg.common.arrays import Bools, Floats, Ints, distinct_rows, typical_spread
from qotereg.common.atoms import Atoms
from qotereg.common.blocks import map_rows
from qotereg.common.findings import WARNING, Finding, measurement, warning
from qotereg.common.grids import Grids
from qotereg.common.linear import Scaling, outside_span, redundant_columns
from qotereg.marginals.distributions import ContinuousMarginals, DiscreteMarginals
from qotereg.marginals.empirical import CellQuantiles, Empirical
from qotereg.marginals.estimator import ArmByArm, Estimator
from qotereg.marginals.fitted import Marginals, midpoint_levels
from qotereg.marginals.folds import assign_folds, split_tallies
from qotereg.marginals.linear_quantiles import is_saturated
from qotereg.marginals.protocol import (
    ArmFit,
    BothArms,
    Names,
    Sample,
    cdf_at,
    effective_rows,
    has_cells,
    is_discrete,
)
from qotereg.marginals.quantreg import ExactQuantReg
from qotereg.marginals.regression import Regression
from qotereg.selection.base import PartialSelection, Verdict, column_option
from qotereg.selection.bounded import UNBOUNDED, check_within, read_range
from qotereg.selection.lattices import Lattice, OnCells, OnLevels, OnSupport
from qotereg.selection.strata import PartFit, require_arm_by_arm
from qotereg.selection.unconfounded import Unconfounded
from qotereg.selection.wrapped import WrappedMarginals, shared_with
from qotereg.weighting.propensity import LogitPropensity, propensity_like

# Chosen: ranks are found on so many levels, evenly spaced in their normal scores so that they reach
# the comparison group's last outcomes. At the median they are under two points apart.
_RANK_LEVELS = 200
# Chosen: the grid of the check of a linear model, which needs no fine one.
_CHECKED_LEVELS = 20
# Some outcomes pass another sample's by chance. They lack common support if their share on one side
# is over this, plus so many times that of chance. Both are chosen.
_NOTABLE_SHARE, _TIMES_CHANCE = 0.01, 3.0
# They lack it too if, at some x or in one gap, they are over this share and so many people. Chosen.
_NOTABLE_PART, _FEWEST_PEOPLE = 0.1, 10
# Chosen: the rank of a gap is uncertain by so many standard errors, which noise seldom passes.
_STANDARD_ERRORS = 3.0
# Chosen: a change in the pooled groups' shares matters if so many people would have to move.
_NOTABLE_MOVE = 0.05
# The placebo test's levels, and the parts of its jackknife. Chosen, for time.
_PLACEBO_LEVELS, _JACKKNIFE_PARTS = np.array([0.1, 0.25, 0.5, 0.75, 0.9]), 20
# Chosen, for time: it uses at most so many untreated periods, and people.
_PLACEBO_PERIODS, _PLACEBO_PEOPLE = 6, 200_000
# Chosen, as for the tests of a panel.
_LEVEL = 0.01


@dataclass(frozen=True)
class Cells:
    """The treated group's rows, the last period before the change, and the periods after it."""

    in_group: Bools
    before: int
    after: Ints

    @classmethod
    def of(cls, sample: Sample, group: str, time: str) -> "Cells":
        """Return the design, or refuse one in which a group is not treated all at once."""
        groups, periods = cast(Ints, sample.cohorts), cast(Ints, sample.periods)
        in_group = np.isin(groups, groups[sample.treated])
        after = np.unique(periods[sample.treated])
        untreated = np.setdiff1d(periods, after)
        if in_group.all() or not len(untreated):
            raise ValueError(
                f"Changes in changes needs a value of {group!r} in which no one is treated, and a "
                f"value of {time!r} likewise. treat= is the treatment received: 1 only in the "
                "treated group after the change. Under staggered adoption, keep one cohort and "
                "the groups not yet treated, in periods before those are."
            )
        if (gaps := in_group & np.isin(periods, after) & ~sample.treated).any():
            raise ValueError(
                f"{gaps.sum():,} rows are untreated in a group and a period in which others are "
                "treated. Changes in changes supports neither staggered adoption nor partial "
                "take-up. For the first, fit each cohort in turn against the groups not yet "
                "treated, or use selection=Panel(unit, time). For the second, make treat= 1 for "
                "all who were eligible."
            )
        if len(untreated) > 1 and untreated.max() > after.min():
            raise ValueError(
                f"In the sorted order of {time!r}, an untreated period follows a treated one. "
                "Give the periods as numbers or dates, and drop any after treatment has ended."
            )
        return cls(in_group, int(untreated.max()), after)

    def rows(self, sample: Sample, in_group: bool, period: int) -> Bools:
        return (self.in_group == in_group) & (sample.periods == period)


@dataclass(frozen=True, eq=False)
class ChangeMarginals(WrappedMarginals):
    """``inner`` has Y1 with the lowest Y0, and ``highest`` has it with the highest.

    ``beyond`` has the shares of Y0 that lie anywhere down to the range's bottom, and up to its top.
    ``shares_beyond`` are their means, which are kept even if they are too small to count. A row is
    void unless its x is in the ``span`` of the treated rows'.
    """

    highest: Marginals
    span: PartFit[ArmFit | None]
    beyond: tuple[LogitPropensity | None, LogitPropensity | None]
    shares_beyond: tuple[float, float]
    outcome_range: tuple[float, float]

    def _columns(self, X: Floats) -> Floats:
        return np.delete(X, self.span.dropped, axis=1)

    def share_at_end(self, sample: Sample, X: Floats) -> Floats:
        return np.zeros(len(X))

    def grids(self, X: Floats) -> Grids:
        """Return the treated group's distributions, bounded where ties or support leave doubt."""
        kept, is_covered = self._columns(X), self.span.covered(X)[0]
        if isinstance(cells := self.span.fitted, CellQuantiles):
            kept[~is_covered] = cells.rows[0]  # A void row needs a placeholder.
        low, high = self.inner.grids(kept), self.highest.grids(kept)
        if not len(X):
            return low
        below, above = (
            0.0 if one is None else one.quantiles(kept) for one in self.beyond
        )

        def on(lattice: Lattice, y1: Atoms, *y0: Atoms) -> Grids:
            # The two ends are fitted apart, so they may cross.
            lowest, highest = np.sort([lattice.read(end) for end in y0], axis=0)
            if self.beyond[0] is not None:
                lowest = lattice.combine(partial(np.maximum, below), lowest)
            if self.beyond[1] is not None:
                highest = lattice.combine(partial(np.minimum, 1 - above), highest)
            return lattice.grids(
                np.array([lattice.read(y1)] * 2), np.array([lowest, highest])
            )

        ends, parts = self.outcome_range, (*low.worst, high.worst[1])
        if self.is_exact:
            support = np.union1d(self.observed, ends)
            cdfs = (cdf_at(support, self.observed, part.edges[:, 1:]) for part in parts)
            grids = on(OnSupport(support), *(Atoms.on(support, cdf) for cdf in cdfs))
        else:
            lattice = OnCells(self.levels, ends, self.rounding, self.snap)
            means = on(lattice, *low.for_means.worst, high.for_means.worst[1])
            grids = replace(
                on(OnLevels(self.levels, ends, self.rounding), *parts), means=means
            )
        return replace(grids, void=~is_covered)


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
    outcome_range: tuple[float, float] = UNBOUNDED

    name = "changes-in-changes"
    meaning = (
        "untreated, the treated group would have kept its ranks in the comparison group"
    )
    describes_only = "treated"
    refutation = "the treated group has no one like them"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.group and self.time) or self.group == self.time:
            raise ValueError(
                "Changes in changes needs the columns of the groups and of the periods. Write "
                "selection=ChangesInChanges(group='state', time='year')."
            )
        object.__setattr__(self, "outcome_range", read_range(self.outcome_range))

    def check_estimator(self, estimator: Estimator) -> None:
        require_arm_by_arm(self.name, estimator)

    def needs_both_arms(self, estimator: Estimator) -> bool:
        return False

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

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        """Fit the treated outcomes, and each end of the untreated ones, by the module's formula."""
        fitter = cast(ArmByArm, estimator)
        sample, cells, span = self._comparable(sample)
        treated, before = (
            sample.take(sample.treated),
            self._cell(sample, cells, True, cells.before),
        )
        comparison = [
            self._cell(sample, cells, False, t) for t in (cells.before, *cells.after)
        ]
        by_cell = estimator.is_by_cell or is_saturated(sample)
        if by_cell and estimator.is_quantile_regression:
            fitter = (
                Empirical()
            )  # It has the same quantiles, and the cells' exact means.
        ends, is_beyond = (_by_cell if by_cell else partial(_by_model, fitter))(
            before, comparison
        )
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
        lowest, highest = (
            (DiscreteMarginals if is_exact else ContinuousMarginals)(
                levels, observed, estimator.leaves_range, BothArms(fits[0], untreated)
            )
            for untreated in fits[1:]
        )
        chance = sample.X.shape[1] / _size(comparison[0])
        below, above = np.average(is_beyond, axis=1, weights=before.weights).tolist()
        first, second = (_share_beyond(before, rows, chance) for rows in is_beyond)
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
        """Return the findings on the estimator, the periods and the groups, and the `_placebo`."""
        check_within(self.outcome_range, sample.y, names.outcome)
        findings, times = [], cast(np.ndarray, sample.period_labels)
        is_text = times.dtype.kind == "U"
        if is_text and len(np.setdiff1d(times, times[sample.treated])) > 1:
            findings.append(warning("text_periods", baseline=self._baseline(sample)))
        sample, cells, _ = self._comparable(sample)
        if not (estimator.is_quantile_regression and is_saturated(sample)):
            findings += estimator.findings(sample)
        for in_group in (False, True):
            for period in (cells.before, *cells.after[: 0 if in_group else None]):
                self._cell(sample, cells, in_group, period)
        if estimator.is_linear and not is_saturated(sample):
            findings += _misfit(estimator, sample, cells)
        return findings + _moving_groups(sample, cells) + _placebo(sample, cells)

    def _baseline(self, sample: Sample) -> str:
        """Return the label of the last period before the change."""
        rows = sample.periods == Cells.of(sample, self.group, self.time).before
        return str(plain_label(cast(np.ndarray, sample.period_labels)[rows][0]))

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        """Return the share beyond the comparison group's outcomes, and warn if it is bounded."""
        marginals = cast(ChangeMarginals, fitted)
        is_bounded = marginals.beyond != (None, None)
        share = sum(marginals.shares_beyond)
        found = measurement("common_support", share, is_bounded, WARNING)
        return Verdict([found.with_values(baseline=self._baseline(sample))])

    def population(self) -> str:
        return (
            f"only the treated group of {self.group}, after the change in {self.time}"
        )

    def labels(self) -> dict[str, str]:
        return super().labels() | {"group": self.group, "time": self.time}


def _size(part: Sample) -> float:
    return float(effective_rows(part, np.zeros(len(part.y), dtype=int))[0])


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


def _share_beyond(
    before: Sample, is_beyond: Bools, chance: float
) -> LogitPropensity | None:
    """Return the logit of being beyond one end, or None if few are, both in all and at any x."""
    least = _NOTABLE_SHARE + _TIMES_CHANCE * chance
    is_common = np.average(is_beyond, weights=before.weights) > least
    if not is_common and before.people @ is_beyond < _FEWEST_PEOPLE:
        return None
    model = LogitPropensity.fit(replace(before, treated=is_beyond))
    is_likely = model.quantiles(before.X)[:, 0] > max(least, _NOTABLE_PART)
    is_local = before.people @ (is_beyond & is_likely) >= _FEWEST_PEOPLE
    return model if is_common or is_local else None


def _gap_margins(own: Sample, gap: Ints, ranks: Floats, size: float) -> Floats:
    """Return how far each row's rank may be off: 0, unless many of the rows share its ``gap``.

    ``gap`` numbers the spaces between the comparison group's outcomes, and is 0 outside them. Where
    that group has no one, its quantiles jump, and noise alone decides on which side a rank u falls.
    So u is moved each way by some standard errors √(2 u (1 - u) / size), those of a difference
    between two periods' shares.
    """
    is_crowded = (np.bincount(gap, own.weights) > _NOTABLE_PART * own.weights.sum()) & (
        np.bincount(gap, own.people) >= _FEWEST_PEOPLE
    )
    errors = np.sqrt(2 * ranks * (1 - ranks) / size)
    return _STANDARD_ERRORS * errors * (is_crowded[gap] & (gap > 0))


def _by_cell(before: Sample, comparison: list[Sample]) -> tuple[Floats, Bools]:
    """Return the module's two ends, from each cell's own weighted distributions.

    The ends are sides by periods by rows. With them come the rows that are below, and above, all
    the comparison group's. ``comparison`` has that group before the change, and in each period
    after.
    """
    parts = [before, *comparison]
    cell = distinct_rows(np.vstack([part.X for part in parts]))[1]
    own, *others = np.split(cell, np.cumsum([len(part.y) for part in parts])[:-1])
    ends = np.empty((2, len(comparison) - 1, len(before.y)))
    is_beyond = np.empty((2, len(before.y)), dtype=bool)
    for code in np.unique(own):
        rows, laws = own == code, []
        for part, codes in zip(comparison, others, strict=True):
            values, place = np.unique(part.y[codes == code], return_inverse=True)
            if not len(values):
                raise ValueError(
                    "The treated group has a combination of covariates that the comparison group "
                    "lacks in some period. Use coarser categories."
                )
            masses = np.bincount(place, part.weights[codes == code])
            laws.append((values, (masses.cumsum() / masses.sum()).round(12)))
        (values, cdf), y = laws[0], before.y[rows]
        below, up_to = (np.searchsorted(values, y, s) for s in ("left", "right"))
        ranks = np.append(0.0, cdf)[[below, up_to]]
        is_beyond[:, rows] = y < values[0], y > values[-1]
        if (gap := below * (below == up_to)).any():
            size = min(
                _size(part.take(codes == code))
                for part, codes in zip(comparison, others, strict=True)
            )
            margins = _gap_margins(before.take(rows), gap, ranks[0], size)
            ranks = (ranks + np.array([-margins, margins])).clip(0, 1)
        for period, (values, cdf) in enumerate(laws[1:]):
            highest = np.searchsorted(cdf, ranks[1])
            lowest = np.minimum(np.searchsorted(cdf, ranks[0], "right"), highest)
            ends[:, period, rows] = values[lowest], values[highest]
    return ends, is_beyond


def _by_model(
    estimator: ArmByArm, before: Sample, comparison: list[Sample]
) -> tuple[Floats, Bools]:
    """Return what `_by_cell` does, from the estimator's quantiles at one set of levels.

    An outcome between two quantiles keeps its place between them. One that ties with any, or is
    discrete, gets the quantiles on either side, which errs outward.
    """
    extreme = -ndtri(0.5 / comparison[0].people.sum())
    levels = ndtr(np.linspace(-extreme, extreme, _RANK_LEVELS))
    fits = [estimator.fit_arm(part, levels) for part in comparison]
    rounding, is_coarse = 1e-9 * typical_spread(before.y), is_discrete(before)

    def quantiles(rows: slice | Ints) -> list[Floats]:
        return [
            np.sort(fitted.quantiles(before.X[rows])).clip(part.y.min(), part.y.max())
            for fitted, part in zip(fits, comparison, strict=True)
        ]

    def ends_of(rows: slice) -> Floats:
        (first, *later), y = quantiles(rows), before.y[rows, None]
        below, up_to = (
            np.sum(first < y - rounding, axis=1),
            np.sum(first <= y + rounding, axis=1),
        )
        places = np.column_stack([below - 1, up_to]).clip(0, _RANK_LEVELS - 1)
        left, right = np.take_along_axis(first, places, 1).T
        share = np.divide(
            y[:, 0] - left, right - left, np.zeros(len(y)), where=right > left
        )
        is_point = ((below == up_to) & (not is_coarse))[:, None]
        pairs = [np.take_along_axis(grid, places, 1) for grid in later]
        pairs = [
            np.where(is_point, p[:, :1] + share[:, None] * np.diff(p), p) for p in pairs
        ]
        return np.column_stack([below, up_to, *pairs])

    columns = map_rows(ends_of, len(before.y), "Ranks").T
    ends, (below, up_to) = (
        np.array([columns[2::2], columns[3::2]]),
        columns[:2].astype(int),
    )
    is_beyond = np.array([up_to == 0, below == _RANK_LEVELS])
    gap = below * ((below == up_to) & ~is_beyond[1])
    margins = _gap_margins(before, gap, levels[gap], min(map(_size, comparison)))
    if len(rows := np.flatnonzero(margins)):
        ranks = levels[gap[rows]][:, None] + np.outer(margins[rows], [-1, 1])
        places = (np.searchsorted(levels, ranks) - [1, 0]).clip(0, _RANK_LEVELS - 1)
        for period, grid in enumerate(quantiles(rows)[1:]):
            # A fitted quantile may lie inside the gap, so each end moves out to an outcome.
            (low, high), seen = (
                np.take_along_axis(grid, places, 1).T,
                np.sort(comparison[period + 1].y),
            )
            ends[0, period, rows] = seen[np.searchsorted(seen, low, "right") - 1]
            ends[1, period, rows] = seen[np.searchsorted(seen, high)]
    # Rounding error must not split a tie.
    observed = np.unique(np.concatenate([part.y for part in comparison[1:]]))
    nearest = observed[
        np.searchsorted(observed, ends - rounding).clip(max=len(observed) - 1)
    ]
    return np.where(np.abs(nearest - ends) <= rounding, nearest, ends), is_beyond


def _misfit(estimator: Estimator, sample: Sample, cells: Cells) -> list[Finding]:
    """Return a warning if a linear model fits either group badly, just before and after."""
    periods = cast(Ints, sample.periods)
    for in_group in (False, True):
        rows = (cells.in_group == in_group) & np.isin(
            periods, [cells.before, cells.after[0]]
        )
        group = replace(sample, treated=periods != cells.before).take(rows)
        if any(len(redundant_columns(group.X[group.treated == d])) for d in (0, 1)):
            continue
        fitted = Unconfounded().fit(
            estimator, group, midpoint_levels(_CHECKED_LEVELS), 1
        )
        for check in fitted.goodness_of_fit(group).checks:
            if check.name == "misfit" and check.is_flagged:
                return [replace(check, name="cell_misfit", severity=WARNING)]
    return []


def _moving_groups(sample: Sample, cells: Cells) -> list[Finding]:
    """Return a warning if the groups that are pooled change their shares after the baseline.

    Statistic: half of the sum of the changes in the shares, in the pool and period where it is
    most. Threshold: _NOTABLE_MOVE, if Pearson's test on the effective rows also rejects at _LEVEL.
    """
    groups, moved = cast(Ints, sample.cohorts), 0.0
    for in_group, period in product((False, True), cells.after):
        pair = [
            sample.take(cells.rows(sample, in_group, t)) for t in (cells.before, period)
        ]
        totals = np.array(
            [
                np.bincount(cast(Ints, p.cohorts), p.weights, groups.max() + 1)
                for p in pair
            ]
        )
        shares = totals[:, totals.any(axis=0)] / totals.sum(axis=1, keepdims=True)
        sizes, changes = np.array(list(map(_size, pair))), shares[1] - shares[0]
        chi_square = sizes.prod() * np.sum(changes**2 / (sizes @ shares))
        if len(changes) > 1 and chdtrc(len(changes) - 1, chi_square) < _LEVEL / (
            2 * len(cells.after)
        ):
            moved = max(moved, np.abs(changes).sum() / 2)
    return [warning("moving_groups", share=moved)] if moved > _NOTABLE_MOVE else []


def _placebo(sample: Sample, cells: Cells) -> list[Finding]:
    """Test that the treated group kept its ranks in the comparison group before the change.

    Statistic: the largest t of the `_rank_gaps`, with errors from a jackknife that leaves out a
    twentieth of the rows or clusters at a time.
    Null: no gap is positive.
    Threshold: a warning if Bonferroni's p-value is below _LEVEL. A period is left out if a group's
    rows in it are too few for the formula.
    """
    sample = replace(sample, treated=cells.in_group)
    if sample.is_tallied:
        sample = split_tallies(sample, sample.people, _PLACEBO_PEOPLE)[0]
    periods = cast(Ints, sample.periods)
    fold = assign_folds(sample, _JACKKNIFE_PARTS, 0)
    earlier = [
        period
        for period in np.setdiff1d(periods, cells.after)[-_PLACEBO_PERIODS:]
        if all(
            np.sum((periods == period) & (sample.treated == d)) > 2 * sample.X.shape[1]
            and len(np.unique(fold[(periods == period) & (sample.treated == d)])) > 1
            for d in (0, 1)
        )
    ]
    if len(earlier) < 2:
        return []
    rows = np.isin(periods, earlier)
    gaps = _rank_gaps(sample.take(rows))
    without = np.array(
        [_rank_gaps(sample.take(rows & (fold != k))) for k in np.unique(fold[rows])]
    )
    parts = len(without)
    errors = np.sqrt((parts - 1) * without.var(axis=0))
    # With no spread, a share's error is taken to be that of one row.
    t = np.max(gaps / np.maximum(errors, 1 / np.sum(rows & sample.treated)))
    p_value = min(len(gaps) * stdtr(parts - 1, -t), 1.0)
    return [
        measurement(
            "placebo",
            p_value,
            p_value < _LEVEL,
            WARNING,
            gap=gaps.max(),
            periods=len(earlier),
        )
    ]


def _rank_gaps(sample: Sample) -> Floats:
    """Return gaps that are at most zero if the treated group's ranks do not move.

    With Q(u) the comparison group's linear quantile in a period, the share of the treated group
    whose rank is at most u lies between P(Y < Q(u)) and P(Y <= Q(u)). A gap is one period's lower
    end less another's upper end, for the last period and each other. The shares are adjusted for
    the covariates by least squares, as those may drift.
    """
    period = np.unique(cast(Ints, sample.periods), return_inverse=True)[1]
    quantiles = np.empty((len(period), len(_PLACEBO_LEVELS)))
    for rows in (period == t for t in range(period.max() + 1)):
        comparison = sample.take(rows & ~sample.treated)
        dropped = redundant_columns(comparison.X)
        fitted = ExactQuantReg().fit_arm(
            comparison.without_columns(dropped), _PLACEBO_LEVELS
        )
        quantiles[rows] = fitted.quantiles(np.delete(sample.X[rows], dropped, axis=1))
    group, rounding = sample.take(sample.treated), 1e-9 * typical_spread(sample.y)
    excess = group.y[:, None] - quantiles[sample.treated]
    dummies = period[sample.treated, None] == np.arange(period.max() + 1)
    X = Scaling.of(group.X)(group.X)[:, np.ptp(group.X, axis=0) > 0]
    columns = np.hstack([dummies, X - X.mean(axis=0)])
    lower, upper = (
        np.array(
            [Regression.of(group, columns, event).coefficients for event in events.T]
        )[:, : dummies.shape[1]]
        for events in (excess < -rounding, excess <= rounding)
    )
    return np.ravel([lower[:, :-1] - upper[:, -1:], lower[:, -1:] - upper[:, :-1]])

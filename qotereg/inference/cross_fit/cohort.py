"""A rule's audit for a cohort that has covariates only.

Every score is a fitted value M(x) plus a correction r. With δ the rule, and rho the ratio of the
cohort's density to the sample's, the estimate is

    the cohort's mean of δ M  +  the sample's mean of rho δ r,

as in Dahabreh and others (2020). The two tables are independent, so their variances add. The
outcomes' distributions given x are assumed to carry over. The bias is then the product of the
errors in rho and in M.

In the cohort, δ is the rule in hand. In the sample it must not have seen the row's outcome, so is
the rule that the other folds learn. The cohort's rows are dealt among the folds' fits for M.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from qotereg.common.arrays import Bools, Floats, Ints, weighted_mean
from qotereg.common.errors import muted
from qotereg.common.linear import without_redundant_columns
from qotereg.data.units import read_units
from qotereg.fit import reach
from qotereg.inference.cross_fit.arm_scores import ArmScorer
from qotereg.inference.cross_fit.audit import Audit, at_random
from qotereg.inference.cross_fit.cross_fitting import CrossFitting, FoldSettings, Split
from qotereg.inference.cross_fit.folds import Folds
from qotereg.inference.cross_fit.predictions import Predictions
from qotereg.inference.cross_fit.relearning import allocated, allocation_behind
from qotereg.inference.cross_fit.scores import Scorer
from qotereg.inference.cross_fit.welfare import Decisions
from qotereg.inference.figures import Inference
from qotereg.rules.allocation import Allocation
from qotereg.rules.candidates import AnyRule, Candidates
from qotereg.rules.learned import LearnedRule
from qotereg.selection.unconfounded import Unconfounded
from qotereg.weighting.density_ratio import DensityRatio

# Chosen, as a rule of thumb: with fewer rows, neither a cohort's variance nor its density can be
# estimated.
FEWEST_ROWS = 30
# The same for its clusters.
_FEWEST_CLUSTERS = 10
# Chosen: columns tell the two tables apart if they put this share of the cohort beyond the sample.
_MOSTLY = 0.5
# Chosen: a unit that a rule treats is taken to gain as much as this quantile of all people do.
_LARGE_GAIN = 0.75
# A cohort is refused if over this share lies beyond the sample. Chosen: a shift of one standard
# deviation in one normal covariate seldom puts more past the largest of 300 rows.
_MOST_BEYOND = 0.1
# Chosen, for time: of a larger cohort, so many rows are drawn. Their noise is in the limits.
_MOST_ROWS = 50_000


@dataclass(frozen=True, eq=False, kw_only=True)
class CohortScorer(ArmScorer):
    """The sample's rows, which are `in_pair` and give the corrections, and then the cohort's."""

    @cached_property
    def described(self) -> Floats:
        return (~self.in_pair).astype(float)

    @cached_property
    def overlap(self) -> Floats:
        """The pair's scores are already switched off where they need to be."""
        return np.ones(len(self.fold))

    @cached_property
    def least_seen(self) -> Floats:
        """A row whose outcome can move no estimate counts as seen infinitely often."""
        least = np.full((2, len(self.fold)), np.inf)
        rows, overlap = np.flatnonzero(self.in_pair), self.pair.overlap
        least[:, rows[overlap > 0]] = (
            self.pair.least_seen[:, overlap > 0] / overlap[overlap > 0]
        )
        return least


@dataclass(frozen=True, eq=False)
class Cohort:
    """New people, with the cross-fit of the sample that is to speak for them.

    ``rules`` will be audited, so the sample is weighted by their variables too.
    """

    inference: Inference
    candidates: Candidates
    rules: Sequence[AnyRule | None] = ()

    @cached_property
    def _people(self) -> tuple[Ints, Floats]:
        """The complete rows that are scored, and their weights. A tally has a row for each head."""
        rows = np.flatnonzero(self.candidates.population.counted)
        weights = self.candidates.people.weights[rows]
        rng = np.random.default_rng((self.inference.settings or FoldSettings()).seed)
        if self.inference.fit.study.frequency:
            counts = np.ceil(weights).astype(int)
            if counts.sum() > _MOST_ROWS:
                counts = rng.multinomial(_MOST_ROWS, weights / weights.sum())
            return np.repeat(rows, counts), np.ones(counts.sum())
        kept = np.sort(rng.permutation(len(rows))[:_MOST_ROWS])
        return rows[kept], weights[kept]

    @property
    def rows(self) -> Ints:
        return self._people[0]

    @property
    def has_scores(self) -> bool:
        """Whether the sample's scores describe everyone, and the cohort is large enough."""
        is_plain = isinstance(self.inference.fit.problem.selection, Unconfounded)
        return (
            is_plain
            and self.inference.crossed is not None
            and len(self.rows) >= FEWEST_ROWS
        )

    @property
    def _own(self) -> CrossFitting:
        return cast(CrossFitting, self.inference.crossed).without_predictors

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self.candidates.table[self.candidates.people.complete]

    def _stacked(self, read: Callable[[pd.DataFrame], Floats]) -> list[Floats]:
        """Return some columns of the subjects and then the cohort, or none if either lacks them."""
        frame = self._own.fit.study.frame
        with muted(), suppress(ValueError):
            own, new = read(frame), read(self._table)
            if (len(own), len(new)) == (len(frame), len(self._table)):
                return [
                    np.concatenate([own[self._own.subjects.source], new[self.rows]])
                ]
        return []

    def _groups(self, name: str | None) -> Ints:
        """Return every row's independent unit: a group of this column, where a table has it."""
        own, new = self._own.splits[0].as_fitted[0].units, np.arange(len(self.rows))
        frame = self._own.fit.study.frame
        if name and name in frame.columns:
            own = read_units(frame, name)[self._own.subjects.source]
        if name and name in self._table.columns:
            given = pd.factorize(read_units(self._table, name)[self.rows])[0]
            # A few clusters are all that is wanted, and could show no variance among them.
            new = given if given.max() >= _FEWEST_CLUSTERS else new
        return np.append(own, own.max() + 1 + new)

    @cached_property
    def _clusters(self) -> Ints:
        return self._groups(self.inference.fit.provenance.cluster_name)

    def _variables(self, rule: Any) -> list[Floats]:
        """Return what a rule decides by, besides the covariates."""
        if isinstance(rule, LearnedRule):
            return self._stacked(lambda frame: rule.inputs_for(frame)[0])
        if allocation := Allocation.behind(rule):
            count = len(self.candidates.estimates)
            return self._stacked(
                lambda frame: allocation.budget.prices_in(frame, count).T
            )
        if (
            isinstance(rule, str)
            and rule != self.inference.fit.study.treat
            and self._is_column(rule)
        ):
            own = self.inference.audit(rule).decisions[0].held_out
            return [np.hstack([own, self.candidates.decided(rule)[:, self.rows]]).T]
        return []

    def _is_column(self, rule: str) -> bool:
        is_shared = (
            rule in self._own.fit.study.frame.columns and rule in self._table.columns
        )
        return is_shared and not self.inference.fit.labels

    @cached_property
    def _ratios(self) -> Floats:
        """Return rho for the sample's subjects, or refuse a cohort that they do not cover.

        They must cover what each person's outcome and decision depend on. Units' means and the
        controls are weighted by too, unless they would tell the two tables apart.
        """
        subjects, candidates, fit = self._own.subjects, self.candidates, self._own.fit
        own = np.column_stack(
            [
                subjects.sample.X,
                *(one.subjects.cost for one in self._own.splits[0].folds),
            ]
        )
        new = np.column_stack([candidates.people.X, *candidates.costs])[self.rows]
        needed, useful, unit = [np.vstack([own, new])], list[Floats](), None
        for rule in self.rules:
            if isinstance(rule, LearnedRule) and rule.settings.unit:
                useful, unit = useful + self._variables(rule), rule.settings.unit
            else:
                needed += self._variables(rule)
        if (controls := fit.study.assignment.controls) and (design := controls.design):
            useful += self._stacked(
                lambda frame: design.full_matrix_for(design.read(frame)[0])
            )
        in_cohort = np.arange(len(needed[0])) >= len(own)
        weights = np.append(subjects.sample.weights, self._people[1])

        def density(columns: list[Floats], clusters: Ints) -> DensityRatio:
            given = None if len(set(clusters)) == len(clusters) else clusters
            return DensityRatio.of(
                np.hstack(columns), in_cohort, weights, given, self._own.seed
            )

        found = density(needed, self._clusters)
        self._require_covered(np.hstack(needed), in_cohort, found)
        if useful:
            groups = self._groups(fit.provenance.cluster_name or unit)
            fuller = density(needed + useful, groups)
            found = fuller if fuller.is_beyond.mean() < _MOSTLY else found
        return found.ratios

    def _require_covered(
        self, columns: Floats, in_cohort: Bools, density: DensityRatio
    ) -> None:
        """Refuse a cohort of which much is out of reach, or past the edge that it leans toward."""
        candidates, columns = self.candidates, without_redundant_columns(columns)
        fit, table = candidates.fit, candidates.table
        is_far = ~candidates.people.complete & fit.study.design.readable(table)
        far = weighted_mean(
            is_far & ~reach.left_out(fit.kept, table).rows, candidates.heads
        )
        is_past = (
            reach.is_past_edge(columns[~in_cohort], columns[in_cohort])
            & density.is_beyond
        )
        if (
            beyond := far + (1 - far) * weighted_mean(is_past, self._people[1])
        ) > _MOST_BEYOND:
            raise ValueError(
                f"The sample does not cover newdata: {beyond:.0%} of those people are past its "
                f"edge{self._furthest()}. Keep the rows that are like some in the sample."
            )

    def _furthest(self) -> str:
        """Name the numeric column in which the most rows are outside the sample's range."""
        own = self._own.fit.study.frame.select_dtypes("number")
        names = {*self._own.fit.study.design.frame}
        names |= {
            n
            for rule in self.rules
            if isinstance(rule, LearnedRule)
            for n in rule.design.frame
        }
        table, shares = self.candidates.table, {}
        for name in sorted(names & {*own} & {*table}):
            values = pd.to_numeric(table[name], errors="coerce")
            shares[name] = (
                (values < own[name].min()) | (values > own[name].max())
            ).mean()
        return (
            f", mostly in {max(shares, key=shares.__getitem__)!r}"
            if any(shares.values())
            else ""
        )

    @cached_property
    def crossed(self) -> CrossFitting:
        """The cross-fit whose scorers have both tables' rows."""
        splits = []
        for split in self._own.splits:
            each = zip(split.folds, split.as_fitted, self.candidates.costs, strict=True)
            scorers = [self._scorer(*one) for one in each]
            splits.append(Split(split.folds, scorers, scorers))
        return replace(self._own, splits=splits)

    def _scorer(self, folds: Folds, own: Scorer, cost: Floats) -> Scorer:
        """Return one treatment's scorer. The cohort's rows copy an outcome, which nothing reads."""
        sample, people, rows = own.sample, self.candidates.people, self.rows
        size, weights = len(sample.y), self._people[1]
        in_sample = np.arange(size + len(rows)) < size
        both = sample.take(np.arange(len(in_sample)) * in_sample, with_data=False)
        both = replace(
            both,
            X=np.vstack([sample.X, people.X[rows]]),
            treated=both.treated & in_sample,
            weights=np.append(
                sample.weights * self._ratios,
                weights * sample.weights.sum() / weights.sum(),
            ),
            clusters=self._clusters,
        )
        fold = np.append(
            folds.fold, np.argsort(np.lexsort(people.X[rows].T)) % folds.count
        )
        predictions = Predictions(
            both,
            np.append(own.predictions.cost, cost[rows]),
            fold,
            [folds.refit_for(held, both) for held in range(folds.count)],
        )
        return CohortScorer(
            predictions,
            np.append(own.propensity, np.full(len(rows), 0.5)),
            pair=own,
            in_pair=in_sample,
            inclusion=np.ones(len(in_sample)),
        )

    def audit(self, rule: AnyRule | None) -> Audit | None:
        """Return a rule's audit, or None if it does not say whom it would treat in the sample."""
        decided, own = self.candidates.decided(rule), self._own
        frame, is_fixed = own.fit.study.frame, True
        if not np.ptp(decided[:, self.rows], axis=1).any():
            held_out = [
                np.repeat(decided[:, self.rows[:1]], len(own.subjects.source), 1)
            ] * len(own.splits)
        elif made := allocation_behind(self.candidates, rule, decided):
            if not made[1].is_known_in(frame):
                return None
            held_out, is_fixed = (
                [allocated(*made, one, self._ratios) for one in own.splits],
                False,
            )
        elif (
            isinstance(rule, LearnedRule)
            or self.candidates.is_built_in(rule)
            or (isinstance(rule, str) and self._is_column(rule))
        ):
            audit = self.inference.audit(rule)
            held_out, is_fixed = (
                [one.held_out for one in audit.decisions],
                audit.is_fixed,
            )
        else:
            return None
        both = (
            np.hstack([np.nan_to_num(one), decided[:, self.rows]]) for one in held_out
        )
        decisions = [Decisions(one, one) for one in both]
        varies = np.ptp(decided[:, self.rows], axis=1).any() or (
            isinstance(rule, LearnedRule) and not rule.summary.is_constant
        )
        return Audit(self.crossed, decisions, is_fixed, step=self._step * varies)

    @cached_property
    def _step(self) -> float:
        """How far the mean gain would move if the rule treated one more of the cohort's units."""
        scorers, weights = self.crossed.splits[0].as_fitted, self._people[1]
        shares = np.bincount(self._clusters[-len(weights) :], weights) / weights.sum()
        large = max(
            np.quantile(np.abs(one.gain.fitted), _LARGE_GAIN) for one in scorers
        )
        return float(shares @ shares * large)

    def lottery(self, audit: Audit) -> Audit:
        """Return the lottery that treats as many as a rule, in the cohort and in each fold."""
        decisions = []
        for split, own in zip(self.crossed.splits, audit.decisions, strict=True):
            pools = np.append(split.fold, np.full(len(self.rows), split.folds[0].count))
            drawn = at_random(own.held_out, split.as_fitted[0].sample.weights, pools)
            decisions.append(Decisions(drawn, drawn, is_lottery=True))
        return replace(audit, decisions=decisions)

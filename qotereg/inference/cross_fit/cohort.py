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

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from qotereg.common.arrays import Floats, Ints, weighted_mean
from qotereg.data.units import read_units
from qotereg.fit import reach
from qotereg.inference.cross_fit.arm_scores import ArmScorer
from qotereg.inference.cross_fit.audit import Audit, at_random
from qotereg.inference.cross_fit.cross_fitting import CrossFitting, Split
from qotereg.inference.cross_fit.folds import Folds
from qotereg.inference.cross_fit.predictions import Predictions
from qotereg.inference.cross_fit.relearning import allocated, allocation_behind
from qotereg.inference.cross_fit.scores import Scorer
from qotereg.inference.cross_fit.welfare import Decisions
from qotereg.inference.figures import Inference
from qotereg.rules.candidates import AnyRule, Candidates
from qotereg.rules.learned import LearnedRule
from qotereg.selection.unconfounded import Unconfounded
from qotereg.weighting.balance import effective_size
from qotereg.weighting.density_ratio import DensityRatio

# Chosen, as a rule of thumb: with fewer rows, neither a cohort's variance nor its density can be
# estimated. The sample must also be worth so many once it is weighted.
FEWEST_ROWS = 30
# A cohort is refused if over this share lies beyond the sample. Chosen: a shift of one standard
# deviation puts more there in 3% of samples of 300 rows, and in none of 1,000.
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
        with np.errstate(divide="ignore"):
            least[:, self.in_pair] = self.pair.least_seen / self.pair.overlap
        return least


@dataclass(frozen=True, eq=False)
class Cohort:
    """New people, with the cross-fit of the sample that is to speak for them.

    ``columns`` are what the decisions may depend on, for the sample's subjects and then for the
    cohort's ``rows``, which are among its complete ones.
    """

    inference: Inference
    candidates: Candidates
    rows: Ints
    columns: Floats

    @classmethod
    def of(
        cls,
        inference: Inference,
        candidates: Candidates,
        rules: Sequence[AnyRule | None] = (),
    ) -> "Cohort":
        """Return the cohort for audits of these rules, and of any that use only the covariates."""
        rows = np.flatnonzero(candidates.population.counted)
        if (crossed := inference.crossed) is None:
            return cls(inference, candidates, rows, np.empty((0, 0)))
        if len(rows) > _MOST_ROWS:
            rows = np.sort(
                np.random.default_rng(crossed.seed).choice(rows, _MOST_ROWS, False)
            )
        people, each = candidates.people, crossed.splits[0].folds
        own = [crossed.subjects.sample.X, *(one.subjects.cost for one in each)]
        new = [people.X, *candidates.costs]
        for rule in rules:
            if isinstance(rule, LearnedRule):
                with suppress(
                    ValueError
                ):  # Then it cannot be audited either, and will say why.
                    inputs, complete = rule.inputs_for(people.frame[people.complete])
                    if complete.all():
                        own, new = (
                            [*own, crossed.subjects.inputs_of(rule)],
                            [*new, inputs],
                        )
        columns = np.vstack([np.column_stack(own), np.column_stack(new)[rows]])
        return cls(inference, candidates, rows, columns)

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
    def _clusters(self) -> Ints:
        """Every row's independent unit. The cohort has clusters if it has the sample's column."""
        own, people = self._own.splits[0].as_fitted[0].units, self.candidates.people
        name, new = (
            self.inference.fit.provenance.cluster_name,
            np.arange(len(self.rows)),
        )
        if name and name in people.frame.columns:
            given = read_units(people.frame[people.complete], name)[self.rows]
            # A few clusters are all that is wanted, and could show no variance among them.
            new = pd.factorize(given)[0] if len(set(given)) >= FEWEST_ROWS / 3 else new
        return np.append(own, own.max() + 1 + new)

    @cached_property
    def _ratios(self) -> Floats:
        """Return rho for the sample's subjects, or refuse a cohort that they do not cover."""
        sample, candidates = self._own.subjects.sample, self.candidates
        density = DensityRatio.of(
            self.columns,
            np.arange(len(self.columns)) >= len(sample.y),
            np.append(sample.weights, candidates.people.weights[self.rows]),
            None if sample.clusters is None else self._clusters,
            self._own.seed,
        )
        fit, table = candidates.fit, candidates.table
        is_far = ~candidates.people.complete & fit.study.design.readable(table)
        far = weighted_mean(
            is_far & ~reach.left_out(fit.kept, table).rows, candidates.heads
        )
        beyond = far + (1 - far) * density.beyond
        size = effective_size(np.ones(len(sample.y)), sample.weights * density.ratios)
        if beyond > _MOST_BEYOND or size < min(FEWEST_ROWS, len(sample.y) / 2):
            raise ValueError(
                f"The sample does not cover newdata: {beyond:.0%} of it is unlike anyone "
                f"in it, and weighted to resemble them, it is worth {size:,.0f} rows. They differ "
                f"most in {self._most_different!r}. Keep the rows of newdata that are within the "
                "sample's range."
            )
        return density.ratios

    @property
    def _most_different(self) -> str:
        sample = self._own.subjects.sample
        gaps = np.abs(self.candidates.people.X.mean(axis=0) - sample.X.mean(axis=0))
        return sample.names[np.argmax(gaps / np.maximum(sample.X.std(axis=0), 1e-300))]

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
        size, weights = len(sample.y), people.weights[rows]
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
            or (isinstance(rule, str) and rule in frame.columns)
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
        return Audit(self.crossed, [Decisions(one, one) for one in both], is_fixed)

    def lottery(self, audit: Audit) -> Audit:
        """Return the lottery that treats as many as a rule, in the cohort and in each fold."""
        decisions = []
        for split, own in zip(self.crossed.splits, audit.decisions, strict=True):
            pools = np.append(split.fold, np.full(len(self.rows), split.folds[0].count))
            drawn = at_random(own.held_out, split.as_fitted[0].sample.weights, pools)
            decisions.append(Decisions(drawn, drawn, is_lottery=True))
        return replace(audit, decisions=decisions)

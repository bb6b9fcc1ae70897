"""The units of cross-fitting: the study's rows, or one row for each person that they count.

A tally that stayed whole would put all who share an outcome into one fold, and the other folds
would then not look like it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.data.people import People
from qotereg.fit.arms.fit import AnyFit, ArmsFit
from qotereg.fit.arms.overlap import in_pair
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.subsample import Subsample
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.folds import split_tallies
from qotereg.marginals.protocol import Sample
from qotereg.rules.learned import LearnedRule
from qotereg.rules.learning import leaf_sizes
from qotereg.selection.compliers import Compliers
from qotereg.weighting.propensity import treatment_log_odds

# The most people who get a row each. Chosen so that their scores fit in a few gigabytes.
MOST_COUNTED = 2_000_000


@dataclass(frozen=True, eq=False)
class Subjects:
    """The rows that are assigned to folds. ``source`` is each one's row of the study.

    ``sample`` has the population's weights, by which scores are averaged. ``balanced`` has those of
    `Problem.balanced` too, and is what the marginals are fitted to. In a subsample, ``factors``
    are how many people each one stands for. ``ids`` tell a person in any fit of the same table.

    Among several arms these are everyone, with one arm as the treated, and ``pair`` has those from
    whom its marginals and scores come.
    """

    fit: Fit
    source: Ints
    sample: Sample
    balanced: Sample
    cost: Floats
    ids: Ints
    factors: Floats | None = None
    pair: "Pair | None" = None

    @classmethod
    def of(
        cls, fit: Fit, may_group: bool = False, is_refitted: bool = True
    ) -> "Subjects":
        """Return a fit's subjects. If its weights count people, each person gets a row.

        Beyond MOST_COUNTED people, ``may_group`` lets a row be several, which suits an estimate but
        would widen an interval. Unless the marginals are refitted to them, no weights are found.
        """
        fit.problem.estimator.require_refits("cross-fitting")
        samples = [fit.modelled, fit.balanced] if is_refitted else [fit.sample] * 2
        weights = fit.study.weights
        if isinstance(fit.problem.estimator, ArmByArm):
            # Only a user's estimator reads the table.
            samples = [replace(sample, data=None) for sample in samples]
        source: Ints = np.arange(len(weights))
        if fit.study.frequency:
            if not may_group:
                require_few_people(weights)
            split = [split_tallies(sample, weights, MOST_COUNTED) for sample in samples]
            samples, source = [sample for sample, _ in split], split[0][1]
        within_row = np.arange(len(source)) - np.searchsorted(source, source)
        ids = np.flatnonzero(fit.study.used)[source] * (MOST_COUNTED + 1) + within_row
        return cls(fit, source, samples[0], samples[1], fit.study.cost[source], ids)

    def take(self, rows: Bools) -> "Subjects":
        samples = self.sample.take(rows), self.balanced.take(rows)
        pair = self.pair and self.pair.among(
            rows, self.pair.subjects.take(rows[self.pair.rows])
        )
        return Subjects(
            self.fit,
            self.source[rows],
            *samples,
            self.cost[rows],
            self.ids[rows],
            None,
            pair,
        )

    def drawn(self, subsample: Subsample) -> "Subjects":
        """Return those who are in a subsample, weighted to stand for all."""
        if (rows := subsample.kept).all() and not np.ptp(subsample.factors):
            return self
        pair = self.pair
        return replace(
            self.take(rows),
            sample=subsample.of(self.sample),
            balanced=subsample.of(self.balanced),
            factors=subsample.factors[rows],
            pair=pair
            and pair.among(rows, pair.subjects.drawn(subsample.among(pair.rows))),
        )

    @property
    def subsample_rows(self) -> int | None:
        """How many were drawn, or None if these are all the people."""
        return None if self.factors is None else len(self.source)

    @property
    def leaf_sizes(self) -> Floats:
        """How much each counts toward a leaf's size, which was set for the whole sample."""
        if self.factors is None:
            return leaf_sizes(self.sample)
        whole = self.fit.sample
        return (leaf_sizes(whole) / whole.people)[self.source] * self.factors

    def people(self, rows: Ints) -> People:
        return replace(
            self.fit.study.people(self.source[rows]), weights=self.weights(rows)
        )

    def weights(self, rows: Ints) -> Floats:
        """Return these rows' weights in the population that the results describe."""
        return self.sample.weights[rows] * self.fit.described_shares[self.source[rows]]

    def inputs_of(self, rule: LearnedRule) -> Floats:
        """Return a rule's features for every subject.

        A rule is not learned from rows that have no compliers or switchers, and may be unable to
        read their levels. They then get the first described row's features.
        """
        frame = self.fit.study.frame
        try:
            inputs, complete = rule.inputs_for(frame)
        except ValueError:
            counted = self.fit.population.counted
            if self.fit.rows is not None or counted.all():
                raise
            stand_ins = np.where(counted, np.arange(len(frame)), counted.argmax())
            inputs, complete = rule.inputs_for(frame.iloc[stand_ins])
        if not complete.all():
            raise ValueError(
                f"The rule's variables are missing in {np.sum(~complete):,} rows of this sample. "
                "Fill them in, or drop those rows and fit again."
            )
        return inputs[self.source]


@dataclass(frozen=True, eq=False)
class Pair:
    """The subjects of one treatment and the control, which are these ``rows`` of everyone.

    ``inclusion`` is everyone's probability of being in either arm.
    """

    subjects: Subjects
    rows: Bools
    inclusion: Floats

    def among(self, kept: Bools, subjects: Subjects) -> "Pair":
        return Pair(subjects, self.rows[kept], self.inclusion[kept])


def subjects_of(
    fit: AnyFit, most_rows: int | None = None, seed: int = 0
) -> list[Subjects]:
    """Return the same people for each treatment. Of over ``most_rows``, they are a `Subsample`."""
    each = [
        Subjects.of(
            one, most_rows is not None and not fit.labels, len(fit.treatments) == 1
        )
        for one in fit.treatments
    ]
    arm, model = arms_of(each), fit.problem.selection
    if isinstance(fit, ArmsFit) and len(each) > 1:
        for k, (everyone, pair) in enumerate(zip(each, fit.pairs, strict=True), 1):
            log_odds = treatment_log_odds(in_pair(fit.arms, fit.problem, k))
            inclusion = expit(log_odds)[everyone.source]
            each[k - 1] = replace(
                everyone, pair=Pair(Subjects.of(pair), np.isin(arm, (0, k)), inclusion)
            )
    strata = model.is_on(each[0].sample) if isinstance(model, Compliers) else arm
    subsample = Subsample.draw(each[0].sample, strata, most_rows, seed)
    return [one.drawn(subsample.for_arm(k)) for k, one in enumerate(each, 1)]


def arms_of(each: list[Subjects]) -> Ints:
    """Return the arm that each person is in, with 0 for the control."""
    return np.arange(1, len(each) + 1) @ np.array([one.sample.treated for one in each])


def require_few_people(counts: Floats) -> None:
    if counts.sum() > MOST_COUNTED:
        raise ValueError(
            f"frequency=True needs whole weights that add up to at most {MOST_COUNTED:,} for "
            f"cross-fitting, but these count {counts.sum():,.0f} people. Divide them by "
            f"{np.ceil(counts.sum() / MOST_COUNTED):.0f} and round, which only widens the "
            "intervals, or use bootstrap(), which has no limit."
        )

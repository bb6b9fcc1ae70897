"""The people that are dealt into folds."""

from dataclasses import dataclass, replace

import numpy as np

from qotereg.analysis.estimands import Population
from qotereg.analysis.fit import Fit
from qotereg.analysis.learned_rule import LearnedRule
from qotereg.analysis.rule_learning import train
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.data.people import People
from qotereg.inference.cross_fit.refit import Refit
from qotereg.marginals.estimator import ArmByArm
from qotereg.marginals.folds import deal_folds, with_copies_clustered
from qotereg.marginals.protocol import Sample
from qotereg.policy.protocol import RuleModel

_MOST_COUNTED = 2_000_000


@dataclass(frozen=True, eq=False)
class Subjects:
    """``source`` is each one's row of the study. ``balanced`` is what marginals are fitted to."""

    fit: Fit
    source: Ints
    sample: Sample
    balanced: Sample
    cost: Floats

    @classmethod
    def of(cls, fit: Fit, frequency: bool = False) -> "Subjects":
        """With ``frequency``, a row of whole weight w becomes w people."""
        fit.problem.estimator.require_refits("cross-fitting")
        samples, weights = [fit.sample, fit.balanced], fit.study.weights
        if isinstance(
            fit.problem.estimator, ArmByArm
        ):  # Only a user's estimator reads it.
            samples = [replace(sample, data=None) for sample in samples]
        source = np.arange(len(weights))
        if frequency:
            if np.any(weights % 1) or weights.sum() > _MOST_COUNTED:
                raise ValueError(
                    f"frequency=True needs whole weights that add up to at most {_MOST_COUNTED:,}. "
                    "Leave it out for others."
                )
            source = np.repeat(source, weights.astype(int))
            samples = [
                replace(
                    one, weights=one.weights / weights, counts=one.counts / weights
                ).take(source)
                for one in samples
            ]
        else:
            clusters = with_copies_clustered(samples[0]).clusters
            samples = [replace(one, clusters=clusters) for one in samples]
        return cls(fit, source, samples[0], samples[1], fit.study.cost[source])

    def deal(self, folds: int, seed: int) -> Ints:
        fold = deal_folds(self.sample, folds, seed)
        if (units := len(np.unique(fold))) < folds:
            kind = "rows" if self.sample.clusters is None else "clusters"
            raise ValueError(
                f"There are {units} {kind}, too few for {folds} folds. Use fewer."
            )
        return fold

    def people(self, rows: Ints) -> People:
        return replace(
            self.fit.study.people(self.source[rows]), weights=self._weights(rows)
        )

    def _weights(self, rows: Ints) -> Floats:
        return self.sample.weights[rows] * self.fit.described_shares[self.source[rows]]

    def inputs_of(self, rule: LearnedRule) -> Floats:
        inputs, complete = rule.inputs_for(self.fit.study.frame)
        if not complete.all():
            raise ValueError(
                f"The rule's variables are missing in {np.sum(~complete):,} rows of this sample. "
                "Fill them in, or drop those rows and fit again."
            )
        return inputs[self.source]

    def train(
        self, rule: LearnedRule, inputs: Floats, refit: Refit, training: Bools
    ) -> RuleModel:
        """Learn a rule's model again, from the rows that a refit was fitted to."""
        rows = np.flatnonzero(training)
        taught = refit.estimates(self.sample.X, self.cost, rows)
        population = Population.of(taught, self._weights(rows))
        return train(
            rule.settings,
            inputs[rows[population.counted]],
            population.take(population.counted),
            self.fit.problem.treat_ties,
        )

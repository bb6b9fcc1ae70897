"""Selection models that only bound the marginals: the worst case, and dominance.

Everything is given x, and higher outcomes are better. Let p = P(D = 1), let G_d be the outcome's
cdf in arm d, and let G = p G_1 + (1 - p) G_0. Let H_d be the cdf of Y_d in the other arm, where it
is never observed. By total probability, the marginals are

    F_1 = p G_1 + (1 - p) H_1,    F_0 = (1 - p) G_0 + p H_0.

Each model limits H_1 and H_0, and so bounds them. For y within the outcome's range:

    model       assumes                   F_1 lies in              F_0 lies in
    worst case  0 <= H_d <= 1             [p G_1, p G_1 + 1 - p]   [(1 - p) G_0, (1 - p) G_0 + p]
    SD(i)       G_1 <= H_1, H_0 <= G_0    [G_1, p G_1 + 1 - p]     [(1 - p) G_0, G_0]
    SD(ii)      H_1 <= G_0, G_1 <= H_0    [p G_1, G]               [G, (1 - p) G_0 + p]
    both        all four                  [G_1, G]                 [G, G_0]

An instrument Z is assumed to be independent of (Y1, Y0) given x, and any dominance to hold at each
of its values. F_d is then the same at every value, so the intervals are intersected over them.

`mixtures` computes the bounds. `WorstCase.examine` tests that no interval is empty.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any, ClassVar, cast

import numpy as np

from qotereg.common.arguments import is_number
from qotereg.common.arrays import Bools, Floats
from qotereg.common.findings import INFO, Finding, warning
from qotereg.marginals.estimator import ArmByArm, Estimator
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import Names, Sample
from qotereg.selection.assignment_terms import assignment_terms
from qotereg.selection.base import (
    PartialSelection,
    Verdict,
    check_within,
    checked_option,
    column_option,
    range_option,
)
from qotereg.selection.inequalities import OutcomeEvent, check_inequalities
from qotereg.selection.instruments import (
    by_instrument,
    first_stage,
    linear_fit_findings,
)
from qotereg.selection.mixtures import BoundedMarginals
from qotereg.selection.strata import Stratum
from qotereg.selection.stratified import what_strata_keep

# Chosen: with fewer clusters at a value of the instrument, its design effect is too uncertain.
_FEWEST_CLUSTERS = 5
_SELECTED = "those who were treated would tend to do better than the others either way"
_HELPS = "treatment improves the distribution of outcomes in both arms"


def _read_tolerance(tolerance: Any) -> float:
    if not (is_number(tolerance) and 0 <= tolerance < 0.5):
        raise ValueError(
            f"tolerance must be a probability from 0 to below 0.5, not {tolerance!r}."
        )
    return float(tolerance)


@dataclass(frozen=True)
class WorstCase(PartialSelection):
    """Nothing is assumed about who was treated (Manski, 1990): ``selection="worst-case"``.

    With p = P(D = 1 | x) and G_d the distribution of the outcome in arm d,

        p G_1 <= F_1 <= p G_1 + 1 - p,    (1 - p) G_0 <= F_0 <= (1 - p) G_0 + p.

    Parameters
    ----------
    instrument : str, optional
        A column that moves treatment but not the outcomes. The limits then hold at each of
        its values, and the tightest are kept.
    outcome_range : pair of floats, optional
        The least and the greatest possible outcome. Without it, bounds may be infinite.
    tolerance : float, default 0
        As in `qote_policy`.

    Examples
    --------
    >>> import qotereg
    >>> model = qotereg.WorstCase(outcome_range=(0, 100))
    >>> df = qotereg.datasets.simulate(500)
    >>> res = qotereg.qote_policy("y ~ sex", "rhc", df, selection=model, grid=20)
    >>> set(res.predict()["status"])
    {'ambiguous'}
    """

    instrument: str | None = column_option(None)
    outcome_range: tuple[float, float] = range_option()
    tolerance: float = checked_option(0.0, _read_tolerance)

    name = "worst-case"
    meaning = "nothing is assumed about who was treated"
    refuted_by = "crossing"
    needs_arm_fits = True
    selected_do_better: ClassVar[bool] = False
    treatment_helps: ClassVar[bool] = False

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        """Fit p, G_0 and G_1 at each value of the instrument, or once if there is none.

        With an instrument, an arm that has too few rows is not fitted. It is then taken to lie
        anywhere in the range, which only widens the bounds.
        """
        if_thin = None if self.instrument is None else lambda arm, levels: None
        strata = [
            Stratum.fit(label, cast(ArmByArm, estimator), part, levels, if_thin)
            for label, part in by_instrument(sample, self.instrument).items()
        ]
        return BoundedMarginals(
            levels,
            np.unique(sample.y),
            estimator.leaves_range,
            strata,
            *what_strata_keep(sample, strata),
            self.outcome_range,
            self.selected_do_better,
            self.treatment_helps,
            self.tolerance,
            sign,
        )

    def examine(self, fitted: Marginals, sample: Sample, sign: int) -> Verdict:
        """Test that the bounds do not cross, and measure any instrument's first stage.

        Statistic: that of `check_inequalities`, on the pairs of `implications`.
        Null: no lower bound on F_d passes an upper one by over twice the tolerance, once for each.
        Threshold: the model is rejected if p < `inequalities.LEVEL`.
        """
        if self.instrument is None and not (
            self.selected_do_better and self.treatment_helps
        ):
            return Verdict()  # No distribution of the data is ruled out.
        pairs, terms = self.implications(sample), assignment_terms(sample)
        adjusted = terms
        if self.selected_do_better and self.treatment_helps and not terms.size:
            # Together they compare the arms, so whatever predicts the arm is adjusted for too.
            adjusted = assignment_terms(sample, sample.treated)
        test = check_inequalities(
            sample, adjusted, sign * sample.y, pairs, "crossing", 2 * self.tolerance
        )
        findings = [test]
        if self.instrument is not None:
            # A weak instrument narrows little, and does no harm.
            findings.append(replace(first_stage(sample, terms), severity=INFO))
        return Verdict(findings, test.is_flagged)

    def implications(
        self, sample: Sample
    ) -> Iterator[tuple[OutcomeEvent, OutcomeEvent]]:
        """Yield pairs of events (A, B) for which the model implies P(A | x) <= P(B | x).

        A gives a lower bound on F_d at one value of the instrument, and B an upper bound at
        another. Each bound in the module's table is the probability of an event:

            G_d                           Y <= y, among the rows of arm d
            G                             Y <= y, among all rows
            P(D = d) G_d                  Y <= y and D = d
            P(D = d) G_d + P(D != d)      that, or D != d

        At a single value, bounds can cross only under both dominances, which need G_1 <= G_0.
        """
        strata = [sample.instrument == z for z in np.unique(sample.instrument)]
        treated = sample.treated

        def bound(rows: Bools, arm: int, is_lower: bool) -> OutcomeEvent:
            in_arm = treated == arm
            if self.selected_do_better and arm == is_lower:
                return OutcomeEvent(rows & in_arm)
            if self.treatment_helps and arm != is_lower:
                return OutcomeEvent(rows)
            return OutcomeEvent(rows, in_arm, False if is_lower else ~in_arm)

        for first, second in permutations(strata, 2):
            for arm in (0, 1):
                yield bound(first, arm, True), bound(second, arm, False)
        if self.selected_do_better and self.treatment_helps:
            for rows in strata:
                yield OutcomeEvent(rows & treated), OutcomeEvent(rows & ~treated)

    def after_rejection(
        self, fitted: Marginals, sample: Sample, sign: int
    ) -> Marginals:
        return replace(cast(BoundedMarginals, fitted), rejected=True)

    def check_sample(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Finding]:
        """Refuse outcomes beyond the range, and return the findings on the fits of G_d and p."""
        check_within(self.outcome_range, sample.y, names.outcome)
        parts = by_instrument(sample, self.instrument).values()
        findings = estimator.findings(sample)
        if estimator.is_linear:
            findings += linear_fit_findings(sample, parts)
        return findings + self._few_clusters(parts)

    def allowance_for_clusters(self) -> str:
        return "margins for noise" if self.instrument and not self.tolerance else ""

    def _few_clusters(self, parts: Iterable[Sample]) -> list[Finding]:
        """Warn if the margin for noise at some value rests on under _FEWEST_CLUSTERS clusters."""
        counts = [len(np.unique(p.clusters)) for p in parts if p.clusters is not None]
        if counts and self.allowance_for_clusters() and min(counts) < _FEWEST_CLUSTERS:
            return [warning("instrument_clusters", clusters=min(counts))]
        return []

    def describe(self, estimator: Estimator, outcome: str) -> list[str]:
        low, high = self.outcome_range
        clauses = super().describe(estimator, outcome)
        clauses.append(f"{outcome} lies in [{low:g}, {high:g}]")
        if estimator.is_linear:
            clauses.append("the propensity score is a logit on the formula")
        if self.tolerance:
            clauses.append(f"each marginal may be off by {self.tolerance:g}")
        return clauses


class PositiveSelection(WorstCase):
    """The treated would do better than the others either way: ``selection="SD(i)"``.

    This is monotone treatment selection (Manski and Pepper, 2000), in distribution. It tightens
    `WorstCase`, whose parameters it has, to G_1 <= F_1 and F_0 <= G_0.

    Examples
    --------
    >>> import qotereg
    >>> qotereg.PositiveSelection(outcome_range=(0, None)).outcome_range
    (0.0, inf)
    """

    name, meaning = "SD(i)", _SELECTED
    selected_do_better = True


class HelpfulTreatment(WorstCase):
    """Treatment improves the distribution of outcomes in each arm: ``selection="SD(ii)"``.

    With G = p G_1 + (1 - p) G_0, it tightens `WorstCase`, whose parameters it has, to
    F_1 <= G <= F_0.

    Examples
    --------
    >>> import qotereg
    >>> qotereg.HelpfulTreatment(outcome_range=(0, 30)).name
    'SD(ii)'
    """

    name, meaning = "SD(ii)", _HELPS
    treatment_helps = True


class BothDominances(WorstCase):
    """`PositiveSelection` and `HelpfulTreatment` together: ``selection="both"``.

    Then G_1 <= F_1 <= G <= F_0 <= G_0, which the data can refute, and no range is needed.

    Examples
    --------
    >>> import qotereg
    >>> qotereg.BothDominances(instrument="offer").instrument
    'offer'
    """

    name, meaning = "SD(i,ii)", f"{_SELECTED}, and {_HELPS}"
    aliases = ("both",)
    selected_do_better = treatment_helps = True

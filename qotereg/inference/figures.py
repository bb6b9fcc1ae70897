"""Where a fit's figures come from: one cross-fit, which is made when it is first needed."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from qotereg.common.errors import SolverError
from qotereg.common.findings import Finding, note, warning
from qotereg.common.immutable import Immutable
from qotereg.common.progress import progress
from qotereg.fit.arms.fit import AnyFit
from qotereg.inference.cross_fit.audit import OF_BOUNDS, Audit
from qotereg.inference.cross_fit.cross_fitting import (
    CrossFitting,
    FoldSettings,
    bound_score_obstacle,
)
from qotereg.inference.cross_fit.folds import Folds, quick_problem
from qotereg.inference.cross_fit.tuning import candidates_for, cross_validated
from qotereg.rules.candidates import AnyRule
from qotereg.rules.learned import LearnedRule
from qotereg.rules.learning import trained, training_bill, training_sizes

# Chosen, so that a summary stays quick: the seconds that the held-out bounds may need.
_MOST_SECONDS = 10.0
# Chosen: or this share of the time that the fit's own bounds took, if that is longer.
_SHARE_OF_FIT = 0.02
# Chosen, likewise: the most rows times grid points. The scorer caches its grids up to this size.
_MOST_VALUES = 10_000_000
# Chosen: a smaller subsample than this would have limits too wide to be worth the wait.
_FEWEST_ROWS = 1000


def most_rows(fit: AnyFit) -> int:
    """Return the most people that are cross-fitted by default. Of more, a subsample is."""
    problem = quick_problem(fit)
    most = min(problem.estimator.quickly_refitted_rows, _MOST_VALUES / problem.grid)
    if pace := problem.criterion.seconds_per_row(
        problem.dependence.solver, problem.grid
    ):
        people = fit.treatments[0].sample.people.sum()
        most = min(most, max(_MOST_SECONDS / pace, _SHARE_OF_FIT * people))
    return max(int(most), _FEWEST_ROWS)


@dataclass(frozen=True, eq=False)
class Inference(Immutable):
    """A fit, and how to cross-fit it. Without ``settings`` that is by default, if it can be.

    If it cannot, or it ``is_declined``, the figures are those of `plug_in`. ``earlier`` is as
    in `CrossFitting.of`.
    """

    fit: AnyFit
    settings: FoldSettings | None = None
    is_declined: bool = False
    earlier: tuple[Folds, ...] = ()

    def __getstate__(self) -> dict[str, object]:
        """Leave out the cross-fit, which a seed makes again."""
        return {
            "fit": self.fit,
            "settings": self.settings,
            "is_declined": self.is_declined,
        }

    @cached_property
    def _attempt(self) -> CrossFitting | Finding:
        fit = self.fit
        if self.settings is not None:
            return CrossFitting.of(fit, self.settings, self.earlier)
        causes = {
            "selection": not fit.problem.selection.has_scores,
            "declined": self.is_declined,
            "rows": fit.rows is not None,
        }
        if any(causes.values()):
            return note("plug_in", cause=max(causes, key=causes.__getitem__))
        try:
            with progress(None, "Finding the limits"):
                settings = FoldSettings(most_rows=most_rows(fit))
                return CrossFitting.of(fit, settings, self.earlier)
        except (ValueError, SolverError) as error:
            return warning("plug_in", cause="failure", error=str(error))

    @property
    def crossed(self) -> CrossFitting | None:
        return self._attempt if isinstance(self._attempt, CrossFitting) else None

    @property
    def folds_in_hand(self) -> tuple[Folds, ...]:
        """Each split's folds, if the cross-fit has been made."""
        if not isinstance(crossed := vars(self).get("_attempt"), CrossFitting):
            return self.earlier
        return tuple(split.folds[0] for split in crossed.splits)

    @property
    def has_bound_scores(self) -> bool:
        return not bound_score_obstacle(self.fit) and self.crossed is not None

    @property
    def unscored(self) -> tuple[str, ...]:
        """The rows of a rule's table that have no limits, even if the others have."""
        if self.has_bound_scores:
            return ()
        return ("max_regret",) if self.fit.problem.is_of_mean else OF_BOUNDS

    def findings(
        self, assume: str | None = None, of_bounds: bool = False
    ) -> list[Finding]:
        """Return the doubts about the limits, or else the reason why there are none."""
        if isinstance(crossed := self._attempt, Finding):
            return [crossed]
        found = crossed.findings(crossed.assumption(assume))
        if of_bounds and (obstacle := bound_score_obstacle(self.fit)):
            found.append(note("plug_in", cause="bounds", error=obstacle))
        elif of_bounds:
            said = {(one.name, one.values.get("of_arm")) for one in found}
            more = crossed.bound_findings()
            found += [
                one for one in more if (one.name, one.values.get("of_arm")) not in said
            ]
        return found

    @cached_property
    def of_every_row(self) -> "Inference":
        """The same with no subsample, which would certify fewer people than the sample does."""
        is_whole = self.crossed is None or not self.crossed.subjects.subsample_rows
        return self if is_whole else Inference(self.fit, FoldSettings())

    @cached_property
    def _audits(self) -> dict[object, Audit]:
        return {}

    def audit(self, rule: AnyRule | None) -> Audit:
        """Return a rule's audit. That of a named or a learned rule is kept."""
        crossed = cast(CrossFitting, self.crossed)
        if not isinstance(rule, str | LearnedRule | None):
            return Audit.of(crossed, rule)
        if rule not in self._audits:
            self._audits[rule] = Audit.of(crossed, rule)
        return self._audits[rule]

    @cached_property
    def told(self) -> list[Finding]:
        """The `findings` that the user has been warned of."""
        return []

    def learn_rule(self, rule: LearnedRule, given: Collection[str]) -> LearnedRule:
        """Return a rule once it is trained. A tree's settings that are not ``given`` are chosen.

        Without scores there is nothing to choose by, and it has the last of the candidates.
        """
        fit = self.fit
        if rule.settings.kind != "tree" or {"depth", "min_leaf"} <= set(given):
            return trained(rule, fit, rule.settings)
        size = training_sizes(fit).sum()
        if (budget := rule.settings.budget) is not None:
            bill = training_bill(rule, fit)
            price = np.average(bill.prices.max(axis=0), weights=bill.heads)
            # A leaf that is treated must be small enough to pay for.
            size *= min(2 * budget.rate / price, 1.0) if price else 1.0
        candidates = candidates_for(rule.settings, given, size)
        largest = trained(rule, fit, replace(candidates[-1], chosen=()))
        if largest.summary.is_constant or fit.rows is not None or self.crossed is None:
            return largest
        chosen = cross_validated(self.crossed, rule, candidates)
        learned = trained(rule, fit, chosen)
        if not chosen.depth and budget is not None:
            unbound = trained(rule, fit, replace(chosen, budget=None))
            if (
                learned.model != unbound.model
            ):  # All should be treated, and only some can be.
                simple = (
                    trained(rule, fit, replace(one, is_arbitrary=True))
                    for one in candidates
                )
                return next(
                    (one for one in simple if not one.summary.is_constant), largest
                )
        return learned

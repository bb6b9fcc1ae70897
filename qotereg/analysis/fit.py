"""A finished fit: the sample, its marginals, the question and the answers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qotereg.analysis.arms import check_arms, check_overlap, sample_of
from qotereg.analysis.effects import Effects, Estimates
from qotereg.analysis.options import (
    DEFAULTS,
    SETUP_DEFAULTS,
    Question,
    changed,
    options_of,
    read_options,
)
from qotereg.analysis.reach import warn_if_out_of_reach
from qotereg.bounds.assumptions import Assumption, find_assumption
from qotereg.common.arguments import refuse_keywords
from qotereg.common.arrays import Floats, Ints
from qotereg.common.errors import warn
from qotereg.common.storable import storable
from qotereg.data.people import People
from qotereg.data.study import Study
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.protocol import ArmByArm, Sample
from qotereg.marginals.selection import Setup

FIT_OPTIONS = (*DEFAULTS, "cost", "rows")


@storable("fit")
@dataclass(frozen=True, eq=False)
class Fit:
    """``rows`` are the positions that were solved for, or None for all."""

    study: Study
    setup: Setup
    marginals: Marginals
    cautions: list[str]
    question: Question
    rows: Ints | None
    estimates: Estimates

    @classmethod
    def of(
        cls,
        study: Study,
        setup: Setup,
        question: Question,
        rows: Ints | None,
        earlier: "Fit | None" = None,
    ) -> "Fit":
        """Fit the marginals, or take those of an earlier fit, and answer the question."""
        if earlier is None:
            sample = sample_of(study, setup)
            cautions = check_arms(study, setup, sample)
            if not (setup.kind.only_bounds or setup.kind.joint_model):
                cautions += check_overlap(study, sample)
            marginals = setup.fit(sample)
        else:
            marginals, cautions = earlier.marginals, earlier.cautions
        people = study.people(slice(None) if rows is None else rows)
        estimates = Effects(marginals, setup, question).estimates(people.X, people.cost)
        fit = cls(study, setup, marginals, cautions, question, rows, estimates)
        fit.warn_about(estimates)
        return fit

    def update(self, **changes: Any) -> "Fit":
        refuse_keywords(changes, FIT_OPTIONS)
        study, rows = self.study, self.rows
        if "cost" in changes:
            study = study.with_cost(changes.pop("cost"))
        if "rows" in changes:
            chosen = changes.pop("rows")
            rows = None if chosen is None else study.positions(chosen)
        setup, question = read_options(changed(self.options, changes))
        new_object = not isinstance(changes.get("marginals", ""), str)
        same = not new_object and all(
            options_of(setup, question)[name] == self.options[name]
            for name in SETUP_DEFAULTS
        )
        return Fit.of(study, setup, question, rows, self if same else None)

    @property
    def options(self) -> dict[str, Any]:
        return options_of(self.setup, self.question)

    @property
    def assumption(self) -> Assumption:
        return find_assumption(self.question.assume)

    @property
    def has_own_selection(self) -> bool:
        """False if a user's estimator, and not this package, identifies the marginals."""
        return isinstance(self.setup.estimator, ArmByArm)

    def verify(self) -> None:
        """Refuse a welfare function that is not the one which gave the estimates."""
        if not callable(self.question.welfare):
            return
        people, found = self.people(), self.estimates
        again = self.effects.estimates(people.X[:1], people.cost[:1])
        now, then = [(e.lower[0], e.upper[0]) for e in (again, found)]
        if not np.allclose(now, then, rtol=1e-5, atol=0):
            raise ValueError(
                "The welfare function does not give the bounds that were saved. Pass the "
                "function that was fitted."
            )

    @property
    def effects(self) -> Effects:
        return Effects(self.marginals, self.setup, self.question)

    def asking(self, **changes: Any) -> Effects:
        """Return the effects under another question, without solving any row."""
        setup, question = read_options(changed(self.options, changes))
        if setup.selection != self.setup.selection:
            raise ValueError(
                f"{setup.selection!r} needs marginals of its own. Fit it with update()."
            )
        return replace(self.effects, question=question)

    @property
    def sample(self) -> Sample:
        return sample_of(self.study, self.setup)

    @property
    def positions(self) -> Ints | slice:
        return slice(None) if self.rows is None else self.rows

    @property
    def weights(self) -> Floats:
        return self.study.weights[self.positions]

    def people(
        self, newdata: Any = None, with_cost: bool = True, with_weights: bool = False
    ) -> People:
        if newdata is None:
            return self.study.people(self.positions)
        people = self.study.new_people(newdata, with_cost, with_weights)
        warn_if_out_of_reach(self.study, self.marginals, people.X)
        return people

    def answers(
        self, newdata: Any = None, with_weights: bool = False
    ) -> tuple[People, Estimates]:
        people = self.people(newdata, with_weights=with_weights)
        if newdata is None:
            return people, self.estimates
        estimates = self.effects.estimates(people.X, people.cost)
        self.warn_about(estimates)
        return people, estimates

    def objections(self, estimates: Estimates) -> list[str]:
        """Say where the data speak against the assumptions."""
        found, total = [], len(estimates.lower)
        if refuted := int(estimates.refuted.sum()):
            instrument = (
                f" with instrument={self.setup.instrument!r}"
                if self.setup.instrument
                else ""
            )
            found.append(
                f"The bounds on a marginal cross in {refuted:,} of {total:,} rows, which "
                f"refutes selection={self.setup.selection!r}{instrument} there, up to "
                "sampling error. Those rows get no bounds and are left out of every "
                "average. Assume less, or allow for noise with tolerance=0.05, say."
            )
        if against := int(np.nansum(estimates.contradicted)):
            found.append(self.assumption.complaint(against, total))
        return found

    def warn_about(self, estimates: Estimates) -> None:
        for objection in self.objections(estimates):
            warn(objection)

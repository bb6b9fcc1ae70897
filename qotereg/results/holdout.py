"""Another study, on whose outcomes a rule is audited as it stands."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qotereg.checks.findings import warn_of
from qotereg.common.errors import muted, warn
from qotereg.data.arms import read_arms
from qotereg.data.formula import parse
from qotereg.data.frames import Table, as_frame
from qotereg.data.intake import read_study
from qotereg.data.study import Study
from qotereg.data.terms import ModuleName
from qotereg.fit.arms.fit import AnyFit, ArmsFit
from qotereg.fit.effects import LEARNED_RULES
from qotereg.fit.fit import Fit
from qotereg.fit.problem import Problem
from qotereg.rules.candidates import LOTTERY, AnyRule, Candidates, Fixed
from qotereg.rules.learned import LearnedRule
from qotereg.storage.formulas import check_formula

# A holdout is refused if this share of its rows are the sample's, beyond what chance and its noise
# would match. Chosen: fewer flatter a rule little.
_MOST_SHARED = 0.05
# That noise, in standard errors. Chosen: chance passes it in 3 of 100,000 holdouts.
_STANDARD_ERRORS = 4.0


def fitted_alike(fit: AnyFit, holdout: Table, variables: Mapping[str, Any]) -> AnyFit:
    """Return the fit of another table, by this one's formula and options.

    A column of weights, clusters or propensities is used if the table has it. Any other propensity
    was this study's own, so the other's is estimated.
    """
    frame, study, source = as_frame(holdout, "holdout"), fit.study, fit.provenance
    design, options = study.design, fit.problem.options
    objects = {n: v for n, v in design.objects.items() if not isinstance(v, ModuleName)}
    if not design.trusted:  # Loading checked only what it ran.
        outcome = " + ".join(term.name() for term in parse(design.formula).lhs_termlist)
        for terms in filter(None, (outcome, source.controls)):
            check_formula(
                terms, [*frame, "Surv"], objects | {"np": ModuleName("numpy")}
            )
        variables = {}

    def column(name: object) -> str | None:
        return name if isinstance(name, str) and name in frame.columns else None

    costs = [one.study.cost_name or float(one.study.cost[0]) for one in fit.treatments]
    if any(one.study.cost_name == "" for one in fit.treatments):
        raise ValueError(
            "cost= was an array, so it is not known in the holdout. Give its name."
        )
    stated = [column(one.study.assignment.propensity_name) for one in fit.treatments]
    keywords: dict[str, Any] = {
        "weights": column(source.weights_name),
        "frequency": source.frequency if column(source.weights_name) else None,
        "cluster": column(source.cluster_name),
        "controls": source.controls,
        "horizon": options.horizon,
        "missing": None
        if "missing" in options.chosen or study.seen is None
        else options.missing,
    }
    unstated: dict[str, Any] = {
        name: None for name in ("marginals", "grid") if name in options.chosen
    }
    problem = Problem.of(
        replace(options, **unstated, missing=keywords["missing"], chosen=())
    )
    arguments = design.formula, study.treat, frame, {**variables, **objects}
    try:
        if labels := fit.labels:
            keywords["cost"] = dict(zip(labels[1:], costs, strict=True))
            keywords["propensity"] = (
                dict(zip(labels[1:], stated, strict=True)) if all(stated) else None
            )
            arms = read_arms(*arguments, problem.options.reading(keywords), labels[0])
            return ArmsFit.of(arms, problem, warn_of)
        keywords |= {
            "treated": study.labels[1],
            "cost": costs[0],
            "propensity": stated[0],
        }
        other = read_study(
            *arguments, problem.options.reading(keywords), options.columns
        )
        return Fit.of(other, problem, None, warn_of)
    except ValueError as error:
        raise ValueError(
            f"In holdout=: {error} For other options than this fit's, fit the holdout yourself, "
            "and pass those results."
        ) from error


def require_other_people(study: Study, other: Study) -> None:
    """Refuse a holdout that has the sample's own rows.

    A new row matches one of the sample's by chance about as often as the sample's match each other.
    """
    names = [name for name in study.design.frame if name in other.design.frame]

    def hashes(one: Study) -> pd.Series:
        pairs = [
            (one.y, study.y),
            *((one.design.frame[n], study.design.frame[n]) for n in names),
        ]
        # Numbers are compared coarsely, as a file may have rounded them.
        columns = [
            np.round(own / (like.std() or 1) * 100) + 0.0
            if own.dtype == like.dtype == float
            else own.astype(str)
            for own, like in pairs
        ]
        columns += [one.treated, one.weights if study.frequency else 0]
        return pd.util.hash_pandas_object(
            pd.DataFrame(dict(enumerate(columns))), index=False
        )

    own, new = hashes(study), hashes(other)
    shared, chance = new.isin(own).mean(), own.duplicated(keep=False).mean()
    noise = np.sqrt(chance * (1 - chance) * (1 / len(own) + 1 / len(new)))
    # Small tallies match by chance, so only a whole table of those can be told.
    most = 1.0 if study.frequency else chance + _MOST_SHARED + _STANDARD_ERRORS * noise
    if shared > most or np.array_equal(np.sort(own), np.sort(new)):
        raise ValueError(
            f"{shared:.0%} of the holdout's rows are the sample's own, which the rule has seen. "
            "Leave those out. For the sample itself, call evaluate() without holdout=."
        )


def as_it_stands(rule: AnyRule | None, fit: AnyFit, other: AnyFit) -> AnyRule | None:
    """Return a fit's rule as fixed decisions for another's rows. Any out of reach get 0."""
    if rule is None or rule is LOTTERY:
        return rule
    ours, theirs = (one.labels or [0, 1] for one in (fit, other))
    if ours[0] != theirs[0] or {*ours} != {*theirs}:
        raise ValueError("holdout= must have the sample's arms, and the same control.")
    people = Candidates.of(other)
    frame = people.people.frame
    if isinstance(rule, LearnedRule):
        with muted():
            arms = rule.decide(frame)
        decided, has_decision = people.given(rule, arms), ~np.isnan(arms)
    elif people.is_built_in(rule) and rule in LEARNED_RULES:
        with muted():
            by_fit = Candidates.of(fit, frame, weighted=False)
        decided, has_decision = (
            np.zeros((len(ours) - 1, len(frame))),
            by_fit.people.complete,
        )
        decided[:, has_decision] = by_fit.decided(rule)[
            [ours.index(k) - 1 for k in theirs[1:]]
        ]
    else:
        return Fixed(people.decided(rule))
    if undecided := int(np.sum(~has_decision)):
        warn(
            f"The rule gives no decision for {undecided:,} of the holdout's {len(frame):,} rows, "
            "which lack a value or are unlike the sample. They count as untreated."
        )
    return Fixed(decided * has_decision)

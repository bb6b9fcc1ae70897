"""The user's options, checked one by one and in combination."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from qotereg.bounds.assumptions import find_assumption, find_dependence
from qotereg.bounds.dependence import Copulas
from qotereg.bounds.gaussian import read_correlation
from qotereg.bounds.welfare.criteria import CRITERIA, criterion_class, find_criterion
from qotereg.bounds.welfare.quantile import Quantile
from qotereg.common.arguments import (
    check_count,
    check_share,
    choose,
    choose_name,
    is_number,
)
from qotereg.common.grids import MAX_GRID
from qotereg.common.storable import storable
from qotereg.marginals.estimators import ESTIMATORS, find_estimator
from qotereg.marginals.protocol import ArmByArm
from qotereg.marginals.selection import (
    SELECTION_NAMES,
    Selection,
    Setup,
    find_selection,
)

_UNBOUNDED = (-np.inf, np.inf)


@storable("question")
@dataclass(frozen=True)
class Question:
    """What is asked of the fitted marginals."""

    tau: float = 0.5
    assume: str = "none"
    method: str = "auto"
    rho: Any = None
    degree: int | None = None
    welfare: Any = "qote"
    threshold: float | None = None
    ties: str = "withhold"

    @property
    def treat_ties(self) -> bool:
        return self.ties == "treat"


QUESTION_DEFAULTS = {field.name: field.default for field in fields(Question)}
SETUP_DEFAULTS = {
    "marginals": "quantreg",
    "grid": 100,
    "better": "higher",
    "selection": None,
    "instrument": None,
    "outcome_range": None,
    "tolerance": 0.0,
}
DEFAULTS = QUESTION_DEFAULTS | SETUP_DEFAULTS


def options_of(setup: Setup, question: Question) -> dict[str, Any]:
    """Return the options that `read_options` turns into these two."""
    return {name: getattr(question, name) for name in QUESTION_DEFAULTS} | {
        "marginals": setup.estimator,
        "grid": setup.grid,
        "better": "higher" if setup.sign > 0 else "lower",
        "selection": setup.selection,
        "instrument": setup.instrument,
        "outcome_range": None
        if setup.outcome_range == _UNBOUNDED
        else setup.outcome_range,
        "tolerance": setup.tolerance,
    }


def changed(options: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Apply changes, and forget the settings that belonged to a replaced choice."""
    kept = DEFAULTS | options
    if "assume" in changes and str(changes["assume"]).strip().casefold() != "gaussian":
        kept["rho"] = None
    if "method" in changes and str(changes["method"]).strip().casefold() != "bernstein":
        kept["degree"] = None
    if "welfare" in changes:
        before, after = (criterion_class(o["welfare"]) for o in (kept, changes))
        if before.threshold_role != after.threshold_role:
            kept["threshold"] = None
    if "selection" in changes:
        selection = find_selection(changes["selection"])
        if not selection.only_bounds:
            kept |= {"outcome_range": None, "tolerance": 0.0}
            if not selection.needs_instrument:
                kept["instrument"] = None
    return kept | changes


def read_options(options: dict[str, Any]) -> tuple[Setup, Question]:
    """Check the options, and put their names in the standard spelling."""
    options = _with_selection_placed(DEFAULTS | options)
    setup, question = _read_setup(options), _read_question(options)
    _check_together(setup, question)
    return setup, question


def _with_selection_placed(options: dict[str, Any]) -> dict[str, Any]:
    """Accept a joint model under assume=, and point the rest to selection=."""
    names = {name.casefold(): entry for name, entry in SELECTION_NAMES.items()}
    named = names.get(str(options["assume"]).strip().casefold())
    if named is None:
        return options
    if not named.joint_model or find_selection(options["selection"]).name not in (
        "CI",
        named.name,
    ):
        raise ValueError(
            f"{named.name!r} is about who was treated, so write selection="
            f"{named.name!r}. assume= is about how the two outcomes move together."
        )
    return options | {"assume": "none", "selection": named.name}


def _read_setup(options: dict[str, Any]) -> Setup:
    selection, instrument = find_selection(options["selection"]), options["instrument"]
    if not (instrument is None or isinstance(instrument, str)):
        raise ValueError("instrument= must be the name of one column.")
    if selection.needs_instrument and instrument is None:
        raise ValueError(
            f"selection={selection.name!r} needs instrument=, a column that shifts the "
            "cost of treatment but not the outcomes. Without one, use 'RY'."
        )
    _refuse_unused(options, selection)
    tolerance = options["tolerance"]
    if not (is_number(tolerance) and 0 <= tolerance < 0.5):
        raise ValueError(
            f"tolerance must be a probability from 0 to below 0.5, not {tolerance!r}."
        )
    return Setup(
        estimator=find_estimator(options["marginals"]),
        grid=check_count("grid", options["grid"], 2, MAX_GRID),
        sign=choose("better", options["better"], {"higher": 1, "lower": -1}),
        selection=selection.name,
        instrument=instrument,
        outcome_range=_read_range(options["outcome_range"]),
        tolerance=float(tolerance),
    )


def _refuse_unused(options: dict[str, Any], selection: Selection) -> None:
    given = {
        "instrument": options["instrument"] is not None
        and not selection.needs_instrument,
        "outcome_range": options["outcome_range"] is not None,
        "tolerance": options["tolerance"] != 0,
    }
    for name, is_given in given.items():
        if is_given and not selection.only_bounds:
            raise ValueError(
                f"{name}= has no use under selection={selection.name!r}, where "
                f"{selection.meaning}. Leave it out, or choose a selection= that only "
                "bounds the marginals, such as 'worst-case' or 'SD(i)'."
            )


def _read_range(ends: Any) -> tuple[float, float]:
    if ends is None:
        return _UNBOUNDED
    if np.ndim(ends) == 1 and len(ends) == 2:
        low, high = (
            limit if end is None else end
            for end, limit in zip(ends, _UNBOUNDED, strict=True)
        )
        if is_number(low) and is_number(high) and low <= high:
            return float(low), float(high)
    raise ValueError(
        "outcome_range must be the least and the greatest possible outcome, such as "
        f"(0, 30) or (0, np.inf), not {ends!r}."
    )


def _read_question(options: dict[str, Any]) -> Question:
    tau, welfare = check_share("tau", options["tau"]), options["welfare"]
    rho, degree = options["rho"], options["degree"]
    find_dependence(options["assume"], options["method"], rho, degree)
    threshold = find_criterion(welfare, tau, options["threshold"]).threshold
    return Question(
        tau=tau,
        assume=find_assumption(options["assume"]).name,
        method=options["method"].strip().casefold(),
        rho=None if rho is None else read_correlation(rho),
        degree=None if degree is None else int(degree),
        welfare=welfare
        if callable(welfare)
        else choose_name("welfare", welfare, CRITERIA),
        threshold=None if threshold is None else float(threshold),
        ties=choose_name("ties", options["ties"], ("withhold", "treat")),
    )


def _check_together(setup: Setup, question: Question) -> None:
    selection, assumption = setup.kind, find_assumption(question.assume)
    criterion = criterion_class(question.welfare)
    assumption.check_tau(question.tau)
    if assumption.median_only and criterion is not Quantile:
        raise ValueError(
            f"assume={assumption.name!r} fixes the median effect only, so it says "
            f"nothing about the {criterion.title}. Choose another assumption."
        )
    if selection.joint_model:
        if question.assume != "none" or question.method != "auto":
            raise ValueError(
                f"The {selection.joint_model} estimates how the two outcomes move "
                "together, so assume= and method= have no use. Leave them out, or "
                "choose another selection=."
            )
        if setup.estimator != ESTIMATORS["quantreg"]:
            raise ValueError(
                f"The {selection.joint_model} has its own normal marginals. Leave "
                "marginals= out, or choose another selection=."
            )
    if not selection.only_bounds:
        return
    bounded = f"selection={selection.name!r} only bounds the marginals"
    asked = question.assume, question.method, question.rho, question.degree
    if not isinstance(find_dependence(*asked), Copulas):
        raise ValueError(
            f"assume={assumption.name!r} needs known marginals, but {bounded}. Assume "
            "'none', 'PQD', 'TM' or 'SI'."
        )
    if not criterion.is_monotone:
        raise ValueError(
            f"{bounded}, and the {criterion.title} need not be extreme at their "
            "bounds. Use welfare='qote', 'cvar' or 'vote_margin'."
        )
    if not isinstance(setup.estimator, ArmByArm):
        raise ValueError(
            f"{bounded}, starting from each arm's observed distribution. Your own "
            "marginals are taken to be those of Y1 and Y0, so leave selection= out."
        )

"""The table of assumptions on how people came to be treated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qotereg.common.arguments import choose, listing
from qotereg.common.storable import storable
from qotereg.marginals.fitted import Marginals, midpoint_levels
from qotereg.marginals.partial import BoundedMarginals
from qotereg.marginals.protocol import Sample
from qotereg.marginals.roy import fit_roy
from qotereg.marginals.strata import Stratum

MAX_INSTRUMENT_VALUES = 20


@storable("setup")
@dataclass(frozen=True)
class Setup:
    """Everything that decides how the marginals are fitted.

    ``sign`` is 1 if a higher outcome is better, and -1 if a lower one is.
    """

    estimator: Any
    grid: int
    sign: int
    selection: str
    instrument: str | None
    outcome_range: tuple[float, float]
    tolerance: float

    @property
    def kind(self) -> "Selection":
        return find_selection(self.selection)

    def fit(self, sample: Sample) -> Marginals:
        return self.kind.fit(self, sample)


@dataclass(frozen=True)
class Selection:
    """An assumption that identifies the marginals, or bounds them."""

    name: str
    meaning: str
    fit: Callable[[Setup, Sample], Marginals]
    aliases: tuple[str, ...] = ()
    only_bounds: bool = False
    # A model of the joint distribution takes the place of marginals= and assume=.
    joint_model: str = ""
    needs_instrument: bool = False


def _as_observed(setup: Setup, sample: Sample) -> Marginals:
    return Marginals.fit(setup.estimator, sample, midpoint_levels(setup.grid))


def _bounded(
    selected_do_better: bool, treatment_helps: bool, setup: Setup, sample: Sample
) -> Marginals:
    levels, parts = midpoint_levels(setup.grid), {None: sample}
    if setup.instrument is not None:
        labels = list(dict.fromkeys(np.sort(sample.instrument).tolist()))
        if not 2 <= len(labels) <= MAX_INSTRUMENT_VALUES:
            raise ValueError(
                f"The instrument {setup.instrument!r} must have from 2 to "
                f"{MAX_INSTRUMENT_VALUES} values, but has {len(labels):,}: "
                f"{listing(labels)}. Group its values, or leave instrument= out."
            )
        parts = {
            z: sample.take(sample.instrument == z, with_data=False) for z in labels
        }
    strata = [
        Stratum.fit(label, setup.estimator, part, levels, may_skip=len(parts) > 1)
        for label, part in parts.items()
    ]
    return BoundedMarginals(
        setup.estimator,
        strata,
        levels,
        np.unique(sample.y),
        setup.outcome_range,
        selected_do_better,
        treatment_helps,
        setup.tolerance,
        setup.sign,
    )


def _roy(setup: Setup, sample: Sample) -> Marginals:
    levels, instrument = midpoint_levels(setup.grid), None
    if setup.instrument is not None:
        if sample.instrument.dtype.kind != "f":
            raise ValueError(
                f"The instrument {setup.instrument!r} enters the cost linearly, so it "
                "must be numeric. Recode it as numbers."
            )
        instrument = (setup.instrument, sample.instrument)
    fitted = fit_roy(sample, levels, setup.sign, instrument)
    return Marginals(None, fitted, levels, np.unique(sample.y))


_SELECTED = "those who were treated would tend to do better than the others either way"
_HELPS = "treatment improves the distribution of outcomes in both arms"

SELECTIONS = (
    Selection(
        "CI",
        "given the covariates, treatment is as good as random",
        _as_observed,
        ("random",),
    ),
    Selection(
        "worst-case",
        "nothing is assumed about who was treated",
        partial(_bounded, False, False),
        only_bounds=True,
    ),
    Selection("SD(i)", _SELECTED, partial(_bounded, True, False), only_bounds=True),
    Selection("SD(ii)", _HELPS, partial(_bounded, False, True), only_bounds=True),
    Selection(
        "SD(i,ii)",
        f"{_SELECTED}, and {_HELPS}",
        partial(_bounded, True, True),
        ("both",),
        only_bounds=True,
    ),
    Selection(
        "RY",
        "each person chose the better of two jointly normal outcomes",
        _roy,
        ("Roy",),
        joint_model="Roy model",
    ),
    Selection(
        "RY2",
        "each person chose the better of two jointly normal outcomes, net of a cost "
        "that the instrument shifts",
        _roy,
        joint_model="extended Roy model",
        needs_instrument=True,
    ),
)
SELECTION_NAMES = {
    name: entry for entry in SELECTIONS for name in (entry.name, *entry.aliases)
}


def find_selection(selection: object) -> Selection:
    return choose(
        "selection", "CI" if selection is None else selection, SELECTION_NAMES
    )

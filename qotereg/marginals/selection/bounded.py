"""Selection models that only bound the marginals: the worst case, and dominance."""

from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, cast

import numpy as np

from qotereg.common.arguments import is_number, listing
from qotereg.common.arrays import Floats
from qotereg.common.findings import Caution
from qotereg.marginals.estimator import ArmByArm, Estimator
from qotereg.marginals.fitted import Marginals
from qotereg.marginals.propensity import logit_misfit
from qotereg.marginals.protocol import Names, Sample, has_cells
from qotereg.marginals.selection.base import Selection
from qotereg.marginals.selection.mixtures import BoundedMarginals
from qotereg.marginals.selection.strata import Stratum

MAX_INSTRUMENT_VALUES = 20
_UNBOUNDED = (-np.inf, np.inf)
_SELECTED = "those who were treated would tend to do better than the others either way"
_HELPS = "treatment improves the distribution of outcomes in both arms"


@dataclass(frozen=True)
class WorstCase(Selection):
    instrument: str | None = None
    outcome_range: tuple[float, float] = _UNBOUNDED
    tolerance: float = 0.0

    name = "worst-case"
    meaning = "nothing is assumed about who was treated"
    selected_do_better: ClassVar[bool] = False
    treatment_helps: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not (is_number(self.tolerance) and 0 <= self.tolerance < 0.5):
            raise ValueError(
                f"tolerance must be a probability from 0 to below 0.5, not {self.tolerance!r}."
            )
        object.__setattr__(self, "tolerance", float(self.tolerance))
        object.__setattr__(self, "outcome_range", _read_range(self.outcome_range))

    def require_identified(self, need: str, remedy: str) -> NoReturn:
        raise ValueError(
            f"{need}, but under selection={self.name!r} the marginals are only bounded. {remedy}"
        )

    def check_estimator(self, estimator: Estimator) -> None:
        if not isinstance(estimator, ArmByArm):
            raise ValueError(
                f"selection={self.name!r} only bounds the marginals, starting from each "
                "arm's observed distribution. Your own marginals are taken to be those of "
                "Y1 and Y0, so leave selection= out."
            )

    def fit(
        self, estimator: Estimator, sample: Sample, levels: Floats, sign: int
    ) -> Marginals:
        parts = self._by_instrument(sample)
        strata = [
            Stratum.fit(label, cast(ArmByArm, estimator), part, levels, len(parts) > 1)
            for label, part in parts.items()
        ]
        return BoundedMarginals(
            levels,
            np.unique(sample.y),
            estimator.leaves_range,
            strata,
            self.outcome_range,
            self.selected_do_better,
            self.treatment_helps,
            self.tolerance,
            sign,
            all(
                has_cells(arm.fitted)
                for stratum in strata
                for arm in stratum.arms
                if arm
            ),
        )

    def _by_instrument(self, sample: Sample) -> dict[str | float | None, Sample]:
        if self.instrument is None:
            return {None: sample}
        labels = np.unique(sample.instrument).tolist()
        if not 2 <= len(labels) <= MAX_INSTRUMENT_VALUES:
            raise ValueError(
                f"The instrument {self.instrument!r} must have from 2 to "
                f"{MAX_INSTRUMENT_VALUES} values, but has {len(labels):,}: "
                f"{listing(labels)}. Group its values, or leave instrument= out."
            )
        return {z: sample.take(sample.instrument == z, with_data=False) for z in labels}

    def cautions(
        self, estimator: Estimator, sample: Sample, names: Names
    ) -> list[Caution]:
        y = sample.y
        low, high = self.outcome_range
        if outside := np.count_nonzero((y < low) | (y > high)):
            raise ValueError(
                f"{outside:,} values of {names.outcome!r} lie outside outcome_range=({low:g}, "
                f"{high:g}); they run from {y.min():g} to {y.max():g}. Widen it."
            )
        found = estimator.cautions(sample, names)
        if not estimator.is_linear:
            return found
        # The bounds rest on the propensity score, so a stiff model of it misleads.
        misfit = max(map(logit_misfit, self._by_instrument(sample).values()))
        if misfit >= 0.02:
            text = (
                f"A logit on the formula's columns misses the chance of treatment by about "
                f"{100 * misfit:.0f} points, so the bounds may miss the truth. Add squares and "
                "interactions to the formula, or use marginals='kernel' or 'empirical'."
            )
            found.append(Caution("propensity", text))
        return found

    def effect_columns(self, **effects: tuple[Floats, Floats]) -> dict[str, Floats]:
        columns = {
            name: np.full(len(ends[0]), np.nan) for name, ends in effects.items()
        }
        for name, (lower, upper) in effects.items():
            columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
        return columns

    def describe(self, estimator: Estimator, outcome: str) -> list[str]:
        low, high = self.outcome_range
        clauses = super().describe(estimator, outcome)
        if self.instrument:
            clauses.append(f"{self.instrument} is an instrument")
        clauses.append(f"{outcome} lies in [{low:g}, {high:g}]")
        if estimator.is_linear:
            clauses.append("the propensity score is a logit on the formula")
        if self.tolerance:
            clauses.append(f"each marginal may be off by {self.tolerance:g}")
        return clauses

    def labels(self) -> dict[str, str]:
        return super().labels() | {
            "instrument": self.instrument or "",
            "outcome_range": "{:g} to {:g}".format(*self.outcome_range),
            "tolerance": f"{self.tolerance:g}" if self.tolerance else "",
        }


class PositiveSelection(WorstCase):
    name, meaning = "SD(i)", _SELECTED
    selected_do_better = True


class HelpfulTreatment(WorstCase):
    name, meaning = "SD(ii)", _HELPS
    treatment_helps = True


class BothDominances(WorstCase):
    name, meaning = "SD(i,ii)", f"{_SELECTED}, and {_HELPS}"
    aliases = ("both",)
    selected_do_better = treatment_helps = True


def _read_range(ends: Any) -> tuple[float, float]:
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

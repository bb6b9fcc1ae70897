"""One fitted model, and how its rows and columns answer to an arm's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Floats, Ints
from qotereg.common.linear import Scaling, outside_span
from qotereg.marginals.prefitted.families import (
    Estimate,
    Family,
    family_of,
    is_converged,
    weights_of,
)
from qotereg.marginals.protocol import Sample


@dataclass(frozen=True, eq=False)
class Match:
    """``columns`` turns the formula's standardized columns into the model's.

    ``obstacle`` says why the model cannot be fitted again, if it cannot.
    """

    scaling: Scaling
    columns: Floats
    values: Floats
    obstacle: str


@dataclass(frozen=True, eq=False)
class GivenModel:
    """What is needed of statsmodels' results. ``labels`` are its rows', if it has them."""

    name: str
    family: Family
    estimate: Estimate
    y: Floats
    is_ranked: bool
    X: Floats
    names: list[str]
    weights: Floats
    labels: list[Any] | None
    is_penalized: bool

    @classmethod
    def of(cls, results: Any) -> "GivenModel":
        model = results.model
        name, family = type(model).__name__, family_of(model)
        if model.endog is None or model.exog is None:
            raise ValueError(
                f"This {name} has no data left to match. Fit it again, without remove_data()."
            )
        if any(np.any(getattr(model, shift, None)) for shift in ("offset", "exposure")):
            raise ValueError(
                f"This {name} has an offset or an exposure, which new rows would lack. Fit it with "
                "that as a covariate instead."
            )
        if getattr(results, "constraints", None) is not None:
            raise ValueError(
                f"This {name} was fitted under constraints. Write them into its formula instead."
            )
        if not (is_converged(results) and np.isfinite(results.params).all()):
            raise ValueError(
                f"This {name} did not converge, so no result is given. Fit it with a higher "
                "maxiter."
            )
        labels, kind = (
            model.data.row_labels,
            type(getattr(results, "_results", results)).__name__,
        )
        return cls(
            name,
            family,
            family.read(results),
            np.asarray(model.endog, dtype=float),
            name == "OrderedModel",
            np.asarray(model.exog, dtype=float),
            list(model.exog_names[: model.exog.shape[1]]),
            weights_of(model),
            None if labels is None else list(labels),
            kind.startswith(("L1", "Regularized"))
            or getattr(results, "regularized", False),
        )

    def shared_rows(self, arm: Sample) -> tuple[Ints, Ints] | None:
        """Return where the rows that it shares with an arm are in each, if their outcomes agree."""
        pairings = [(np.arange(len(self.y)),) * 2] if len(self.y) == len(arm.y) else []
        if self.labels is not None and len(
            places := {x: i for i, x in enumerate(self.labels)}
        ) == len(self.y):
            pairs = [
                (places[x], i) for i, x in enumerate(arm.data.index) if x in places
            ]
            pairings[:0] = [tuple(np.transpose(pairs))] if pairs else []
        for own, theirs in sorted(pairings, key=lambda pair: -len(pair[0])):
            y = (
                np.unique(arm.y[theirs], return_inverse=True)[1]
                if self.is_ranked
                else arm.y[theirs]
            )
            if np.allclose(self.y[own], y, rtol=1e-6, atol=0):
                return own, theirs
        return None

    def match(self, sample: Sample, is_own: np.ndarray, arm_name: str) -> Match:
        arm, title = sample.take(is_own), f"The {self.name} for {arm_name}"
        if (shared := self.shared_rows(arm)) is None:
            raise ValueError(
                f"{title} has other rows or another outcome than that arm's {len(arm.y):,}. "
                "Fit it to that arm of the same data, with the formula's outcome, and keep "
                "the data's index."
            )
        own, theirs = shared
        if (
            self.labels is not None
            and sample.data.index.is_unique
            and len(self.y) > len(own)
        ):
            strays = int(np.sum(sample.data.index[~is_own].isin(self.labels)))
            if strays:
                raise ValueError(
                    f"{title} was also fitted to {strays:,} rows of the other arm. Fit each "
                    "arm alone."
                )
        scaling = Scaling.of(sample.X)
        Z, X = scaling(arm.X[theirs]), self.X[own]
        columns = np.linalg.lstsq(Z, X, rcond=None)[0].astype(float)
        is_foreign = np.abs(Z @ columns - X).max(axis=0) > 1e-6 * np.abs(X).max(axis=0)
        if is_foreign.any():
            raise ValueError(
                f"{title} uses {listing(np.array(self.names)[is_foreign])}, which the formula's "
                "columns do not give. Put the same terms in qote_policy's formula, and give a "
                "spline the same knots in both."
            )
        if outside_span(
            sample.X, np.isin(np.arange(len(is_own)), np.flatnonzero(is_own)[theirs])
        ).any():
            raise ValueError(
                f"{title} lacks some of the formula's levels. Fit it to the whole arm."
            )
        ratios = self.weights[own] / arm.weights[theirs]
        has_our_weights = np.ptp(ratios) <= 1e-6 * ratios.mean()
        if np.ptp(arm.weights) and not has_our_weights:
            raise ValueError(
                f"{title} lacks the weights that weights=, controls= or propensity= call for. Fit "
                "it with the same weights, or use a built-in marginals=."
            )
        obstacles = {
            "was fitted to other rows than that arm's": not len(own)
            == len(self.y)
            == len(arm.y),
            "has weights that qote_policy was not given": not has_our_weights,
            "was fitted with a penalty": self.is_penalized,
        }
        obstacle = next(
            (f"{title} {text}" for text, holds in obstacles.items() if holds), ""
        )
        return Match(scaling, columns, np.unique(arm.y[theirs]), obstacle)

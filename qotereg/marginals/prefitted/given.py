"""One fitted model, and how its rows and columns are matched with an arm's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qotereg.common.arguments import listing
from qotereg.common.arrays import Bools, Floats, Ints
from qotereg.common.findings import Finding, refusal, warning
from qotereg.common.linear import Scaling, outside_span
from qotereg.marginals.prefitted.families import (
    Estimate,
    Family,
    Generalized,
    family_of,
    is_converged,
    quasi_scale,
    weights_of,
)
from qotereg.marginals.prefitted.own_columns import Recipe, bends_beyond_sample, differs
from qotereg.marginals.protocol import Sample


@dataclass(frozen=True, eq=False)
class Match:
    """``columns`` turns the formula's standardized columns into the model's.

    ``obstacle`` says why the model cannot be fitted again, if it cannot. ``findings`` are
    about terms that ``columns`` gives rightly for the model's own rows only.
    """

    scaling: Scaling
    columns: Floats
    values: Floats
    obstacle: str
    findings: list[Finding]


@dataclass(frozen=True, eq=False)
class GivenModel:
    """What is needed of statsmodels' results. ``labels`` are its rows', if it has them.

    ``has_two_outcomes`` marks a binomial GLM whose outcome came as a pair of indicators.
    """

    name: str
    family: Family
    estimate: Estimate
    y: Floats
    is_ranked: bool
    X: Floats
    recipe: Recipe
    weights: Floats
    labels: list[Any] | None
    is_penalized: bool
    has_two_outcomes: bool
    quasi_scale: float

    @classmethod
    def of(cls, results: Any) -> "GivenModel":
        """Return the parts of fitted results that are needed.

        Refuse a model without its data, with an offset or constraints, or that did not
        converge.
        """
        model = results.model
        name = type(model).__name__
        if model.endog is None or model.exog is None:
            raise ValueError(
                f"This {name} has no data left to match. Fit it again, without remove_data()."
            )
        family = family_of(results)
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
        labels = model.data.row_labels
        kind = type(getattr(results, "_results", results)).__name__
        return cls(
            name,
            family,
            family.read(results),
            np.asarray(model.endog, dtype=float),
            name == "OrderedModel",
            np.asarray(model.exog, dtype=float),
            Recipe(list(model.exog_names[: model.exog.shape[1]]), model),
            weights_of(model),
            None if labels is None else list(labels),
            kind.startswith(("L1", "Regularized"))
            or getattr(results, "regularized", False),
            name == "GLM" and np.shape(model.data.orig_endog)[1:] == (2,),
            quasi_scale(results),
        )

    def oriented(self, sample: Sample) -> "GivenModel":
        """Return the model, marked as one of P(Y = 0) if that is what it is.

        A formula turns a boolean outcome into the columns (False, True), and a binomial GLM
        takes its first column as the successes.
        """
        if not (self.has_two_outcomes and isinstance(self.family, Generalized)):
            return self
        family = replace(self.family, models_zeros=not self.family.models_zeros)
        turned = replace(self, y=1 - self.y, family=family)
        for rows in (sample.treated, ~sample.treated):
            for model in (self, turned):
                if model.shared_rows(sample.take(rows)) is not None:
                    return model
        return self

    def shared_rows(self, arm: Sample) -> tuple[Ints, Ints] | None:
        """Return the positions of the shared rows in the model and in the arm, or None.

        Rows are paired by index label or by position. The longer pairing under which the
        outcomes agree is taken. An ordered model holds each outcome's rank in place of its
        value.
        """
        pairings: list[tuple[Ints, ...]] = []
        places = {label: i for i, label in enumerate(self.labels or [])}
        if len(places) == len(self.y):  # It has labels, and none repeats.
            pairs = [
                (places[x], i) for i, x in enumerate(arm.data.index) if x in places
            ]
            if pairs:
                pairings.append(tuple(np.transpose(pairs)))
        if len(self.y) == len(arm.y):
            pairings.append((np.arange(len(self.y)),) * 2)
        for in_model, in_arm in sorted(pairings, key=lambda pair: -len(pair[0])):
            y = (
                np.unique(arm.y[in_arm], return_inverse=True)[1]
                if self.is_ranked
                else arm.y[in_arm]
            )
            if np.allclose(self.y[in_model], y, rtol=1e-6, atol=0):
                return in_model, in_arm
        return None

    def match(self, sample: Sample, is_in_arm: np.ndarray, arm_name: str) -> Match:
        """Return how the model's columns follow from the formula's, and whether it can be
        refitted.

        Refuse it unless it has the arm's outcome, none of the other arm's rows, terms that
        the formula gives, and weights in proportion to the arm's if those vary.
        """
        arm = sample.take(is_in_arm)
        title = f"The {self.name} for {arm_name}"
        if (shared := self.shared_rows(arm)) is None:
            raise ValueError(
                f"{title} has other rows or another outcome than that arm's {len(arm.y):,}. "
                "Fit it to that arm of the same data, with the formula's outcome, and keep "
                "the data's index."
            )
        in_model, in_arm = shared
        if (
            self.labels is not None
            and sample.data.index.is_unique
            and len(self.y) > len(in_model)
        ):
            strays = int(np.sum(sample.data.index[~is_in_arm].isin(self.labels)))
            if strays:
                raise ValueError(
                    f"{title} was also fitted to {strays:,} rows of the other arm. Fit each "
                    "arm alone."
                )
        scaling = Scaling.of(sample.X)
        columns, findings = self._columns(
            sample, scaling, np.flatnonzero(is_in_arm)[in_arm], self.X[in_model], title
        )
        ratios = self.weights[in_model] / arm.weights[in_arm]
        has_our_weights = np.ptp(ratios) <= 1e-6 * ratios.mean()
        if np.ptp(arm.weights) and not has_our_weights:
            raise ValueError(
                f"{title} lacks the weights that weights=, controls= or propensity= call for. Fit "
                "it with the same weights, or use a built-in marginals=."
            )
        has_same_rows = len(in_model) == len(self.y) == len(arm.y)
        obstacles = {
            "was fitted to other rows than that arm's": not has_same_rows,
            "has weights that qote_policy was not given": not has_our_weights,
            "was fitted with a penalty": self.is_penalized,
        }
        obstacle = next(
            (f"{title} {text}" for text, holds in obstacles.items() if holds), ""
        )
        return Match(scaling, columns, np.unique(arm.y[in_arm]), obstacle, findings)

    def _columns(
        self, sample: Sample, scaling: Scaling, rows: Ints, X: Floats, title: str
    ) -> tuple[Floats, list[Finding]]:
        """Return the matrix A for which Z A is the model's columns, and any doubt of it.

        Z is the formula's standardized columns, and X the model's, at these ``rows`` of the
        sample. A is the least-squares solution on those rows, or on all rows if they leave it
        open and the model's recipe gives its columns there.
        """
        Z, names = scaling(sample.X), np.array(self.recipe.names)
        A = np.linalg.lstsq(Z[rows], X, rcond=None)[0].astype(float)
        if (is_foreign := differs(Z[rows] @ A, X)).any():
            raise ValueError(
                f"{title} uses {listing(names[is_foreign])}, which the formula's "
                "columns do not give. Put the same terms in qote_policy's formula, and give a "
                "spline the same knots in both."
            )
        everywhere = self.recipe.columns_for(sample.data)
        # A term such as I(x - x.mean()) is another one when it is computed on other rows.
        is_rebuilt = ~differs(everywhere[rows], X)
        everywhere[:, ~is_rebuilt] = np.nan
        is_fitted: Bools = np.isin(np.arange(len(Z)), rows)
        if outside_span(sample.X, is_fitted).any():
            # One constant column is the intercept. More come from a level that is lacking.
            if (is_constant := np.ptp(X, axis=0) == 0).sum() == 1:
                column = everywhere[:, is_constant]
                everywhere[:, is_constant] = np.nan_to_num(
                    column, nan=X[0, is_constant][0]
                )
            if (
                not np.isfinite(everywhere).all()
                or outside_span(everywhere, is_fitted).any()
            ):
                raise ValueError(
                    f"{title} lacks some of the formula's levels. Fit it to the whole arm."
                )
            A = np.linalg.lstsq(Z, everywhere, rcond=None)[0].astype(float)
        bends = differs(everywhere, Z @ A)
        if not (in_sample := bends.any()):
            bends = is_rebuilt & bends_beyond_sample(self.recipe, sample, scaling, A)
        doubt = (refusal if in_sample else warning)(
            "model_terms", model=self.name, columns=names[bends], in_sample=in_sample
        )
        return A, [doubt] if bends.any() else []

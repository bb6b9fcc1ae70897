"""An additive model as an SQL expression, for the condition that ``trim=`` puts to new rows."""

from functools import singledispatch
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from qotereg.common.arrays import Floats
from qotereg.common.linear import Scaling
from qotereg.data.sql.syntax import case, literal, standardized, weighted_sum
from qotereg.marginals.auto.basis import FACTOR_LIMIT, Additive
from qotereg.marginals.auto.learner import Predictor


@singledispatch
def model_in_sql(model: Predictor, columns: list[str]) -> str:
    """Return a function of some columns in SQL. `storage` adds that of earlier releases."""
    raise NotImplementedError


@model_in_sql.register
def _additive_in_sql(model: Additive, columns: list[str]) -> str:
    """Return an additive model in SQL. A spline is a cubic between each two of its knots."""
    basis = model.basis
    z = standardized(Scaling(basis.center, basis.spread), columns)
    lines, *curves, products, steps = (model.coefficients[p] for p in basis.places)
    terms = [f"({own})" for own in z]
    factors = [_clipped(own, FACTOR_LIMIT) for own in z]
    terms += [f"{factors[j]} * {factors[k]}" for j, k in basis.pairs]
    terms += [
        case([(f"{z[step.column]} > {literal(step.cut)}", "1")], "-1")
        for step in basis.steps or ()
    ]
    slopes = [*(lines + model.coefficients[1] * basis.trend), *products, *steps]
    parts = [literal(model.coefficients[0]), weighted_sum(terms, np.array(slopes))]
    if basis.direction is not None:
        z.append(f"({weighted_sum(terms[: len(z)], basis.direction)})")
    for spline, own in zip(basis.splines, curves, strict=True):
        if (values := spline.values @ own).any():
            parts.append(_spline_in_sql(z[spline.column], spline.knots, values))
    return " + ".join(parts)


def _clipped(z: str, limit: float) -> str:
    low, high = literal(-limit), literal(limit)
    return case([(f"{z} < {low}", low), (f"{z} > {high}", high)], z)


def _spline_in_sql(z: str, knots: Floats, values: Floats) -> str:
    branches = [(f"{z} <= {literal(knots[0])}", literal(values[0]))]
    cubics = CubicSpline(knots, values, bc_type="natural").c.T
    for (start, end), (first, *others) in zip(pairwise(knots), cubics, strict=True):
        horner = literal(first)
        for coefficient in others:
            horner = f"({horner} * ({z} - {literal(start)}) + {literal(coefficient)})"
        branches.append((f"{z} <= {literal(end)}", horner))
    return case(branches, literal(values[-1]))

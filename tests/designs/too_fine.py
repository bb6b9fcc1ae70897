"""Confounding by a pattern of which the learner finds little. The treatment does nothing."""

import numpy as np

from tests.designs.confounded import normals, observed


def product_of_four(rng, rows=1000, columns=4):
    formula, data = normals(rng, rows, columns)
    sign = np.sign(data.x0 * data.x1 * data.x2 * data.x3)
    return formula, observed(rng, data, sign, sign), {}


def four_among_five(rng, rows=1000):
    return product_of_four(rng, rows, 5)


def four_among_six(rng, rows=1000):
    return product_of_four(rng, rows, 6)


TOO_FINE = [product_of_four, four_among_five, four_among_six]

"""An assumption added as CONTRIBUTING.md says gets each criterion right, or none."""

import itertools

import numpy as np
import pytest

from qotereg.bounds import assumptions
from qotereg.bounds.copula_lp import CopulaLP
from qotereg.bounds.dependence import Coupling, Dependence, Joint
from tests.helpers import bounds_on, fit

A, B = np.array([0.0, 1.5, 4.0, 9.0]), np.array([-1.0, 2.0, 2.5, 7.0])


class Matching(Coupling):
    """A pairing that depends on the outcomes' values: B's atoms by their distance to 3."""

    def joint(self, a, b):
        return Joint(a.values, b.values[np.argsort(np.abs(b.values - 3))], a.masses)

    def cdf(self, q1, q0, t, upper):
        effects = [joint.effect for joint in map(self.joint, q1, q0)]
        return np.mean(effects <= t[:, None], axis=1)

    def quantile(self, q1, q0, tau, upper):
        effects = [joint.effect for joint in map(self.joint, q1, q0)]
        return np.quantile(effects, tau, axis=1, method="inverted_cdf")


class Bare(Dependence):
    joint, cdf, quantile = Matching.joint, Matching.cdf, Matching.quantile


class Searchable(Bare):
    def minimize(self, payoff, a, b):
        masses = [np.eye(4)[list(p)] / 4 for p in itertools.permutations(range(4))]
        return min(masses[3:20], key=lambda mass: np.sum(mass * payoff))


def below_independence(u):
    at = np.eye(len(u))
    return (u[:, None] * at[-1] - at)[1:-1]


@pytest.fixture
def register(monkeypatch):
    def register(dependence):
        entry = assumptions.Assumption("new", "new", "new", lambda: dependence)
        monkeypatch.setattr(
            assumptions, "ASSUMPTIONS", (*assumptions.ASSUMPTIONS, entry)
        )

    return register


# The effects are -2.5, -0.5, 5 and 2, at untreated outcomes of 2.5, 2, -1 and 7.
CRITERIA = [
    ({"welfare": "cvar"}, -1.5),
    ({"welfare": "disadvantaged_mean", "threshold": 2.2}, 2.25),
    ({"welfare": "disadvantaged_qote", "threshold": 2.2}, -0.5),
    ({"welfare": "tail_mean", "threshold": 3}, -1 / 3),
    ({"welfare": np.maximum}, 17.5 / 4),
]


@pytest.mark.parametrize(("options", "expected"), CRITERIA)
def test_one_coupling_gets_every_criterion(register, options, expected):
    register(Matching())
    assert bounds_on(A, B, assume="new", **options) == pytest.approx([expected] * 2)


@pytest.mark.parametrize("options", [options for options, _ in CRITERIA])
def test_a_set_that_cannot_be_searched_is_refused(register, options):
    register(Bare())
    assert bounds_on(A, B, assume="new") == (-0.5, -0.5)
    with pytest.raises(ValueError, match=r"cannot bound.*have Bare"):
        bounds_on(A, B, assume="new", **options)


@pytest.mark.parametrize("dependence", [Searchable(), CopulaLP(below_independence)])
def test_the_cvar_is_refused_without_known_extremes(register, dependence):
    register(dependence)
    lower, upper = bounds_on(A, B, assume="new", welfare=np.maximum)
    assert lower < upper
    with pytest.raises(ValueError, match="cannot bound the CVaR"):
        bounds_on(A, B, assume="new", welfare="cvar")


def test_only_copulas_combine_with_bounded_marginals(register, df):
    register(Matching())
    with pytest.raises(ValueError, match="needs known marginals"):
        fit(df, assume="new", selection="worst-case")

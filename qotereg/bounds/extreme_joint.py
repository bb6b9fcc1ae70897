"""The joint distribution that attains a bound on the QoTE, verified before it is given."""

import numpy as np

from qotereg.bounds.dependence import TOLERANCE, Dependence, Joint, just_below
from qotereg.common.arrays import Floats
from qotereg.common.atoms import Atoms
from qotereg.common.errors import SolverError


def attaining_joint(
    dependence: Dependence, q1: Atoms, q0: Atoms, tau: float, upper: bool
) -> tuple[Joint, float]:
    """Return a joint distribution whose tau-quantile of Y1 - Y0 is a bound, and the bound.

    q1 and q0 hold one row each. The joint distribution is on their distinct values in
    rising order, Y1's by Y0's.

    No allowed coupling has a quantile outside the bounds. So the lower bound L is
    attained by a coupling with the greatest P(Y1 - Y0 <= L), which reaches tau. The upper
    bound U is attained by one with the least P(Y1 - Y0 < U), which does not.
    """
    (a,), (b,) = q1, q0
    bound = dependence.quantile(q1, q0, tau, upper)
    t = just_below(bound) if upper else bound
    masses = dependence.attaining_masses(a, b, float(t[0]), upper=not upper)
    _verify_margins(masses, a, b)
    y1, rows = np.unique(a.values, return_index=True)
    y0, columns = np.unique(b.values, return_index=True)
    masses = np.add.reduceat(np.add.reduceat(masses, rows, axis=0), columns, axis=1)
    joint = Joint(y1[:, None], y0[None, :], np.maximum(masses, 0.0))
    if joint.quantile(tau) != bound[0]:
        raise SolverError(_failure("does not attain the bound"))
    return joint, float(bound[0])


def _verify_margins(masses: Floats, a: Atoms, b: Atoms) -> None:
    """Raise unless the masses are a coupling of a and b, once negative noise is removed."""
    if not np.sum(np.maximum(-masses, 0.0)) <= TOLERANCE:
        raise SolverError(_failure("has negative masses"))
    gaps = np.append(masses.sum(axis=1) - a.masses, masses.sum(axis=0) - b.masses)
    if not np.abs(gaps).max() <= TOLERANCE:
        raise SolverError(_failure("does not have the given marginals"))


def _failure(fault: str) -> str:
    return (
        f"The joint distribution that was built {fault}, so none is given. Fewer atoms, "
        "or none with a tiny mass, make it easier."
    )

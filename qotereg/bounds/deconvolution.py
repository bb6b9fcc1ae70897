"""Effects that are independent of Y0, so that Y1 is the convolution of the two.

The distribution of the effect is the solution of a quadratic program: masses on a row
of cells that are not negative, have the right mean, and reproduce the cdf of Y1 as
closely as a penalty on roughness allows. For outcomes on a lattice, such as counts, the
masses sit on that lattice and are not smoothed.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qotereg.bounds.dependence import Coupling, Joint, just_below, mean_effect
from qotereg.common import convex
from qotereg.common.arrays import Bools, Floats
from qotereg.common.atoms import Atoms
from qotereg.common.grids import Grids

# The cells of the effect's distribution. Chosen: more resolve finer detail, and make the
# quadratic program slower and worse conditioned.
_CELLS = 61
# The cells span at least this many standard deviations of the effect on each side of its
# mean. Chosen: a normal effect has under 1e-5 of its mass beyond.
_SPAN_IN_SD = 4.5
# The weight of the penalty. Chosen: less lets the grid's steps through as spikes, and more
# blurs the distribution.
_ROUGHNESS = 1e-3
# `joint` stands for each cell by this many evenly spaced effects. Chosen: more are nearer a
# uniform spread, and slower.
_POINTS_PER_CELL = 8
# A fitted cdf of Y1 that is off by more than this counts as a contradiction. Chosen, and not
# a test: it makes no allowance for the size of the sample.
LARGEST_MISFIT = 0.1


@dataclass(frozen=True)
class _EffectDistribution:
    """A piecewise linear cdf of the effect, and how well it fits."""

    edges: Floats
    cumulative: Floats
    misfit: float
    too_narrow: bool

    def cdf(self, t: float) -> float:
        return 1.0 if t >= self.edges[-1] else np.interp(t, self.edges, self.cumulative)


def _deconvolve(a: Atoms, b: Atoms) -> _EffectDistribution:
    """Return the distribution of the effect for one row, from a cache of recent rows."""
    return _solve_deconvolution(
        *(np.array([x.values, x.masses]).tobytes() for x in (a, b)), a.cdf is None
    )


# A block of rows is asked for its bounds and its fit in turn.
@lru_cache(maxsize=4096)
def _solve_deconvolution(
    first: bytes, second: bytes, is_grid: bool
) -> _EffectDistribution:
    """Return the distribution of the effect, given each arm's values and masses as bytes.

    If the effect is independent of Y0 and has mass m[c] at each centre c, then
    F1(y) = sum of m[c] F0(y - c), and its variance is Var(Y1) - Var(Y0). The masses minimize

        sum over Y1's atoms a of P(Y1 = a) (sum of m[c] F0(a - c) - F1(a))²
            + _ROUGHNESS / len(a) * |R m|²,

    such that they are not negative, add up to 1 and have the mean effect for their mean.
    R m is the second difference of m times (sd / width)^2.5. So |R m|² approximates the
    integral of the squared second derivative of the standardized effect's density. On a
    lattice, R is a tiny ridge instead.

    If the variance is not positive, the effect is a constant. The misfit is the largest gap
    between the two sides of the first equation.
    """
    (a, masses1), (b, masses0) = (
        np.frombuffer(x).reshape(2, -1) for x in (first, second)
    )
    y1, y0 = (
        Atoms(x, None if is_grid else m.cumsum())
        for x, m in ((a, masses1), (b, masses0))
    )
    mean = float(mean_effect(y1, y0))
    variance1, variance0 = (y.mean((y.values - y.mean()) ** 2) for y in (y1, y0))
    effect_variance = variance1 - variance0
    rounding = 1e-9 * variance0
    slack = 1e-9 * max(np.ptp(a), np.ptp(b))
    target = y1.edges[np.searchsorted(a, a + slack, side="right")]

    def convolved(centers: Floats) -> Floats:
        return y0.edges[np.searchsorted(b, a[:, None] + slack - centers, side="right")]

    if effect_variance <= rounding:
        misfit = np.abs(convolved(np.array([mean]))[:, 0] - target).max()
        return _EffectDistribution(
            np.full(2, mean), np.arange(2.0), misfit, bool(effect_variance < -rounding)
        )
    half_span = _SPAN_IN_SD * np.sqrt(effect_variance)
    step = _lattice_step(a, b, is_grid)
    if step:
        places = np.arange(-round(np.ptp(b) / step), round(np.ptp(a) / step) + 1)
        centers = a[0] - b[0] + step * places
        # Effects on a lattice need not be smooth; this only picks among equal fits.
        roughness = (1e-3 if is_grid else 1e-5) * np.eye(len(centers))
    else:
        low = min(mean - half_span, a[0] - b[0])
        high = max(mean + half_span, a[-1] - b[-1])
        centers, width = np.linspace(low, high, _CELLS, retstep=True)
        roughness = (
            np.diff(np.eye(_CELLS), 2, axis=0)
            * (np.sqrt(effect_variance) / width) ** 2.5
        )
    fit = convolved(centers)
    ones = np.ones(len(centers))
    # Scaling up lets the solver's absolute tolerance resolve a close fit.
    masses = convex.minimize_quadratic(
        100 * (fit.T * masses1) @ fit
        + 100 / len(a) * _ROUGHNESS * roughness.T @ roughness,
        -100 * (fit.T * masses1) @ target,
        -np.diag(ones),
        0 * ones,
        (np.vstack([ones, (centers - mean) / half_span]), np.array([1.0, 0.0])),
    ).x.clip(0.0)
    cumulative = np.append(0.0, np.cumsum(masses)) / masses.sum()
    if step:
        edges, cumulative = np.repeat(centers, 2), np.repeat(cumulative, 2)[1:-1]
    else:
        edges = np.append(centers - width / 2, high + width / 2)
    return _EffectDistribution(
        edges, cumulative, np.abs(fit @ masses - target).max(), False
    )


def _lattice_step(a: Floats, b: Floats, is_grid: bool) -> float:
    """Return the spacing of two tied grids that lie on one, such as counts; else 0."""
    values = [np.unique(grid) for grid in (a, b)]
    gaps = np.concatenate([np.diff(distinct) for distinct in values])
    steps = gaps / gaps.min()
    is_tied = not is_grid or max(map(len, values)) <= len(a) / 2
    on_lattice = np.allclose(steps, steps.round(), rtol=0, atol=1e-6)
    return gaps.min() if is_tied and on_lattice and steps.sum() <= 2 * _CELLS else 0.0


@dataclass(frozen=True)
class Deconvolution(Coupling):
    """The one coupling under which the effect is independent of Y0."""

    has_misfit = True

    def joint(self, a: Atoms, b: Atoms) -> Joint:
        solved = _deconvolve(a, b)
        steps = (np.arange(_POINTS_PER_CELL) + 0.5) / _POINTS_PER_CELL
        effects = solved.edges[:-1, None] + np.diff(solved.edges)[:, None] * steps
        mass = np.repeat(np.diff(solved.cumulative), len(steps)) / len(steps)
        y0 = b.values[None, :]
        return Joint(effects.reshape(-1, 1) + y0, y0, np.outer(mass, b.masses))

    def cdf(self, q1: Atoms, q0: Atoms, t: Floats, upper: bool) -> Floats:
        solved = map(_deconvolve, q1, q0)
        return np.array([row.cdf(point) for row, point in zip(solved, t, strict=True)])

    def cdf_bounds(
        self, grids: Grids, t: Floats, strict: bool = False
    ) -> tuple[Floats, Floats]:
        # The grids are not nudged, so that one solve serves every t.
        probability = self.cdf(*grids.worst, just_below(t) if strict else t, upper=True)
        return probability, probability

    def quantile(self, q1: Atoms, q0: Atoms, tau: float, upper: bool) -> Floats:
        solved = map(_deconvolve, q1, q0)
        return np.array([np.interp(tau, row.cumulative, row.edges) for row in solved])

    def quantile_among_lowest(
        self, q1: Atoms, q0: Atoms, atoms: int, tau: float, upper: bool
    ) -> Floats:
        return self.quantile(q1, q0, tau, upper)

    def check(self, grids: Grids) -> tuple[Bools, Floats]:
        solved = list(map(_deconvolve, *grids.worst))
        misfit = np.array([row.misfit for row in solved])
        too_narrow = np.array([row.too_narrow for row in solved], dtype=bool)
        rounding = 1 / grids.size if grids.worst[0].cdf is None else 0.0
        return too_narrow | (misfit > LARGEST_MISFIT + rounding), misfit

    def seconds_per_point(self, k: int) -> float:
        return 0.006

    def seconds_per_row(self, k: int) -> float:
        return self.seconds_per_point(k)

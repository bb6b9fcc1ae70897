"""Exact linear quantile regression at many levels.

Each level starts from the last one's basis. Only a band of observations near the
plane takes part in the pivots; the others are checked afterwards, and the band moves
if any has changed sides (Portnoy and Koenker, 1997). Every level ends with a check
of the duality gap on the full data, and goes to HiGHS if that fails.
"""

import numpy as np
from scipy import linalg

from qotereg.common.arrays import Floats, Ints, typical_spread
from qotereg.common.errors import SolverError

_RELATIVE_GAP = 1e-9
_MAX_ROUNDS = 400
# About a third of a second of arithmetic, after which Python may see Ctrl-C.
_WORK_PER_CALL = 5e8


class QuantileProcess:
    """Quantile regressions of one outcome on one design of full rank."""

    def __init__(self, X: Floats, y: Floats, weights: Floats) -> None:
        n, p = X.shape
        self.weights = weights / weights.mean()
        # Orthonormal columns make tolerances free of units and of row order.
        root = np.sqrt(self.weights / n)[:, None]
        triangle = np.linalg.qr(X * root, mode="r")
        self.to_original = linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        self.columns = np.ascontiguousarray((X @ self.to_original).T)
        self.scale = typical_spread(y)
        self.y = y / self.scale
        self.reach = np.sqrt(np.einsum("ji,ji->i", self.columns, self.columns)) + 1e-12
        self.total = self.columns @ self.weights
        # A fixed, tiny jitter keeps tied outcomes from stalling the pivots. The
        # coefficients come from the outcomes themselves.
        noise = np.random.default_rng(0).random(n)
        self.jittered = self.y + 1e-10 * (1 + np.abs(self.y)) * noise
        # Where the optimum is not unique, this tilt picks the lowest fit, as the
        # empirical quantile does, and then settles what is left the same way always.
        self.tilt = 1e-6 * self.total / n + 1e-7 * np.cos(np.arange(1, p + 1)) / p
        self.tilt *= max(1.0, n / 10_000)
        self.basis = self._first_basis()

    def solve(self, level: float, step: float) -> Floats:
        """Return the coefficients at a level that is ``step`` from the last one."""
        coefficients = self._by_simplex(level, step)
        if coefficients is None:
            coefficients = self._by_highs(level)
        return self.to_original @ coefficients * self.scale

    def _first_basis(self) -> Ints:
        """Pick independent observations, preferring those near the median."""
        nearness = 1 / (1 + np.abs(self.y - np.median(self.y)))
        remaining = self.columns / self.reach
        basis = np.empty(len(remaining), dtype=np.int64)
        for j in range(len(basis)):
            lengths = np.einsum("ji,ji->i", remaining, remaining)
            basis[j] = np.argmax(lengths * (0.1 + nearness))
            direction = remaining[:, basis[j]] / np.sqrt(lengths[basis[j]])
            along = direction @ remaining
            for row, part in zip(remaining, direction, strict=True):
                row -= part * along
        return basis

    def _by_simplex(self, level: float, step: float) -> Floats | None:
        from qotereg.marginals import simplex

        p, n = self.columns.shape
        target = (1 - level) * self.total + self.tilt
        size = int(2.5 * step * n + 3 * np.sqrt(n * p)) + p
        for _ in range(_MAX_ROUNDS):
            corner = self.columns[:, self.basis].T
            try:
                inverse = np.linalg.inv(corner)
            except np.linalg.LinAlgError:
                break
            residuals = (
                self.jittered - inverse @ self.jittered[self.basis] @ self.columns
            )
            residuals[self.basis] = 0.0
            dual = np.where(residuals > 0, self.weights, 0.0)
            dual_residual = target - self.columns @ dual
            shares = dual_residual @ inverse
            slack = 1e-10 + 1e-14 * n * np.abs(inverse).sum(axis=0)
            if np.all((shares > -slack) & (shares < self.weights[self.basis] + slack)):
                dual[self.basis] = shares
                return self._certified(inverse @ self.y[self.basis], dual, level)
            band = self._band(residuals, size)
            basis = np.searchsorted(band, self.basis)
            sides = np.where(residuals[band] > 0, 1.0, -1.0)
            sides[basis] = 0.0
            outcome = simplex.pivot(
                np.take(self.columns, band, axis=1),
                self.weights[band],
                residuals[band],
                sides,
                basis,
                inverse,
                dual_residual,
                int(min(50 * p, 1 + _WORK_PER_CALL / (len(band) * (p + 10)))),
                np.empty((4, len(band) + 1)),
                np.empty(len(band) + 1, dtype=np.int64),
            )
            if outcome == simplex.UNBOUNDED:
                if len(band) == n:
                    break
                size *= 3
            else:
                self.basis = band[basis]
                size = int(size * 1.3)
        self.basis = self._first_basis()
        return None

    def _band(self, residuals: Floats, size: int) -> Ints:
        """Return the observations that a small move of the plane could cross."""
        if 2 * size >= len(residuals):
            return np.arange(len(residuals))
        distances = np.abs(residuals) / self.reach
        stride = max(1, size // 500)
        cut = np.partition(distances[::stride], size // stride)[size // stride]
        return np.flatnonzero(distances <= cut)

    def _certified(
        self, coefficients: Floats, dual: Floats, level: float
    ) -> Floats | None:
        """Return the coefficients if the dual solution ``dual`` leaves no gap."""
        residuals = self.y - coefficients @ self.columns
        gained = self.weights @ np.maximum(residuals, 0.0)
        loss = gained - (1 - level) * (self.weights @ residuals)
        gap = gained - dual @ residuals
        rounding = 1e-14 * len(residuals) * np.abs(coefficients).sum()
        return coefficients if gap <= _RELATIVE_GAP * loss + rounding else None

    def _by_highs(self, level: float) -> Floats:
        """Solve the dual LP, whose multipliers are the coefficients."""
        from scipy.optimize import linprog

        found = linprog(
            -self.y,
            A_eq=self.columns,
            b_eq=(1 - level) * self.total,
            bounds=np.column_stack([np.zeros(len(self.y)), self.weights]),
            method="highs-ds",
            options={
                "primal_feasibility_tolerance": 1e-10,
                "dual_feasibility_tolerance": 1e-10,
            },
        )
        coefficients = None
        if found.success:
            coefficients = self._certified(-found.eqlin.marginals, found.x, level)
        if coefficients is None:
            raise SolverError(
                f"The quantile regression at level {level:g} could not be verified, "
                "so no result is given. Look for extreme values and for nearly "
                "collinear columns, or try marginals='kernel'."
            )
        return coefficients

"""Exact linear quantile regression at many levels.

At the level u, with r = y - X beta, the problem and its dual are

    minimize    sum_i w_i rho_u(r_i) + tilt'beta,
    maximize    y'a    subject to X'a = (1 - u) X'w + tilt and 0 <= a <= w,

where rho_u(r) = max(r, 0) - (1 - u) r is the check loss. The tiny tilt chooses among equal
minimizers. For a feasible a, the duality gap is sum_i w_i max(r_i, 0) - a'r. It bounds how far
beta's objective is above the least.

Each level starts from the last one's basis. Only a band of observations near the
plane takes part in the pivots; the others are checked afterwards, and the band moves
if any has changed sides (Portnoy and Koenker, 1997). Every level ends with a check
of the duality gap on the full data, and goes to HiGHS if that fails.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from qotereg.common.arrays import Floats, Ints, typical_spread
from qotereg.common.errors import SolverError

# Chosen: about a third of a second of arithmetic, after which Python may see Ctrl-C.
_WORK_PER_CALL = 5e8
# A fixed, tiny jitter keeps tied outcomes from stalling the pivots; the coefficients come from
# the outcomes themselves. Too little is lost in rounding, and too much fails the check of the gap.
# Chosen: the jitter for each row of the largest tie, or rounding would tie some of them again.
_JITTER_PER_TIE = 1e-12
# Chosen: the least jitter, as a share of the outcome's scale.
_LEAST_JITTER = 1e-10
# Chosen: the jitter of a second try, at a level that failed.
_LARGEST_JITTER = 1e-6
# Measured, on 4 to 78 columns: the band need not widen for more columns than this. With more, it
# is faster to move a narrow band often than to pivot in a wide one.
_MOST_TURNING_COLUMNS = 8


class QuantileProcess:
    """Quantile regressions of one outcome on one design of full rank."""

    def __init__(self, X: Floats, y: Floats, weights: Floats) -> None:
        """Keep y in units of its spread, and columns for which X'WX / n is the identity."""
        n, p = X.shape
        self.weights = weights / weights.mean()
        # Orthonormal columns make tolerances free of units and of row order.
        root = np.sqrt(self.weights / n)[:, None]
        triangle = np.linalg.qr(X * root, mode="r")
        self.to_original = linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        self.columns = np.ascontiguousarray((X @ self.to_original).T)
        self.scale = typical_spread(y)
        self.y = y / self.scale
        self.row_norms = (
            np.sqrt(np.einsum("ji,ji->i", self.columns, self.columns)) + 1e-12
        )
        self.total = self.columns @ self.weights
        # Where the optimum is not unique, this tilt picks the lowest fit, as the
        # empirical quantile does, and then settles what is left the same way always.
        # Its first term lowers the level by 1e-6 / n, and by 1e-10 past 10,000 rows.
        self.tilt = 1e-6 * self.total / n + 1e-7 * np.cos(np.arange(1, p + 1)) / p
        self.tilt *= max(1.0, n / 10_000)

    def solve(self, levels: Floats, advance: Callable[[int], object]) -> Floats:
        """Return the coefficients, columns by levels. The levels are evenly spaced."""
        ties = np.unique(self.y, return_counts=True)[1].max()
        jitter = max(_JITTER_PER_TIE * ties, _LEAST_JITTER)
        coefficients = self._by_simplex(levels, advance, jitter, _LARGEST_JITTER)
        return self.to_original @ coefficients.T * self.scale

    def _by_simplex(
        self,
        levels: Floats,
        advance: Callable[[int], object],
        jitter: float,
        *later_jitters: float,
    ) -> Floats:
        """Return the coefficients on the orthonormal columns, levels by columns.

        A level that fails is tried alone with each of the later jitters, and then by HiGHS. The
        band starts with the n / len(levels) rows that the plane crosses between two levels, 2.5
        times over, and 3 sqrt(n p) more for its turning. Those multiples affect only the time.
        """
        from qotereg.marginals import simplex

        p, n = self.columns.shape
        noise = jitter * (1 + np.abs(self.y)) * np.random.default_rng(0).random(n)
        turning = 3 * np.sqrt(n * min(p, _MOST_TURNING_COLUMNS))
        band_size = int(2.5 * n / len(levels) + turning) + p
        vectors = np.array(
            [self.y, self.y + noise, self.weights, self.row_norms, self.y]
        )
        fixed = (
            self.columns,
            vectors,
            np.append(self.total, self.tilt),
            np.array(levels),
            band_size,
            _WORK_PER_CALL,
        )
        scratch = (
            np.empty(p * (p + 4) + 3 * simplex.CHUNK),
            np.empty((p + 6) * (n + 2)),
            np.empty(2 * n + 4, dtype=np.int64),
        )
        bases = np.array([self._first_basis()] * 2)
        state = np.array([0, 0, band_size], dtype=np.int64)
        coefficients = np.empty((len(levels), p))
        while (done := int(state[simplex.LEVEL])) < len(levels):
            if not simplex.trace(*fixed, bases, state, coefficients, *scratch):
                level = state[simplex.LEVEL]
                if later_jitters:
                    coefficients[level] = self._by_simplex(
                        levels[[level]], lambda done: None, *later_jitters
                    )[0]
                else:
                    coefficients[level] = self._by_highs(levels[level])
                bases[0], state[:] = self._first_basis(), (level + 1, 0, band_size)
            advance(int(state[simplex.LEVEL]) - done)
        return coefficients

    def _first_basis(self) -> Ints:
        """Return p independent rows, by pivoted Gram-Schmidt that prefers y near its median."""
        nearness = 1 / (1 + np.abs(self.y - np.median(self.y)))
        rows = self.columns / self.row_norms
        basis = np.empty(len(rows), dtype=np.int64)
        directions = np.zeros((len(rows), len(rows)))
        # Each row's squared length, outside the span of those chosen so far.
        squares = np.einsum("ji,ji->i", rows, rows)
        for j in range(len(basis)):
            basis[j] = np.argmax(squares * (0.1 + nearness))
            direction = rows[:, basis[j]]
            # The second pass removes what rounding left of the first.
            for _ in range(2):
                direction = direction - directions @ direction @ directions
            directions[j] = direction / np.linalg.norm(direction)
            squares -= (directions[j] @ rows) ** 2
        return basis

    def _certified(
        self, coefficients: Floats, dual: Floats, level: float
    ) -> Floats | None:
        """Return the coefficients if their gap to the dual solution is negligible, or None."""
        from qotereg.marginals.simplex import RELATIVE_GAP

        residuals = self.y - coefficients @ self.columns
        positive_sum = self.weights @ np.maximum(residuals, 0.0)
        loss = positive_sum - (1 - level) * (self.weights @ residuals)
        gap = positive_sum - dual @ residuals
        rounding = 1e-14 * len(residuals) * np.abs(coefficients).sum()
        return coefficients if gap <= RELATIVE_GAP * loss + rounding else None

    def _by_highs(self, level: float) -> Floats:
        """Solve the dual LP, whose multipliers are the coefficients."""
        from scipy.optimize import linprog

        solution = linprog(
            -self.y,
            A_eq=self.columns,
            b_eq=(1 - level) * self.total + self.tilt,
            bounds=np.column_stack([np.zeros(len(self.y)), self.weights]),
            method="highs-ds",
            options={
                "primal_feasibility_tolerance": 1e-10,
                "dual_feasibility_tolerance": 1e-10,
            },
        )
        coefficients = None
        if solution.success:
            coefficients = self._certified(-solution.eqlin.marginals, solution.x, level)
        if coefficients is None:
            raise SolverError(
                f"The quantile regression at level {level:g} could not be verified, "
                "so no result is given. Look for extreme values and for nearly "
                "collinear columns, or try marginals='kernel'."
            )
        return coefficients

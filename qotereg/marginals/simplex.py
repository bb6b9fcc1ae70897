"""A compiled simplex method for one quantile regression, from a given basis.

A basis is p observations that the fitted plane passes through. Each pivot frees one
of them and slides along that edge for as long as the check loss falls, crossing many
observations at once (Barrodale and Roberts, 1973).
"""

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import kernel, subroutine

OPTIMAL, PAUSED, UNBOUNDED = range(3)


@subroutine
def _stopping_point(
    steps: Floats, gains: Floats, rows: Ints, count: int, slope: float
) -> int:
    """Find the step at which the gains of the steps so far use the slope up.

    This is a weighted quickselect: it leaves the shorter steps in front.
    """
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        cut, front, gained = steps[middle], low, 0.0
        steps[middle], steps[high - 1] = steps[high - 1], steps[middle]
        gains[middle], gains[high - 1] = gains[high - 1], gains[middle]
        rows[middle], rows[high - 1] = rows[high - 1], rows[middle]
        for i in range(low, high):
            if steps[i] < cut or i == high - 1:
                gained += gains[i]
                steps[i], steps[front] = steps[front], steps[i]
                gains[i], gains[front] = gains[front], gains[i]
                rows[i], rows[front] = rows[front], rows[i]
                front += 1
        if gained < slope:
            slope -= gained
            low = front
        elif gained - gains[front - 1] < slope:
            return front - 1
        else:
            high = front - 1
    return -1


@kernel
def pivot(
    columns: Floats,
    weights: Floats,
    residuals: Floats,
    sides: Floats,
    basis: Ints,
    inverse: Floats,
    dual_residual: Floats,
    most_pivots: int,
    scratch: Floats,
    rows: Ints,
) -> int:
    """Pivot toward the optimum, updating the arguments in place.

    ``columns`` is the transposed design. ``sides`` is 1 above the plane, -1 below it
    and 0 in the basis, whose design rows have the given ``inverse``. ``dual_residual`` is
    (1 - level) X'w less the weighted rows above the plane. The basis is optimal when
    its observations' dual values, each from 0 to its weight, can make that up.
    """
    p, n = columns.shape
    rise, steps, gains, edge = scratch[0], scratch[1], scratch[2], scratch[3]
    for _ in range(most_pivots):
        leaving, best, slope, sign = -1, 0.0, 0.0, 0.0
        for j in range(p):
            share = length = 0.0
            for c in range(p):
                share += inverse[c, j] * dual_residual[c]
                length += inverse[c, j] * inverse[c, j]
            excess = max(-share, share - weights[basis[j]])
            # The design is orthonormal, so this is the steepest edge.
            if excess > 1e-11 and excess * excess > best * length:
                leaving, best, slope = j, excess * excess / length, excess
                sign = 1.0 if share < 0.0 else -1.0
        if leaving < 0:
            return OPTIMAL
        for i in range(n):
            rise[i] = 0.0
        for c in range(p):
            along = sign * inverse[c, leaving]
            for i in range(n):
                rise[i] += along * columns[c, i]
        count = 0
        for i in range(n):
            rows[count] = i
            count += rise[i] * sides[i] > 1e-9
        for place in range(count):
            i = rows[place]
            steps[place] = residuals[i] / rise[i]
            gains[place] = weights[i] * abs(rise[i])
        stop = _stopping_point(steps, gains, rows, count, slope)
        if stop < 0:
            return UNBOUNDED
        entering, step, freed = rows[stop], steps[stop], basis[leaving]
        for i in range(n):
            residuals[i] -= step * rise[i]
        for place in range(stop + 1):
            i = rows[place]
            if sides[i] > 0.0 or place < stop:
                for c in range(p):
                    dual_residual[c] += sides[i] * weights[i] * columns[c, i]
            sides[i] = -sides[i]
        sides[entering], sides[freed] = 0.0, -sign
        if sign < 0.0:
            for c in range(p):
                dual_residual[c] -= weights[freed] * columns[c, freed]
        basis[leaving] = entering
        for j in range(p):
            edge[j] = 0.0
            for c in range(p):
                edge[j] += columns[c, entering] * inverse[c, j]
        for c in range(p):
            moved = inverse[c, leaving] / edge[leaving]
            for j in range(p):
                inverse[c, j] -= moved * edge[j]
            inverse[c, leaving] = moved
    return PAUSED

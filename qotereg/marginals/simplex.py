"""A compiled simplex method for quantile regression at a run of levels.

At the level u it minimizes sum_i w_i rho_u(y_i - x_i'beta) + tilt'beta, for the check loss rho.

A basis is p observations that the fitted plane passes through. Each pivot frees one
of them and slides along that edge for as long as the check loss falls, crossing many
observations at once (Barrodale and Roberts, 1973).

Give a row the dual value a_i = w_i if it is above the plane, and 0 if it is below. The dual
constraint X'a = (1 - u) X'w + tilt then fixes the values of the basis B:

    X_B' a_B = dual_rhs = (1 - u) X'w + tilt - (the sum of w_i x_i above the plane).

The basis is optimal if 0 <= a_j <= w_j for each j in it. ``edges`` is the inverse of X_B', so
a_j = edges[j] @ dual_rhs.

Subroutines take their arrays as `flat` gives them. A design is held by columns.
"""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import flat, kernel, subroutine, summing

# What `trace` keeps between calls: the level that it is at, its rounds there, its band's size.
LEVEL, ROUNDS, SIZE = range(3)
# Chosen: a level fails after this many bands, each larger than the last, since it must be cycling.
MAX_ROUNDS = 400
# Chosen: the largest duality gap, as a share of the loss. It is well above rounding error.
RELATIVE_GAP = 1e-9
# Chosen: a pass takes so many rows at a time, which stay in the cache for all its parts.
CHUNK = 512
# Chosen: the band's width is set from a sample with about this many rows inside it. More would
# hit the wanted size more exactly, and take longer.
_SAMPLED = 150


@summing
def _dot(x: Floats, at: int, y: Floats, start: int, count: int) -> float:
    """Return x[at : at + count] @ y[start : start + count]."""
    total = 0.0
    for i in range(count):
        total += x[at + i] * y[start + i]
    return total


@subroutine
def _add(
    x: Floats, at: int, multiple: float, y: Floats, start: int, count: int
) -> None:
    """Add multiple * y[start : start + count] to x[at : at + count]."""
    for i in range(count):
        x[at + i] += multiple * y[start + i]


@subroutine
def _stopping_point(
    steps: Floats, gains: Floats, rows: Ints, count: int, slope: float
) -> int:
    """Return the place of the step that minimizes the loss along an edge, or -1 if none does.

    The loss starts by falling at the rate ``slope``. Crossing row i, at ``steps[i]``, takes
    ``gains[i]`` off that rate. The minimum is at the least step where the gains so far reach the
    slope. This is a weighted quickselect: it leaves the shorter steps in front.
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


@subroutine
def _exchange(p: int, edges: Floats, along: Floats, leaving: int) -> None:
    """Update the basis's inverse for a new row, which rises by ``along`` on each of its edges.

    Row j of ``edges`` is the move of the plane that frees observation j alone.
    """
    for c in range(p):
        edges[leaving * p + c] /= along[leaving]
    for j in range(p):
        if j != leaving and along[j] != 0.0:
            _add(edges, j * p, -along[j], edges, leaving * p, p)


@subroutine
def _invert(
    n: int,
    p: int,
    columns: Floats,
    basis: Ints,
    edges: Floats,
    along: Floats,
    row: Floats,
    order: Ints,
) -> bool:
    """Compute ``edges`` afresh, by Gauss-Jordan elimination. Return False if the basis is singular.

    Each observation takes the free place with the largest pivot, so ``basis`` is reordered.
    """
    for c in range(p * p):
        edges[c] = c % (p + 1) == 0
    for j in range(p):
        order[j], basis[j] = basis[j], -1
    for turn in range(p):
        for c in range(p):
            row[c] = columns[c * n + order[turn]]
        place, best = -1, 1e-13
        for j in range(p):
            along[j] = _dot(edges, j * p, row, 0, p)
            if basis[j] < 0 and abs(along[j]) > best:
                place, best = j, abs(along[j])
        if place < 0:
            return False
        basis[place] = order[turn]
        _exchange(p, edges, along, place)
    return True


@subroutine
def _pivot(
    n: int,
    p: int,
    columns: Floats,
    weights: Floats,
    residuals: Floats,
    sides: Floats,
    basis: Ints,
    edges: Floats,
    dual_rhs: Floats,
    most_pivots: int,
    rise: Floats,
    steps: Floats,
    gains: Floats,
    rows: Ints,
) -> bool:
    """Pivot toward the optimum, in place. Return False if these rows do not bound the loss.

    ``sides`` is 1 above the plane, -1 below it and 0 in the basis. If a dual value is outside
    [0, w_j], freeing observation j lowers the loss at the rate of that violation. The one with
    the largest violation / |edges[j]| leaves. A unit step along its edge lifts the plane by
    rise_i at row i, which is crossed at the step residual_i / rise_i, with the gain w_i |rise_i|.
    The row at the `_stopping_point` enters the basis.
    """
    for _ in range(most_pivots):
        leaving, best, slope, sign = -1, 0.0, 0.0, 0.0
        for j in range(p):
            dual = _dot(edges, j * p, dual_rhs, 0, p)
            violation = max(-dual, dual - weights[basis[j]])
            if violation > 1e-11:
                # The design is orthonormal, so this finds the steepest edge.
                steepness = violation * violation / _dot(edges, j * p, edges, j * p, p)
                if steepness > best:
                    leaving = j
                    best = steepness
                    slope = violation
                    sign = 1.0 if dual < 0.0 else -1.0
        if leaving < 0:
            break
        for i in range(n):
            rise[i] = 0.0
        for c in range(p):
            _add(rise, 0, sign * edges[leaving * p + c], columns, c * n, n)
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
            return False
        entering, freed = rows[stop], basis[leaving]
        _add(residuals, 0, -steps[stop], rise, 0, n)
        rows[stop + 1], basis[leaving] = freed, entering
        for place in range(stop + 2):
            i = rows[place]
            side = -sides[i] if place < stop else 0.0 if place == stop else -sign
            change = weights[i] * (1.0 * (sides[i] > 0.0) - (side > 0.0))
            sides[i] = side
            for c in range(p):
                dual_rhs[c] += change * columns[c * n + i]
        # Two scratch arrays now hold the entering row, and its rise along each edge.
        for c in range(p):
            gains[c] = columns[c * n + entering]
        for j in range(p):
            steps[j] = _dot(edges, j * p, gains, 0, p)
        _exchange(p, edges, steps, leaving)
    return True


@subroutine
def _measure(
    n: int,
    p: int,
    columns: Floats,
    data: Floats,
    basis: Ints,
    edges: Floats,
    planes: Floats,
    above: Floats,
    chunk: Floats,
) -> tuple[float, float, float]:
    """Pass over all the rows, for the residuals and the weighted sum of the rows above the plane.

    ``data`` holds the outcomes, the jittered ones, the weights, the rows' lengths and then the
    jittered residuals. ``planes`` receives the coefficients for both outcomes. Of the true
    residuals, this returns the weighted sum, that of the positive ones, and that of the rows above.
    """
    for c in range(2 * p):
        planes[c] = above[c % p] = 0.0
    for j in range(2 * p):
        _add(planes, j // p * p, data[j // p * n + basis[j % p]], edges, j % p * p, p)
    for i in range(n):
        data[4 * n + i] = data[n + i]
    for j in range(p):
        data[4 * n + basis[j]] = -np.inf
    residual_sum = positive_sum = above_sum = 0.0
    for start in range(0, n, CHUNK):
        count = min(CHUNK, n - start)
        for i in range(count):
            chunk[i] = data[start + i]
        for c in range(p):
            _add(chunk, 0, -planes[c], columns, c * n + start, count)
            _add(data, 4 * n + start, -planes[p + c], columns, c * n + start, count)
        for i in range(count):
            weight = data[2 * n + start + i]
            chunk[CHUNK + i] = weight * (data[4 * n + start + i] > 0.0)
            chunk[2 * CHUNK + i] = weight * (chunk[i] > 0.0)
        residual_sum += _dot(chunk, 0, data, 2 * n + start, count)
        above_sum += _dot(chunk, 0, chunk, CHUNK, count)
        positive_sum += _dot(chunk, 0, chunk, 2 * CHUNK, count)
        for c in range(p):
            above[c] += _dot(columns, c * n + start, chunk, CHUNK, count)
    for j in range(p):
        data[4 * n + basis[j]] = 0.0
    return residual_sum, positive_sum, above_sum


@subroutine
def _gather(
    n: int,
    p: int,
    size: int,
    columns: Floats,
    data: Floats,
    band: Ints,
    near: Floats,
    steps: Floats,
    gains: Floats,
) -> int:
    """List the observations that a small move of the plane could cross, and return their number.

    They are about ``size`` rows with the least |residual| / |x|, or all rows if that is half of
    them. ``near`` receives their weights, residuals, sides and columns.
    """
    cut, count = np.inf, 0
    if 2 * size < n:
        stride = max(1, size // _SAMPLED)
        for i in range(0, n, stride):
            steps[count], gains[count] = abs(data[4 * n + i]) / data[3 * n + i], 1.0
            count += 1
        cut = steps[_stopping_point(steps, gains, band, count, size // stride + 0.5)]
    count = 0
    for i in range(n):
        band[count] = i
        count += abs(data[4 * n + i]) <= cut * data[3 * n + i]
    for place in range(count):
        residual = data[4 * n + band[place]]
        near[place], near[count + place] = data[2 * n + band[place]], residual
        near[2 * count + place] = 1.0 if residual > 0.0 else -1.0
        for c in range(p):
            near[(3 + c) * count + place] = columns[c * n + band[place]]
    return count


@kernel
def trace(
    design: Floats,
    vectors: Floats,
    totals: Floats,
    levels: Floats,
    first_size: int,
    budget: float,
    bases: Ints,
    state: Ints,
    out: Floats,
    small: Floats,
    large: Floats,
    whole: Ints,
) -> bool:
    """Solve the levels in turn, until about ``budget`` operations are spent.

    Each round measures the residuals r of all the rows. If the basis is not optimal, it gathers
    a band and pivots within it. If it is, the level is accepted when

        gap = sum w max(r, 0) - a'r <= RELATIVE_GAP * loss + rounding error,
        loss = sum w max(r, 0) - (1 - level) sum w r.

    The dual values a come from the jittered outcomes, and r from the true ones.

    ``totals`` holds X'w and the tilt. Returns False if the level that ``state`` is at could not
    be solved so. ``bases[0]`` is the basis; the rest is scratch.
    """
    p, n = design.shape
    columns = flat(design, 0)
    data = flat(vectors, 0)
    basis = flat(bases, 0)
    local = flat(bases, p)  # The basis, as places in the band.
    band = flat(whole, 0)
    rows = flat(whole, n + 2)
    planes = flat(small, 0)
    above = flat(small, 2 * p)
    dual_rhs = flat(small, 3 * p)
    edges = flat(small, 4 * p)
    rise = flat(large, 0)
    steps = flat(large, n + 2)
    gains = flat(large, 2 * n + 4)
    near = flat(large, 3 * n + 6)
    place = flat(state, 0)
    sums = flat(totals, 0)
    coefficients = flat(out, 0)
    residual_sum = positive_sum = above_sum = 0.0
    is_measured = False
    while place[LEVEL] < len(levels) and budget > 0:
        if not is_measured:
            if not _invert(n, p, columns, basis, edges, steps, gains, local):
                return False
            residual_sum, positive_sum, above_sum = _measure(
                n,
                p,
                columns,
                data,
                basis,
                edges,
                planes,
                above,
                flat(small, p * (p + 4)),
            )
            is_measured = True
            budget -= 3 * n * p + p * p * p
        level = levels[place[LEVEL]]
        is_optimal = True
        gap = positive_sum - above_sum
        beta_norm = 0.0
        for c in range(p):
            dual_rhs[c] = (1 - level) * sums[c] + sums[p + c] - above[c]
            beta_norm += abs(planes[c])
        for j in range(p):
            dual = _dot(edges, j * p, dual_rhs, 0, p)
            residual = data[basis[j]]
            slack = 1e-10 + 1e-14 * n * (p * _dot(edges, j * p, edges, j * p, p)) ** 0.5
            is_optimal &= -slack < dual < data[2 * n + basis[j]] + slack
            for c in range(p):
                residual -= planes[c] * columns[c * n + basis[j]]
            gap -= dual * residual
        if is_optimal:
            loss = positive_sum - (1 - level) * residual_sum
            if not gap <= RELATIVE_GAP * loss + 1e-14 * n * beta_norm:
                return False
            for c in range(p):
                coefficients[place[LEVEL] * p + c] = planes[c]
            place[LEVEL], place[ROUNDS], place[SIZE] = place[LEVEL] + 1, 0, first_size
            continue
        count = _gather(n, p, place[SIZE], columns, data, band, near, steps, gains)
        for j in range(p):
            low, high = 0, count - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (
                    (middle + 1, high) if band[middle] < basis[j] else (low, middle)
                )
            local[j], near[2 * count + low] = low, 0.0
        most = int(min(50.0 * p, p + budget / (count * (p + 10))))
        start = 3 * n + 6
        is_bounded = _pivot(
            count,
            p,
            flat(large, start + 3 * count),
            near,
            flat(large, start + count),
            flat(large, start + 2 * count),
            local,
            edges,
            dual_rhs,
            most,
            rise,
            steps,
            gains,
            rows,
        )
        for j in range(p if is_bounded else 0):
            basis[j] = band[local[j]]
        place[ROUNDS] += 1
        # The band grows by 30%, or threefold if it did not bound the loss.
        place[SIZE] = min(place[SIZE] * (13 if is_bounded else 30) // 10, n)
        if place[ROUNDS] > MAX_ROUNDS or (count == n and not is_bounded):
            return False
        is_measured = False
        budget -= 5 * p * count * (p + 10)
    return True

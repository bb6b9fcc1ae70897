"""A compiled simplex method for quantile regression at a run of levels.

A basis is p observations that the fitted plane passes through. Each pivot frees one
of them and slides along that edge for as long as the check loss falls, crossing many
observations at once (Barrodale and Roberts, 1973).

Subroutines take their arrays as `flat` gives them. A design is held by columns.
"""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import flat, kernel, subroutine, summing

# What `trace` keeps between calls: the level that it is at, its rounds there, its band's size.
LEVEL, ROUNDS, SIZE = range(3)
MAX_ROUNDS = 400
RELATIVE_GAP = 1e-9
# A pass takes so many rows at a time, which stay in the cache for all its parts.
CHUNK = 512
_SAMPLED = 150


@summing
def _dot(x: Floats, at: int, y: Floats, start: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += x[at + i] * y[start + i]
    return total


@subroutine
def _add(
    x: Floats, at: int, multiple: float, y: Floats, start: int, count: int
) -> None:
    for i in range(count):
        x[at + i] += multiple * y[start + i]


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
    """Build the edges afresh. Each observation takes the place where it rises most."""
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
    lacking: Floats,
    most_pivots: int,
    rise: Floats,
    steps: Floats,
    gains: Floats,
    rows: Ints,
) -> bool:
    """Pivot toward the optimum, in place. Return False if these rows do not bound the loss.

    ``sides`` is 1 above the plane, -1 below it and 0 in the basis. ``lacking`` is
    (1 - level) X'w less the weighted rows above the plane. The basis is optimal when its
    observations' dual values, each from 0 to its weight, can make that up.
    """
    for _ in range(most_pivots):
        leaving, best, slope, sign = -1, 0.0, 0.0, 0.0
        for j in range(p):
            share = _dot(edges, j * p, lacking, 0, p)
            excess = max(-share, share - weights[basis[j]])
            if (
                excess > 1e-11
            ):  # The design is orthonormal, so this finds the steepest edge.
                steepness = excess * excess / _dot(edges, j * p, edges, j * p, p)
                if steepness > best:
                    leaving, best, slope, sign = (
                        j,
                        steepness,
                        excess,
                        1.0 if share < 0.0 else -1.0,
                    )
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
            steps[place], gains[place] = (
                residuals[i] / rise[i],
                weights[i] * abs(rise[i]),
            )
        stop = _stopping_point(steps, gains, rows, count, slope)
        if stop < 0:
            return False
        entering, freed = rows[stop], basis[leaving]
        _add(residuals, 0, -steps[stop], rise, 0, n)
        rows[stop + 1], basis[leaving] = freed, entering
        for place in range(stop + 2):
            i = rows[place]
            side = -sides[i] if place < stop else 0.0 if place == stop else -sign
            change, sides[i] = (
                weights[i] * (1.0 * (sides[i] > 0.0) - (side > 0.0)),
                side,
            )
            for c in range(p):
                lacking[c] += change * columns[c * n + i]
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
    total = gained = priced = 0.0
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
        total += _dot(chunk, 0, data, 2 * n + start, count)
        priced += _dot(chunk, 0, chunk, CHUNK, count)
        gained += _dot(chunk, 0, chunk, 2 * CHUNK, count)
        for c in range(p):
            above[c] += _dot(columns, c * n + start, chunk, CHUNK, count)
    for j in range(p):
        data[4 * n + basis[j]] = 0.0
    return total, gained, priced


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
    """List the observations that a small move of the plane could cross, and copy them.

    ``near`` receives their weights, residuals, sides and columns.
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

    ``totals`` holds X'w and the tilt. Returns False if the level that ``state`` is at could not
    be solved with a duality gap of nothing. ``bases[0]`` is the basis; the rest is scratch.
    """
    (p, n), columns, data = design.shape, flat(design, 0), flat(vectors, 0)
    basis, local, band, rows = (
        flat(bases, 0),
        flat(bases, p),
        flat(whole, 0),
        flat(whole, n + 2),
    )
    planes, above, lacking, edges = (
        flat(small, 0),
        flat(small, 2 * p),
        flat(small, 3 * p),
        flat(small, 4 * p),
    )
    rise, steps, gains, near = (
        flat(large, 0),
        flat(large, n + 2),
        flat(large, 2 * n + 4),
        flat(large, 3 * n + 6),
    )
    at, sums, found = flat(state, 0), flat(totals, 0), flat(out, 0)
    total = gained = priced = 0.0
    is_measured = False
    while at[LEVEL] < len(levels) and budget > 0:
        if not is_measured:
            if not _invert(n, p, columns, basis, edges, steps, gains, local):
                return False
            total, gained, priced = _measure(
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
            is_measured, budget = True, budget - 3 * n * p - p * p * p
        level, is_optimal, gap, size = levels[at[LEVEL]], True, gained - priced, 0.0
        for c in range(p):
            lacking[c], size = (
                (1 - level) * sums[c] + sums[p + c] - above[c],
                size + abs(planes[c]),
            )
        for j in range(p):
            share, residual = _dot(edges, j * p, lacking, 0, p), data[basis[j]]
            slack = 1e-10 + 1e-14 * n * (p * _dot(edges, j * p, edges, j * p, p)) ** 0.5
            is_optimal &= -slack < share < data[2 * n + basis[j]] + slack
            for c in range(p):
                residual -= planes[c] * columns[c * n + basis[j]]
            gap -= share * residual
        if is_optimal:
            if (
                not gap
                <= RELATIVE_GAP * (gained - (1 - level) * total) + 1e-14 * n * size
            ):
                return False
            for c in range(p):
                found[at[LEVEL] * p + c] = planes[c]
            at[LEVEL], at[ROUNDS], at[SIZE] = at[LEVEL] + 1, 0, first_size
            continue
        count = _gather(n, p, at[SIZE], columns, data, band, near, steps, gains)
        for j in range(p):
            low, high = 0, count - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (
                    (middle + 1, high) if band[middle] < basis[j] else (low, middle)
                )
            local[j], near[2 * count + low] = low, 0.0
        most, start = int(min(50.0 * p, p + budget / (count * (p + 10)))), 3 * n + 6
        is_bounded = _pivot(
            count,
            p,
            flat(large, start + 3 * count),
            near,
            flat(large, start + count),
            flat(large, start + 2 * count),
            local,
            edges,
            lacking,
            most,
            rise,
            steps,
            gains,
            rows,
        )
        for j in range(p if is_bounded else 0):
            basis[j] = band[local[j]]
        at[ROUNDS], at[SIZE] = (
            at[ROUNDS] + 1,
            min(at[SIZE] * (13 if is_bounded else 30) // 10, n),
        )
        if at[ROUNDS] > MAX_ROUNDS or (count == n and not is_bounded):
            return False
        is_measured, budget = False, budget - 5 * p * count * (p + 10)
    return True

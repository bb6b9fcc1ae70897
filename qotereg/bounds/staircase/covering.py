"""The least mass under SI: a primal simplex method for the covering LP.

A column of the LP is a span (left, right) of corners, with the hinge
``(u - u[left]) * (w - w[right])`` on the corners strictly between the two. An
optimal basis can be chosen as a forest of nested spans, and only spans that fit into
the forest need pricing (docs/method.md). So a basis is stored as

* ``depth[s]``: how many of its spans hold corner s, and
* ``tight[s]``: whether the constraint of corner s binds.

A sum of hinges is bilinear, that is four numbers against (uw, u, w, 1). That makes
factoring and solving O(n), so every pivot starts afresh and no error builds up.

The functions share two blocks of scratch space, ``real`` and ``whole``, whose rows
are named below.
"""

import numpy as np

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import subroutine

# Rows of ``real``. The first two belong to `corners.tail_mass`.
AREA, PRIORITY, DUAL, WEIGHT, PIVOT, FACTOR, NEED, COLUMN, OLD_DEPTH = range(1, 10)
ROW, SUMS, MORE_SUMS = 10, 14, 18  # four rows each
REAL_ROWS = 22
# Rows of ``whole``. The first belongs to `corners.tail_mass`.
DEPTH, TIGHT, LEFT, RIGHT, SPAN_DEPTH, PIVOT_ROW, PENDING = range(1, 8)
OPEN_AT, PENDING_BASE, OWN, OWN_BASE, FENCES, FENCE_END, TARGET, SOURCE = range(8, 16)
WHOLE_ROWS = 16
# Scratch rows are this many times as long as the grid, plus a margin.
SCRATCH_WIDTH = 5

# Largest uncertainty, as a probability, that a certificate may leave.
CERTIFIED_TO = 1e-10
# Unequal masses are resolved only to this, and the smallest make the dual inexact.
UNEQUAL_CERTIFIED_TO = 1e-7


@subroutine
def _start(u: Floats, w: Floats, n: int, k: int, real: Floats, whole: Ints) -> None:
    """Build a feasible basis in which corners of higher priority lie deeper."""
    priority, sums = real[PRIORITY], real[SUMS:]
    depth, tight = whole[DEPTH], whole[TIGHT]
    lefts, rights, depths = whole[LEFT], whole[RIGHT], whole[SPAN_DEPTH]
    for i in range(4):
        sums[i, 0] = 0.0
    lefts[0], rights[0], depths[0] = 0, n + 1, 0
    waiting = 1
    while waiting:
        waiting -= 1
        left, right, d = lefts[waiting], rights[waiting], depths[waiting]
        lowest = np.inf
        for s in range(left + 1, right):
            lowest = min(lowest, priority[s])
        weight, binding = 1e-13, 0
        for s in range(left + 1, right):
            if priority[s] == lowest:
                has = (sums[0, d] * w[s] + sums[1, d]) * u[s]
                has += sums[2, d] * w[s] + sums[3, d]
                hinge = (u[s] - u[left]) * (w[s] - w[right])
                if u[s] + w[s] - k - has > weight * hinge:
                    weight, binding = (u[s] + w[s] - k - has) / hinge, s
        if binding:
            sums[0, d + 1] = sums[0, d] + weight
            sums[1, d + 1] = sums[1, d] - weight * w[right]
            sums[2, d + 1] = sums[2, d] - weight * u[left]
            sums[3, d + 1] = sums[3, d] + weight * u[left] * w[right]
            d += 1
        fence = left
        for s in range(left + 1, right + 1):
            if s < right:
                if priority[s] != lowest:
                    continue
                depth[s], tight[s] = d, s == binding
            if s > fence + 1:
                lefts[waiting], rights[waiting], depths[waiting] = fence, s, d
                waiting += 1
            fence = s
    depth[n + 1] = 0


@subroutine
def _factor(u: Floats, w: Floats, n: int, k: int, real: Floats, whole: Ints) -> int:
    """List the spans, children first, eliminate, and solve for the dual values.

    Also lists each span's fences: its two ends and the corners that no child holds.
    Returns the number of spans, or -1 for a singular basis.
    """
    area, dual, need, pivots = real[AREA], real[DUAL], real[NEED], real[PIVOT]
    row, moments = real[ROW:], real[SUMS:]
    depth, pending, own, fences = (
        whole[DEPTH],
        whole[PENDING],
        whole[OWN],
        whole[FENCES],
    )
    spans = d = waiting = owned = listed = steps = 0
    for s in range(1, n + 2):
        while d > depth[s]:
            left, base = whole[OPEN_AT, d], whole[PENDING_BASE, d]
            alpha, beta = u[left], w[s]
            pivot, chosen = 0.0, 0
            for i in range(base, waiting):
                r = pending[i]
                dual[r] = row[0, r] - beta * row[1, r]
                dual[r] -= alpha * (row[2, r] - beta * row[3, r])
                if abs(dual[r]) > abs(pivot):
                    pivot, chosen = dual[r], i
            if pivot == 0.0 or steps + waiting - base >= len(pending):
                return -1
            p = pending[chosen]
            waiting -= 1
            pending[chosen] = pending[waiting]
            inverse = 1.0 / pivot
            for i in range(base, waiting):
                r = pending[i]
                factor = dual[r] * inverse
                for c in range(4):
                    row[c, r] -= factor * row[c, p]
                need[r] -= factor * need[p]
                whole[TARGET, steps], whole[SOURCE, steps] = r, p
                real[FACTOR, steps] = factor
                steps += 1
            cost = area[s - 1] - area[left] - alpha * (w[left + 1] - beta)
            dual_sum = moments[0, d] - beta * moments[1, d]
            dual_sum -= alpha * (moments[2, d] - beta * moments[3, d])
            dual[p] = (cost - dual_sum) * inverse
            for c in range(4):
                moments[c, d - 1] += moments[c, d] + dual[p] * row[c, p]
            whole[LEFT, spans], whole[RIGHT, spans] = left, s
            whole[SPAN_DEPTH, spans], whole[PIVOT_ROW, spans] = d, p
            pivots[spans] = inverse
            fences[listed] = left
            for i in range(whole[OWN_BASE, d], owned):
                listed += 1
                fences[listed] = own[i]
            fences[listed + 1] = s
            listed += 2
            whole[FENCE_END, spans] = listed
            owned = whole[OWN_BASE, d]
            spans += 1
            d -= 1
        if s > n:
            break
        while d < depth[s]:
            d += 1
            whole[OPEN_AT, d] = s - 1
            whole[PENDING_BASE, d], whole[OWN_BASE, d] = waiting, owned
            for c in range(4):
                moments[c, d] = 0.0
        own[owned] = s
        owned += 1
        dual[s] = 0.0
        if whole[TIGHT, s]:
            row[0, s], row[1, s], row[2, s], row[3, s] = u[s] * w[s], u[s], w[s], 1.0
            need[s] = u[s] + w[s] - k
            pending[waiting] = s
            waiting += 1
    # The corners outside every span are the fences of the whole staircase.
    fences[listed] = 0
    for i in range(owned):
        fences[listed + 1 + i] = own[i]
    fences[listed + owned + 1] = n + 1
    whole[FENCE_END, spans] = listed + owned + 2
    whole[TARGET, steps] = 0
    for i in range(steps - 1, -1, -1):
        dual[whole[SOURCE, i]] -= real[FACTOR, i] * dual[whole[TARGET, i]]
    return -1 if waiting else spans


@subroutine
def _accumulate_duals(u: Floats, w: Floats, n: int, real: Floats) -> None:
    """Take the prefix sums from which any span's reduced cost follows in O(1)."""
    dual, sums = real[DUAL], real[SUMS:]
    for c in range(4):
        sums[c, 0] = 0.0
    for s in range(1, n + 1):
        drop = w[s] - w[s + 1] - dual[s] * w[s]
        sums[0, s] = sums[0, s - 1] + u[s] * drop
        sums[1, s] = sums[1, s - 1] + u[s] * dual[s]
        sums[2, s] = sums[2, s - 1] + drop
        sums[3, s] = sums[3, s - 1] + dual[s]


@subroutine
def _span_costs(
    u: Floats, w: Floats, real: Floats, left: int, right: int
) -> tuple[float, float]:
    """Return a span's reduced cost and its cost."""
    alpha, beta, last = u[left], w[right], right - 1
    reduced = real[SUMS, last] - real[SUMS, left]
    reduced += beta * (real[SUMS + 1, last] - real[SUMS + 1, left])
    reduced -= alpha * (real[SUMS + 2, last] - real[SUMS + 2, left])
    reduced -= alpha * beta * (real[SUMS + 3, last] - real[SUMS + 3, left])
    return reduced, real[AREA, last] - real[AREA, left] - alpha * (w[left + 1] - beta)


@subroutine
def _entering(
    u: Floats, w: Floats, n: int, spans: int, real: Floats, whole: Ints
) -> tuple[int, int]:
    """Return the span to bring in, (s, s) to loosen corner s, or (0, 0) if optimal."""
    best, left, right = -1e-11, 0, 0
    for s in range(1, n + 1):
        if real[DUAL, s] < best:
            best, left, right = real[DUAL, s], s, s
    if left:
        return left, right
    _accumulate_duals(u, w, n, real)
    fences, start = whole[FENCES], 0
    for span in range(spans + 1):
        stop = whole[FENCE_END, span]
        for i in range(start, stop - 2):
            # A span of the basis is not a candidate to enter it.
            for j in range(i + 2, stop - (i == start and span < spans)):
                reduced, cost = _span_costs(u, w, real, fences[i], fences[j])
                if reduced < best * cost and reduced < -1e-9:
                    best, left, right = reduced / cost, fences[i], fences[j]
        start = stop
    return left, right


@subroutine
def _leaving(
    u: Floats,
    w: Floats,
    n: int,
    k: int,
    spans: int,
    left: int,
    right: int,
    real: Floats,
    whole: Ints,
) -> tuple[int, int]:
    """Solve for the spans' weights, and run the ratio test for the entering column.

    Returns the span to take out, (s, s) to bind corner s, or (0, 0) if none limits it.
    """
    column, row, has, step = real[COLUMN], real[ROW:], real[SUMS:], real[MORE_SUMS:]
    for s in range(1, n + 1):
        column[s] = 0.0
    for s in range(left + 1, right):
        column[s] = (u[s] - u[left]) * (w[s] - w[right])
    if left == right:
        column[left] = -1.0
    i = 0
    while whole[TARGET, i]:
        column[whole[TARGET, i]] -= real[FACTOR, i] * column[whole[SOURCE, i]]
        i += 1
    for c in range(4):
        has[c, 0] = step[c, 0] = 0.0
    least, out_left, out_right = np.inf, 0, 0
    span = spans - 1
    for s in range(n, 0, -1):
        while span >= 0 and whole[RIGHT, span] == s + 1:
            d, p = whole[SPAN_DEPTH, span], whole[PIVOT_ROW, span]
            weight, fall = real[NEED, p], column[p]
            for c in range(4):
                weight -= row[c, p] * has[c, d - 1]
                fall -= row[c, p] * step[c, d - 1]
            weight *= real[PIVOT, span]
            fall *= real[PIVOT, span]
            real[WEIGHT, span] = weight
            alpha, beta = u[whole[LEFT, span]], w[s + 1]
            has[0, d], step[0, d] = has[0, d - 1] + weight, step[0, d - 1] + fall
            has[1, d] = has[1, d - 1] - weight * beta
            has[2, d] = has[2, d - 1] - weight * alpha
            has[3, d] = has[3, d - 1] + weight * alpha * beta
            step[1, d] = step[1, d - 1] - fall * beta
            step[2, d] = step[2, d - 1] - fall * alpha
            step[3, d] = step[3, d - 1] + fall * alpha * beta
            if fall > 1e-10 and weight + 1e-15 < least * fall:
                least = (max(weight, 0.0) + 1e-15) / fall
                out_left, out_right = whole[LEFT, span], s + 1
            span -= 1
        if not whole[TIGHT, s]:
            d = whole[DEPTH, s]
            fall = (step[0, d] * w[s] + step[1, d]) * u[s]
            fall += step[2, d] * w[s] + step[3, d] - column[s]
            if fall > 1e-7:
                slack = (has[0, d] * w[s] + has[1, d]) * u[s]
                slack += has[2, d] * w[s] + has[3, d] - (u[s] + w[s] - k)
                if slack + 1e-12 < least * fall:
                    least, out_left, out_right = (max(slack, 0.0) + 1e-12) / fall, s, s
    return out_left, out_right


@subroutine
def _certified_value(
    u: Floats, w: Floats, n: int, k: int, spans: int, real: Floats, whole: Ints
) -> float:
    """Return the optimum if weak duality confirms it, and NaN otherwise.

    This trusts nothing but the proposed weights and dual values. It repairs each
    into a feasible point of the full LP, and compares the two objectives.
    """
    cover, dual = real[COLUMN], real[DUAL]
    lower = upper = 0.0
    allowed = CERTIFIED_TO
    for s in range(1, n + 1):
        if u[s] != int(u[s]) or w[s] != int(w[s]):
            allowed = UNEQUAL_CERTIFIED_TO
        cover[s] = 0.0
        dual[s] = max(dual[s], 0.0)
        lower += dual[s] * (u[s] + w[s] - k)
    _accumulate_duals(u, w, n, real)
    for span in range(spans):
        left, right = whole[LEFT, span], whole[RIGHT, span]
        weight = max(real[WEIGHT, span], 0.0)
        upper += weight * _span_costs(u, w, real, left, right)[1]
        alpha, beta = u[left], w[right]
        for s in range(left + 1, right):
            cover[s] += weight * (u[s] - alpha) * (w[s] - beta)
    for s in range(1, n + 1):
        # A span of one corner covers a shortfall at a cost of one for one.
        upper += max(u[s] + w[s] - k - cover[s], 0.0)
    excess = 0.0
    for left in range(n):
        for right in range(left + 2, n + 2):
            reduced, cost = _span_costs(u, w, real, left, right)
            if -reduced > excess * cost:
                excess = -reduced / cost
    gap = upper - lower / (1.0 + excess)
    return upper if abs(gap) <= allowed * k else np.nan


@subroutine
def covering_mass(
    u: Floats, w: Floats, n: int, k: int, real: Floats, whole: Ints
) -> float:
    """Return the certified least mass under SI, or NaN.

    The rows AREA and PRIORITY must be filled; any priorities give the same answer.
    """
    _start(u, w, n, k, real, whole)
    for _ in range(50 * n + 50):
        spans = _factor(u, w, n, k, real, whole)
        if spans < 0:
            break
        left, right = _entering(u, w, n, spans, real, whole)
        out_left, out_right = _leaving(u, w, n, k, spans, left, right, real, whole)
        if right == 0:
            return _certified_value(u, w, n, k, spans, real, whole)
        if out_right == 0:
            break
        if left == right:
            whole[TIGHT, left] = 0
        if out_left == out_right:
            whole[TIGHT, out_left] = 1
        for s in range(left + 1, right):
            whole[DEPTH, s] += 1
        for s in range(out_left + 1, out_right):
            whole[DEPTH, s] -= 1
    return np.nan

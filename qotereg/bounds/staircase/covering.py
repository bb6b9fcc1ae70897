"""The least mass under SI: a primal simplex method for the covering LP.

Units are those of `corners`. A column of the LP is a span (left, right), which holds the
corners strictly between the two. On those its hinge is

    h(s) = (u[s] - u[left]) (w[s] - w[right]),

and its cost is the mass that the hinge gives the region:

    cost = AREA[right - 1] - AREA[left] - u[left] (w[left + 1] - w[right]).

The LP is: minimize the sum of weight * cost over weights >= 0, such that at each corner the
sum of weight * h(s) is at least u[s] + w[s] - k. docs/method/sharpness.md proves that its value is
the least mass, and that some optimum is a forest of nested spans.

Only spans that keep the basis a forest are priced. Those run between two *endpoints* of a
span in it: that span's own ends, and the corners that it holds and no child does. The
certificate then checks every span, so the answer does not rely on this. A basis is stored as

* ``depth[s]``: how many of its spans hold corner s, and
* ``tight[s]``: whether the constraint of corner s binds.

A sum of hinges is bilinear, that is four numbers against (uw, u, w, 1). That makes
factoring and solving O(n), so every pivot starts afresh and no error builds up.

The functions share the block ``real`` of `corners`, and a block of integers, ``whole``.
"""

import numpy as np

from qotereg.bounds.staircase.corners import AREA, LENGTH, PRIORITY, U, W
from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import inlined, subroutine

# The largest gap, as a probability, that a certificate may leave. Chosen: a tenth of
# `dependence.TOLERANCE`, so that the gap does not decide whether tau is reached.
CERTIFIED_TO = 1e-10
# The same on unequal masses, where the smallest make the dual inexact. Chosen to equal the
# least mass that `Atoms.on` keeps.
UNEQUAL_CERTIFIED_TO = 1e-7
# Chosen: it only ends a search that cycles, which then goes to cvxopt.
_MOST_PIVOTS_PER_CORNER = 50

# The small numbers inside the routines keep rounding error from passing for a gain or for a
# pivot. All are chosen values. A poor one costs a certificate, and never gives a wrong mass.

# More rows of ``real``, with one number for each corner unless stated.
DUAL = 6 * LENGTH  # the dual value of its constraint
WEIGHT = 7 * LENGTH  # for each span, its weight in the cover
PIVOT = 8 * LENGTH  # for each span, one over its pivot
FACTOR = 9 * LENGTH  # for each step of the elimination, its multiplier
NEED = 10 * LENGTH  # the constraint's right side, after elimination
COLUMN = 11 * LENGTH  # the entering column; once certified, the cover's value
# These hold four numbers side by side.
ROW = 12 * LENGTH  # for each corner, (uw, u, w, 1) after elimination
SUMS = 13 * LENGTH  # for each depth, a running sum against (uw, u, w, 1)
MORE_SUMS = 14 * LENGTH  # the same for the direction of a pivot
AS_LEFT = 15 * LENGTH  # for each corner, its part in the price of a span from there
AS_RIGHT = 16 * LENGTH  # and of one that ends there
# Pricing gathers these for the endpoints of one span. The check of the dual later reuses the
# first three for each left end's rate, charge and cost.
ENDPOINT_0 = RATE = 17 * LENGTH  # AS_RIGHT's first number
ENDPOINT_1 = CHARGE = 18 * LENGTH  # its second
ENDPOINT_2 = COST = 19 * LENGTH  # its third
ENDPOINT_3 = 20 * LENGTH  # the height

# Rows of ``whole``. The first is the stack of `corners.tail_mass`.
DEPTH = 1 * LENGTH  # for each corner, how many spans of the basis hold it
TIGHT = 2 * LENGTH  # for each corner, whether its constraint binds
LEFT = 3 * LENGTH  # for each span, the corner just before it
RIGHT = 4 * LENGTH  # and the one just after it
SPAN_DEPTH = 5 * LENGTH  # its depth
PIVOT_ROW = 6 * LENGTH  # the corner whose row is its pivot
PENDING = 7 * LENGTH  # a stack of the tight corners that are not yet pivots
OPEN_AT = 8 * LENGTH  # for each depth, the left end of the span that is open
PENDING_BASE = 9 * LENGTH  # and where its part of PENDING starts
DIRECT = 10 * LENGTH  # a stack of the corners that an open span holds, and no child
DIRECT_BASE = 11 * LENGTH  # for each depth, where its part of DIRECT starts
ENDPOINTS = 12 * LENGTH  # every span's endpoints, one list after another
ENDPOINTS_STOP = 13 * LENGTH  # for each span, where its list stops
TARGET = 14 * LENGTH  # for each step of the elimination, the row that is changed
SOURCE = 15 * LENGTH  # and the pivot row that is subtracted from it
PASSED = 16 * LENGTH  # for `search`, the last staircase whose mass was within the limit
FAILED = 17 * LENGTH  # and the last whose mass was not


def new_scratch() -> tuple[Floats, Ints]:
    """Return the two blocks, not initialized."""
    return np.empty(21 * LENGTH), np.empty(18 * LENGTH, dtype=np.int64)


@subroutine
def _need(real: Floats, k: int, s: int) -> float:
    """Return the right side of corner s's constraint."""
    return real[U + s] + real[W + s] - k


@subroutine
def _hinge(real: Floats, left: int, right: int, s: int) -> float:
    """Return h(s), for a corner of the span."""
    return (real[U + s] - real[U + left]) * (real[W + s] - real[W + right])


@subroutine
def _cost(real: Floats, left: int, right: int) -> float:
    """Return the span's cost."""
    area = real[AREA + right - 1] - real[AREA + left]
    return area - real[U + left] * (real[W + left + 1] - real[W + right])


@subroutine
def _under_span(real: Floats, row: int, left: int, right: int) -> float:
    """Return the four numbers at ``row`` times (1, -w[right], -u[left], u[left] w[right]).

    For a corner's (uw, u, w, 1), that is the span's hinge there.
    """
    u, w = real[U + left], real[W + right]
    return real[row] - w * real[row + 1] - u * (real[row + 2] - w * real[row + 3])


@subroutine
def _add_hinge(real: Floats, sums: int, weight: float, left: int, right: int) -> None:
    """Set the sum of hinges at ``sums`` to that of one depth less, plus weight * the span's."""
    u, w = real[U + left], real[W + right]
    real[sums] = real[sums - 4] + weight
    real[sums + 1] = real[sums - 3] - weight * w
    real[sums + 2] = real[sums - 2] - weight * u
    real[sums + 3] = real[sums - 1] + weight * u * w


@subroutine
def _at_corner(real: Floats, sums: int, s: int) -> float:
    """Return the value at corner s of the sum of hinges at ``sums``."""
    u, w = real[U + s], real[W + s]
    return (real[sums] * w + real[sums + 1]) * u + (real[sums + 2] * w + real[sums + 3])


@subroutine
def _initial_basis(n: int, k: int, real: Floats, whole: Ints) -> None:
    """Build a feasible basis in which corners of higher priority lie deeper.

    Start from the span of all corners. Give a span the least weight that covers its corners of
    lowest priority, on top of what the spans around it give them:

        weight = max over those s of (u[s] + w[s] - k - covered[s]) / h(s).

    If that is positive, the span joins the basis and the corner that sets it is tight. Then do
    the same in each gap between those corners.
    """
    for i in range(4):
        real[SUMS + i] = 0.0
    whole[LEFT], whole[RIGHT], whole[SPAN_DEPTH] = 0, n + 1, 0
    waiting = 1
    while waiting:
        waiting -= 1
        left, right = whole[LEFT + waiting], whole[RIGHT + waiting]
        d = whole[SPAN_DEPTH + waiting]
        lowest = np.inf
        for s in range(left + 1, right):
            lowest = min(lowest, real[PRIORITY + s])
        weight, binding = 1e-13, 0
        for s in range(left + 1, right):
            if real[PRIORITY + s] == lowest:
                shortfall = _need(real, k, s) - _at_corner(real, SUMS + 4 * d, s)
                hinge = _hinge(real, left, right, s)
                if shortfall > weight * hinge:
                    weight, binding = shortfall / hinge, s
        if binding:
            d += 1
            _add_hinge(real, SUMS + 4 * d, weight, left, right)
        endpoint = left
        for s in range(left + 1, right + 1):
            if s < right:
                if real[PRIORITY + s] != lowest:
                    continue
                whole[DEPTH + s], whole[TIGHT + s] = d, s == binding
            if s > endpoint + 1:
                whole[LEFT + waiting], whole[RIGHT + waiting] = endpoint, s
                whole[SPAN_DEPTH + waiting] = d
                waiting += 1
            endpoint = s
    whole[DEPTH + n + 1] = 0


@subroutine
def _factor(n: int, k: int, real: Floats, whole: Ints) -> int:
    """Factor the basis, and solve for its dual values. Return its number of spans.

    This is Gaussian elimination with partial pivoting, children before parents. A tight corner's
    row is (uw, u, w, 1), and its entry under a span is the product of that with
    (1, -w[right], -u[left], u[left] w[right]). So a row stays four numbers as it is reduced.
    The dual values y solve: sum of y[s] h(s) = cost, for each span of the basis.

    It also lists each span's endpoints. A singular basis gives -1.
    """
    spans = d = waiting = direct = listed = steps = 0
    for s in range(1, n + 2):
        while d > whole[DEPTH + s]:
            left, base = whole[OPEN_AT + d], whole[PENDING_BASE + d]
            pivot, chosen = 0.0, 0
            for i in range(base, waiting):
                r = whole[PENDING + i]
                real[DUAL + r] = _under_span(real, ROW + 4 * r, left, s)
                if abs(real[DUAL + r]) > abs(pivot):
                    pivot, chosen = real[DUAL + r], i
            if pivot == 0.0 or steps + waiting - base >= LENGTH - 1:
                return -1
            p = whole[PENDING + chosen]
            waiting -= 1
            whole[PENDING + chosen] = whole[PENDING + waiting]
            inverse = 1.0 / pivot
            for i in range(base, waiting):
                r = whole[PENDING + i]
                factor = real[DUAL + r] * inverse
                for c in range(4):
                    real[ROW + 4 * r + c] -= factor * real[ROW + 4 * p + c]
                real[NEED + r] -= factor * real[NEED + p]
                whole[TARGET + steps], whole[SOURCE + steps] = r, p
                real[FACTOR + steps] = factor
                steps += 1
            dual_sum = _under_span(real, SUMS + 4 * d, left, s)
            real[DUAL + p] = (_cost(real, left, s) - dual_sum) * inverse
            for c in range(4):
                real[SUMS + 4 * (d - 1) + c] += (
                    real[SUMS + 4 * d + c] + real[DUAL + p] * real[ROW + 4 * p + c]
                )
            whole[LEFT + spans], whole[RIGHT + spans] = left, s
            whole[SPAN_DEPTH + spans], whole[PIVOT_ROW + spans] = d, p
            real[PIVOT + spans] = inverse
            whole[ENDPOINTS + listed] = left
            for i in range(whole[DIRECT_BASE + d], direct):
                listed += 1
                whole[ENDPOINTS + listed] = whole[DIRECT + i]
            whole[ENDPOINTS + listed + 1] = s
            listed += 2
            whole[ENDPOINTS_STOP + spans] = listed
            direct = whole[DIRECT_BASE + d]
            spans += 1
            d -= 1
        if s > n:
            break
        while d < whole[DEPTH + s]:
            d += 1
            whole[OPEN_AT + d] = s - 1
            whole[PENDING_BASE + d], whole[DIRECT_BASE + d] = waiting, direct
            for c in range(4):
                real[SUMS + 4 * d + c] = 0.0
        whole[DIRECT + direct] = s
        direct += 1
        real[DUAL + s] = 0.0
        if whole[TIGHT + s]:
            row, u, w = ROW + 4 * s, real[U + s], real[W + s]
            real[row], real[row + 1], real[row + 2], real[row + 3] = u * w, u, w, 1.0
            real[NEED + s] = _need(real, k, s)
            whole[PENDING + waiting] = s
            waiting += 1
    # The corners outside every span are the endpoints of the whole staircase.
    whole[ENDPOINTS + listed] = 0
    for i in range(direct):
        whole[ENDPOINTS + listed + 1 + i] = whole[DIRECT + i]
    whole[ENDPOINTS + listed + direct + 1] = n + 1
    whole[ENDPOINTS_STOP + spans] = listed + direct + 2
    whole[TARGET + steps] = 0
    for i in range(steps - 1, -1, -1):
        real[DUAL + whole[SOURCE + i]] -= (
            real[FACTOR + i] * real[DUAL + whole[TARGET + i]]
        )
    return -1 if waiting else spans


@subroutine
def _price(n: int, real: Floats) -> None:
    """Split each span's reduced cost and cost into parts for its left and its right end.

    The reduced cost is cost - sum of y[s] h(s), for the dual values y. Both terms are sums over
    the span's corners, and so differences of running sums. With l the numbers of AS_LEFT and r
    those of AS_RIGHT, and with u = u[left] and w = w[right],

        reduced cost = r0 - u r1 + l0 + w l1,        cost = r2 + l2 + u w.
    """
    s0 = s1 = s2 = s3 = 0.0
    real[AS_LEFT] = real[AS_LEFT + 1] = real[AS_LEFT + 2] = 0.0
    for s in range(1, n + 1):
        width, height, next_height = real[U + s], real[W + s], real[W + s + 1]
        dual = real[DUAL + s]
        drop, area = height - next_height - dual * height, real[AREA + s]
        s0, s1, s2, s3 = s0 + width * drop, s1 + width * dual, s2 + drop, s3 + dual
        left, right = AS_LEFT + 4 * s, AS_RIGHT + 4 * (s + 1)
        real[left], real[left + 1] = width * s2 - s0, width * s3 - s1
        real[left + 2] = -area - width * next_height
        real[right], real[right + 1] = s0 + next_height * s1, s2 + next_height * s3
        real[right + 2] = area


@subroutine
def _steepest(
    first: int,
    count: int,
    skips_parent: bool,
    margin: float,
    best: float,
    real: Floats,
    whole: Ints,
) -> tuple[float, int, int]:
    """Find the span between some endpoints whose reduced cost, over its cost, is least.

    It must be below ``best``, and the reduced cost itself below minus the margin.
    """
    left = right = 0
    for j in range(2, count):
        s = whole[ENDPOINTS + first + j]
        real[ENDPOINT_0 + j] = real[AS_RIGHT + 4 * s]
        real[ENDPOINT_1 + j] = real[AS_RIGHT + 4 * s + 1]
        real[ENDPOINT_2 + j] = real[AS_RIGHT + 4 * s + 2]
        real[ENDPOINT_3 + j] = real[W + s]
    for i in range(count - 2):
        s = whole[ENDPOINTS + first + i]
        u, parts = real[U + s], AS_LEFT + 4 * s
        l0, l1, l2 = real[parts], real[parts + 1], real[parts + 2]
        stop, better_spans = count - (skips_parent and i == 0), 0
        constant, slope = l0 - best * l2, l1 - best * u
        # This pass has no branch, and so is vectorized.
        for j in range(i + 2, stop):
            by_right = real[ENDPOINT_0 + j] - u * real[ENDPOINT_1 + j]
            by_right -= best * real[ENDPOINT_2 + j]
            better_spans += by_right + slope * real[ENDPOINT_3 + j] < -constant
        for j in range(i + 2, stop if better_spans else 0):
            w = real[ENDPOINT_3 + j]
            reduced = real[ENDPOINT_0 + j] - u * real[ENDPOINT_1 + j] + l0 + l1 * w
            cost = real[ENDPOINT_2 + j] + l2 + u * w
            if reduced < best * cost and reduced < -margin:
                best, left, right = reduced / cost, s, whole[ENDPOINTS + first + j]
    return best, left, right


@inlined
def _entering(n: int, k: int, spans: int, real: Floats, whole: Ints) -> tuple[int, int]:
    """Return the span to bring in, (s, s) to loosen corner s, or (0, 0) if optimal."""
    best, left, right = -1e-11, 0, 0
    for s in range(1, n + 1):
        if real[DUAL + s] < best:
            best, left, right = real[DUAL + s], s, s
    if left:
        return left, right
    _price(n, real)
    # Reduced costs are differences of numbers as large as k squared.
    start, margin = 0, min(1e-9, 1e-14 * k * k)
    for span in range(spans + 1):
        stop = whole[ENDPOINTS_STOP + span]
        # A span of the basis is not a candidate to enter it.
        best, first, last = _steepest(
            start, stop - start, span < spans, margin, best, real, whole
        )
        left, right, start = first if last else left, last or right, stop
    return left, right


@subroutine
def _leaving(
    n: int, k: int, spans: int, left: int, right: int, real: Floats, whole: Ints
) -> tuple[int, int]:
    """Solve for the spans' weights, and run the ratio test for the entering column.

    Returns the span to take out, (s, s) to bind corner s, or (0, 0) if none limits it.
    """
    for s in range(1, n + 1):
        real[COLUMN + s] = 0.0
    for s in range(left + 1, right):
        real[COLUMN + s] = _hinge(real, left, right, s)
    if left == right:
        real[COLUMN + left] = -1.0
    i = 0
    while whole[TARGET + i]:
        target, source = whole[TARGET + i], whole[SOURCE + i]
        real[COLUMN + target] -= real[FACTOR + i] * real[COLUMN + source]
        i += 1
    for c in range(4):
        real[SUMS + c] = real[MORE_SUMS + c] = 0.0
    least, out_left, out_right = np.inf, 0, 0
    span = spans - 1
    for s in range(n, 0, -1):
        while span >= 0 and whole[RIGHT + span] == s + 1:
            d, p = whole[SPAN_DEPTH + span], whole[PIVOT_ROW + span]
            weight, rate_of_fall = real[NEED + p], real[COLUMN + p]
            for c in range(4):
                entry = real[ROW + 4 * p + c]
                weight -= entry * real[SUMS + 4 * (d - 1) + c]
                rate_of_fall -= entry * real[MORE_SUMS + 4 * (d - 1) + c]
            weight *= real[PIVOT + span]
            rate_of_fall *= real[PIVOT + span]
            real[WEIGHT + span] = weight
            _add_hinge(real, SUMS + 4 * d, weight, whole[LEFT + span], s + 1)
            _add_hinge(real, MORE_SUMS + 4 * d, rate_of_fall, whole[LEFT + span], s + 1)
            if rate_of_fall > 1e-10 and weight + 1e-15 < least * rate_of_fall:
                least = (max(weight, 0.0) + 1e-15) / rate_of_fall
                out_left, out_right = whole[LEFT + span], s + 1
            span -= 1
        if not whole[TIGHT + s]:
            d = whole[DEPTH + s]
            rate_of_fall = _at_corner(real, MORE_SUMS + 4 * d, s) - real[COLUMN + s]
            if rate_of_fall > 1e-7:
                slack = _at_corner(real, SUMS + 4 * d, s) - _need(real, k, s)
                if slack + 1e-12 < least * rate_of_fall:
                    least = (max(slack, 0.0) + 1e-12) / rate_of_fall
                    out_left = out_right = s
    return out_left, out_right


@subroutine
def _cover_cost(n: int, k: int, spans: int, real: Floats, whole: Ints) -> float:
    """Return an upper bound on the LP's value: the cost of the weights, made feasible.

    Negative weights are set to zero, and a corner that is still short gets a span of its own.
    The weights' value at each corner is left in COLUMN.
    """
    upper = 0.0
    for s in range(1, n + 1):
        real[COLUMN + s] = 0.0
    for span in range(spans):
        left, right = whole[LEFT + span], whole[RIGHT + span]
        weight = max(real[WEIGHT + span], 0.0)
        upper += weight * _cost(real, left, right)
        for s in range(left + 1, right):
            real[COLUMN + s] += weight * _hinge(real, left, right, s)
    for s in range(1, n + 1):
        # A span of one corner covers a shortfall at a cost of one for one.
        upper += max(_need(real, k, s) - real[COLUMN + s], 0.0)
    return upper


@subroutine
def _dual_violation(n: int, real: Floats) -> float:
    """Return the largest sum of y[s] h(s) / cost - 1 over all spans, and at least 1e-13.

    Dividing the dual values y by one plus this makes them feasible. All the spans with one right
    end are extended together. Unlike in pricing, no term is negative, so no digits cancel on a
    fine grid or on tiny masses.
    """
    excess = 1e-13
    for s in range(1, n + 1):
        real[RATE + s - 1] = real[CHARGE + s - 1] = real[COST + s - 1] = 0.0
        width, drop, dual = real[U + s], real[W + s] - real[W + s + 1], real[DUAL + s]
        violations = 0
        for left in range(s):
            rate = real[RATE + left] + dual * (width - real[U + left])
            charge = real[CHARGE + left] + rate * drop
            cost = real[COST + left] + (width - real[U + left]) * drop
            real[RATE + left] = rate
            real[CHARGE + left] = charge
            real[COST + left] = cost
            violations += charge > (1.0 + excess) * cost
        for left in range(s if violations else 0):
            if real[CHARGE + left] > (1.0 + excess) * real[COST + left]:
                excess = real[CHARGE + left] / real[COST + left] - 1.0
    return excess


@inlined
def covering_mass(
    n: int, k: int, limit: float, stops_early: bool, real: Floats, whole: Ints
) -> float:
    """Return the certified least mass under SI, or NaN.

    The certificate is weak duality, and trusts nothing but the proposed weights and dual values:

        upper = `_cover_cost`,
        lower = sum of max(y[s], 0) (u[s] + w[s] - k) / (1 + `_dual_violation`).

    The LP's value lies between the two, and they must agree. Given a ``limit`` that is not NaN,
    it is enough that both lie on one side of it. With ``stops_early``, the first cover that
    costs at most the limit is returned.

    AREA and PRIORITY must be filled; any priorities give the same answer.
    """
    _initial_basis(n, k, real, whole)
    for _ in range(_MOST_PIVOTS_PER_CORNER * (n + 1)):
        spans = _factor(n, k, real, whole)
        if spans < 0:
            break
        value = 0.0
        for span in range(spans):
            s = whole[PIVOT_ROW + span]
            value += real[DUAL + s] * _need(real, k, s)
        left, right = _entering(n, k, spans, real, whole)
        out_left, out_right = _leaving(n, k, spans, left, right, real, whole)
        if right == 0 or (stops_early and value <= limit):
            upper = _cover_cost(n, k, spans, real, whole)
            if upper <= limit:
                return upper
        if right == 0:
            lower, allowed = 0.0, CERTIFIED_TO
            for s in range(1, n + 1):
                if real[U + s] != int(real[U + s]) or real[W + s] != int(real[W + s]):
                    allowed = UNEQUAL_CERTIFIED_TO
                real[DUAL + s] = max(real[DUAL + s], 0.0)
                lower += real[DUAL + s] * _need(real, k, s)
            lower /= 1.0 + _dual_violation(n, real)
            is_certain = lower > limit or abs(upper - lower) <= allowed * k
            return upper if is_certain else np.nan
        if out_right == 0:
            break
        if left == right:
            whole[TIGHT + left] = 0
        if out_left == out_right:
            whole[TIGHT + out_left] = 1
        for s in range(left + 1, right):
            whole[DEPTH + s] += 1
        for s in range(out_left + 1, out_right):
            whole[DEPTH + s] -= 1
    return np.nan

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

The functions share the two blocks that `scratch` lays out.
"""

import numpy as np

from qotereg.bounds.staircase.scratch import (
    AREA,
    AS_LEFT,
    AS_RIGHT,
    COLUMN,
    DEPTH,
    DIRECT,
    DIRECT_BASE,
    DUAL,
    ENDPOINT_0,
    ENDPOINT_1,
    ENDPOINT_2,
    ENDPOINT_3,
    ENDPOINTS,
    ENDPOINTS_STOP,
    FACTOR,
    LEFT,
    LENGTH,
    MORE_SUMS,
    NEED,
    OPEN_AT,
    PENDING,
    PENDING_BASE,
    PIVOT,
    PIVOT_ROW,
    PRIORITY,
    RIGHT,
    ROW,
    SOURCE,
    SPAN_DEPTH,
    SUMS,
    TARGET,
    TIGHT,
    WEIGHT,
    U,
    W,
)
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
        left, right, d = (
            whole[LEFT + waiting],
            whole[RIGHT + waiting],
            whole[SPAN_DEPTH + waiting],
        )
        lowest = np.inf
        for s in range(left + 1, right):
            lowest = min(lowest, real[PRIORITY + s])
        weight, binding = 1e-13, 0
        for s in range(left + 1, right):
            if real[PRIORITY + s] == lowest:
                covered = (
                    real[SUMS + 4 * d] * real[W + s] + real[SUMS + 4 * d + 1]
                ) * real[U + s]
                covered += real[SUMS + 4 * d + 2] * real[W + s] + real[SUMS + 4 * d + 3]
                hinge = (real[U + s] - real[U + left]) * (real[W + s] - real[W + right])
                if real[U + s] + real[W + s] - k - covered > weight * hinge:
                    weight, binding = (
                        (real[U + s] + real[W + s] - k - covered) / hinge,
                        s,
                    )
        if binding:
            real[SUMS + 4 * (d + 1)] = real[SUMS + 4 * d] + weight
            real[SUMS + 4 * (d + 1) + 1] = (
                real[SUMS + 4 * d + 1] - weight * real[W + right]
            )
            real[SUMS + 4 * (d + 1) + 2] = (
                real[SUMS + 4 * d + 2] - weight * real[U + left]
            )
            real[SUMS + 4 * (d + 1) + 3] = (
                real[SUMS + 4 * d + 3] + weight * real[U + left] * real[W + right]
            )
            d += 1
        endpoint = left
        for s in range(left + 1, right + 1):
            if s < right:
                if real[PRIORITY + s] != lowest:
                    continue
                whole[DEPTH + s], whole[TIGHT + s] = d, s == binding
            if s > endpoint + 1:
                (
                    whole[LEFT + waiting],
                    whole[RIGHT + waiting],
                    whole[SPAN_DEPTH + waiting],
                ) = endpoint, s, d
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
            alpha, beta = real[U + left], real[W + s]
            pivot, chosen = 0.0, 0
            for i in range(base, waiting):
                r = whole[PENDING + i]
                real[DUAL + r] = real[ROW + 4 * r] - beta * real[ROW + 4 * r + 1]
                real[DUAL + r] -= alpha * (
                    real[ROW + 4 * r + 2] - beta * real[ROW + 4 * r + 3]
                )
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
            cost = (
                real[AREA + s - 1]
                - real[AREA + left]
                - alpha * (real[W + left + 1] - beta)
            )
            dual_sum = real[SUMS + 4 * d] - beta * real[SUMS + 4 * d + 1]
            dual_sum -= alpha * (real[SUMS + 4 * d + 2] - beta * real[SUMS + 4 * d + 3])
            real[DUAL + p] = (cost - dual_sum) * inverse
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
            (
                real[ROW + 4 * s],
                real[ROW + 4 * s + 1],
                real[ROW + 4 * s + 2],
                real[ROW + 4 * s + 3],
            ) = real[U + s] * real[W + s], real[U + s], real[W + s], 1.0
            real[NEED + s] = real[U + s] + real[W + s] - k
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
        width, height, next_height, dual = (
            real[U + s],
            real[W + s],
            real[W + s + 1],
            real[DUAL + s],
        )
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
        real[ENDPOINT_0 + j], real[ENDPOINT_1 + j] = (
            real[AS_RIGHT + 4 * s],
            real[AS_RIGHT + 4 * s + 1],
        )
        real[ENDPOINT_2 + j], real[ENDPOINT_3 + j] = (
            real[AS_RIGHT + 4 * s + 2],
            real[W + s],
        )
    for i in range(count - 2):
        s = whole[ENDPOINTS + first + i]
        alpha, l0, l1, l2 = (
            real[U + s],
            real[AS_LEFT + 4 * s],
            real[AS_LEFT + 4 * s + 1],
            real[AS_LEFT + 4 * s + 2],
        )
        stop, better_spans = count - (skips_parent and i == 0), 0
        constant, slope = l0 - best * l2, l1 - best * alpha
        for j in range(
            i + 2, stop
        ):  # This pass covered no branch, and so is vectorized.
            by_right = (
                real[ENDPOINT_0 + j]
                - alpha * real[ENDPOINT_1 + j]
                - best * real[ENDPOINT_2 + j]
            )
            better_spans += by_right + slope * real[ENDPOINT_3 + j] < -constant
        for j in range(i + 2, stop if better_spans else 0):
            reduced = (
                real[ENDPOINT_0 + j]
                - alpha * real[ENDPOINT_1 + j]
                + l0
                + l1 * real[ENDPOINT_3 + j]
            )
            cost = real[ENDPOINT_2 + j] + l2 + alpha * real[ENDPOINT_3 + j]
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
    for s in range(1, n + 1):
        real[COLUMN + s] = 0.0
    for s in range(left + 1, right):
        real[COLUMN + s] = (real[U + s] - real[U + left]) * (
            real[W + s] - real[W + right]
        )
    if left == right:
        real[COLUMN + left] = -1.0
    i = 0
    while whole[TARGET + i]:
        real[COLUMN + whole[TARGET + i]] -= (
            real[FACTOR + i] * real[COLUMN + whole[SOURCE + i]]
        )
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
                weight -= real[ROW + 4 * p + c] * real[SUMS + 4 * (d - 1) + c]
                rate_of_fall -= (
                    real[ROW + 4 * p + c] * real[MORE_SUMS + 4 * (d - 1) + c]
                )
            weight *= real[PIVOT + span]
            rate_of_fall *= real[PIVOT + span]
            real[WEIGHT + span] = weight
            alpha, beta = real[U + whole[LEFT + span]], real[W + s + 1]
            real[SUMS + 4 * d], real[MORE_SUMS + 4 * d] = (
                real[SUMS + 4 * (d - 1)] + weight,
                real[MORE_SUMS + 4 * (d - 1)] + rate_of_fall,
            )
            real[SUMS + 4 * d + 1] = real[SUMS + 4 * (d - 1) + 1] - weight * beta
            real[SUMS + 4 * d + 2] = real[SUMS + 4 * (d - 1) + 2] - weight * alpha
            real[SUMS + 4 * d + 3] = (
                real[SUMS + 4 * (d - 1) + 3] + weight * alpha * beta
            )
            real[MORE_SUMS + 4 * d + 1] = (
                real[MORE_SUMS + 4 * (d - 1) + 1] - rate_of_fall * beta
            )
            real[MORE_SUMS + 4 * d + 2] = (
                real[MORE_SUMS + 4 * (d - 1) + 2] - rate_of_fall * alpha
            )
            real[MORE_SUMS + 4 * d + 3] = (
                real[MORE_SUMS + 4 * (d - 1) + 3] + rate_of_fall * alpha * beta
            )
            if rate_of_fall > 1e-10 and weight + 1e-15 < least * rate_of_fall:
                least = (max(weight, 0.0) + 1e-15) / rate_of_fall
                out_left, out_right = whole[LEFT + span], s + 1
            span -= 1
        if not whole[TIGHT + s]:
            d = whole[DEPTH + s]
            rate_of_fall = (
                real[MORE_SUMS + 4 * d] * real[W + s] + real[MORE_SUMS + 4 * d + 1]
            ) * real[U + s]
            rate_of_fall += (
                real[MORE_SUMS + 4 * d + 2] * real[W + s]
                + real[MORE_SUMS + 4 * d + 3]
                - real[COLUMN + s]
            )
            if rate_of_fall > 1e-7:
                slack = (
                    real[SUMS + 4 * d] * real[W + s] + real[SUMS + 4 * d + 1]
                ) * real[U + s]
                slack += (
                    real[SUMS + 4 * d + 2] * real[W + s]
                    + real[SUMS + 4 * d + 3]
                    - (real[U + s] + real[W + s] - k)
                )
                if slack + 1e-12 < least * rate_of_fall:
                    least, out_left, out_right = (
                        (max(slack, 0.0) + 1e-12) / rate_of_fall,
                        s,
                        s,
                    )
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
        weight, alpha, beta = (
            max(real[WEIGHT + span], 0.0),
            real[U + left],
            real[W + right],
        )
        upper += weight * (
            real[AREA + right - 1]
            - real[AREA + left]
            - alpha * (real[W + left + 1] - beta)
        )
        for s in range(left + 1, right):
            real[COLUMN + s] += weight * (real[U + s] - alpha) * (real[W + s] - beta)
    for s in range(1, n + 1):
        # A span of one corner covers a shortfall at a cost of one for one.
        upper += max(real[U + s] + real[W + s] - k - real[COLUMN + s], 0.0)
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
        real[ENDPOINT_0 + s - 1] = real[ENDPOINT_1 + s - 1] = real[
            ENDPOINT_2 + s - 1
        ] = 0.0
        width, drop, dual, violations = (
            real[U + s],
            real[W + s] - real[W + s + 1],
            real[DUAL + s],
            0,
        )
        for left in range(s):
            rate = real[ENDPOINT_0 + left] + dual * (width - real[U + left])
            charge = real[ENDPOINT_1 + left] + rate * drop
            cost = real[ENDPOINT_2 + left] + (width - real[U + left]) * drop
            (
                real[ENDPOINT_0 + left],
                real[ENDPOINT_1 + left],
                real[ENDPOINT_2 + left],
            ) = (
                rate,
                charge,
                cost,
            )
            violations += charge > (1.0 + excess) * cost
        for left in range(s if violations else 0):
            if real[ENDPOINT_1 + left] > (1.0 + excess) * real[ENDPOINT_2 + left]:
                excess = real[ENDPOINT_1 + left] / real[ENDPOINT_2 + left] - 1.0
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
            value += real[DUAL + s] * (real[U + s] + real[W + s] - k)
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
                lower += real[DUAL + s] * (real[U + s] + real[W + s] - k)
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

"""How a least mass changes with each corner's width and height.

Units are those of `corners`. Each routine fills ``du`` and ``dw``, which come zeroed, and
returns the mass.
"""

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import subroutine

# A corner that needs less probability than this needs none: rounding error must not switch
# its slopes on. Chosen to equal `dependence.TOLERANCE`.
_NEGLIGIBLE = 1e-9


@subroutine
def unrestricted_slopes(
    u: Floats, w: Floats, n: int, k: int, blend: float, du: Floats, dw: Floats
) -> float:
    """Return a weighted mean of g[s] = u[s] + w[s] - k over the corners near the best.

    The weights are proportional to max(g[s] - floor, 0), where the floor is ``blend`` below the
    best g, and at least half of it. They are the slopes, in both u[s] and w[s]. Each g[s] is a
    lower bound on the mass, so their mean is too, and its score varies less than the best one's.
    """
    best = 0.0
    for s in range(1, n + 1):
        best = max(best, u[s] + w[s] - k)
    if best <= _NEGLIGIBLE * k:
        return 0.0
    floor = max(best - blend - _NEGLIGIBLE * k, best / 2)
    total = mass = 0.0
    for s in range(1, n + 1):
        du[s] = max(u[s] + w[s] - k - floor, 0.0)
        total += du[s]
    for s in range(1, n + 1):
        du[s] = dw[s] = du[s] / total
        mass += du[s] * (u[s] + w[s] - k)
    return mass


@subroutine
def quadrant_slopes(
    u: Floats,
    w: Floats,
    n: int,
    k: int,
    best: Floats,
    before: Ints,
    du: Floats,
    dw: Floats,
) -> float:
    """Return the best chain's value, as in `corners.quadrant_mass`, and differentiate it.

    The value is the sum of u[s] + w[s] - k over the chain, less u[p] w[s] / k for each p that
    comes just before s. So on the chain

        du[s] = 1 - w[next] / k,        dw[s] = 1 - u[previous] / k,

    with zero for a neighbour that does not exist. Off the chain both slopes are zero.
    """
    last, best[0] = 0, 0.0
    for s in range(1, n + 1):
        best[s], before[s] = 0.0, 0
        if u[s] + w[s] - k <= _NEGLIGIBLE * k:
            continue
        earlier = 0.0
        for p in range(1, s):
            if best[p] - u[p] * w[s] / k > earlier:
                earlier, before[s] = best[p] - u[p] * w[s] / k, p
        best[s] = u[s] + w[s] - k + earlier
        if best[s] > best[last]:
            last = s
    s, next_height = last, 0.0
    while s:
        du[s], dw[s] = 1.0 - next_height / k, 1.0 - u[before[s]] / k
        s, next_height = before[s], w[s]
    return best[last]


@subroutine
def tail_slopes(
    u: Floats,
    w: Floats,
    n: int,
    k: int,
    real: Floats,
    stack: Ints,
    du: Floats,
    dw: Floats,
) -> float:
    """Return the mass of `corners.tail_mass`, and differentiate it by the chain rule.

    With density = (u + w - k) / (u w) and area the running sum of u[s] (w[s] - w[s+1]),

        M = sum of max(u + w - k, 0) + sum of (density[ceiling] - density[floor]) bridge,
        bridge = area[q-1] - area[p] - u[p] w[p+1],

    over the neighbours p < q whose bridge is negative. The first pass collects M's derivatives in
    each density and area. The second carries them to u and w, by

        d density / du = (k - w) / (u² w),        d density / dw = (k - u) / (u w²).
    """
    density, area, d_density, d_area = real[0], real[1], real[2], real[3]
    mass, top, area[0] = 0.0, 0, 0.0
    for q in range(1, n + 1):
        area[q] = area[q - 1] + u[q] * (w[q] - w[q + 1])
        needed = u[q] + w[q] - k
        d_density[q] = d_area[q] = 0.0
        density[q] = needed / (u[q] * w[q])
        if needed <= _NEGLIGIBLE * k:
            continue
        mass += needed
        du[q] = dw[q] = 1.0
        floor = 0
        while top:
            p = stack[top - 1]
            ceiling = q if density[p] > density[q] else p
            bridge = area[q - 1] - area[p] - u[p] * w[p + 1]
            if bridge < 0.0:
                span = density[ceiling] - (density[floor] if floor else 0.0)
                mass += span * bridge
                d_density[ceiling] += bridge
                d_density[floor] -= bridge
                d_area[q - 1] += span
                d_area[p] -= span
                du[p] -= span * w[p + 1]
                dw[p + 1] -= span * u[p]
            if ceiling == q:
                break
            floor, top = p, top - 1
        stack[top], top = q, top + 1
    later = 0.0
    for s in range(n, 0, -1):
        later += d_area[s]
        du[s] += later * (w[s] - w[s + 1]) + d_density[s] * (k - w[s]) / (
            u[s] ** 2 * w[s]
        )
        dw[s] += later * u[s] + d_density[s] * (k - u[s]) / (u[s] * w[s] ** 2)
        dw[s + 1] -= later * u[s]
    return mass

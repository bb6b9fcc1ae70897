"""How a least mass changes with each corner's width and height.

Units are those of `corners`. Each routine fills ``du`` and ``dw``, which come zeroed, and
returns the mass.
"""

from qotereg.common.arrays import Floats, Ints
from qotereg.common.compiled import subroutine


@subroutine
def unrestricted_slopes(
    u: Floats, w: Floats, n: int, k: int, blend: float, du: Floats, dw: Floats
) -> float:
    """Mix the corners within ``blend`` of the best.

    Each corner alone is a valid bound, so a mixture is too, and its score varies less.
    """
    best = 0.0
    for s in range(1, n + 1):
        best = max(best, u[s] + w[s] - k)
    if best <= 1e-9 * k:
        return 0.0
    floor, total, mass = max(best - blend - 1e-9 * k, best / 2), 0.0, 0.0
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
    """Differentiate along the best chain, on which the mass is bilinear."""
    last, best[0] = 0, 0.0
    for s in range(1, n + 1):
        best[s], before[s] = 0.0, 0
        if u[s] + w[s] - k <= 1e-9 * k:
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
    """Follow the pass of `tail_mass`, and carry each bridge back to what it was made of."""
    density, area, d_density, d_area = real[0], real[1], real[2], real[3]
    mass, top, area[0] = 0.0, 0, 0.0
    for q in range(1, n + 1):
        area[q] = area[q - 1] + u[q] * (w[q] - w[q + 1])
        needed, d_density[q], d_area[q] = u[q] + w[q] - k, 0.0, 0.0
        density[q] = needed / (u[q] * w[q])
        if needed <= 1e-9 * k:
            continue
        mass, du[q], dw[q] = mass + needed, 1.0, 1.0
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

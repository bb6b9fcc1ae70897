"""Marginals that are only bounded, because treatment was not as good as random.

Each potential outcome is seen in its own arm. In the other arm it lies anywhere in the
outcome's range, unless stochastic dominance ties it to something that is seen. An
instrument gives such bounds at each of its values, and the tightest are kept.

Limits come in pairs: side 0 has the lowest outcomes, and side 1 the highest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product

import numpy as np
from scipy.special import ndtri

from qotereg.common.arguments import plain_label
from qotereg.common.arrays import Bools, Floats
from qotereg.common.band import Band
from qotereg.common.findings import Finding, note
from qotereg.common.grids import Grids, Split
from qotereg.selection.lattices import OUTWARD, Lattice, in_order
from qotereg.selection.stratified import Seen, StratifiedMarginals

# Two limits, each moved by this over the root of its size, cross by noise about 5% of the time.
_UNIFORM_BAND = 0.87
_LEAST_SHARE = 1e-6


@dataclass(frozen=True)
class _Limits:
    """A stratum's limits, indexed by potential outcome and by side.

    ``seen`` is in the outcome's own arm, and ``unseen`` in the other. ``sizes`` says how
    many observations their mixture rests on.
    """

    seen: Floats
    unseen: Floats
    shares: tuple[Floats, Floats]
    sizes: list[list[Floats]]
    size: Floats


@dataclass(frozen=True, eq=False)
class BoundedMarginals(StratifiedMarginals):
    """Dominance is read with ``sign`` times Y.

    Rows are refuted only if the sample as a whole has ``rejected`` the assumptions. Files
    from before version 4 are not ``sharpened``: they use the two marginals' limits alone,
    and any crossing refutes a row.
    """

    outcome_range: tuple[float, float]
    selected_do_better: bool
    treatment_helps: bool
    tolerance: float
    sign: int
    sharpened: bool = True
    rejected: bool = False

    @property
    def is_rejected(self) -> bool:
        return self.rejected

    @property
    def is_loose(self) -> bool:
        return not self.sharpened

    @property
    def _ends(self) -> tuple[float, float]:
        low, high = sorted(self.sign * end for end in self.outcome_range)
        return low, high

    def grids(self, X: Floats) -> Grids:
        return self._grids(X, self.sign, self._ends, is_quick=False)

    def quick_grids(self, X: Floats) -> Grids:
        return self._grids(X, self.sign, self._ends, is_quick=True)

    def findings(self) -> list[Finding]:
        return [
            note("unfitted_arm", arm=arm, level=plain_label(stratum.label))
            for stratum in self.strata
            for arm, fitted in enumerate(stratum.arms)
            if fitted is None
        ]

    def _from_strata(
        self, lattice: Lattice, seen: list[Seen], X: Floats, split: bool
    ) -> Grids:
        strata = [
            self._limits(lattice, place, one, X) for place, one in enumerate(seen)
        ]
        # The tightest of several noisy limits is too tight, so each is first widened.
        is_widened = len(strata) > 1 and self.sharpened and not self.tolerance
        multiple = ndtri(0.95 ** (1 / len(strata))) if is_widened else 0.0

        def limit(
            own: Floats, other: Floats, share: Floats, size: Floats, way: int
        ) -> Floats:
            noise = multiple / np.sqrt(size)
            return lattice.mixture(own, other, share, noise, way, -way * self.tolerance)

        whole = _tightest(strata, limit)
        if not self.sharpened:
            return replace(lattice.grids(whole[1], whole[0]), void=_cross(whole))
        whole = _uncrossed(whole)
        splits = tuple(
            self._split(lattice, one, whole, multiple) for one in strata if split
        )
        void = self._refuted(lattice, strata) if self.rejected and split else None
        return replace(lattice.grids(whole[1], whole[0]), splits=splits, void=void)

    def _limits(self, lattice: Lattice, place: int, found: Seen, X: Floats) -> _Limits:
        anywhere = np.array([lattice.at(end, len(X)) for end in self._ends])
        seen = np.array(
            [
                np.where(known[:, None], arm, anywhere)
                for arm, known in zip(found.arms, found.known, strict=True)
            ]
        )
        # Where the stratum has no such rows, neither arm is known, so any score serves.
        treated = np.nan_to_num(found.scores, nan=0.5)
        by_arm, size = self.strata[place].sizes(X, treated)
        unseen, sizes = np.array([anywhere, anywhere]), [[size, size], [size, size]]
        if self.selected_do_better:
            unseen[0, 0], unseen[1, 1] = seen[0, 0], seen[1, 1]
            sizes[0][0], sizes[1][1] = by_arm
        if self.treatment_helps:
            unseen[0, 1], unseen[1, 0] = seen[1, 1], seen[0, 0]
        return _Limits(seen, unseen, (1 - treated, treated), sizes, size)

    def _refuted(self, lattice: Lattice, strata: list[_Limits]) -> Bools:
        """Mark the rows whose limits cross by more than their own noise and the grid allow."""
        rounding = 0.0 if self.keeps_support else 0.5 / len(self.levels)

        def limit(
            own: Floats, other: Floats, share: Floats, size: Floats, way: int
        ) -> Floats:
            reach = way * (_UNIFORM_BAND / np.sqrt(size) + rounding)
            return lattice.combine(
                lambda a, b: share * a + (1 - share) * b + reach,
                own,
                other,
                shift=-way * self.tolerance,
            )

        return _cross(_tightest(strata, limit))

    def _split(
        self, lattice: Lattice, one: _Limits, whole: Floats, multiple: float
    ) -> Split:
        unseen = one.unseen
        if len(self.strata) > 1:
            unseen = np.array(
                [
                    [
                        lattice.combine(
                            partial(_remainder, one.shares[arm], OUTWARD[side]),
                            whole[arm, side],
                            one.seen[arm, 1 - side],
                        )
                        for side in (0, 1)
                    ]
                    for arm in (0, 1)
                ]
            )
        unseen = _uncrossed(unseen)
        arms = (
            lattice.grids(unseen[1], one.seen[0]),
            lattice.grids(one.seen[1], unseen[0]),
        )
        band = Band(multiple / np.sqrt(one.size), 2 * self.tolerance)
        return Split(arms, one.shares[1][:, 0], band)


def _tightest(strata: list[_Limits], limit: Callable[..., Floats]) -> Floats:
    """Return each potential outcome's limits, over all the strata."""
    found = np.empty(strata[0].seen.shape)
    for arm, (side, tighter) in product((0, 1), enumerate((np.maximum, np.minimum))):
        each = (
            limit(
                one.seen[arm, side],
                one.unseen[arm, side],
                one.shares[arm],
                one.sizes[arm][side],
                OUTWARD[side],
            )
            for one in strata
        )
        found[arm, side] = reduce(tighter, each)
    return found


def _remainder(share: Floats, way: int, whole: Floats, seen: Floats) -> Floats:
    """Return a limit on an outcome where it is unseen, from one on everyone's.

    This is how one value of the instrument learns from the others.
    """
    rest = np.maximum(1 - share, _LEAST_SHARE)
    return in_order((whole - (1 - rest) * seen) / rest, way)


def _cross(limits: Floats) -> Bools:
    return np.any(limits[:, 0] > limits[:, 1], axis=(0, 2))


def _uncrossed(limits: Floats) -> Floats:
    """Where noise has made two limits cross, allow everything between them."""
    return np.stack([limits.min(axis=1), limits.max(axis=1)], axis=1)

"""The bounds on the marginals under the worst case and under dominance.

Given x and a value z of any instrument, let s be the share in arm d, G_d the outcome's cdf there,
and H_d the cdf of Y_d in the other arm. Then

    F_d = s G_d + (1 - s) H_d.

H_d is unobserved, and lies between two limits:

                lowest outcomes                     highest outcomes
    H_1         the range's bottom; SD(ii): G_0     the range's top; SD(i): G_1
    H_0         the range's bottom; SD(i): G_0      the range's top; SD(ii): G_1

Putting each limit into the mixture gives a limit on F_d (Manski, 1990). The instrument is
independent of (Y1, Y0) given x, so F_d does not depend on z, and the tightest limits are kept.

Limits are arrays indexed by [d, side, row], in a form of `lattices`. Side 0 has the lowest
outcomes, and so the highest cdf. Side 1 is the reverse. A stratum is the rows with one value z.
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

# Derived: if two empirical cdfs of n draws from one law are each moved apart by c / √n, they still
# cross with a probability of about exp(-4 c²), by Smirnov's one-sided limit. That is 5% at this c.
# With unequal sizes it is more, up to exp(-2 c²) = 22%.
_UNIFORM_BAND = 0.87
# Chosen, as is usual: the pointwise confidence with which all the strata's limits hold at once.
_CONFIDENCE = 0.95
# Chosen: the least share of an arm, only to avoid dividing by zero.
_LEAST_SHARE = 1e-6


@dataclass(frozen=True)
class _Limits:
    """One stratum's parts of the mixture F_d = s G_d + (1 - s) H_d.

    ``seen`` has G_d and ``unseen`` H_d, each by d and by side. G_d's two sides differ only where
    its arm was not fitted. ``shares`` has s, by d. ``sizes`` has the effective number of
    observations behind each limit on F_d, and ``size`` that of the whole stratum.
    """

    seen: Floats
    unseen: Floats
    shares: tuple[Floats, Floats]
    sizes: list[list[Floats]]
    size: Floats


@dataclass(frozen=True, eq=False)
class BoundedMarginals(StratifiedMarginals):
    """The bounds in the module's docstring, found for ``sign`` times Y, so that higher is better.

    ``selected_do_better`` is SD(i), and ``treatment_helps`` is SD(ii). Rows are refuted only if the
    test of the whole sample has ``rejected`` the assumptions. Files from before version 4 are not
    ``sharpened``: they use the two marginals' limits alone, and any crossing refutes a row.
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
        """Return the limits on F_1 and F_0, intersected over the S strata.

        The tightest of several noisy limits is biased inward, so each is first moved outward, in
        the manner of Chernozhukov, Lee and Rosen (2013). A limit F from n observations becomes

            F ± critical_value sqrt(F (1 - F) / n),    Φ(critical_value)^S = _CONFIDENCE.

        That is a quantile of the largest of S independent normal errors. It is approximate: it
        holds at each y alone, and takes F to have a sample share's variance. A ``tolerance``
        replaces it by F ± tolerance. With ``split``, each stratum's bounds within its arms are
        returned too.
        """
        strata = [
            self._limits(lattice, place, observed, X)
            for place, observed in enumerate(seen)
        ]
        is_widened = len(strata) > 1 and self.sharpened and not self.tolerance
        critical_value = ndtri(_CONFIDENCE ** (1 / len(strata))) if is_widened else 0.0

        def limit(
            own: Floats, other: Floats, share: Floats, size: Floats, direction: int
        ) -> Floats:
            noise = critical_value / np.sqrt(size)
            return lattice.mixture(
                own, other, share, noise, direction, -direction * self.tolerance
            )

        marginal = _intersection(strata, limit)
        if not self.sharpened:
            return replace(
                lattice.grids(marginal[1], marginal[0]), void=_cross(marginal)
            )
        marginal = _uncrossed(marginal)
        splits = tuple(
            self._split(lattice, stratum, marginal, critical_value)
            for stratum in strata
            if split
        )
        void = self._refuted(lattice, strata) if self.rejected and split else None
        return replace(
            lattice.grids(marginal[1], marginal[0]), splits=splits, void=void
        )

    def _limits(
        self, lattice: Lattice, place: int, observed: Seen, X: Floats
    ) -> _Limits:
        """Return the stratum at this place's G_d, and its limits on H_d by the module's table."""
        anywhere = np.array([lattice.at(end, len(X)) for end in self._ends])
        seen = np.array(
            [
                np.where(known[:, None], arm, anywhere)
                for arm, known in zip(observed.arms, observed.known, strict=True)
            ]
        )
        # Where the stratum has no such rows, neither arm is known, so any score serves.
        treated = np.nan_to_num(observed.scores, nan=0.5)
        by_arm, size = self.strata[place].sizes(X, treated)
        unseen, sizes = np.array([anywhere, anywhere]), [[size, size], [size, size]]
        if self.selected_do_better:
            unseen[0, 0], unseen[1, 1] = seen[0, 0], seen[1, 1]
            # Those limits on F_d are G_d itself, and so rest on one arm's rows.
            sizes[0][0], sizes[1][1] = by_arm
        if self.treatment_helps:
            unseen[0, 1], unseen[1, 0] = seen[1, 1], seen[0, 0]
        return _Limits(seen, unseen, (1 - treated, treated), sizes, size)

    def _refuted(self, lattice: Lattice, strata: list[_Limits]) -> Bools:
        """Mark the rows whose limits cross by more than noise and the grid explain.

        Statistic: the largest amount by which a lower limit on a row's F_d passes an upper one.
        Null: the row's true limits do not cross.
        Threshold: the sum of the two limits' margins. For n observations and a grid of k levels,
        each is _UNIFORM_BAND / √n + 1 / (2k) + tolerance, without 1 / (2k) for exact probabilities.

        There is no correction for the number of rows or of strata, so this says where a rejected
        model fails, and is not itself a test of known level.
        """
        rounding = 0.0 if self.keeps_support else 0.5 / len(self.levels)

        def limit(
            own: Floats, other: Floats, share: Floats, size: Floats, direction: int
        ) -> Floats:
            margin = direction * (_UNIFORM_BAND / np.sqrt(size) + rounding)
            return lattice.combine(
                lambda a, b: share * a + (1 - share) * b + margin,
                own,
                other,
                shift=-direction * self.tolerance,
            )

        return _cross(_intersection(strata, limit))

    def _split(
        self,
        lattice: Lattice,
        stratum: _Limits,
        marginal: Floats,
        critical_value: float,
    ) -> Split:
        """Return the limits on Y1 and Y0 within each arm of one stratum.

        The untreated have G_0 and limits on H_1. The treated have G_1 and limits on H_0. With
        several strata, the limits on H_d come from ``marginal``, the intersected limits on F_d. The
        band has twice the tolerance, once for each marginal.
        """
        unseen = stratum.unseen
        if len(self.strata) > 1:
            unseen = np.array(
                [
                    [
                        lattice.combine(
                            partial(_unseen_limit, stratum.shares[arm], OUTWARD[side]),
                            marginal[arm, side],
                            stratum.seen[arm, 1 - side],
                        )
                        for side in (0, 1)
                    ]
                    for arm in (0, 1)
                ]
            )
        unseen = _uncrossed(unseen)
        arms = (
            lattice.grids(unseen[1], stratum.seen[0]),
            lattice.grids(stratum.seen[1], unseen[0]),
        )
        band = Band(critical_value / np.sqrt(stratum.size), 2 * self.tolerance)
        return Split(arms, stratum.shares[1][:, 0], band)


def _intersection(strata: list[_Limits], limit: Callable[..., Floats]) -> Floats:
    """Return the tightest limits on each F_d: the highest side 0 and the lowest side 1.

    ``limit(G_d, H_d, s, size, direction)`` gives one stratum's limit on one side.
    """
    limits = np.empty(strata[0].seen.shape)
    for arm, (side, tighter) in product((0, 1), enumerate((np.maximum, np.minimum))):
        each = (
            limit(
                stratum.seen[arm, side],
                stratum.unseen[arm, side],
                stratum.shares[arm],
                stratum.sizes[arm][side],
                OUTWARD[side],
            )
            for stratum in strata
        )
        limits[arm, side] = reduce(tighter, each)
    return limits


def _unseen_limit(
    share: Floats, direction: int, marginal: Floats, seen: Floats
) -> Floats:
    """Return a limit on the cdf H_d from one on F_d, by solving the mixture:

        H_d = (F_d - share G_d) / (1 - share).

    H_d falls as G_d rises, so ``seen`` must be G_d's limit on the opposite side to ``marginal``.
    The result is moved outward until it is monotone, which keeps it valid.
    """
    rest = np.maximum(1 - share, _LEAST_SHARE)
    return in_order((marginal - (1 - rest) * seen) / rest, direction)


def _cross(limits: Floats) -> Bools:
    """Mark the rows in which, for either outcome, side 0 is anywhere above side 1."""
    return np.any(limits[:, 0] > limits[:, 1], axis=(0, 2))


def _uncrossed(limits: Floats) -> Floats:
    """Where noise has made two limits cross, allow everything between them."""
    return np.stack([limits.min(axis=1), limits.max(axis=1)], axis=1)

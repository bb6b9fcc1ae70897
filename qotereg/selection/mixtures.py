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
from qotereg.common.findings import Finding, note
from qotereg.common.grids import Band, Grids, Split
from qotereg.selection.lattices import OUTWARD, Lattice, OnCells, in_each_form, in_order
from qotereg.selection.strata import Stratum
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
class Parts:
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
    test of the whole sample has ``rejected`` the assumptions.
    """

    outcome_range: tuple[float, float]
    selected_do_better: bool
    treatment_helps: bool
    tolerance: float
    sign: int
    rejected: bool = False

    @property
    def is_rejected(self) -> bool:
        return self.rejected

    @property
    def _ends(self) -> tuple[float, float]:
        low, high = sorted(self.sign * end for end in self.outcome_range)
        return low, high

    def grids(self, X: Floats) -> Grids:
        return self._grids(X, splits_means=True)

    def quick_grids(self, X: Floats) -> Grids:
        return self._grids(X, splits_means=False)

    def findings(self) -> list[Finding]:
        return [
            note("unfitted_arm", arm=arm, level=plain_label(stratum.label))
            for stratum in self.strata
            for arm, fitted in enumerate(stratum.arms)
            if fitted is None
        ]

    def _grids(self, X: Floats, splits_means: bool) -> Grids:
        """Return the bounds on Y. Those on the cells' means may be left without their splits."""
        seen = [(stratum, self._seen(stratum, X, self.sign)) for stratum in self.strata]

        def build(lattice: Lattice) -> Grids:
            strata = [self._parts(lattice, *pair, X) for pair in seen]
            split = splits_means or not isinstance(lattice, OnCells)
            return self._bounds(lattice, strata, split)

        grids = in_each_form(self, build, self._ends, self.has_tails, self.sign)
        return grids if self.sign > 0 else grids.negated()

    def _bounds(self, lattice: Lattice, strata: list[Parts], split: bool) -> Grids:
        """Return the limits on F_1 and F_0, intersected over the S strata.

        The tightest of several noisy limits is biased inward, so each is first moved outward, in
        the manner of Chernozhukov, Lee and Rosen (2013). A limit F from n observations becomes

            F ± critical_value sqrt(F (1 - F) / n),    Φ(critical_value)^S = _CONFIDENCE.

        That is a quantile of the largest of S independent normal errors. It is approximate: it
        holds at each y alone, and takes F to have a sample share's variance. A ``tolerance``
        replaces it by F ± tolerance. With ``split``, each stratum's bounds within its arms are
        returned too.
        """
        is_widened = len(strata) > 1 and not self.tolerance
        critical_value = ndtri(_CONFIDENCE ** (1 / len(strata))) if is_widened else 0.0

        def moved(cdf: Floats, size: Floats, direction: int) -> Floats:
            return Band(critical_value / np.sqrt(size)).moved(cdf, direction)

        marginal = _uncrossed(self._intersection(lattice, strata, moved))
        grids = lattice.grids(marginal[1], marginal[0])
        if not split:
            return grids
        splits = [self._split(lattice, one, marginal, critical_value) for one in strata]
        void = self._refuted(lattice, strata) if self.rejected else None
        return replace(grids, splits=tuple(splits), void=void)

    def _parts(
        self, lattice: Lattice, stratum: Stratum, observed: Seen, X: Floats
    ) -> Parts:
        """Return a stratum's G_d, and its limits on H_d by the module's table."""
        anywhere = np.array([lattice.at(end, len(X)) for end in self._ends])
        y1, y0 = lattice.read(observed.grids)
        is_known = np.array(observed.known)[:, None, :, None]
        seen = np.where(is_known, np.array([y0, y1])[:, None], anywhere)
        # Where the stratum has no such rows, neither arm is known, so any score serves.
        treated = np.nan_to_num(observed.scores, nan=0.5)
        by_arm, size = stratum.sizes(X, treated)
        unseen, sizes = np.array([anywhere, anywhere]), [[size, size], [size, size]]
        if self.selected_do_better:
            unseen[0, 0], unseen[1, 1] = seen[0, 0], seen[1, 1]
            # Those limits on F_d are G_d itself, and so rest on one arm's rows.
            sizes[0][0], sizes[1][1] = by_arm
        if self.treatment_helps:
            unseen[0, 1], unseen[1, 0] = seen[1, 1], seen[0, 0]
        return Parts(seen, unseen, (1 - treated, treated), sizes, size)

    def _intersection(
        self, lattice: Lattice, strata: list[Parts], moved: Callable[..., Floats]
    ) -> Floats:
        """Return the tightest limits on each F_d: the highest side 0 and the lowest side 1.

        Each stratum's limit is first moved outward, by ``moved(cdf, size, direction)`` and then by
        the tolerance.
        """

        def limit(parts: Parts, arm: int, side: int) -> Floats:
            share, size = parts.shares[arm], parts.sizes[arm][side]
            return lattice.combine(
                lambda G, H: moved(share * G + (1 - share) * H, size, OUTWARD[side]),
                parts.seen[arm, side],
                parts.unseen[arm, side],
                shift=-OUTWARD[side] * self.tolerance,
            )

        limits = np.empty(strata[0].seen.shape)
        for arm in (0, 1):
            limits[arm, 0] = reduce(np.maximum, (limit(one, arm, 0) for one in strata))
            limits[arm, 1] = reduce(np.minimum, (limit(one, arm, 1) for one in strata))
        return limits

    def _refuted(self, lattice: Lattice, strata: list[Parts]) -> Bools:
        """Mark the rows whose limits cross by more than noise and the grid explain.

        Statistic: the largest amount by which a lower limit on a row's F_d passes an upper one.
        Null: the row's true limits do not cross.
        Threshold: the sum of the two limits' margins. For n observations and a grid of k levels,
        each is _UNIFORM_BAND / √n + 1 / (2k) + tolerance, without 1 / (2k) for exact probabilities.

        There is no correction for the number of rows or of strata, so this says where a rejected
        model fails, and is not itself a test of known level.
        """
        rounding = 0.0 if self.is_exact else 0.5 / len(self.levels)

        def moved(cdf: Floats, size: Floats, direction: int) -> Floats:
            return cdf + direction * (_UNIFORM_BAND / np.sqrt(size) + rounding)

        return are_crossed(self._intersection(lattice, strata, moved))

    def _split(
        self, lattice: Lattice, stratum: Parts, marginal: Floats, critical_value: float
    ) -> Split:
        """Return the limits on Y1 and Y0 within each arm of one stratum.

        The untreated have G_0 and limits on H_1. The treated have G_1 and limits on H_0. With
        several strata, the limits on H_d come from ``marginal``, the intersected limits on F_d. The
        band has twice the tolerance, once for each marginal.
        """
        unseen = stratum.unseen.copy()
        if len(self.strata) > 1:
            for arm, side in product((0, 1), (0, 1)):
                rule = partial(_unseen_limit, stratum.shares[arm], OUTWARD[side])
                seen = stratum.seen[arm, 1 - side]
                unseen[arm, side] = lattice.combine(rule, marginal[arm, side], seen)
        unseen = _uncrossed(unseen)
        arms = (
            lattice.grids(unseen[1], stratum.seen[0]),
            lattice.grids(stratum.seen[1], unseen[0]),
        )
        band = Band(critical_value / np.sqrt(stratum.size), 2 * self.tolerance)
        return Split(arms, stratum.shares[1][:, 0], band)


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


def are_crossed(limits: Floats) -> Bools:
    """Mark the rows in which, for either outcome, side 0 is anywhere above side 1."""
    return np.any(limits[:, 0] > limits[:, 1], axis=(0, 2))


def _uncrossed(limits: Floats) -> Floats:
    """Where noise has made two limits cross, allow everything between them."""
    return np.stack([limits.min(axis=1), limits.max(axis=1)], axis=1)

"""The table of dependence assumptions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qotereg.bounds import copula_shapes as shapes
from qotereg.bounds.bernstein import BernsteinLP, Degree, read_degrees
from qotereg.bounds.copula_lp import CopulaLP
from qotereg.bounds.deconvolution import LARGEST_MISFIT, Deconvolution
from qotereg.bounds.dependence import Dependence
from qotereg.bounds.gaussian import Correlation, Gaussian, gaussian, read_correlation
from qotereg.bounds.ranks import PairedRanks
from qotereg.bounds.staircase.reduced import Reduced
from qotereg.bounds.staircase.region import QUADRANT, STOCHASTIC, TAIL, UNRESTRICTED
from qotereg.bounds.symmetry import Symmetric
from qotereg.common.arguments import choose, choose_name

# The assumptions that have scores for inference, by their reductions.
SCORED = {"none": UNRESTRICTED, "PQD": QUADRANT, "TM": TAIL, "SI": STOCHASTIC}
# The values of method=: a reduction or closed form, the copula LP, and its Bernstein form.
METHODS = ("auto", "cvxopt", "bernstein")
# From the weakest to the strongest; each implies those before it.
LADDER = ("none", "PQD", "TM", "SI", "RI")


@dataclass(frozen=True)
class Assumption:
    """An assumption about how a person's two outcomes move together.

    ``fast`` makes its solver, from the correlation if it ``takes_rho``. A class of
    copulas also has a ``shape``, for the methods that solve an LP. ``implies`` is the
    strongest class that holds whenever this does, with any correlation at least zero.
    """

    name: str
    title: str
    meaning: str
    fast: Callable[..., Dependence]
    aliases: tuple[str, ...] = ()
    shape: shapes.Shape | None = None
    takes_rho: bool = False
    median_only: bool = False
    contradiction: str = ""
    implies: str = "none"

    def __reduce__(self) -> tuple[Callable[[str], "Assumption"], tuple[str]]:
        return find_assumption, (self.name,)

    def check_tau(self, tau: float) -> None:
        if self.median_only and tau != 0.5:
            raise ValueError(
                f"assume={self.name!r} fixes the median effect only, so it says nothing "
                f"about tau={tau:g}. Use tau=0.5, or another assumption."
            )

    def complaint(self, rows: int, total: int) -> str:
        return (
            f"The data contradict {self.name} in {rows:,} of {total:,} rows: "
            f"{self.contradiction}. Do not rely on those rows; 'SI' assumes less."
        )


def _copulas(reduction: int, shape: shapes.Shape) -> dict[str, Any]:
    """Return the fields of a class of copulas that has both a reduction and an LP."""
    return {"fast": lambda: Reduced(reduction, CopulaLP(shape)), "shape": shape}


# The values of assume=. The aliases PD(i) to PD(iii) are the paper's labels.
ASSUMPTIONS = (
    Assumption(
        "none",
        "no restriction",
        "a person's two outcomes may be related in any way (Makarov bounds)",
        aliases=("Makarov",),
        **_copulas(UNRESTRICTED, shapes.any_shape),
    ),
    Assumption(
        "PQD",
        "positive quadrant dependence",
        "a person's two outcomes are both low, or both high, at least as often as "
        "if they were independent",
        aliases=("PD(i)",),
        **_copulas(QUADRANT, shapes.above_independence),
    ),
    Assumption(
        "TM",
        "tail monotonicity",
        "the further into a tail one of a person's outcomes is known to lie, the "
        "more likely the other lies on that side too",
        aliases=("PD(ii)",),
        **_copulas(TAIL, shapes.monotone_tails),
    ),
    Assumption(
        "SI",
        "stochastic increasingness",
        "people who would do better untreated tend to do better treated too, and "
        "the reverse",
        aliases=("PD(iii)",),
        **_copulas(STOCHASTIC, shapes.concave),
    ),
    Assumption(
        "RI",
        "rank invariance",
        "each person holds the same rank treated as untreated",
        PairedRanks,
        implies="SI",
    ),
    Assumption(
        "negative",
        "perfect negative dependence",
        "the higher a person ranks untreated, the lower that person ranks treated",
        lambda: PairedRanks(opposite=True),
    ),
    Assumption(
        "independent",
        "independence",
        "one of a person's outcomes says nothing about the other",
        lambda: Gaussian(0.0),
        implies="SI",
    ),
    Assumption(
        "Gaussian",
        "Gaussian copula",
        "the normal scores of a person's two outcomes are jointly normal",
        lambda rho: gaussian(*read_correlation(rho)),
        takes_rho=True,
        implies="SI",
    ),
    Assumption(
        "SY",
        "symmetric effects",
        "the effects are symmetric, so their median is their mean",
        lambda: Symmetric(find_dependence("none", "auto")),
        median_only=True,
        contradiction="no coupling of the two arms has the mean effect as its median",
    ),
    Assumption(
        "DC",
        "deconvolution",
        "a person's effect is independent of that person's untreated outcome, and "
        "for a continuous outcome it has a smooth density",
        Deconvolution,
        # Y1 rises with Y0 in distribution, but TM needs the reverse too.
        implies="PQD",
        contradiction="the treated outcome is less spread than the untreated one, or "
        f"the best fit misses its distribution function by over {LARGEST_MISFIT}",
    ),
)


def find_assumption(assume: object) -> Assumption:
    """Look an assumption up by its name or by the paper's label."""
    table = {entry.name: entry for entry in ASSUMPTIONS}
    table |= {alias: entry for entry in ASSUMPTIONS for alias in entry.aliases}
    return choose("assume", "none" if assume is None else assume, table)


def find_dependence(
    assume: object,
    method: object,
    rho: Correlation | None = None,
    degree: Degree | None = None,
) -> Dependence:
    """Return the solver for an assumption and a method."""
    entry, method = find_assumption(assume), choose_name("method", method, METHODS)
    if rho is not None and not entry.takes_rho:
        raise ValueError(
            f"rho= has no meaning under assume={entry.name!r}. Leave it out, or use "
            "assume='Gaussian'."
        )
    if method == "bernstein":
        if entry.shape is None:
            raise ValueError(
                f"method='bernstein' searches a class of copulas, and {entry.name!r} is "
                "not one. Use method='auto', or assume 'none', 'PQD', 'TM' or 'SI'."
            )
        return BernsteinLP(entry.shape, read_degrees(degree))
    if degree is not None:
        raise ValueError("degree= goes with method='bernstein'. Add that, or drop it.")
    if method == "cvxopt" and entry.shape is not None:
        return CopulaLP(entry.shape)
    return entry.fast(rho) if entry.takes_rho else entry.fast()

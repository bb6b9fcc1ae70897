"""The table of dependence assumptions."""

from collections.abc import Callable
from dataclasses import dataclass

from qotereg.bounds import copula_shapes as shapes
from qotereg.bounds import reductions
from qotereg.bounds.copula_lp import CopulaLP
from qotereg.bounds.dependence import Dependence
from qotereg.bounds.ranks import PairedRanks
from qotereg.bounds.reduced import Reduced
from qotereg.common.errors import choose, choose_name

METHODS = ("auto", "cvxopt")


@dataclass(frozen=True)
class Assumption:
    """An assumption about how a person's two outcomes move together."""

    name: str
    title: str
    meaning: str
    solver: Callable[[str], Dependence]
    aliases: tuple[str, ...] = ()


def _copulas(reduction: int, shape: shapes.Shape) -> Callable[[str], Dependence]:
    return lambda method: CopulaLP(shape) if method == "cvxopt" else Reduced(reduction)


ASSUMPTIONS = (
    Assumption(
        "none",
        "no restriction",
        "a person's two outcomes may be related in any way (Makarov bounds)",
        _copulas(reductions.UNRESTRICTED, shapes.any_shape),
        ("Makarov",),
    ),
    Assumption(
        "PQD",
        "positive quadrant dependence",
        "a person's two outcomes are both low, or both high, at least as often as "
        "if they were independent",
        _copulas(reductions.QUADRANT, shapes.above_independence),
        ("PD(i)",),
    ),
    Assumption(
        "TM",
        "tail monotonicity",
        "the further into a tail one of a person's outcomes is known to lie, the "
        "more likely the other lies on that side too",
        _copulas(reductions.TAIL, shapes.monotone_tails),
        ("PD(ii)",),
    ),
    Assumption(
        "SI",
        "stochastic increasingness",
        "people who would do better untreated tend to do better treated too, and "
        "the reverse",
        _copulas(reductions.STOCHASTIC, shapes.concave),
        ("PD(iii)",),
    ),
    Assumption(
        "RI",
        "rank invariance",
        "each person holds the same rank treated as untreated",
        lambda method: PairedRanks(),
    ),
)


def find_assumption(assume: object) -> Assumption:
    """Look an assumption up by its name or by the paper's label."""
    table = {entry.name: entry for entry in ASSUMPTIONS}
    table |= {alias: entry for entry in ASSUMPTIONS for alias in entry.aliases}
    return choose("assume", "none" if assume is None else assume, table)


def find_dependence(assume: object, method: object) -> Dependence:
    """Return the solver for an assumption and a method."""
    return find_assumption(assume).solver(choose_name("method", method, METHODS))

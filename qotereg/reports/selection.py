"""Whom the averages are over, in words."""

from qotereg.analysis.estimands import Population
from qotereg.render.numbers import percent


def survivors(population: Population) -> str | None:
    """Name the people that averages are over, if some are refuted."""
    if not population.share_refuted > 0:
        return None
    return f"only the {percent(1 - population.share_refuted)} not refuted"


def scope(population: Population) -> list[tuple[str, str]]:
    who = survivors(population)
    return [("Averages over", f"{who}; NOT the whole population")] if who else []

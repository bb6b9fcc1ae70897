"""Whom the averages are over, in words."""

from qotereg.fit.estimands import Population
from qotereg.fit.fit import Fit
from qotereg.report.kit.numbers import percent


def averaged_over(fit: Fit, population: Population | None = None) -> str | None:
    """Name the people that averages are over, if some rows were left out or are refuted.

    ``population`` is that of new data, which lose only their refuted rows.
    """
    refuted = (population or fit.population).share_refuted
    parts = [fit.kept.label] if fit.kept is not None and population is None else []
    if refuted > 0:
        parts.append(f"only the {percent(1 - refuted)} not refuted")
    return ", and of those ".join(parts) or None


def described(fit: Fit) -> str | None:
    """Name the people whom cross-fitted figures describe, unless that is everyone.

    Those include the refuted rows, which get the widest bounds.
    """
    if cause := fit.problem.selection.describes_only:
        return f"{cause} only"
    return averaged_over(fit)


def scope(fit: Fit, population: Population | None = None) -> list[tuple[str, str]]:
    """Return `averaged_over` as a summary's labelled line, or nothing if everyone counts."""
    who = averaged_over(fit, population)
    return [("Averages over", f"{who}; NOT the whole population")] if who else []

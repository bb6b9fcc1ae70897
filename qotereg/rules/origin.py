"""The marks by which a rule finds the fit that it was learned from."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.errors import muted
from qotereg.data.study import Study
from qotereg.fit.arms.fit import AnyFit
from qotereg.fit.fit import Fit
from qotereg.fit.options import FIT_OPTIONS
from qotereg.fit.provenance import Provenance
from qotereg.marginals.estimators import ESTIMATORS


@dataclass(frozen=True)
class Origin:
    """Checksums of a fit's rows and of its bounds, whatever the rows' order."""

    rows: str
    bounds: str

    @classmethod
    def of(cls, fit: AnyFit) -> "Origin":
        """Return the checksums, each of which is SHA-256 of the sorted hashes of some rows.

        ``rows`` covers the outcome, treatment, weight and covariates. ``bounds`` has one for each
        treatment, of those and all that a rule is learned from: bounds, weights, shares and ties.
        """
        of_rows, of_bounds = [], []
        for one in fit.treatments:
            study, estimates = one.study, one.estimates
            covariates = (column for _, column in study.design.frame.items())
            rows = _row_hashes([study.y, study.treated, study.weights, *covariates])
            answers = [estimates.lower, estimates.upper, one.population.weights]
            answers.append(estimates.group_share)
            of_rows.append(_checksum(rows))
            of_bounds.append(
                _checksum(
                    _row_hashes([rows[one.positions], *answers, estimates.leaning > 0])
                )
            )
        return cls(of_rows[0], "".join(of_bounds))


def _row_hashes(columns: list[np.ndarray | pd.Series]) -> np.ndarray:
    frame = pd.DataFrame(dict(enumerate(columns)))
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def _checksum(hashes: np.ndarray) -> str:
    return hashlib.sha256(np.sort(hashes).astype("<u8").tobytes()).hexdigest()


def have_same_people(first: Study, second: Study) -> bool:
    """Tell whether two studies were read from the same table, whatever each left out of it."""
    if (
        len(first.used) != len(second.used)
        or not (both := first.used & second.used).any()
    ):
        return False
    names = [name for name in first.needed if name in second.frame.columns]
    own, other = (one.frame[names][both[one.used]] for one in (first, second))
    return second.treat in names and own.equals(other)


def keywords_of(source: Provenance) -> dict[str, Any]:
    """Return the keywords of `update` that state a problem, with its cost unless that has no name.

    An estimator is given by its name, if it has one.
    """
    given = source.problem.options.keywords
    keywords = {
        name: given.get(name) for name in FIT_OPTIONS if name not in ("cost", "rows")
    }
    estimator = source.problem.estimator
    names = (name for name, known in ESTIMATORS.items() if known == estimator)
    keywords["marginals"] = next(names, estimator)
    return keywords | (
        {} if source.cost_name == "" else {"cost": source.cost_name or source.cost}
    )


def fitted_under(fit: AnyFit, keywords: Mapping[str, Any]) -> AnyFit | None:
    """Return the fit of the same rows under some `keywords_of` another, or None if none can be."""
    own = keywords_of(fit.provenance)
    changes = {
        name: value for name, value in keywords.items() if value != own.get(name)
    }
    if not changes:
        return fit
    with muted(), suppress(ValueError):
        return fit.update(**changes) if isinstance(fit, Fit) else None
    return None

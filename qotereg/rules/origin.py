"""The mark that a rule carries of the fit that it was learned from."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qotereg.fit.fit import Fit


@dataclass(frozen=True)
class Origin:
    """Checksums of a fit's rows and of its bounds, whatever the rows' order."""

    rows: str
    bounds: str

    @classmethod
    def of(cls, fit: Fit) -> "Origin":
        """Return the two checksums: each is SHA-256 of the sorted hashes of some rows.

        ``rows`` covers the outcome, treatment, weight and covariates. ``bounds`` covers those of
        the solved rows, with all that a rule is learned from: bounds, weights, group shares, ties.
        """
        study, estimates = fit.study, fit.estimates
        columns = [
            study.y,
            study.treated,
            study.weights,
            *(c for _, c in study.design.frame.items()),
        ]
        rows = _row_hashes(columns)
        answers = [
            estimates.lower,
            estimates.upper,
            fit.population.weights,
            estimates.group_share,
        ]
        ties = estimates.leaning > 0
        return cls(
            _checksum(rows),
            _checksum(_row_hashes([rows[fit.positions], *answers, ties])),
        )


def _row_hashes(columns: list[np.ndarray | pd.Series]) -> np.ndarray:
    frame = pd.DataFrame(dict(enumerate(columns)))
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def _checksum(hashes: np.ndarray) -> str:
    return hashlib.sha256(np.sort(hashes).astype("<u8").tobytes()).hexdigest()

"""People's bounds with their confidence intervals, as users hold them."""

import pandas as pd

from qotereg.results.bootstrap import BootstrapResults


class PredictionResults:
    """From `QoTEResults.get_prediction`.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500), grid=20)
    >>> frame = res.get_prediction({"age": [40, 80]}, reps=40).summary_frame()
    >>> list(frame)[-2:]
    ['ci_lower', 'ci_upper']
    """

    def __init__(self, predicted: pd.DataFrame, replicates: BootstrapResults) -> None:
        self._predicted, self._replicates = predicted, replicates

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def conf_int(self, alpha: float = 0.05, *, cover: str = "set") -> pd.DataFrame:
        """Return each person's interval, as `BootstrapResults.conf_int` does."""
        return self._replicates.conf_int(alpha, cover=cover)

    def summary_frame(self, alpha: float = 0.05, *, cover: str = "set") -> pd.DataFrame:
        """Return the columns of ``predict()``, and the interval as ``ci_lower`` and ``ci_upper``.

        The interval covers both of a person's bounds, or with ``cover="point"`` the true value.
        """
        lower, upper = self.conf_int(alpha, cover=cover).to_numpy().T
        return self._predicted.assign(ci_lower=lower, ci_upper=upper)

"""Diagnostics, as users hold them."""

import pandas as pd

from qotereg.checks.diagnostics import Diagnosis
from qotereg.checks.findings import meaning
from qotereg.fit.fit import Fit
from qotereg.marginals.auto.candidates import CANDIDATES
from qotereg.report.diagnostics import plot_diagnostics, summarize_diagnosis
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summarized, Summary


class Diagnostics(Summarized):
    """Checks of a fit, from `QoTEResults.diagnostics`. It prints as its summary.

    Attributes
    ----------
    table : DataFrame
        A row for each check, with its ``value``, whether it is ``flagged``, and its
        ``meaning``.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500))
    >>> checks = res.diagnostics()
    >>> bool(checks.table.loc["no_overlap", "flagged"])
    False
    >>> figure = checks.plot()
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._diagnosis = fit, Diagnosis.of(fit)
        self.table = pd.DataFrame(
            [
                (check["value"], check.is_flagged, meaning(check, fit.provenance))
                for check in self._diagnosis.checks
            ],
            [check.name for check in self._diagnosis.checks],
            ["value", "flagged", "meaning"],
        )

    @property
    def balance(self) -> pd.DataFrame:
        """Treated less untreated means in standard deviations, ``before`` and ``weighted``.

        The weights are the inverse of each row's probability of its own arm. Both columns
        divide by sqrt((s1² + s0²) / 2), from the arms' variances before that weighting.
        """
        balance = self._diagnosis.balance
        return pd.DataFrame(
            {"before": balance.before, "weighted": balance.after}, balance.names
        )

    @property
    def effective_size(self) -> pd.Series:
        """Kish's effective size of each arm under those weights."""
        return pd.Series(
            self._diagnosis.balance.effective_sizes, ["untreated", "treated"]
        )

    @property
    def candidates(self) -> pd.DataFrame:
        """Under ``marginals="auto"``, each candidate's cross-validated ``crps``.

        ``gap_se`` is the standard error of its gap to the lowest. Where the marginals are
        only bounded, each arm has its own choice, and the candidates repeat.
        """
        if not (choices := self._fit.marginals.choices()):
            raise AttributeError("Only marginals='auto' has candidates.")
        rows = [
            (name, score, one.errors[name], name == one.winner, CANDIDATES[name].title)
            for one in choices
            for name, score in one.scores.items()
        ]
        return pd.DataFrame(
            rows, columns=["name", "crps", "gap_se", "chosen", "meaning"]
        ).set_index("name")

    @property
    def neighbours(self) -> pd.Series:
        """Under kernel marginals, each row's effective sample size in the arm with less."""
        people = self._fit.people()
        if (neighbours := self._fit.marginals.neighbours(people.X)) is None:
            raise AttributeError("Only marginals='kernel' has neighbours.")
        return people.series("neighbours", neighbours)

    @property
    def weights(self) -> pd.Series:
        """Under censoring or ``missing="weight"``, each row's inverse probability of being seen.

        It is 0 where the outcome was not seen. ``weights.nlargest()`` names the heaviest rows.
        """
        if (loss := self._fit.loss) is None:
            raise AttributeError(
                "Only censored outcomes and missing='weight' have weights."
            )
        return pd.Series(loss.weights, self._fit.study.frame.index, name="weight")

    @property
    def survival(self) -> pd.DataFrame:
        """For a censored time, each arm's ``fitted`` survival curve and its ``kaplan_meier``.

        The first is averaged over the arm's own rows. The second ignores the covariates, so
        the two may rightly differ where those predict censoring.
        """
        if (curves := self._diagnosis.survival) is None:
            raise AttributeError(
                "Only an outcome Surv(time, event) has survival curves."
            )
        columns = {
            (name, kind): getattr(curves, kind)[arm]
            for arm, name in enumerate(("untreated", "treated"))
            for kind in ("fitted", "kaplan_meier")
        }
        return pd.DataFrame(columns, pd.Index(curves.times, name="time"))

    def summary(self) -> Summary:
        """Return the checks, with advice on those that need attention."""
        return summarize_diagnosis(self._fit, self._diagnosis)

    def plot(self, ax: Ax = None) -> Drawn:
        """Draw overlap, the outcomes, calibration and the doubled grid on four axes.

        For a censored time, survival curves take the place of the outcomes.
        """
        return plot_diagnostics(self._fit, self._diagnosis, ax)

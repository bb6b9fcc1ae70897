"""What all results have, whether of one treatment or of several."""

import os
from collections.abc import Sequence
from typing import Generic, Self, TypeVar

import numpy as np
import pandas as pd

from qotereg.checks.findings import findings_frame
from qotereg.checks.fit_findings import all_findings
from qotereg.common.arguments import check_share
from qotereg.common.errors import muted, user_variables
from qotereg.data.frames import PerRow
from qotereg.data.predictors import Predictors, read_predictors
from qotereg.fit.arms.fit import ArmsFit
from qotereg.fit.fit import Fit
from qotereg.inference.cross_fit.cross_fitting import (
    FoldSettings,
)
from qotereg.inference.figures import Inference
from qotereg.report.estimates import assumed
from qotereg.report.kit.summary import Summary
from qotereg.report.summary import summarize_fit
from qotereg.storage import saving
from qotereg.storage.settings import CrossFitted

F = TypeVar("F", Fit, ArmsFit)


class Results(Generic[F]):
    """A fit, and the one cross-fit behind its figures."""

    def __init__(
        self,
        fit: F,
        settings: FoldSettings | None = None,
        earlier: "Results[F] | None" = None,
    ) -> None:
        self._fit: F = fit
        folds = earlier._inference.folds_in_hand if earlier else ()
        self._inference: Inference = Inference(fit, settings, earlier=folds)

    @property
    def nobs(self) -> int:
        """The number of rows used, as in `bounds`. A tally of many people is one row."""
        return len(self._fit.study.y)

    @property
    def tau(self) -> float:
        """The quantile level."""
        return self._fit.problem.tau

    @property
    def assume(self) -> str:
        """The name of the dependence assumption."""
        return self._fit.problem.dependence.name

    @property
    def findings(self) -> pd.DataFrame:
        """What the checks of the data, the fit and its limits have found.

        A row for each finding, by name, with the gravest first. ``severity`` is "warning",
        "note", or "info" for a measurement that gives no concern. ``text`` says it in words,
        and ``values`` is a dict of its figures. Programs should read the name and the values:
        the words may change. Several arms have an index level of their own.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate(500)
        >>> df.loc[::100, "age"] = None
        >>> missing = qotereg.qote_policy("y ~ age", "rhc", df).findings.loc["missing"]
        >>> missing["severity"], missing["values"]["rows"]
        ('note', 5)
        """
        fit = self._fit
        found = all_findings(fit) + self._inference.findings(of_bounds=True)
        return findings_frame(found, fit.provenance, fit.labels)

    def summary(
        self,
        inference: bool = True,
        *,
        full: bool = False,
        by: PerRow | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Return what treating everyone does, whom the rule treats, and what it beats.

        Parameters
        ----------
        inference : bool, default True
            False skips the cross-fit, and gives plug-in figures without limits.
        full : bool, default False
            Add the outcome model, the bounds' spread, the statuses and the usual rules.
        by : str or array_like, optional
            Add the shares harmed and helped in these groups, as in `harm`.
        alpha : float, default 0.05

        Returns
        -------
        Summary
            It prints, and has ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500))
        >>> "Share harmed" in res.summary().as_text()
        True
        """
        if not isinstance(inference, bool | np.bool_):
            raise ValueError("inference must be True or False. Groups go in by=.")
        source = (
            self._inference if inference else Inference(self._fit, is_declined=True)
        )
        with muted():  # The notes say what the warnings would.
            return summarize_fit(source, full, by, check_share("alpha", alpha))

    def cross_fit(
        self,
        folds: int = 5,
        seed: int = 0,
        *,
        repeats: int = 1,
        n_jobs: int | None = None,
        predictors: str | None = None,
    ) -> Self:
        """Return the same results, with their figures cross-fitted under these settings.

        The marginals are fitted without each fold, and each row's bounds are corrected by its own
        outcome, which that fit did not see. So noise widens the bounds, and is not mistaken for
        harm. Results do this with the default settings when they first need to, and on a random
        subsample if they are large. This uses every row, whatever ``rows=`` chose.

        Parameters
        ----------
        folds : int, default 5
        seed : int, default 0
            A seed gives the same result for any ``n_jobs``.
        repeats : int, default 1
            Draw the folds this many times, and average, so that the seed matters less.
        n_jobs : int, optional
            joblib's number of workers for the folds; -1 for all cores.
        predictors : str, optional
            More variables from before treatment, as a right-hand side, or "." for the fit's
            controls. They narrow the bounds on shares. The policy, its statuses, welfare and
            regret still depend on the formula alone. PQD, TM or SI is then assumed given these
            too. A missing value is filled in and marked, and drops no one.

        References
        ----------
        Ji, W., L. Lei and A. Spector, "Model-Agnostic Covariate-Assisted Inference on
        Partially Identified Causal Effects", for the case of no assumption.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(), grid=40)
        >>> res.cross_fit().harm().equals(res.harm())
        True
        >>> res.cross_fit(seed=1).harm().equals(res.harm())
        False
        """
        settings = FoldSettings.of(
            folds, seed, repeats, n_jobs, self._predictors(predictors)
        )
        results = type(self)(self._fit, settings, self)
        assumed(results._inference, None)
        return results

    def _predictors(self, formula: str | None) -> Predictors | None:
        instrument = self._fit.problem.selection.settings.get("instrument")
        return read_predictors(self._fit.study, formula, user_variables(), instrument)

    def save(self, path: str | os.PathLike[str], columns: Sequence[str] = ()) -> None:
        """Write the results to a file that `qotereg.load` reads.

        The file holds each person's index label, bounds, and values in the columns that
        the fit or its predictors used, so guard it as you do the data. An existing file is replaced
        only if it is a qotereg file, and only once the new one is complete.

        Parameters
        ----------
        path : str or path
        columns : list of str, optional
            More columns to keep, such as clusters or a later rule's variables.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> res.save("fit.qote", columns=["sex"])
        >>> qotereg.load("fit.qote").nobs
        300
        """
        fit = self._fit.keeping(np.atleast_1d(columns).tolist())
        if (own := self._inference.settings) is None:
            saving.save(fit, path)
        else:
            saving.save(
                CrossFitted(fit, own.folds, own.seed, own.repeats, own.predictors), path
            )

"""Opening saved results and rules."""

import os
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, cast

from qotereg.checks.findings import findings_frame, headlines
from qotereg.common.errors import user_variables
from qotereg.fit.arms.fit import ArmsFit
from qotereg.fit.fit import Fit
from qotereg.fit.provenance import Provenance
from qotereg.inference.cross_fit.cross_fitting import FoldSettings
from qotereg.results.arms import ArmsResults
from qotereg.results.qote import QoTEResults
from qotereg.results.rule import Rule
from qotereg.rules.learned import LearnedRule
from qotereg.storage import saving
from qotereg.storage.settings import CrossFitted


def load(
    path: str | os.PathLike[str],
    trusted: bool = False,
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> QoTEResults | Rule | ArmsResults:
    """Open a file that ``save`` wrote.

    Parameters
    ----------
    path : str or path
    trusted : bool, default False
        A formula is code. By default, only arithmetic, patsy's terms and numpy's
        elementwise functions are run. True runs any formula, and looks for the functions
        that it calls among your variables.
    functions : dict, optional
        Your own functions that the formula calls, by name. A function that was given as
        ``welfare=`` goes under "welfare".

    Returns
    -------
    QoTEResults, ArmsResults or Rule

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ bs(age, df=4)", "rhc", qotereg.datasets.simulate(500))
    >>> res.save("fit.qote")
    >>> qotereg.load("fit.qote").predict().equals(res.predict())
    True
    """
    known = ChainMap(dict(functions or {}), dict(user_variables()) if trusted else {})
    saved = saving.load(path, bool(trusted), known)
    settings = None
    if isinstance(saved, CrossFitted):
        settings = FoldSettings.of(
            saved.folds, saved.seed, saved.repeats, None, saved.predictors
        )
    content = saved.fit if isinstance(saved, CrossFitted) else saved
    _verify_findings(content, path)
    if isinstance(content, ArmsFit):
        return ArmsResults(content, settings)
    return QoTEResults(content, settings) if isinstance(content, Fit) else Rule(content)


def _verify_findings(
    content: Fit | ArmsFit | LearnedRule, path: str | os.PathLike[str]
) -> None:
    """Refuse a file in which a finding lacks the values that its words need."""
    if isinstance(content, LearnedRule):
        saved, source = content.findings, cast(Provenance, content.source)
    else:
        saved, source = list(content.recorded), content.provenance
    if isinstance(content, ArmsFit):
        saved += [
            one
            for found in (*content.gaps, *(fit.recorded for fit in content.fits))
            for one in found
        ]
    try:
        findings_frame(saved, source)
        headlines(saved, source)
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{os.fspath(path)} is cut off, damaged or not a qotereg file (a finding is "
            "incomplete). Get a fresh copy, or fit and save again."
        ) from error

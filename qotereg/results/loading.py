"""Opening saved results and rules."""

import os
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, cast

from qotereg.common.caller import user_variables
from qotereg.fit.arms.fit import ArmsFit
from qotereg.fit.fit import Fit
from qotereg.fit.provenance import Provenance
from qotereg.report import findings
from qotereg.results.arms.results import ArmsResults
from qotereg.results.arms.rule import ArmsRule
from qotereg.results.qote.results import QoTEResults
from qotereg.results.rule import Rule
from qotereg.rules.arms import ArmsTree
from qotereg.storage import saving


def load(
    path: str | os.PathLike[str],
    trusted: bool = False,
    functions: Mapping[str, Callable[..., Any]] | None = None,
) -> QoTEResults | Rule | ArmsResults | ArmsRule:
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
    QoTEResults, Rule, ArmsResults or ArmsRule

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ bs(age, df=4)", "rhc", qotereg.datasets.simulate(500))
    >>> res.save("fit.qote")
    >>> qotereg.load("fit.qote").predict().equals(res.predict())
    True
    """
    known = ChainMap(dict(functions or {}), dict(user_variables()) if trusted else {})
    content = saving.load(path, bool(trusted), known)
    _verify_findings(content, path)
    if isinstance(content, ArmsFit):
        return ArmsResults(content)
    if isinstance(content, ArmsTree):
        return ArmsRule(content)
    return QoTEResults(content) if isinstance(content, Fit) else Rule(content)


def _verify_findings(content: saving.Content, path: str | os.PathLike[str]) -> None:
    """Refuse a file in which a finding lacks the values that its words need."""
    if isinstance(content, Fit):
        worded = [(content.recorded, content.provenance)]
    elif isinstance(content, ArmsFit):
        worded = [
            (content.recorded, content.of_everyone[0].provenance),
            *content.gap_findings(),
        ]
        pairs = zip(content.fits, content.of_everyone, strict=True)
        worded += [(fit.recorded, whole.provenance) for fit, whole in pairs]
    elif isinstance(content, ArmsTree):
        worded = [(one.findings, one.source) for one in content.inherited]
    else:
        worded = [(content.findings, cast(Provenance, content.source))]
    try:
        for saved, source in worded:
            findings.findings_frame(saved, source)
            findings.headlines(saved, source)
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{os.fspath(path)} is cut off, damaged or not a qotereg file (a finding is "
            "incomplete). Get a fresh copy, or fit and save again."
        ) from error

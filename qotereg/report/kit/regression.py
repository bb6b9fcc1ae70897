"""statsmodels' summaries of a regression, in which the names of terms stay text."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from qotereg.report.kit.blocks import csv_of, html_text
from qotereg.report.kit.latex import escaped

_ESCAPES: dict[str, Callable[[str], str]] = {
    "as_html": html_text,
    "as_latex": escaped,
    "as_csv": lambda name: csv_of([[name]]).strip(),
}


def with_safe_summaries(wrapper: Any) -> Any:
    """Return statsmodels' results, whose summaries now escape names in HTML, LaTeX and CSV."""
    results = wrapper._results
    for method in ("summary", "summary2"):
        setattr(results, method, partial(_summary, results, method))
    return wrapper


def _summary(results: Any, method: str, *arguments: Any, **options: Any) -> Any:
    """statsmodels writes names as they are. So it is given numbers, which are replaced after."""
    make = partial(getattr(type(results), method), results, *arguments)
    names = options.get("xname") or results.model.exog_names
    numbered = make(**options | {"xname": [f"TERM{j}" for j in range(len(names))]})

    def text(form: str) -> str:
        written = getattr(numbered, form)()
        return re.sub(
            r"TERM(\d+) *", lambda at: _ESCAPES[form](names[int(at[1])]), written
        )

    summary = make(**options)
    for form in _ESCAPES.keys() & set(dir(summary)):
        setattr(summary, form, partial(text, form))
    return summary

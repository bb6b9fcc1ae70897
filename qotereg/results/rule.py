"""A learned rule, as users hold it."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from qotereg.checks.findings import findings_frame
from qotereg.common.errors import SolverError, muted
from qotereg.common.immutable import Immutable
from qotereg.data.frames import PerRow, Table, as_frame
from qotereg.data.sql.dialects import in_dialect
from qotereg.fit.provenance import Provenance
from qotereg.inference.figures import Inference
from qotereg.policy.tree import Node
from qotereg.report.estimates import (
    PERFORMANCE,
    performance_of,
    recorded_frame,
    rule_frame,
)
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summary
from qotereg.report.maps import plane_of, plot_rule, variables_to_map
from qotereg.report.rule import rule_lines, summarize_rule
from qotereg.report.trees import branches, how_to_read, plot_tree
from qotereg.rules.candidates import AnyRule
from qotereg.rules.learned import LearnedRule
from qotereg.rules.sql import rule_sql
from qotereg.storage import saving


class Rule(Immutable):
    """A deterministic treatment rule, from `QoTEResults.learn_rule` or `certify_rule`.

    Among several arms it gives each person one of them.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate()
    >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", df, tau=0.25, assume="SI")
    >>> rule = res.learn_rule("aps1", kind="tree", depth=1)
    >>> print(rule)
    if aps1 <= ...:
        withhold  (...)
    else:
        treat  (...)
    >>> rule.max_regret == float(res.evaluate(rule).loc["max_regret", "upper"])
    True
    """

    def __init__(
        self, learned: LearnedRule, inference: Inference | None = None
    ) -> None:
        self._learned, self._inference = learned, inference

    def _parted(self, kept: LearnedRule) -> LearnedRule:
        """Return what the rule keeps away from its fit, with the table that needs that fit."""
        kept = replace(kept, fit=None, predictors=None)
        if self._inference is None or self._inference.crossed is None:
            return kept
        with (
            muted(),
            suppress(ValueError, SolverError),
        ):  # It can decide without its table.
            kept = replace(
                kept, estimates=rule_frame(self._inference, self._learned).to_numpy()
            )
        return kept

    def __getstate__(self) -> dict[str, object]:
        """Keep what `save` does: no rows, unless the rule holds someone's values in any case."""
        kept = self._learned
        with suppress(ValueError):
            kept = kept.without_rows()
        return {"_learned": self._parted(kept), "_inference": None}

    def __repr__(self) -> str:
        return "\n".join(rule_lines(self._learned))

    @property
    def kind(self) -> str:
        """The kind of rule: "tree", "linear", "rbf", or "certified" for a ranking by harm."""
        return self._learned.settings.kind

    @property
    def performance(self) -> pd.Series:
        """Its share treated, welfare and maximum regret, as its results' ``evaluate`` has them."""
        if self._inference is None:
            return performance_of(recorded_frame(self._learned))
        return performance_of(
            rule_frame(self._inference, self._learned, rows=PERFORMANCE)
        )

    @property
    def max_regret(self) -> float:
        """Its maximum regret, as in `performance`."""
        return float(self.performance["max_regret"])

    @property
    def is_constant(self) -> bool:
        """Whether everyone that it was learned from gets the same decision."""
        return self._learned.summary.is_constant

    @property
    def is_exact(self) -> bool:
        """False for a tree found by look-ahead or on bins, and for a kernel rule on landmarks."""
        return self._learned.is_exact

    @property
    def certificate(self) -> pd.Series:
        """What `QoTEResults.certify_rule` showed.

        ``certified``, ``max_harm``, ``alpha``, ``assume`` and ``exact``; and for the group that is
        treated, or else the first that failed, its ``tested_rows``, the ``upper`` bound on
        its share harmed, and that bound's one-sided limit ``ci_upper``.
        """
        if (certificate := self._learned.certificate) is None:
            raise AttributeError("Only a rule from certify_rule has a certificate.")
        figures = {"upper": certificate.upper, "ci_upper": certificate.limit}
        return pd.Series(
            {
                "certified": certificate.holds,
                "max_harm": certificate.claim.max_harm,
                "alpha": certificate.claim.alpha,
                "assume": certificate.assume,
                "exact": bool(certificate.claim.exact),
                "tested_rows": certificate.group_rows,
            }
            | {
                name: np.nan if value is None else value
                for name, value in figures.items()
            }
        )

    @property
    def findings(self) -> pd.DataFrame:
        """The findings of the fit that it came from, and of its own certificate.

        The frame is as in `QoTEResults.findings`. A rule from release 0.2 or earlier has
        those of its certificate only.
        """
        return findings_frame(
            self._learned.findings,
            cast(Provenance, self._learned.source),
            self._learned.labels,
        )

    @property
    def penalty(self) -> float | None:
        """The lambda of a linear or kernel rule."""
        return getattr(self._learned.model, "penalty", None)

    @property
    def bandwidth(self) -> float | None:
        """The bandwidth of a kernel rule."""
        return getattr(self._learned.model, "bandwidth", None)

    @property
    def params(self) -> pd.Series:
        """A linear rule's coefficients, in the columns' own units."""
        if self.kind != "linear":
            raise AttributeError(
                f"Only a linear rule has params; this is {self.kind!r}."
            )
        return pd.Series(self._learned.coefficients())

    def predict(self, newdata: Table | None = None) -> pd.Series:
        """Return 1 to treat and 0 to withhold, or the label of one of several arms.

        It is missing where a variable is missing, or far outside the sample's range, and in rows
        like those that the fit left out.

        Parameters
        ----------
        newdata : table, optional
            It needs the rule's own variables. If the fit left people out, as ``trim=`` does, it
            should also have those that told who they were: a certified rule decides only for rows
            that it can tell are covered. The default is the sample.

        Returns
        -------
        Series

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ aps1", "rhc", qotereg.datasets.simulate())
        >>> res.learn_rule("aps1", kind="linear").predict({"aps1": [10, 100]}).tolist()
        [0, 1]
        """
        learned = self._learned
        if newdata is None:
            index, arms = learned.rows.index, 1.0 * learned.model.decide(learned.inputs)
        else:
            frame = as_frame(newdata, "newdata")
            index, arms = frame.index, learned.decide(frame)
        labels = pd.Series(learned.labels or [0, 1], name="decision")
        return labels.reindex(np.nan_to_num(arms, nan=-1).astype(int)).set_axis(index)

    def to_sql(self, dialect: str | None = None) -> str:
        """Return a SQL expression that gives the decisions of `predict`.

        It goes after ``SELECT``, on a table with the rule's variables under their own names.
        It is NULL where `predict` gives a missing value, and in a row that `predict` would
        refuse, such as one with a level that the fit never saw. If the fit left people out, the
        table also needs the columns that told who they were. Ranges are checked only for the
        rule's own variables.

        Parameters
        ----------
        dialect : {"sqlite", "postgresql", "duckdb", "mysql", "sqlserver", "bigquery"}, optional
            The database, whose SQL reads columns of any type. This needs the extra ``sql``. The
            default text runs in the first three, and is an error in the others.

        Returns
        -------
        str

        Raises
        ------
        ValueError
            For a kernel rule; for a term that SQL cannot express, such as a spline or your own
            function; and for a certified rule that ranks people by harm.

        Warns
        -----
        QoteWarning
            If the fit left people out, and it takes further columns to tell them, or none can.

        Notes
        -----
        The package's tests compare it with `predict` in SQLite, PostgreSQL and DuckDB. The other
        dialects are only parsed there.
        A rule that has its rows is tried on up to 10,000 of them in SQLite, and refused if any
        decision differs.

        Cuts and linear rules round as in Python. Logarithms, exponentials, powers and
        ``standardize`` may differ in the last digits, which matters only to a row within
        rounding error of the boundary. A row in which a term passes through infinity is NULL.

        Examples
        --------
        >>> import sqlite3, qotereg
        >>> res = qotereg.qote_policy("y ~ aps1", "rhc", qotereg.datasets.simulate())
        >>> sql = res.learn_rule("aps1", depth=1).to_sql()
        >>> database = sqlite3.connect(":memory:")
        >>> _ = database.execute("CREATE TABLE patients (aps1 REAL)")
        >>> _ = database.execute("INSERT INTO patients VALUES (10), (100), (NULL)")
        >>> database.execute(f"SELECT {sql} FROM patients").fetchall()
        [(0,), (1,), (None,)]
        >>> database.close()
        """
        return in_dialect(rule_sql(self._learned), dialect)

    def summary(self) -> Summary:
        """Return the rule, its table from ``evaluate``, and whether it beats the simple rules.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ aps1", "rhc", qotereg.datasets.simulate(500))
        >>> "Share treated" in res.learn_rule("aps1").summary().as_text()
        True
        """
        with muted():  # The notes say what the warnings would.
            return summarize_rule(self._learned, self._inference)

    def plot(
        self,
        x: str | None = None,
        y: str | None = None,
        at: Mapping[str, object] | None = None,
        *,
        steps: int = 100,
        ax: Ax = None,
    ) -> Drawn:
        """Draw a tree as a diagram, or map any rule's decisions.

        Parameters
        ----------
        x, y, at, steps, ax
            As in `QoTEResults.plot_policy`. Without x, a tree is drawn as a diagram,
            and another rule is mapped over its first two variables, or if it ranks people
            by harm, over the two that matter most.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ aps1", "rhc", qotereg.datasets.simulate(500))
        >>> figure = res.learn_rule("age + aps1").plot()
        """
        learned, design = self._learned, self._learned.design
        if x is None:
            if isinstance(learned.model, Node):
                return plot_tree(branches(learned), ax, how_to_read(learned))
            names = variables_to_map(learned)
            x, y = names[0], next(iter(names[1:]), None)
        # Each point of the map stands for a unit whose people are all alike.
        learned = replace(learned, settings=replace(learned.settings, unit=None))
        plane = plane_of(
            design.frame, design, learned.rows.population.weights, (x, y), at, steps
        )
        return plot_rule(learned, plane, ax)

    def save(self, path: str | os.PathLike[str], rows: bool = False) -> None:
        """Write the rule to a file that `qotereg.load` reads.

        Parameters
        ----------
        path : str or path
        rows : bool, default False
            False keeps only the rule, its table from ``evaluate`` and some means, and
            predicts the same for new data. That is refused if the rule itself holds someone's
            values: a kernel rule, default knots, a level of one person, or a list of yours.
            True keeps each person's index label, bounds, weight and values of its variables.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ aps1", "rhc", qotereg.datasets.simulate(500))
        >>> res.learn_rule("aps1").save("rule.qote")
        >>> qotereg.load("rule.qote").predict({"aps1": [10, 100]}).tolist()
        [0, 1]
        """
        if not isinstance(rows, bool | np.bool_):
            raise ValueError(f"rows must be True or False, not {rows!r}.")
        saving.save(
            self._parted(self._learned if rows else self._learned.without_rows()), path
        )


def unwrapped(rule: Rule | float | PerRow) -> AnyRule:
    """Return a `Rule`'s `LearnedRule`, which the layers below take, or any other as it is."""
    return rule._learned if isinstance(rule, Rule) else rule

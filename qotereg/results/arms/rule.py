"""A tree whose leaves are arms, as users hold it."""

import os

import numpy as np
import pandas as pd

from qotereg.common.immutable import Immutable
from qotereg.data.frames import Label, Table, as_frame
from qotereg.data.people import People
from qotereg.data.sql.dialects import in_dialect
from qotereg.data.sql.syntax import literal, string
from qotereg.report import arms as report
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summary
from qotereg.report.plots.trees import plot_tree
from qotereg.rules.arms import ArmsTree
from qotereg.rules.sql import model_sql
from qotereg.storage import saving


def labelled(labels: list[Label], arms: np.ndarray) -> np.ndarray:
    """Return the arms' labels, as numbers if all are numbers."""
    return pd.Series(labels).to_numpy()[arms]


class ArmsRule(Immutable):
    """A tree that gives each person an arm, from `ArmsResults.learn_rule`.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate_arms()
    >>> arms = qotereg.qote_arms("y ~ age", "arm", df, assume="SI", control="placebo", grid=20)
    >>> print(arms.learn_rule("age", depth=1))
    if age <= ...:
        give drug  (...)
    else:
        give therapy  (...)
    """

    def __init__(self, tree: ArmsTree, index: pd.Index | None = None) -> None:
        self._tree, self._index = tree, index

    def __getstate__(self) -> dict[str, object]:
        """Keep what a pickled `Rule` does."""
        try:
            return {"_tree": self._tree.without_rows(), "_index": None}
        except ValueError:
            return vars(self)

    def __repr__(self) -> str:
        return "\n".join(report.tree_lines(self._tree))

    @property
    def performance(self) -> pd.Series:
        """The share given any treatment, welfare bounds and maximum regret, where it was learned.

        They are optimistic: ``cross_fit().welfare(rule)`` corrects them.
        """
        return pd.Series(self._tree.performance["learned"])

    @property
    def max_regret(self) -> float:
        """The maximum regret on the rows that it was learned from, which is optimistic."""
        return float(self.performance["max_regret"])

    def predict(self, newdata: Table | None = None) -> pd.Series:
        """Return the label of each row's arm; missing where `Rule.predict` would be.

        Parameters
        ----------
        newdata : table, optional
            It needs the rule's own variables. The default is the sample, unless the rule was
            loaded from a file.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate_arms()
        >>> arms = qotereg.qote_arms("y ~ age", "arm", df, assume="SI", control="placebo", grid=20)
        >>> arms.learn_rule("age").predict({"age": [30, 75]}).tolist()
        ['drug', 'therapy']
        """
        tree = self._tree
        if newdata is None:
            if self._index is None:
                raise ValueError(
                    "A rule from a file does not know its sample. Give newdata."
                )
            arms = tree.model.decide(tree.inputs_for(tree.design.frame)[0]).astype(int)
            return pd.Series(labelled(tree.labels, arms), self._index, name="decision")
        frame, nothing = as_frame(newdata, "newdata"), np.empty(0)
        arms, complete = tree.decide(frame)
        people = People(frame, complete, nothing, nothing, nothing)
        return people.series("decision", labelled(tree.labels, arms))

    def to_sql(self, dialect: str | None = None) -> str:
        """Return a SQL expression for the label of each row's arm, as `Rule.to_sql` describes.

        Parameters
        ----------
        dialect : str, optional
            As in `Rule.to_sql`.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate_arms()
        >>> arms = qotereg.qote_arms("y ~ age", "arm", df, assume="SI", control="placebo", grid=20)
        >>> "THEN 'therapy'" in arms.learn_rule("age").to_sql()
        True
        """
        tree = self._tree
        is_text = any(isinstance(label, str) for label in tree.labels)
        labels = [
            string(str(one)) if is_text else literal(float(one)) for one in tree.labels
        ]
        number = model_sql(tree, tree.model)
        if labels == [literal(float(k)) for k in range(len(labels))]:
            return in_dialect(number, dialect)
        whens = [f"  WHEN {k} THEN {label}" for k, label in enumerate(labels)]
        return in_dialect("\n".join([f"CASE ({number})", *whens, "END"]), dialect)

    def summary(self) -> Summary:
        """Return the tree and its performance, beside the best unconstrained rule's."""
        return report.summarize_tree(self._tree)

    def plot(self, ax: Ax = None) -> Drawn:
        """Draw the tree as a diagram."""
        return plot_tree(report.branches(self._tree), ax)

    def save(self, path: str | os.PathLike[str], rows: bool = False) -> None:
        """Write the rule to a file that `qotereg.load` reads.

        Unless ``rows=True``, it keeps no one's values of the rule's variables, as in `Rule.save`.
        """
        if not isinstance(rows, bool | np.bool_):
            raise ValueError(f"rows must be True or False, not {rows!r}.")
        saving.save(self._tree if rows else self._tree.without_rows(), path)

"""Bounds and decisions for several arms, as users hold them."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from qotereg.common.arguments import check_count
from qotereg.common.arrays import Floats
from qotereg.common.caller import user_variables
from qotereg.common.errors import SolverError
from qotereg.data.arms import arm_number
from qotereg.data.frames import Label, Table
from qotereg.data.mesh import mesh_over
from qotereg.data.people import People
from qotereg.fit.arms.fit import ArmsFit
from qotereg.inference.arms.cross_fitting import ArmsCrossFitting
from qotereg.inference.cross_fit.summary_folds import most_rows, obstacle
from qotereg.report import arms as report
from qotereg.report import plot_data, wording
from qotereg.report.cross_fit import subsample_notes
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summary
from qotereg.report.plots.arms import plot_arms
from qotereg.results.arms.cross_fit import ArmsCrossFitResults, concerns_of, figures_of
from qotereg.results.arms.rule import ArmsRule, labelled
from qotereg.results.diagnostics import Diagnostics
from qotereg.rules.arms import ArmsTree
from qotereg.rules.learning import read_settings
from qotereg.storage import saving

_SEE_CROSS_FIT = "For the shares helped and harmed, with limits, see cross_fit()."


class ArmsResults:
    """Each treatment's bounds against the control, and the choice among them, from `qote_arms`.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate_arms()
    >>> arms = qotereg.qote_arms("y ~ age", "arm", df, assume="SI", control="placebo", grid=20)
    >>> arms.predict({"age": [30, 75]})["decision"].tolist()
    ['drug', 'therapy']
    >>> list(arms.probabilities())
    ['placebo', 'drug', 'therapy']
    >>> figure = arms.plot_policy("age")
    >>> arms.save("arms.qote")
    >>> qotereg.load("arms.qote").bounds.equals(arms.bounds)
    True
    """

    def __init__(self, fit: ArmsFit) -> None:
        self._fit = fit

    def __repr__(self) -> str:
        fit = self._fit
        return (
            f"<ArmsResults: {fit.arms.study.design.formula}; {len(fit.arms.labels)} arms; "
            f"{wording.criterion_label(fit.problem)}; {self.nobs:,} rows. See .summary()>"
        )

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._fit.arms.arm)

    def _table(self, people: People, values: Floats, columns: pd.Index) -> pd.DataFrame:
        table = people.table(**{str(place): row for place, row in enumerate(values)})
        return table.set_axis(columns, axis=1)

    @property
    def bounds(self) -> pd.DataFrame:
        """Every row's bounds on each treatment's gain, under (its label, "lower" or "upper")."""
        return self.bounds_for(None)

    def bounds_for(self, newdata: Table | None) -> pd.DataFrame:
        """Return `bounds` for new rows."""
        people, box = self._fit.answers(newdata)
        columns = pd.MultiIndex.from_product(
            [self._fit.arms.labels[1:], ["lower", "upper"]]
        )
        ends = [
            end
            for pair in zip(box.lower[1:], box.upper[1:], strict=True)
            for end in pair
        ]
        return self._table(people, np.array(ends), columns)

    def predict(self, newdata: Table | None = None) -> pd.DataFrame:
        """Return each row's arm by the deterministic minimax-regret rule.

        Parameters
        ----------
        newdata : table, optional
            It needs the covariates, and any columns of costs. The default is the sample.

        Returns
        -------
        DataFrame
            ``decision`` is the arm's label. ``max_regret`` is the most by which another arm
            may be better; at 0, the fitted bounds settle the choice.
        """
        fit = self._fit
        people, box = fit.answers(newdata)
        arms = box.deterministic()
        regrets = box.regrets[arms, np.arange(len(arms))]
        return people.table(
            decision=labelled(fit.arms.labels, arms), max_regret=regrets
        )

    def probabilities(self, newdata: Table | None = None) -> pd.DataFrame:
        """Return the stochastic minimax-regret rule: a column for each arm, the control first."""
        people, box = self._fit.answers(newdata)
        probabilities = box.stochastic()
        return self._table(people, probabilities, pd.Index(self._fit.arms.labels))

    @property
    def regret(self) -> pd.Series:
        """The two rules' mean maximum regret. It is optimistic: see ``cross_fit().welfare()``."""
        fit = self._fit
        regrets = {
            name: fit.performance(rule)["max_regret"]
            for name, rule in fit.rules.items()
        }
        return pd.Series(regrets, name="max_regret")

    @property
    def findings(self) -> pd.DataFrame:
        """The frame of `QoTEResults.findings`, by arm. The control has those on the whole table."""
        return report.findings_frame(self._fit, self._fit.findings())

    def diagnostics(self, arm: Label) -> Diagnostics:
        """Return the checks of one treatment's fit against the control, on those two arms' rows."""
        fit = self._fit
        if not (k := arm_number(arm, fit.arms.labels, "arm")):
            raise ValueError(
                f"{arm!r} is the control, which is in every pair. Name a treatment."
            )
        return Diagnostics(fit.pairs[k - 1])

    def summary(self, inference: bool = True) -> Summary:
        """Return whom to give which arm, a line for each arm, and each rule's performance.

        Parameters
        ----------
        inference : bool, default True
            Give limits too, from ``cross_fit()``. A large sample gets them from a subsample.
        """
        if inference and not obstacle(self._fit.of_everyone[0]):
            return report.summarize(self._fit, *self._cross_fitted)
        return report.summarize(
            self._fit, [*self._fit.findings()], None, [_SEE_CROSS_FIT]
        )

    @cached_property
    def _cross_fitted(
        self,
    ) -> tuple[list[report.Worded], report.Figures | None, list[str]]:
        try:
            most = most_rows(self._fit.of_everyone[0])
            crossed = ArmsCrossFitting.of(self._fit, most_rows=most)
            figures = figures_of(crossed, 0.05)
            return (
                concerns_of(crossed),
                figures,
                subsample_notes(figures.subsample_rows),
            )
        except (ValueError, SolverError) as error:
            return (
                [*self._fit.findings()],
                None,
                [f"The arms could not be cross-fitted. {error}"],
            )

    def cross_fit(
        self, folds: int = 5, seed: int = 0, n_jobs: int | None = None
    ) -> ArmsCrossFitResults:
        """Fit again without each fold, for limits on each arm's shares and on a rule's figures.

        The arguments are those of `QoTEResults.cross_fit`. All the arms share the folds.
        """
        return ArmsCrossFitResults(ArmsCrossFitting.of(self._fit, folds, seed, n_jobs))

    def learn_rule(
        self,
        formula: str,
        kind: str = "tree",
        *,
        depth: int | None = None,
        min_leaf: int | None = None,
    ) -> ArmsRule:
        """Learn the tree of least maximum regret, whose leaves are arms.

        Parameters
        ----------
        formula, depth, min_leaf
            As in `QoTEResults.learn_rule`. Depths 1 and 2 are exact. The time is that of a
            binary tree for each pair of arms.
        kind : {"tree"}
        """
        if kind != "tree":
            raise ValueError(
                f"With several arms, a rule must have kind='tree', not {kind!r}."
            )
        settings = read_settings(kind, 0, depth=depth, min_leaf=min_leaf)
        tree = ArmsTree.of(self._fit, formula, settings, user_variables())
        return ArmsRule(tree, self._fit.arms.study.frame.index)

    def plot_policy(
        self,
        x: str,
        y: str | None = None,
        at: Mapping[str, object] | None = None,
        *,
        steps: int = 40,
        show_sample: bool = True,
        ax: Ax = None,
    ) -> Drawn:
        """Map the deterministic rule's arm over two covariates, with the others held fixed.

        A colour is pale where the bounds leave open whether another arm is better. The
        arguments are those of `QoTEResults.plot_policy`.
        """
        fit, study = self._fit, self._fit.arms.study
        frame, categorical = study.design.frame, study.design.categorical
        frame = frame.assign(
            **{a.cost_name: a.cost for a in fit.arms.treatments if a.cost_name}
        )
        steps = check_count("steps", steps, 2, 500)
        mesh = mesh_over(frame, categorical, study.weights, x, y, at, steps)
        people, box = fit.answers(mesh.rows, is_mesh=True)
        given = mesh.filled(people.complete, box.deterministic(), -1)
        is_sure = mesh.filled(people.complete, box.regrets.min(axis=0) == 0, False)
        across, up = plot_data.map_axes(
            frame if show_sample else frame[:0], categorical, mesh, x, y
        )
        labels = [fit.arms.name(k) for k in range(len(fit.arms.labels))]
        title = f"{wording.criterion_label(fit.problem)}\n{plot_data.held_fixed(mesh)}"
        return plot_arms(labels, given, is_sure, across, up, title, ax)

    def save(self, path: str | os.PathLike[str], columns: Sequence[str] = ()) -> None:
        """Write the results to a file that `qotereg.load` reads, as `QoTEResults.save` does."""
        saving.save(self._fit.keeping(np.atleast_1d(columns).tolist()), path)

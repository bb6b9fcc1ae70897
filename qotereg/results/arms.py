"""Bounds and decisions for several arms, as users hold them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from qotereg.common.arrays import Floats
from qotereg.data.arms import arm_number
from qotereg.data.frames import Label, Table
from qotereg.data.people import People
from qotereg.fit.arms.fit import ArmsFit
from qotereg.policy.arms import Box
from qotereg.report import wording
from qotereg.report.estimates import candidates_of
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.maps import plane_of, plot_arms
from qotereg.results.diagnostics import Diagnostics
from qotereg.results.population import PopulationViews
from qotereg.results.rules import RuleViews


class ArmsResults(PopulationViews[ArmsFit], RuleViews[ArmsFit]):
    """Each treatment's bounds against the control, and the choice among them, from `qote_arms`.

    Its tables are those of `QoTEResults`, with a row for each treatment.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate_arms()
    >>> arms = qotereg.qote_arms("y ~ age", "arm", df, assume="SI", control="placebo", grid=20)
    >>> arms.predict({"age": [30, 75]})["decision"].tolist()
    ['drug', 'therapy']
    >>> list(arms.probabilities())
    ['placebo', 'drug', 'therapy']
    >>> arms.harm().index.tolist()
    ['drug', 'therapy']
    >>> figure = arms.plot_policy("age")
    >>> arms.save("arms.qote")
    >>> qotereg.load("arms.qote").bounds.equals(arms.bounds)
    True
    """

    def __repr__(self) -> str:
        fit = self._fit
        return (
            f"<ArmsResults: {fit.study.design.formula}; {len(fit.labels)} arms; "
            f"{wording.criterion_label(fit.problem)}; {self.nobs:,} rows. See .summary()>"
        )

    def _box(self, newdata: Table | None) -> tuple[People, Box]:
        candidates = candidates_of(self._fit, newdata, weighted=False)
        return candidates.people, candidates.population.box

    def _table(self, people: People, values: Floats, columns: pd.Index) -> pd.DataFrame:
        table = people.table(**{str(place): row for place, row in enumerate(values)})
        return table.set_axis(columns, axis=1)

    @property
    def bounds(self) -> pd.DataFrame:
        """Every row's bounds on each treatment's gain, under (its label, "lower" or "upper")."""
        return self.bounds_for(None)

    def bounds_for(self, newdata: Table | None) -> pd.DataFrame:
        """Return `bounds` for new rows."""
        people, box = self._box(newdata)
        columns = pd.MultiIndex.from_product([self._fit.labels[1:], ["lower", "upper"]])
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
        people, box = self._box(newdata)
        arms = box.deterministic()
        regrets = box.regrets[arms, np.arange(len(arms))]
        return people.table(
            decision=pd.Series(fit.labels).to_numpy()[arms], max_regret=regrets
        )

    def probabilities(self, newdata: Table | None = None) -> pd.DataFrame:
        """Return the stochastic minimax-regret rule: a column for each arm, the control first."""
        people, box = self._box(newdata)
        probabilities = box.stochastic()
        return self._table(people, probabilities, pd.Index(self._fit.labels))

    def diagnostics(self, arm: Label) -> Diagnostics:
        """Return the checks of one treatment's fit against the control, on those two arms' rows."""
        fit = self._fit
        if not (k := arm_number(arm, fit.labels, "arm")):
            raise ValueError(
                f"{arm!r} is the control, which is in every pair. Name a treatment."
            )
        return Diagnostics(fit.pairs[k - 1])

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
        study, treatments = self._fit.study, self._fit.arms.treatments
        frame = study.design.frame.assign(
            **{one.cost_name: one.cost for one in treatments if one.cost_name}
        )
        return plot_arms(
            self._fit,
            plane_of(
                frame, study.design, study.weights, (x, y), at, steps, show_sample
            ),
            ax,
        )

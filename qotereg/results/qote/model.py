"""The model that results come from."""

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from qotereg.analysis.fit import Fit
from qotereg.analysis.options import FIT_OPTIONS, READING_OPTIONS, Changes, Options
from qotereg.analysis.problem import Problem
from qotereg.common.arguments import refuse_keywords
from qotereg.common.arrays import Bools, Floats
from qotereg.common.caller import user_variables
from qotereg.data.frames import Rows, Table
from qotereg.data.intake import read_study
from qotereg.data.study import Study

if TYPE_CHECKING:
    from qotereg.results.qote.results import QoTEResults


class QoTE:
    """A checked sample, ready to be fitted. Make one with `from_formula`.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(500)
    >>> model = qotereg.QoTE.from_formula("y ~ age + sex", "rhc", df)
    >>> model.fit(tau=0.25, assume="SI").nobs
    500
    """

    def __init__(self, study: Study, options: Options, rows: Rows = None) -> None:
        if not isinstance(study, Study):
            raise TypeError(
                "Use QoTE.from_formula(formula, treat, data) to make a model."
            )
        self._study, self._options, self._rows = study, options, rows
        self._fit: Fit | None = None

    @classmethod
    def _of(cls, fit: Fit) -> "QoTE":
        """Return the model of some results. Its arrays leave out any rows that the fit did."""
        model = cls(fit.study, fit.problem.options)
        model._fit = fit
        return model

    def __repr__(self) -> str:
        return f"<QoTE: {self.formula}; treatment {self._study.treat}; {len(self._study.y):,} rows>"

    @classmethod
    def from_formula(
        cls, formula: str, treat: str, data: Table, **options: Any
    ) -> "QoTE":
        """Read and check the data. The arguments are those of `qote_policy`."""
        refuse_keywords(options, dict.fromkeys((*FIT_OPTIONS, *READING_OPTIONS)))
        reading = {
            name: options.pop(name) for name in READING_OPTIONS if name in options
        }
        rows = options.pop("rows", None)
        reading["selection_columns"] = Options(**options).columns
        study = read_study(formula, treat, data, user_variables(), **reading)
        return cls(study, Options(**options), rows)

    def fit(
        self,
        tau: float | None = None,
        assume: str | None = None,
        **changes: Unpack[Changes],
    ) -> "QoTEResults":
        """Fit the marginals and bound each row's criterion.

        It takes the options of `qote_policy` other than ``treated``, ``weights``,
        ``missing``, ``cluster``, ``controls`` and ``propensity``. They override those given
        to `from_formula`.
        """
        from qotereg.results.qote.results import announced

        refuse_keywords(changes, FIT_OPTIONS)
        given = {"tau": tau, "assume": assume}.items()
        options: dict[str, Any] = {
            **changes,
            **{k: v for k, v in given if v is not None},
        }
        return announced(self._fitted(options), self._fit)

    def _fitted(self, options: dict[str, Any]) -> Fit:
        if self._fit is not None:
            return self._fit.update(**options)
        study, rows = self._study, options.pop("rows", self._rows)
        if "cost" in options:
            study = study.with_cost(options.pop("cost"))
        problem = Problem.of(self._options.changed(**options))
        return Fit.of(study, problem, study.positions(rows))

    @property
    def formula(self) -> str:
        """The formula."""
        return self._study.design.formula

    @property
    def endog(self) -> Floats:
        """The outcome of the rows used."""
        return self._study.y.copy()

    @property
    def exog(self) -> Floats:
        """Their design matrix, without the treatment or any collinear column."""
        return self._study.design.matrix.copy()

    @property
    def treated(self) -> Bools:
        """Which of them were treated."""
        return self._study.treated.copy()

    @property
    def weights(self) -> Floats:
        """Their weights."""
        return np.array(self._study.weights)

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._study.outcome

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of `exog`."""
        return self._study.design.names

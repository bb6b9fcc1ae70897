"""The front door."""

from typing import Any

from qotereg.analysis.fit import FIT_OPTIONS, Fit
from qotereg.analysis.options import DEFAULTS, changed, read_options
from qotereg.common.arguments import refuse_keywords
from qotereg.common.caller import user_variables
from qotereg.data.intake import read_study
from qotereg.data.study import Study
from qotereg.results import QoTEResults

_DATA_OPTIONS = ("treated", "weights", "missing", "cost")
_ALL_OPTIONS = tuple(dict.fromkeys((*FIT_OPTIONS, *_DATA_OPTIONS)))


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

    def __init__(self, study: Study, options: dict[str, Any]) -> None:
        if not isinstance(study, Study):
            raise TypeError(
                "Use QoTE.from_formula(formula, treat, data) to make a model."
            )
        self._study, self._options = study, options

    @classmethod
    def from_formula(
        cls, formula: str, treat: str, data: Any, **options: Any
    ) -> "QoTE":
        """Read and check the data. The arguments are those of `qote_policy`."""
        refuse_keywords(options, _ALL_OPTIONS)
        reading = {name: options.pop(name) for name in _DATA_OPTIONS if name in options}
        instrument = options.get("instrument")
        also = (instrument,) if isinstance(instrument, str) else ()
        study = read_study(
            formula, treat, data, user_variables(), also_needed=also, **reading
        )
        return cls(study, options)

    def fit(
        self, tau: float | None = None, assume: str | None = None, **options: Any
    ) -> QoTEResults:
        """Fit the marginals and bound each row's criterion.

        It takes the options of `qote_policy` other than ``treated``, ``weights`` and
        ``missing``. They override those given to `from_formula`.
        """
        refuse_keywords(options, FIT_OPTIONS)
        given = {"tau": tau, "assume": assume}
        options |= {name: value for name, value in given.items() if value is not None}
        merged = (
            changed(self._options, options) if options else DEFAULTS | self._options
        )
        rows, study = merged.pop("rows", None), self._study
        if "cost" in merged:
            study = study.with_cost(merged.pop("cost"))
        setup, question = read_options(merged)
        positions = None if rows is None else study.positions(rows)
        return QoTEResults(Fit.of(study, setup, question, positions))


def qote_policy(
    formula: str,
    treat: str,
    data: Any,
    tau: float = 0.5,
    assume: str = "none",
    *,
    treated: Any = None,
    marginals: Any = "quantreg",
    grid: int = 100,
    method: str = "auto",
    weights: Any = None,
    missing: str = "drop",
    better: str = "higher",
    cost: Any = 0.0,
    **options: Any,
) -> QoTEResults:
    """Decide whom to treat from bounds on a quantile of the individual effects.

    This estimates each arm's distribution given the covariates, bounds the quantile of
    treatment effects (QoTE) for every row, and gives the minimax-regret policy.

    Parameters
    ----------
    formula : str
        A patsy formula such as "y ~ age + sex", without the treatment.
    treat : str
        The column of the binary treatment.
    data : DataFrame, polars or Arrow table, or dict of arrays
    tau : float, default 0.5
        The quantile level. A small tau is prudent: treat only if most people gain.
    assume : str, default "none"
        How a person's two outcomes move together. From weak to strong: "none", "PQD",
        "TM", "SI" and "RI". Also "negative", "independent", "Gaussian", "SY" and "DC".
        Letter case is ignored, and the paper's labels work, such as "PD(iii)".
    treated : optional
        The level of ``treat`` that means treated, unless it is 1, True or "yes".
    marginals : str or estimator, default "quantreg"
        "quantreg" (exact linear quantile regression), "statsmodels", "empirical",
        "kernel", "distreg" or "forest"; a `Kernel`, `DistReg` or `Forest`; or your own
        object, as `Sample` describes.
    grid : int, default 100
        The number of quantile levels, up to 2,000. A coarse grid narrows the bounds.
    method : {"auto", "cvxopt", "bernstein"}
        "auto" is exact and fast. "cvxopt" gets the same numbers from the paper's copula
        LP, in up to a minute a row. "bernstein" is the paper's approximation from inside.
    weights : str or array_like, optional
        Whole weights act as repeated rows.
    missing : {"drop", "raise"}
    better : {"higher", "lower"}
        Which way the outcome is good. Results are always stated as gains.
    cost : float, str or array_like, default 0
        Taken off each person's gain, in the outcome's units.
    welfare : str or function, default "qote"
        Or "cvar", "disadvantaged_mean", "disadvantaged_qote", "tail_mean",
        "vote_margin", or a function ``f(y1, y0)`` of arrays whose mean is the gain.
    threshold : float, optional
        For the last four of those named criteria.
    selection : str, optional
        For treatment that is not as good as random: "worst-case", "SD(i)", "SD(ii)" or
        "both", which bound the marginals; or the Roy models "RY" and "RY2".
    instrument : str, optional
        A column that moves treatment but not the outcomes, for ``selection``.
    outcome_range : pair of floats, optional
        The least and greatest possible outcome, where the marginals are only bounded.
    tolerance : float, default 0
        Widens bounded marginals by this probability, so that noise does not refute them.
    rho : float or pair of floats, optional
        The correlation, or its range, for ``assume="Gaussian"``.
    degree : int, default 20
        For ``method="bernstein"``.
    ties : {"withhold", "treat"}
        The decision where treating and withholding are equally good.
    rows : labels or mask, optional
        Bound these rows only. The marginals still use all rows.

    Returns
    -------
    QoTEResults

    References
    ----------
    Cui, Y. and S. Han, "Policy Learning with Distributional Welfare".

    Examples
    --------
    >>> from qotereg import datasets, qote_policy
    >>> df = datasets.simulate()
    >>> res = qote_policy("y ~ age + sex + aps1", treat="rhc", data=df, tau=0.25, assume="SI")
    >>> list(res.predict())
    ['lower', 'upper', 'status', 'decision', 'prob', 'qte', 'ate']
    """
    refuse_keywords(options, _ALL_OPTIONS)
    options |= {
        "tau": tau,
        "assume": assume,
        "marginals": marginals,
        "grid": grid,
        "method": method,
        "better": better,
    }
    read_options(
        options
    )  # A mistake in the options is reported before any work is done.
    reading = {"treated": treated, "weights": weights, "missing": missing, "cost": cost}
    return QoTE.from_formula(formula, treat, data, **reading, **options).fit()

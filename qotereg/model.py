"""The front doors: for one treatment, and for several."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from qotereg.bounds.bernstein import Degree
from qotereg.bounds.gaussian import Correlation
from qotereg.bounds.welfare.criterion import WelfareFunction
from qotereg.checks.findings import warn_of
from qotereg.common.arguments import refuse_keywords, suggesting_keywords
from qotereg.common.errors import user_variables
from qotereg.data.arms import read_arms
from qotereg.data.frames import Label, PerRow, Rows, Table
from qotereg.data.intake import read_study
from qotereg.fit.arms.fit import ArmsFit, check_problem
from qotereg.fit.classifier import (
    Classifier,
    classified,
    classifier_in,
    require_no_score,
)
from qotereg.fit.fit import Fit
from qotereg.fit.options import PROBLEM_OPTIONS, READING_OPTIONS, Options
from qotereg.fit.problem import Problem
from qotereg.marginals.estimators import MarginalsOption
from qotereg.results.arms import ArmsResults
from qotereg.results.qote import QoTEResults
from qotereg.selection.base import Selection

_NOT_TAKEN = {
    "treated": "Every arm but control= is a treatment.",
    "rows": "It bounds every row.",
}


@suggesting_keywords
def qote_policy(
    formula: str,
    treat: str,
    data: Table,
    tau: float = 0.5,
    assume: str = "none",
    *,
    treated: Label | None = None,
    marginals: MarginalsOption | None = None,
    grid: int | None = None,
    method: str = "auto",
    weights: PerRow | None = None,
    missing: str | None = None,
    better: str = "higher",
    cost: float | PerRow = 0.0,
    welfare: str | WelfareFunction = "qote",
    threshold: float | None = None,
    selection: str | Selection | None = None,
    instrument: str | None = None,
    outcome_range: Sequence[float | None] | None = None,
    tolerance: float = 0.0,
    rho: Correlation | None = None,
    degree: Degree | None = None,
    ties: str = "mean",
    rows: Rows = None,
    cluster: PerRow | bool | None = None,
    controls: str | None = None,
    propensity: float | PerRow | Classifier | None = None,
    trim: float | None = None,
    gamma: float | None = None,
    unit: str | None = None,
    time: str | Literal[False] | None = None,
    normal: bool | None = None,
    frequency: bool | None = None,
    horizon: float | None = None,
) -> QoTEResults:
    """Decide whom to treat from bounds on a quantile of the individual effects.

    This estimates each arm's distribution given the covariates, bounds the quantile of
    treatment effects (QoTE) for every row, and gives the minimax-regret policy.

    Parameters
    ----------
    formula : str
        A patsy formula such as "y ~ age + sex", without the treatment. A censored time is
        written "Surv(days, died) ~ age", and needs ``horizon``.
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
    marginals : str or estimator, optional
        The default is "auto" (chosen by cross-validation), unless the selection model has its
        own. Or "quantreg" (exact linear quantile regression, as in the paper),
        "statsmodels", "empirical", "kernel", "distreg" or "forest"; an `Auto`, `Kernel`,
        `DistReg` or `Forest`; a scikit-learn regressor, for location and scale; fitted
        statsmodels models, as (treated, untreated); or your own object, as `Sample` describes.
    grid : int, optional
        The number of quantile levels, up to 2,000. A coarse grid narrows the bounds. The
        default is 100, or more if ``tau`` or ``gamma`` needs quantiles far out in a tail.
    method : {"auto", "cvxopt", "bernstein"}
        "auto" is exact and fast. "cvxopt" gets the same numbers from the paper's copula
        LP, in up to a minute a row. "bernstein" is the paper's approximation from inside.
    weights : str or array_like, optional
        Sampling weights, or counts of people: say which with ``frequency``.
    missing : {"weight", "worst-case", "monotone", "drop", "raise"}, optional
        The first three keep rows that lack only their outcome. The default is "weight" where the
        design allows it, and else "drop"; but if the arms lose outcomes at different rates, you
        must choose. "weight" takes them to be missing at random, given the covariates, controls
        and arm. "worst-case" assumes nothing, and takes ``outcome_range``. "monotone" gives Lee's
        bounds, for the people who would be seen in either arm.
    better : {"higher", "lower"}
        Which way the outcome is good. Results are always stated as gains.
    cost : float, str or array_like, default 0
        Taken off each person's gain, in the outcome's units.
    welfare : str or function, default "qote"
        Or "mean", "cvar", "disadvantaged_mean", "disadvantaged_qote", "tail_mean",
        "vote_margin", or a function ``f(y1, y0)`` of arrays whose mean is the gain.
    threshold : float, optional
        For the last four of those named criteria.
    selection : str or selection model, optional
        For treatment that is not as good as random: "confounded", "worst-case", "SD(i)",
        "SD(ii)" or "both", which bound the marginals; "compliers" or "local-copula", with
        an instrument; "panel"; or the Roy models "RY" and "RY2". Each is also an object that
        holds its own options, such as ``Panel("id", "year")`` or ``Confounded(gamma=2)``.
        For a before-and-after study with a comparison group, give a `ChangesInChanges`.
    instrument : str, optional
        A column that moves treatment but not the outcomes, for ``selection``.
    outcome_range : pair of floats, optional
        The least and greatest possible outcome, where the marginals are only bounded.
    tolerance : float, default 0
        Widens bounded marginals by this probability. At 0, an instrument's bounds are
        widened by their own sampling error instead. Either way, only a test refutes them.
    rho : float or pair of floats, optional
        The correlation, or its range, for ``assume="Gaussian"``.
    degree : int or pair of ints, default 20
        For ``method="bernstein"``. A pair is for the treated and the untreated arm.
    ties : {"mean", "withhold", "treat"}
        The decision where treating and withholding are equally good by the criterion. "mean"
        treats those whose mean gain is positive.
    rows : labels or mask, optional
        Bound these rows only. The marginals still use all rows.
    cluster : str, array_like or False, optional
        Groups that were sampled or assigned together. Every fold, resample and standard
        error keeps them whole. Without it, copied and repeated rows are looked for. False says
        that the rows are independent.
    controls : str, optional
        A right-hand side such as "income + C(school)": what else assignment depended on.
        Rows are weighted to adjust for it, and the policy does not depend on it. Give pairs or
        matched sets as "C(pair)".
    propensity : float, str, array_like or scikit-learn classifier, optional
        Each row's probability of treatment, where the study's design fixed it. A classifier is
        fitted out of fold to the covariates and controls, in place of the additive logit.
    trim : float, optional
        Leave out the rows whose propensity score is within this of 0 or 1.
    gamma : float, optional
        For ``selection="confounded"``: hidden causes move the odds of treatment by at most
        this factor.
    unit : str, optional
        For ``selection="panel"``: the column that names the units.
    time : str or False, optional
        The column of their periods, which a panel needs. False says that nothing but treatment
        changes over time.
    normal : bool, optional
        False lets a Roy model's errors have any shape. By default they are normal, unless a
        test shows that they are not.
    frequency : bool, optional
        True: the weights count people, in every standard error, test, fold and resample.
        False: they are sampling weights, and each row is one draw. Whole weights
        could be either, and so need it.
    horizon : float, optional
        For a censored time: the gain is in time survived up to this point. Censoring is taken
        to be independent of the event's time, given the covariates, controls and arm.

    Returns
    -------
    QoTEResults

    References
    ----------
    Cui, Y. and S. Han, "Policy Learning with Distributional Welfare", arXiv:2311.15878.

    Examples
    --------
    >>> from qotereg import datasets, qote_policy
    >>> df = datasets.simulate()
    >>> res = qote_policy("y ~ age + sex + aps1", treat="rhc", data=df, tau=0.25, assume="SI")
    >>> list(res.predict())
    ['lower', 'upper', 'status', 'decision', 'prob', 'qte', 'ate']
    """
    arguments = locals()
    # A mistake is reported before any work is done.
    problem = Problem.of(
        Options.of(
            **{name: arguments[name] for name in PROBLEM_OPTIONS if name in arguments}
        )
    )
    if (classifier := classifier_in(propensity)) is not None:
        arguments["propensity"] = None
    reading = problem.options.reading(arguments)
    study = read_study(
        formula, treat, data, user_variables(), reading, problem.options.columns
    )
    if classifier is not None:
        study = classified(study, 1 * study.treated, problem, classifier)
    return QoTEResults(Fit.of(study, problem, study.positions(rows), warn_of))


def qote_arms(
    formula: str,
    treat: str,
    data: Table,
    tau: float = 0.5,
    assume: str = "none",
    control: Label | None = None,
    **options: Any,
) -> ArmsResults:
    """Choose among several treatments, from bounds on each one's gain over one control.

    Every treatment's QoTE is bounded for every row, as `qote_policy` does for one. The arms are
    not compared with each other directly, as such comparisons can go round in a circle.

    Parameters
    ----------
    formula, data, tau
        As in `qote_policy`.
    treat : str
        The column of the arms, which has 2 to 20 levels.
    assume : str, default "none"
        As in `qote_policy`, for each treatment's outcome with the control's.
    control : label, optional
        The arm that the others are compared with. The default is the level 0.
    **options
        Those of `qote_policy`, but for ``treated``, ``rows``, ``selection`` and
        ``missing="monotone"``. ``cost`` and ``propensity`` may be dicts by the arms' labels, or
        tables with a column for each. One cost, or one number as the propensity, serves every
        treatment. A propensity is the arm's probability among all the arms.

    Returns
    -------
    ArmsResults

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate_arms()
    >>> arms = qotereg.qote_arms("y ~ age", "arm", df, control="placebo", cost={"therapy": 0.5})
    >>> arms.bounds.columns.tolist()[:2]
    [('drug', 'lower'), ('drug', 'upper')]
    """
    for name in options.keys() & _NOT_TAKEN.keys():
        raise ValueError(f"qote_arms takes no {name}=. {_NOT_TAKEN[name]}")
    refuse_keywords(
        options, dict.fromkeys((*PROBLEM_OPTIONS, *READING_OPTIONS, "control"))
    )
    stated = {name: options[name] for name in PROBLEM_OPTIONS if name in options}
    problem = Problem.of(Options.of(tau=tau, assume=assume, **stated))
    check_problem(problem)
    if (classifier := classifier_in(options.get("propensity"))) is not None:
        del options["propensity"]
    reading = problem.options.reading(options)
    arms = read_arms(formula, treat, data, user_variables(), reading, control)
    if classifier is not None:
        require_no_score(arms.against_all(1))
        arms = replace(
            arms, study=classified(arms.study, arms.arm, problem, classifier)
        )
    return ArmsResults(ArmsFit.of(arms, problem, warn_of))

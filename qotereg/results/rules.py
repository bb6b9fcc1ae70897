"""Learning, certifying and evaluating rules, as methods of the results."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, cast

import pandas as pd

from qotereg.checks.findings import warn_of
from qotereg.common.arguments import check_count, check_share, choose
from qotereg.common.errors import user_variables, warn
from qotereg.data.frames import PerRow, Table, as_frame
from qotereg.fit.arms.fit import AnyFit
from qotereg.inference.cross_fit.audit import OF_BOUNDS
from qotereg.inference.cross_fit.certification import certify_rule
from qotereg.inference.cross_fit.cross_fitting import FoldSettings
from qotereg.inference.cross_fit.shares import BOUNDS_AND_LIMITS
from qotereg.inference.figures import Inference
from qotereg.report.estimates import (
    PERFORMANCE,
    candidates_of,
    cohort_of,
    performance_of,
    rule_frame,
)
from qotereg.results.base import F, Results
from qotereg.results.holdout import as_it_stands, fitted_alike, require_other_people
from qotereg.results.rule import Rule, unwrapped
from qotereg.rules.allocation import Allocation, require_made_for
from qotereg.rules.budgets import Price, Unit
from qotereg.rules.candidates import (
    LOTTERY,
    MINIMAX_RULES,
    AnyRule,
    BuiltIn,
    built_in_rules,
)
from qotereg.rules.learned import Claim
from qotereg.rules.learning import for_programme, read_settings, untrained_rule

# What `evaluate` takes: a learned rule, a built-in rule's name, an arm, a column or probabilities.
RuleLike: TypeAlias = Rule | float | PerRow


class RuleViews(Results[F]):
    """The part of the results that makes rules, and says what they do."""

    def learn_rule(
        self,
        formula: str,
        kind: str = "tree",
        *,
        depth: int | None = None,
        min_leaf: int | None = None,
        penalty: float | None = None,
        bandwidth: float | None = None,
        seed: int = 0,
        bins: int | None = None,
        budget: float | None = None,
        price: Price = None,
        unit: Unit = None,
    ) -> Rule:
        """Learn a simple rule with low maximum regret.

        Parameters
        ----------
        formula : str
            What the rule may use, such as "age + aps1". Any columns of the data will do.
        kind : {"tree", "linear", "rbf"}
            A decision tree, or outcome-weighted learning with hinge loss and a linear
            function or a Gaussian kernel (Cui and Han, Section 4.2). Several arms take a tree.
        depth : int, optional
            By default cross-validation chooses 1 or 2, or a constant rule if no tree is shown to
            beat a lottery. Trees of depth 1 and 2 are exact. Deeper ones, up to 6, look two levels
            ahead. Depth 2 takes time in proportion to rows * log(rows) * columns ** 2.
        min_leaf : int, optional
            The fewest people in a leaf. By default it is cross-validated too.
        penalty : float, optional
            The paper's lambda, in the outcome's units. By default it is cross-validated.
        bandwidth : float, optional
            h in the kernel exp(-‖x - z‖² / h²) on standardized columns; the paper's
            sigma is 1 / h. By default it is cross-validated.
        seed : int, default 0
            For a linear or kernel rule's cross-validation, and its landmarks in large samples. A
            tree's uses the folds of `cross_fit`.
        bins : int, optional
            For a large tree search: try only so many quantiles of each column, up to 256,
            for every split but the last. That is far quicker, and not exact.
        budget, price : optional
            As in `allocate`. The rule is the best that keeps within the budget in the sample. If
            more would gain than can be paid for, it is a tree even if none beats a lottery.
        unit : str or False, optional
            A column, such as "school", whose groups are in or out as a whole. The rule then uses
            each group's means, and new rows need the column. With a budget, the default is the
            clusters, if treatment was assigned by cluster.

        Returns
        -------
        Rule

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate()
        >>> res = qotereg.qote_policy("y ~ age + sex + aps1", "rhc", df, 0.25, "SI")
        >>> rule = res.learn_rule("age + aps1", kind="tree", depth=2)
        >>> rule.predict({"age": [30, 85], "aps1": [90, 20]}).tolist()
        [1, 0]
        >>> bool(res.learn_rule("age + aps1", budget=0.3).predict().mean() <= 0.3)
        True
        """
        given = {
            "depth": depth,
            "min_leaf": min_leaf,
            "bins": bins,
            "penalty": penalty,
            "bandwidth": bandwidth,
        }
        settings = for_programme(
            read_settings(kind, seed, **given), self._fit, budget, price, unit
        )
        rule = untrained_rule(self._fit, formula, settings, user_variables())
        stated = [name for name, value in given.items() if value is not None]
        return Rule(self._inference.learn_rule(rule, stated), self._inference)

    def allocate(
        self,
        budget: float,
        stochastic: bool = False,
        newdata: Table | None = None,
        *,
        price: Price = None,
        unit: Unit = None,
        margin: str = "lottery",
        seed: int = 0,
    ) -> pd.Series:
        """Choose whom to treat when a budget cannot pay for everyone.

        People are served in order of how far treatment lowers their maximum regret, for its price.
        The budget is never exceeded, and none of it is spent on someone whose regret that would
        raise. A deterministic allocation may fall short of the best by one row's or unit's gain.
        Tallies at its margin get the share of their people that can be paid for.

        Parameters
        ----------
        budget : float
            The largest share of people to treat, from 0 to 1. With ``price``, the most to spend in
            all. If the fit is weighted, a row stands for its weight in people.
        stochastic : bool, default False
            Allow probabilities. People tied for the last of the budget then share it.
        newdata : table, optional
            The people to allocate among. The default is the sample.
        price : str, float or array_like, optional
            Each person's cost in money. With several arms, it may be a dict by their labels.
        unit : str, array_like or False, optional
            Groups, such as schools, that are in or out as a whole. The default is the clusters, if
            treatment was assigned by cluster. False decides for each person.
        margin : {"lottery", "withhold"}
            What a deterministic allocation does with people tied for the last places:
            draw lots, or treat none of them. A lot is a hash of the seed and the row's
            own values, so the order of the rows does not matter.
        seed : int, default 0

        Returns
        -------
        Series
            Each row's probability of treatment, or its label among several arms. It remembers its
            budget and options, so `evaluate` allocates again in each fold.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate(1000).assign(fee=lambda df: df.aps1.round())
        >>> res = qotereg.qote_policy("y ~ age", "rhc", df)
        >>> float(res.allocate(budget=0.3).mean())
        0.3
        >>> bool(res.allocate(budget=5000, price="fee") @ df.fee <= 5000)
        True
        """
        draws_lots = choose("margin", margin, {"lottery": True, "withhold": False})
        lots = check_count("seed", seed, 0) if draws_lots else None
        candidates = candidates_of(self._fit, newdata)
        allocation = Allocation.of(candidates, budget, price, unit, stochastic, lots)
        series = allocation.series(candidates)
        if newdata is not None and (undecided := int(series.isna().sum())):
            warn(
                f"{undecided:,} of {len(series):,} rows of newdata have no bounds, and get no "
                "decision. The budget is shared among the others."
            )
        return series

    def certify_rule(
        self,
        max_harm: float = 0.25,
        alpha: float = 0.05,
        seed: int = 0,
        *,
        rule: Rule | None = None,
        predictors: str | None = None,
        exact: bool = False,
    ) -> Rule:
        """Return the largest rule that is shown to harm at most a share of those it treats.

        A fifth of the sample, or two if that is too few, ranks people by their upper bound on
        harm. The rest test ever larger groups of the safest, and stop at the first that fails.
        If none passes, the rule treats no one, and its printout says why. Of several arms,
        each person gets the one that looks safest for them.

        Parameters
        ----------
        max_harm : float, default 0.25
            The largest share of those treated who may be worse off, net of cost.
        alpha : float, default 0.05
            The probability, over samples, that the rule breaks that cap.
        seed : int, default 0
            For the split. Trying several and keeping the best voids the guarantee.
        rule : Rule, optional
            A result of `learn_rule`, to certify in place of that ranking. It is learned
            again on the ranking rows, so its cuts may move. A tree then keeps the safest of
            the leaves that it treats; a linear or kernel rule raises its bar.
        predictors : str, optional
            As in `cross_fit`. They sharpen the test, and the rule does not use them.
        exact : bool, default False
            As in `harm`: the guarantee is then proved, and assumes nothing of dependence.

        Returns
        -------
        Rule
            Its ``certificate`` has the figures.

        Notes
        -----
        The guarantee is for the fit's dependence assumption, as `cross_fit` takes it. It
        needs the right propensity score, and allows a wrong outcome model under "none" only.

        Examples
        --------
        >>> import qotereg
        >>> df = qotereg.datasets.simulate(4000)
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", df, 0.25, "SI", grid=40)
        >>> rule = res.certify_rule(max_harm=0.35)
        >>> rule.predict({"age": [30, 85], "aps1": [90, 20]}).tolist()
        [1, 0]
        >>> bool(rule.certificate["ci_upper"] <= 0.35)
        True
        """
        if not isinstance(rule, Rule | None):
            raise ValueError(
                "rule= must be a result of learn_rule. To audit other decisions, use evaluate()."
            )
        more = self._predictors(predictors)
        claim = Claim(
            check_share("max_harm", max_harm),
            check_share("alpha", alpha),
            check_count("seed", seed, 0),
            more.formula if more else None,
            bool(exact) or None,
        )
        certified = certify_rule(
            self._fit, claim, None if rule is None else rule._learned, more
        )
        warn_of(certified.own_findings, self._fit.provenance)
        # Its table is for the rows and the predictors that the certificate is.
        inference = self._inference
        if more is not None or certified.fit is not self._fit:
            settings = replace(inference.settings or FoldSettings(), predictors=more)
            inference = Inference(cast(AnyFit, certified.fit), settings)
        return Rule(certified, inference)

    def evaluate(
        self,
        rule: RuleLike = "deterministic",
        newdata: Table | None = None,
        baseline: RuleLike | None = None,
        holdout: "Table | Results[Any] | None" = None,
        *,
        alpha: float = 0.05,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Return what a rule does, on outcomes that it has not seen, with confidence limits.

        Parameters
        ----------
        rule : Rule, str, number or array_like, default "deterministic"
            A learned rule; a name in `rules`; a column, such as the treatment's for today's
            practice; or decisions or probabilities. With several arms, their labels.

            Built-in rules, and what ``learn_rule``, ``certify_rule`` and ``allocate`` gave for the
            same data, are learned again without each fold, under their own options. So the figures
            are of the method, and not of one rule's own cuts. Anything else is held fixed, as is a
            rule that gives everyone the same. The name of the index says which.
        newdata : table, optional
            A cohort to average over, which needs only the covariates. Outcomes given those are
            assumed to be as in the sample. A cohort that the sample does not cover is refused. The
            table is plug-in for under 30 rows, for bare decisions, or under ``selection=``.
        baseline : the same as rule, or "lottery", optional
            ``mean_gain`` and ``welfare`` are the rule's less this one's. A lottery treats as many,
            at random. The default is to treat no one.
        holdout : table or results, optional
            Another study, with its treatment and outcomes, on which the rule is held fixed. A table
            is fitted by this fit's formula and options. For others, pass its own results.
        alpha, assume
            As in `harm`. The limits hold one row at a time.

        Returns
        -------
        DataFrame
            The columns of `harm`, and these rows. ``share_treated``. ``mean_gain``, over everyone,
            counting zero for the untreated. ``mean_gain_among_treated``. ``harmed_among_treated``.
            ``correctly_assigned``: treated and not harmed, or untreated and not helped (Cui and
            Han, Theorem 2.1); it is missing for several arms. ``welfare`` and ``max_regret``, as
            in `welfare`. A row without scores has no limits, and the name of the columns says so.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(), grid=40)
        >>> float(res.evaluate(res.allocate(budget=0.3)).loc["share_treated", "lower"].round(2))
        0.3
        >>> bool(res.evaluate(baseline="lottery").loc["mean_gain", "ci_lower"] > 0)
        True
        """
        alpha = check_share("alpha", alpha)
        own, other = unwrapped(rule), self._baseline(baseline)
        if holdout is None:
            cohort = cohort_of(self._inference, newdata, own, other)
            return rule_frame(self._inference, own, other, cohort, alpha, assume)
        if newdata is not None:
            raise ValueError(
                "Give newdata=, which has covariates only, or holdout=, and not both."
            )
        if isinstance(holdout, Results):
            inference = holdout._inference
            if inference.fit.study.used.all():
                require_made_for(inference.fit.study.frame, own, other)
        else:
            require_made_for(as_frame(holdout, "holdout"), own, other)
            inference = Inference(fitted_alike(self._fit, holdout, user_variables()))
        require_other_people(self._fit.study, inference.fit.study)
        fixed, base = (
            as_it_stands(one, self._fit, inference.fit) for one in (own, other)
        )
        frame = rule_frame(inference, fixed, base, None, alpha, assume)
        return frame.rename_axis(columns=f"{frame.columns.name}; in the holdout")

    def _baseline(self, baseline: RuleLike | None) -> AnyRule | None:
        if not (isinstance(baseline, str) and baseline == LOTTERY):
            return None if baseline is None else unwrapped(baseline)
        if baseline in (self._fit.labels or self._fit.study.frame.columns):
            raise ValueError(
                "'lottery' is both a name in your data and a built-in baseline. Rename yours, or "
                "pass the column itself."
            )
        return LOTTERY

    def welfare(
        self,
        rule: RuleLike = "deterministic",
        baseline: RuleLike | None = None,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Return the rows ``welfare`` and ``max_regret`` of `evaluate`, which has the parameters.

        Welfare is the mean over everyone of the QoTE, counting zero for the untreated. The rule is
        shown to beat the baseline if its ``ci_lower`` is positive. The maximum regret is the most
        by which welfare can fall short of the best rule's, whatever the baseline.

        The outcome model must be about right, under every assumption. Where the outcomes show
        that it has smoothed over a jump in the effect, the regret's limits are widened.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(), grid=40)
        >>> res.welfare(res.learn_rule("aps1"), baseline="rhc").index.tolist()
        ['welfare', 'max_regret']
        """
        alpha, other = check_share("alpha", alpha), self._baseline(baseline)
        frame = rule_frame(
            self._inference, unwrapped(rule), other, None, alpha, assume, OF_BOUNDS
        )
        return frame[BOUNDS_AND_LIMITS]

    def _performance(self, names: Sequence[str]) -> pd.DataFrame:
        of_rule = partial(rule_frame, self._inference, rows=PERFORMANCE)
        rows = {name: performance_of(of_rule(BuiltIn(name))) for name in names}
        return pd.DataFrame(rows).T.rename_axis(
            index=rows[names[0]].index.name, columns=None
        )

    @property
    def rules(self) -> pd.DataFrame:
        """Each built-in rule's share treated, welfare and maximum regret, as `evaluate` has them.

        The rules are "deterministic" and "stochastic" minimax regret; and for one treatment
        "maximin", "qte" and "ate" (treat where that effect is positive), "all" and "none".
        These are the estimates; `evaluate` has their limits.
        """
        return self._performance(built_in_rules(self._fit))

    @property
    def regret(self) -> pd.Series:
        """The maximum regret of the "deterministic" and the "stochastic" rule, as in `evaluate`.

        With U = max(upper, 0) and L = max(-lower, 0), rules that knew the true bounds would have
        the means of min(U, L) and of U L / (U + L): the bounds of Cui and Han's Theorem 4.1. These
        also count what is lost by estimating them.
        """
        return self._performance(MINIMAX_RULES)["max_regret"].rename("regret")

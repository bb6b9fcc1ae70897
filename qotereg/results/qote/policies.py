"""Constrained rules, budgets and evaluation, as methods of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arguments import (
    as_written,
    check_count,
    check_share,
    choose,
    is_number,
)
from qotereg.common.caller import user_variables
from qotereg.data.decisions import lottery_numbers
from qotereg.data.frames import PerRow, Table
from qotereg.data.predictors import read_predictors
from qotereg.inference.cross_fit.certification import certify_rule
from qotereg.inference.cross_fit.held_out_bounds import held_out_performance
from qotereg.report import wording
from qotereg.report.findings import warn_of
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.plots.curves import plot_curves
from qotereg.report.selection import averaged_over
from qotereg.results.qote.estimates import EstimateViews
from qotereg.results.rule import Rule, unwrapped
from qotereg.rules.candidates import ALLOCATION, Candidates
from qotereg.rules.certificate import Claim
from qotereg.rules.learning import learn_rule, read_settings


class PolicyViews(EstimateViews):
    """The part of `QoTEResults` that makes and scores policies."""

    def _candidates(self, newdata: Table | None, weighted: bool = True) -> Candidates:
        """Return the people to decide for, with their bounds: new rows, or else the sample."""
        candidates = Candidates.of(self._fit, newdata, weighted)
        if newdata is not None:
            self._warn_about(candidates.estimates)
        return candidates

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
    ) -> Rule:
        """Learn a simple rule with low maximum regret.

        Parameters
        ----------
        formula : str
            What the rule may use, such as "age + aps1". Any columns of the data will do.
        kind : {"tree", "linear", "rbf"}
            A decision tree, or outcome-weighted learning with hinge loss and a linear
            function or a Gaussian kernel (Cui and Han, Section 4.2).
        depth : int, default 2
            Trees of depth 1 and 2 are exact. Deeper ones, up to 6, look two levels ahead.
            Depth 2 takes time in proportion to rows * log(rows) * columns ** 2.
        min_leaf : int, default 1
            The fewest people in a leaf.
        penalty : float, optional
            The paper's lambda, in the outcome's units. By default it is cross-validated.
        bandwidth : float, optional
            h in the kernel exp(-‖x - z‖² / h²) on standardized columns; the paper's
            sigma is 1 / h. By default it is cross-validated.
        seed : int, default 0
            For cross-validation, and for the kernel's landmarks in large samples.
        bins : int, optional
            For a large tree search: try only so many quantiles of each column, up to 256,
            for every split but the last. That is far quicker, and not exact.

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
        """
        settings = read_settings(
            kind,
            seed,
            depth=depth,
            min_leaf=min_leaf,
            bins=bins,
            penalty=penalty,
            bandwidth=bandwidth,
        )
        return Rule(
            learn_rule(self._fit, formula, settings, user_variables()), self._fit
        )

    def certify_rule(
        self,
        max_harm: float = 0.25,
        alpha: float = 0.05,
        seed: int = 0,
        *,
        rule: Rule | None = None,
        predictors: str | None = None,
    ) -> Rule:
        """Return the largest rule that is shown to harm at most a share of those it treats.

        A fifth of the sample, or two if that is too few, ranks people by their upper bound on
        harm. The rest test ever larger groups of the safest, and stop at the first that fails.
        If none passes, the rule treats no one, and its printout says why.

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
                "rule= must be a result of learn_rule. To audit other decisions, use "
                "cross_fit().evaluate()."
            )
        instrument = self._fit.problem.selection.settings.get("instrument")
        more = read_predictors(
            self._fit.study, predictors, user_variables(), instrument
        )
        claim = Claim(
            check_share("max_harm", max_harm),
            check_share("alpha", alpha),
            check_count("seed", seed, 0),
            more.formula if more else None,
        )
        base = None if rule is None else rule._learned
        certified = certify_rule(self._fit, claim, base, more)
        warn_of(certified.own_findings, self._fit.provenance)
        return Rule(certified, self._fit)

    def allocate(
        self,
        budget: float,
        stochastic: bool = False,
        newdata: Table | None = None,
        *,
        margin: str = "lottery",
        seed: int = 0,
    ) -> pd.Series:
        """Choose whom to treat when only a share of people can be treated.

        The allocation has the least maximum regret. It leaves budget unspent rather
        than treat someone whose regret that would raise. A deterministic allocation does
        not split a weighted row, so it may fall short by one row's gain.

        Parameters
        ----------
        budget : float
            The largest share of people to treat, from 0 to 1; weighted, if the fit is.
        stochastic : bool, default False
            Allow probabilities. People tied for the last of the budget then share it.
        newdata : table, optional
            The people to allocate among. The default is the sample.
        margin : {"lottery", "withhold"}
            What a deterministic allocation does with people tied for the last places:
            draw lots, or treat none of them. A lot is a hash of the seed and the row's
            own values, so the order of the rows does not matter.
        seed : int, default 0

        Returns
        -------
        Series
            Each row's probability of treatment. It remembers its budget, so cross-fitted
            evaluation allocates again in each fold.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(1000))
        >>> float(res.allocate(budget=0.3).mean())
        0.3
        """
        if not (is_number(budget) and 0 <= budget <= 1):
            raise ValueError(
                f"budget must be a share from 0 to 1, not {budget!r}. For a number of "
                "places, divide it by the number of people."
            )
        if not isinstance(stochastic, bool | np.bool_):
            raise ValueError(
                "stochastic must be True or False. New rows go in newdata=."
            )
        draws_lots = choose("margin", margin, {"lottery": True, "withhold": False})
        lottery = check_count("seed", seed, 0) if draws_lots else None
        candidates = self._candidates(newdata)
        made_by: dict[str, Any] = {
            "budget": as_written(budget),
            "stochastic": bool(stochastic),
            "seed": lottery,
        }
        allocated = candidates.people.series("prob", candidates.allocate(**made_by))
        allocated.attrs[ALLOCATION] = made_by
        return allocated

    def assign(
        self,
        rule: Rule | float | PerRow = "stochastic",
        newdata: Table | None = None,
        *,
        seed: int,
    ) -> pd.Series:
        """Draw treatment assignments from a rule's probabilities, independently.

        Parameters
        ----------
        rule : default "stochastic"
            Anything that `evaluate` takes, such as a result of `allocate`. A budget
            then holds on average, and not in each draw.
        newdata : table, optional
        seed : int
            A row's draw depends on this, on its covariates and on its label in the
            index. For people who arrive in turn, index them by an identifier.

        Returns
        -------
        Series
            1 for treatment and 0 for none.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> sorted(set(res.assign(seed=1)))
        [0, 1]
        """
        candidates = self._candidates(newdata, weighted=False)
        probabilities = candidates.probabilities(unwrapped(rule))
        covariates = candidates.people.columns(self._fit.study.design.frame)
        lots = lottery_numbers(covariates, check_count("seed", seed, 0), by_label=True)
        drawn = (lots < probabilities).astype(int)
        if np.isnan(probabilities).any():
            drawn = np.where(np.isnan(probabilities), np.nan, drawn)
        return candidates.people.series("assigned", drawn)

    def evaluate(
        self,
        rule: Rule | float | PerRow,
        newdata: Table | None = None,
        *,
        cross_fit: bool | int = False,
        seed: int = 0,
    ) -> pd.Series:
        """Score a rule, or any decisions, against the fitted bounds.

        The scores are optimistic, and ``cross_fit=True`` removes only part of that. For corrected
        ones, with confidence limits, use ``cross_fit().welfare(rule)``.

        Parameters
        ----------
        rule : Rule, str, number or array_like
            A learned rule; a name in `rules`, such as "all" or "none"; a column, such as
            the treatment's for today's practice; or decisions or probabilities.
        newdata : table, optional
            The people to score on. The default is the sample.
        cross_fit : bool or int, default False
            A number of folds, or True for 2. The marginals and the rule are learned
            again without each fold, and scored on bounds fitted to that fold alone.
            Those bounds are noisier, so compare cross-fitted scores with each other.
            A result of `allocate` is made again too. Other decisions are held fixed, with
            a warning unless they are a column of the data.
        seed : int, default 0
            For the folds.

        Returns
        -------
        Series
            ``share_treated``, ``welfare_lower``, ``welfare_upper`` and ``max_regret``.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(500))
        >>> today = res.evaluate("rhc")
        >>> honest = res.evaluate(res.learn_rule("age", depth=1), cross_fit=True)
        >>> bool(honest["max_regret"] < res.evaluate("none", cross_fit=True)["max_regret"])
        True
        """
        if cross_fit is False:
            candidates = self._candidates(newdata)
            scores = pd.Series(candidates.evaluate(unwrapped(rule)))
            return scores.rename_axis(
                averaged_over(
                    self._fit, None if newdata is None else candidates.population
                )
            )
        if newdata is not None:
            raise ValueError("Cross-fitting splits the sample, so leave newdata= out.")
        count = check_count("cross_fit", 2 if cross_fit is True else cross_fit, 2, 20)
        seed = check_count("seed", seed, 0)
        performance, findings = held_out_performance(
            self._fit, unwrapped(rule), count, seed
        )
        warn_of(findings, self._fit.provenance)
        return pd.Series(performance).rename_axis(averaged_over(self._fit))

    def plot_budget(self, newdata: Table | None = None, ax: Ax = None) -> Drawn:
        """Draw the least maximum regret that each budget allows, by the fitted bounds.

        That is optimistic. ``cross_fit().plot_budget()`` draws corrected welfare, with bands.

        Parameters
        ----------
        newdata : table, optional
        ax : Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> figure = res.plot_budget()
        """
        candidates, budgets = self._candidates(newdata), np.linspace(0, 1, 51)

        def regret(budget: float, stochastic: bool) -> float:
            allocated = candidates.allocate(budget, stochastic, seed=0)
            return candidates.population.performance(allocated)["max_regret"]

        curves = {
            name: np.array([regret(budget, name == "stochastic") for budget in budgets])
            for name in ("deterministic", "stochastic")
        }
        if not np.isfinite(curves["stochastic"]).any():
            raise ValueError(
                "Regret is not finite at any budget. State outcome_range=."
            )
        problem = self._fit.problem
        ylabel = f"Plug-in maximum regret ({self._fit.study.outcome})"
        title = (
            f"{wording.criterion_label(problem)}, assuming {problem.dependence.label}"
        )
        xlabel = "Budget: the share that can be treated"
        return plot_curves(budgets, {title: curves}, xlabel, ylabel, ax)

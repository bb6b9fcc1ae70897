"""Cross-fitted figures for several arms, as users hold them."""

from collections.abc import Sequence

import pandas as pd

from qotereg.common.arguments import check_share
from qotereg.common.arrays import Floats
from qotereg.common.findings import Finding
from qotereg.data.frames import Label
from qotereg.inference.arms.audit import ARMS_AUDITED, ArmsAudit
from qotereg.inference.arms.cross_fitting import ArmsCrossFitting
from qotereg.inference.cross_fit.cross_fitting import bound_score_obstacle
from qotereg.inference.cross_fit.grouping import Grouping
from qotereg.inference.cross_fit.scores import BENEFIT, HARM, GainEvent
from qotereg.inference.cross_fit.shares import COLUMNS
from qotereg.inference.cross_fit.welfare import WELFARE_COLUMNS, WELFARE_ROWS
from qotereg.report import arms as report
from qotereg.report.cross_fit import assumption_label
from qotereg.report.findings import warn_of
from qotereg.report.kit.summary import Summarized, Summary
from qotereg.results.arms.rule import ArmsRule


def figures_of(crossed: ArmsCrossFitting, alpha: float) -> report.Figures:
    """Return the tables of a summary, under the fit's assumption."""
    assume, rule = crossed.pairs[0].assumption(), ArmsAudit.of(crossed, "deterministic")
    welfare, is_loose = None, False
    if not bound_score_obstacle(crossed.pairs[0].fit):
        welfare = rule.welfare(ArmsAudit.of(crossed, None), assume, alpha)
        is_loose = crossed.bound_scores(assume).has_ties
    shares = (crossed.shares(event, assume, alpha) for event in (BENEFIT, HARM))
    helped, harmed = shares
    gains, audit = crossed.mean_gains(alpha), rule.table(assume, alpha)
    rows = crossed.everyone[0].subjects.subsample_rows
    return report.Figures(
        assume, alpha, helped, harmed, gains, audit, welfare, is_loose, rows
    )


def _of_shares(crossed: ArmsCrossFitting) -> list[list[Finding]]:
    """Return each treatment's findings on its scores."""
    return [
        pair.findings + Grouping.everyone(pair).findings("none")
        for pair in crossed.pairs
    ]


def concerns_of(crossed: ArmsCrossFitting) -> list[report.Worded]:
    """Return the fit's findings, with those on each treatment's cross-fitting."""
    common, *each = crossed.fit.findings()
    worded: list[report.Worded] = [common]
    for (own, source), found, pair in zip(
        each, _of_shares(crossed), crossed.pairs, strict=True
    ):
        found += [] if bound_score_obstacle(pair.fit) else pair.further_bound_findings()
        worded.append(([f for f in found if f not in own] + own, source))
    return worded


class ArmsCrossFitResults(Summarized):
    """Each arm's effects on the same people, from `ArmsResults.cross_fit`. It prints its summary.

    The tables have the columns of `CrossFitResults.harm`, and need what that does of the
    propensity score and the outcome model.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate_arms()
    >>> cf = qotereg.qote_arms("y ~ age", "arm", df, control="placebo", grid=20).cross_fit()
    >>> cf.harm().index.tolist()
    ['drug', 'therapy']
    >>> cf.welfare(baseline="drug").index.tolist()
    ['welfare', 'max_regret']
    """

    def __init__(self, crossed: ArmsCrossFitting) -> None:
        self._crossed = crossed
        self._warn_of(_of_shares(crossed))

    def _warn_of(self, by_arm: Sequence[list[Finding]]) -> None:
        for found, pair in zip(by_arm, self._crossed.fit.pairs, strict=True):
            warn_of(found, pair.provenance)

    @property
    def findings(self) -> pd.DataFrame:
        """The findings of the fit and of its cross-fitting, as in `ArmsResults.findings`."""
        return report.findings_frame(self._crossed.fit, concerns_of(self._crossed))

    def _assumption(self, assume: str | None) -> str:
        """Return the assumption to use, and warn if it newly relies on a doubtful outcome model."""
        pairs = self._crossed.pairs
        name = pairs[0].assumption(assume)
        if pairs[0].assumption() == "none":
            self._warn_of([pair.model_findings(name) for pair in pairs])
        return name

    def _frame(
        self,
        values: Floats,
        index: Sequence[Label],
        assume: str,
        columns: Sequence[str] = COLUMNS,
    ) -> pd.DataFrame:
        fit = self._crossed.fit
        label = f"assume {assumption_label(fit.pairs[0], assume)}"
        label += f"; {fit.kept.label}" if fit.kept else ""
        return pd.DataFrame(values, list(index), pd.Index(columns, name=label))

    def _by_arm(self, values: Floats, assume: str) -> pd.DataFrame:
        arms = self._crossed.fit.arms
        return self._frame(values, arms.labels[1:], assume).rename_axis(
            arms.study.treat
        )

    def _shares(
        self, event: GainEvent, alpha: float, assume: str | None
    ) -> pd.DataFrame:
        alpha, name = check_share("alpha", alpha), self._assumption(assume)
        return self._by_arm(self._crossed.shares(event, name, alpha), name)

    def harm(self, alpha: float = 0.05, *, assume: str | None = None) -> pd.DataFrame:
        """Bound the share of everyone whom each treatment would leave worse off than the control.

        Parameters
        ----------
        alpha : float, default 0.05
            All the table's limits hold together, but for this probability.
        assume : {"none", "PQD", "TM", "SI"}, optional
            The default is the strongest that the fit's assumption implies.
        """
        return self._shares(HARM, alpha, assume)

    def benefit(
        self, alpha: float = 0.05, *, assume: str | None = None
    ) -> pd.DataFrame:
        """Bound the share whom each treatment would leave better off, as `harm` does."""
        return self._shares(BENEFIT, alpha, assume)

    def mean_gain(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each treatment's mean gain over the control, with limits that hold together."""
        return self._by_arm(
            self._crossed.mean_gains(check_share("alpha", alpha)), "none"
        )

    def _audit(self, rule: ArmsRule | Label | None, needs_model: bool) -> ArmsAudit:
        audit = ArmsAudit.of(
            self._crossed, rule._tree if isinstance(rule, ArmsRule) else rule
        )
        self._warn_of(audit.findings(needs_model))
        return audit

    def evaluate(
        self,
        rule: ArmsRule | Label = "deterministic",
        alpha: float = 0.05,
        *,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Return a rule's harm and mean gain, on people whom it has not seen.

        Parameters
        ----------
        rule : ArmsRule, str or label, default "deterministic"
            A tree, "deterministic" or "stochastic", which are learned again without each
            fold; or the label of an arm that everyone gets.
        alpha, assume
            As in `harm`, but the limits hold one row at a time.

        Returns
        -------
        DataFrame
            ``share_treated``, with any arm but the control; ``harmed_among_treated``, by the
            arm that they get; ``mean_gain``; and ``mean_gain_among_treated``.
        """
        alpha, name = check_share("alpha", alpha), self._assumption(assume)
        return self._frame(
            self._audit(rule, name != "none").table(name, alpha), ARMS_AUDITED, name
        )

    def welfare(
        self,
        rule: ArmsRule | Label = "deterministic",
        baseline: ArmsRule | Label | None = None,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
    ) -> pd.DataFrame:
        """Return a rule's welfare and maximum regret, as `CrossFitResults.welfare` does.

        Welfare is the mean over everyone of the QoTE of the arm that they get, with zero for
        the control.

        Parameters
        ----------
        rule, alpha, assume
            As in `evaluate`.
        baseline : the same as rule, optional
            Welfare is the rule's less this one's. The default is the control for everyone.
        """
        crossed, alpha = self._crossed, check_share("alpha", alpha)
        name = crossed.pairs[0].assumption(assume)
        crossed.bound_scores(name)
        self._warn_of([pair.further_bound_findings() for pair in crossed.pairs])
        table = self._audit(rule, True).welfare(
            self._audit(baseline, True), name, alpha
        )
        return self._frame(table, WELFARE_ROWS, name, WELFARE_COLUMNS)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return each arm's shares and mean gain, and the audit of the minimax-regret rule."""
        figures = figures_of(self._crossed, check_share("alpha", alpha))
        return report.summarize_cross_fit(
            self._crossed.fit, concerns_of(self._crossed), figures
        )

"""Cross-fitted results, as users hold them."""

from collections.abc import Hashable, Sequence

import numpy as np

from qotereg.common.arguments import check_share, choose_name, plain_label
from qotereg.common.arrays import Floats
from qotereg.common.errors import muted
from qotereg.data.frames import PerRow
from qotereg.data.subgroups import subgroup_columns
from qotereg.fit.fit_findings import all_findings
from qotereg.inference.cross_fit.audit import Audit
from qotereg.inference.cross_fit.cross_fitting import bound_score_obstacle
from qotereg.inference.cross_fit.gain_quantile import gain_quantile
from qotereg.inference.cross_fit.grouping import EVERYONE, Grouping
from qotereg.inference.cross_fit.groups import Group
from qotereg.inference.cross_fit.harm_overview import contradictions, grouped_shares
from qotereg.inference.cross_fit.leaves import LeafGroups
from qotereg.inference.cross_fit.scores import BENEFIT, HARM
from qotereg.inference.cross_fit.shares import distribution, gain_axis, shares
from qotereg.policy.tree import Node
from qotereg.report import cross_fit as report
from qotereg.report import wording
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summarized, Summary
from qotereg.report.plots.bands import PlottedBand
from qotereg.report.plots.cross_fit import plot_cross_fit
from qotereg.report.plots.forest import Subgroup, plot_forest
from qotereg.report.plots.trees import plot_tree
from qotereg.report.rule import branches
from qotereg.results.cross_fit.welfare import WelfareViews
from qotereg.results.rule import Rule


class CrossFitResults(WelfareViews, Summarized):
    """Shares of the population, welfare and regret, with intervals, from `QoTEResults.cross_fit`.

    It prints as its summary. Gains are net of cost. Each interval covers both bounds, and
    each of its ends is set to err with probability at most ``alpha / 2``. That rests on a
    large-sample approximation.

    Under "none" the intervals hold whatever the outcome model, given the right propensity
    score. Under "PQD", "TM" and "SI" the outcome model must be about right, so prefer
    ``marginals="auto"``. Welfare and regret need that under every assumption.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate()
    >>> cf = qotereg.qote_policy("y ~ age + aps1", "rhc", df, 0.25, "SI", grid=40).cross_fit()
    >>> cf.harm(by="status").index.tolist()
    ['treat', 'withhold', 'ambiguous']
    """

    def _groupings(self, by: PerRow | None) -> list[Grouping]:
        """Return the grouping of everyone together, and then that of ``by`` if it is given."""
        return [
            Grouping.of(self._crossed, one)
            for one in ([None] if by is None else [None, by])
        ]

    def summary(self, by: PerRow | None = "status", alpha: float = 0.05) -> Summary:
        """Return the shares harmed and helped, the QoTE, and an audit of the minimax rule.

        Each is shown under the fit's assumption and under none. See `harm` for the parameters.
        """
        crossed = self._crossed
        alpha = check_share("alpha", alpha)
        groupings = self._groupings(by)
        harmed, helped = (
            grouped_shares(crossed, groupings, event, alpha)
            for event in (HARM, BENEFIT)
        )
        names, audit = list(harmed[0].by_assumption), Audit.of(crossed, "deterministic")
        everyone, tau = groupings[0].groups[EVERYONE], crossed.fit.problem.tau
        findings = [
            *crossed.findings,
            *groupings[-1].findings(self.assume),
            *audit.findings(self.assume),
        ]
        contradicted = contradictions(
            crossed, harmed[0].by_assumption[self.assume], Grouping.by_status(crossed)
        )
        welfare = {}
        if not bound_score_obstacle(crossed.fit):
            nobody = Audit.of(crossed, "none")
            welfare = {name: audit.welfare(nobody, name, alpha) for name in names}
            findings += crossed.further_bound_findings()
        return report.summarize(
            crossed,
            harmed,
            helped,
            {name: gain_quantile(everyone, tau, name, alpha) for name in names},
            {name: audit.table(name, alpha) for name in names},
            welfare,
            [*all_findings(crossed.fit), *contradicted, *findings],
            alpha,
        )

    def plot(
        self, by: PerRow | None = "status", alpha: float = 0.05, ax: Ax = None
    ) -> Drawn:
        """Draw the distribution of gains with its uniform band, and each group's share harmed.

        ``ax`` takes two axes. See `harm` for the other parameters.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(800), grid=40)
        >>> figure = res.cross_fit().plot(by="sex")
        """
        crossed = self._crossed
        alpha = check_share("alpha", alpha)
        groupings = self._groupings(by)
        self._warn_of(groupings[-1].findings(self.assume))
        harmed = grouped_shares(crossed, groupings, HARM, alpha)
        t = gain_axis(crossed.splits[0])
        curves, bars = {}, {}
        for name in harmed[0].by_assumption:
            label = (
                "no assumption"
                if name == "none"
                else report.assumption_label(crossed.fit, name)
            )
            if crossed.widened:
                label += ", with predictors"
            if who := crossed.fit.problem.selection.describes_only:
                label += f"; {who} only"
            curves[label] = _bands(
                distribution(groupings[0], t, name, alpha, crossed.seed)[0]
            )
            bars[label] = _bands(
                np.array([group.by_assumption[name] for group in harmed])
            )
        labels = [f"{group.label} (n = {group.rows:,})" for group in harmed]
        return plot_cross_fit(
            t,
            curves,
            labels,
            bars,
            wording.short_gain(crossed.fit.provenance),
            alpha,
            ax,
        )

    def plot_forest(
        self,
        by: PerRow | Sequence[str] | None = None,
        what: str = "harm",
        alpha: float = 0.05,
        *,
        assume: str | None = None,
        ax: Ax = None,
    ) -> Drawn:
        """Draw each subgroup's bounds and confidence interval, as a forest plot.

        Parameters
        ----------
        by : str, array_like or list of them, optional
            Each is as in `harm`, but one with over ten numbers is cut into thirds. The
            default is the formula's variables, without any that has over 20 levels.
        what : {"harm", "benefit", "quantile"}
            The method whose figures are drawn.
        alpha, assume
            As in `harm`. The intervals hold one at a time.
        ax : Axes, optional

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(800), grid=40)
        >>> figure = res.cross_fit().plot_forest(["sex", "age"])
        """
        crossed, what = (
            self._crossed,
            choose_name("what", what, ("harm", "benefit", "quantile")),
        )
        sections = {}
        for title, column in {
            "": None,
            **subgroup_columns(crossed.fit.study, by),
        }.items():
            estimates = getattr(self, what)(by=column, alpha=alpha, assume=assume)
            with muted():
                sizes = Grouping.of(crossed, column).sizes()
            sections[title] = [
                Subgroup(
                    str(plain_label(row.Index)),
                    size,
                    (row.lower, row.upper),
                    (row.ci_lower, row.ci_upper),
                )
                for row, size in zip(estimates.itertuples(), sizes, strict=True)
            ]
        gain = wording.short_gain(crossed.fit.provenance)
        titles = {"harm": "Share harmed", "benefit": "Share helped"}
        label = titles.get(what, f"{crossed.fit.problem.tau:g}-quantile of the {gain}")
        label += f", cross-fitted ({estimates.columns.name})"
        return plot_forest(
            sections, label, f"{100 * (1 - alpha):g}%", what in titles, ax
        )

    def plot_tree(
        self,
        rule: Rule,
        alpha: float = 0.05,
        *,
        assume: str | None = None,
        ax: Ax = None,
    ) -> Drawn:
        """Draw a tree whose leaves show their size, mean bounds and audited share harmed.

        A tree from these results is learned again without each fold, and a leaf's share is that
        of the held-out rows in the leaves most like it. Where those differ from the leaf, it
        says by how much. Any other tree is held fixed.

        Parameters
        ----------
        rule : Rule
            A tree, from ``learn_rule`` or ``certify_rule``.
        alpha, assume
            As in `harm`.
        ax : Axes, optional

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age + aps1", "rhc", qotereg.datasets.simulate(), grid=40)
        >>> figure = res.cross_fit().plot_tree(res.learn_rule("aps1", depth=1))
        """
        if not (
            isinstance(rule, Rule) and isinstance(root := rule._learned.model, Node)
        ):
            raise ValueError(
                "plot_tree takes a tree, as learn_rule(kind='tree') gives. For others, use "
                "evaluate()."
            )
        crossed, alpha, name = (
            self._crossed,
            check_share("alpha", alpha),
            self._assumption(assume),
        )
        leaves = LeafGroups.of(crossed, rule._learned, root)
        named: dict[Hashable, list[Group]] = {
            f"leaf {n + 1} from the left": g
            for n, g in zip(
                leaves.agreement, leaves.grouping.groups.values(), strict=True
            )
        }
        self._warn_of(Grouping("leaf", named).findings(name))
        harmed = shares(leaves.grouping, [HARM], name, alpha, crossed.seed)[:, 0]
        audits = report.leaf_audits(leaves, harmed, alpha)
        how = (
            "with the tree held fixed"
            if leaves.is_fixed
            else "with the tree learned again in each fold"
        )
        title = (
            f"Bounds: {wording.criterion_label(crossed.fit.problem)}. Harmed if treated: "
            f"cross-fitted {how} (assume {report.assumption_label(crossed.fit, name)})"
        )
        if crossed.widened:
            title += f", {report.given(crossed.widened.formula)}"
        return plot_tree(branches(rule._learned, root, audits), ax, title)


def _bands(rows: Floats) -> tuple[PlottedBand, PlottedBand]:
    """Return the bounds and the interval, from rows that have the columns of `harm`."""
    return PlottedBand("bounds", rows[:, 0], rows[:, 1]), PlottedBand(
        "interval", rows[:, 4], rows[:, 5]
    )

"""Whether a rule is shown to beat treating no one, everyone and a lottery, and what that needs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qotereg.fit.arms.fit import ArmsFit
from qotereg.inference.figures import Inference
from qotereg.report import wording
from qotereg.report.estimates import rule_frame
from qotereg.report.intervals import TITLES, format_for, interval_cell
from qotereg.report.kit.blocks import Block, table
from qotereg.rules.candidates import LOTTERY, AnyRule, BuiltIn, Candidates
from qotereg.rules.learned import LearnedRule
from qotereg.selection.attrition import MonotoneAttrition
from qotereg.selection.compliers import Compliers
from qotereg.selection.panel import Panel

_MEASURES = {"mean_gain": "mean gain", "welfare": "welfare (the criterion's mean)"}


@dataclass(frozen=True, eq=False)
class Contest:
    """A rule's mean gain and welfare, less each baseline's, and its own maximum regret."""

    against: dict[str, pd.DataFrame]
    lottery: pd.DataFrame | None
    regret: pd.Series
    alpha: float
    measures: list[str]

    @classmethod
    def of(cls, inference: Inference, rule: AnyRule, alpha: float) -> "Contest":
        """Return the contest. A baseline that decides as the rule does is left out."""
        fit, candidates = inference.fit, Candidates.of(inference.fit)
        baselines: dict[str, AnyRule | None] = {
            "treating no one": None,
            "treating everyone": BuiltIn("all"),
        }
        if isinstance(fit, ArmsFit):
            baselines = {
                f"giving all {wording.arm_words(fit, k)}": label
                for k, label in enumerate(fit.labels)
            }
        if isinstance(rule, LearnedRule) and rule.settings.budget:
            baselines = dict(
                [*baselines.items()][:1]
            )  # It need not beat what it cannot pay for.
        decided = candidates.decided(rule)
        measures = ["mean_gain"] if fit.problem.is_of_mean else [*_MEASURES]

        def against(baseline: AnyRule | None) -> pd.DataFrame:
            return rule_frame(inference, rule, baseline, alpha=alpha, rows=measures)

        is_targeted = np.ptp(decided[:, candidates.population.counted], axis=1).any()
        return cls(
            {
                name: against(baseline)
                for name, baseline in baselines.items()
                if not np.array_equal(candidates.decided(baseline), decided)
            },
            against(LOTTERY) if is_targeted else None,
            rule_frame(inference, rule, alpha=alpha, rows=["max_regret"]).iloc[0],
            alpha,
            measures,
        )

    @property
    def frames(self) -> dict[str, pd.DataFrame]:
        return self.against | (
            {} if self.lottery is None else {"a lottery": self.lottery}
        )

    @property
    def is_targeting_shown(self) -> bool:
        """Whether it is shown to beat a lottery that treats as many, by either measure."""
        return self.lottery is not None and bool((self.lottery["ci_lower"] > 0).any())

    def table(self) -> Block:
        header, columns = ["The rule against"], []
        for name in self.measures:
            rows = [frame.loc[name] for frame in self.frames.values()]
            limits = (
                ", plug-in"
                if np.isnan(rows[0]["ci_lower"])
                else f" [{100 * (1 - self.alpha):g}% limits]"
            )
            header.append(TITLES[name].lower() + limits)
            columns.append([interval_cell(row, format_for(*rows)) for row in rows])
        labels = [name[0].upper() + name[1:] for name in self.frames]
        return table(header, [*zip(labels, *columns, strict=True)])

    def verdict(self) -> str:
        """Say what it is shown to beat by each measure, and how great its regret may be."""
        sentences = []
        for name in self.measures:
            limits = {
                label: frame.loc[name, "ci_lower"]
                for label, frame in self.frames.items()
            }
            if np.isnan([*limits.values()]).any():
                continue
            beaten = [label for label, limit in limits.items() if limit > 0]
            what = f"shown to beat {_in_words(beaten)}"
            if not beaten:
                what = "NOT shown to beat " + (
                    "any of these" if len(limits) > 1 else next(iter(limits))
                )
            elif len(beaten) == len(limits) > 2:
                what = "shown to beat all of these"
            if better := [
                label
                for label, frame in self.frames.items()
                if frame.loc[name, "ci_upper"] < 0
            ]:
                worse = f"shown to be WORSE than {_in_words(better)}"
                what = f"{what}, but {worse}" if beaten else worse
            sentences.append(f"In {_MEASURES[name]} it is {what}.")
        show = format_for(self.regret)
        if np.isnan(limit := self.regret["ci_upper"]):
            start = sentences or ["Not tested, as these figures have no limits."]
            return " ".join(
                [*start, f"Its plug-in maximum regret is {show(self.regret['upper'])}."]
            )
        last = self.measures[-1].replace("_", " ")
        return " ".join(
            [*sentences, f"No rule would add over {show(limit)} to its {last}."]
        )


def _in_words(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def limits_line(inference: Inference) -> list[tuple[str, str]]:
    """Say how the limits were found, and which models they need to be right."""
    if (crossed := inference.crossed) is None:
        return []
    fit, assume, pair = inference.fit, crossed.assumption(), inference.fit.pairs[0]
    selection, models = fit.problem.selection, []
    if pair.sample.propensity is None and not isinstance(selection, Panel):
        models.append(
            "the estimated propensity score"
            + " of the instrument" * isinstance(selection, Compliers)
        )
    if pair.loss is not None or isinstance(selection, MonotoneAttrition):
        models.append(
            f"the model of {'censoring' if fit.problem.options.horizon else 'who is missing'}"
        )
    modelled = ["shares"] * (assume != "none")
    modelled += [
        "regret" if fit.problem.is_of_mean else "welfare"
    ] * inference.has_bound_scores
    if modelled:
        models.append(f"the outcome model (for {' and '.join(modelled)})")
    text = "cross-fitted"
    if rows := crossed.subjects.subsample_rows:
        text += f" on a random {rows:,} rows (cross_fit() uses all)"
    if assume != fit.problem.dependence.name:
        text += f", assuming {wording.assumption_label(fit.problem, assume)}"
    if crossed.widened:
        text += f"; shares and mean gains are given also {crossed.widened.formula}"
        text += f", among whom {assume} is then assumed" * (assume != "none")
    text += f"; they trust {' and '.join(models)}" * bool(models)
    if inference.has_bound_scores and crossed.splits[0].bound_scores(assume).has_ties:
        text += ". Ties in the outcome loosen welfare and regret"
    return [("Limits", text)]

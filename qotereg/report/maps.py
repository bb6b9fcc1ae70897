"""Maps of decisions over two covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qotereg.common.arguments import check_count, choose
from qotereg.common.arrays import Floats
from qotereg.data.columns import is_labels
from qotereg.data.design import Design
from qotereg.data.frames import Label
from qotereg.data.mesh import Mesh, describe_row, mesh_over
from qotereg.fit.arms.fit import ArmsFit
from qotereg.fit.effects import LEARNED_RULES, Effects, Estimates
from qotereg.fit.fit import Fit
from qotereg.fit.reach import far_outside, left_out
from qotereg.inference.cross_fit.folds import quick_problem
from qotereg.policy.arms import Box
from qotereg.report import wording
from qotereg.report.kit import canvas
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.rule import covers, rule_title
from qotereg.rules.learned import HarmIndex, LearnedRule

# The most rows of the sample that a map marks. Chosen: more would hide the map.
_DOTS = 600

# A map greys out places with fewer effective rows in an arm. Chosen: a kernel's decision is
# then mostly noise.
_MAPPED_NEIGHBOURS = 30


_NO_DECISION = "no decision: too few such rows"
_AT_ZERO = "withhold (upper bound is zero)", "treat (lower bound is zero)"
# Dark for a sign that the bounds fix, and light for one that they leave open, or allow to be zero.
_COLOURS = {
    "treat": canvas.BLUE,
    _AT_ZERO[1]: canvas.PALE_TREAT,
    "treat (sign ambiguous)": canvas.PALE_TREAT,
    "withhold (sign ambiguous)": canvas.PALE_WITHHOLD,
    _AT_ZERO[0]: canvas.PALE_WITHHOLD,
    "withhold": canvas.VERMILION,
    "indifferent (not treated)": "#999999",
    "indifferent (treated)": "#6F8FA8",
    "assumption refuted": "#333333",
    _NO_DECISION: "#EBEBEB",
}
# Arms that repeat a colour get a hatch.
_HATCHES = (None, "//", "..")
# Each kind of cell's label, with its colour and its hatch.
Palette = dict[str, tuple[Any, str | None]]


@dataclass(frozen=True, eq=False)
class Plane:
    """A mesh over two covariates, and the sample's rows to mark on it."""

    mesh: Mesh
    names: tuple[str, str | None]
    frame: pd.DataFrame
    categorical: list[str]

    def values(self, side: int) -> list[Any]:
        return (self.mesh.xs, self.mesh.ys)[side]

    def has_levels(self, side: int) -> bool:
        """Tell whether an axis shows its values one by one, and not on a scale."""
        name = self.names[side]
        return (
            name is None
            or name in self.categorical
            or is_labels(self.frame[name])
            or len(self.values(side)) == 1
        )

    def edges(self, side: int) -> np.ndarray:
        """Return the cells' edges: halfway between the values, or around each category."""
        if self.has_levels(side):
            return np.arange(len(self.values(side)) + 1) - 0.5
        at = np.asarray(self.values(side), dtype=float)
        middles = (at[1:] + at[:-1]) / 2
        return np.concatenate(
            [[2 * at[0] - middles[0]], middles, [2 * at[-1] - middles[-1]]]
        )

    @cached_property
    def dots(self) -> pd.DataFrame:
        """Return the rows to mark: some of those that the map is about, if both axes are scales."""
        if self.frame.empty or self.has_levels(0) or self.has_levels(1):
            return self.frame[:0]
        near = self.frame[self.mesh.is_near(self.frame, self.categorical)]
        return near.iloc[:: 1 + len(near) // _DOTS]

    @property
    def held(self) -> str:
        return f"Held fixed: {describe_row(self.mesh.held)}" if self.mesh.held else ""


def plane_of(
    frame: pd.DataFrame,
    design: Design,
    weights: Floats,
    names: tuple[str, str | None],
    at: Mapping[str, object] | None,
    steps: int,
    show_sample: bool = True,
) -> Plane:
    mesh = mesh_over(
        frame,
        design.categorical,
        weights,
        *names,
        at,
        check_count("steps", steps, 2, 500),
    )
    return Plane(mesh, names, frame if show_sample else frame[:0], design.categorical)


def plot_policies(
    fit: Fit, plane: Plane, rules: Sequence[str], taus: Sequence[float], ax: Ax
) -> Drawn:
    """Draw a map for each built-in rule and tau; the ATE has one, whatever tau is."""
    names = {name: name for name in LEARNED_RULES} | {"qote": "deterministic"}
    rules = [choose("rule", rule, names) for rule in rules]
    people = fit.people(plane.mesh.rows, is_mesh=True)
    effects = Effects(quick_problem(fit), fit.marginals)
    estimates = {
        tau: effects.asking(tau=tau).estimates(people.X, people.cost) for tau in taus
    }
    neighbours = fit.marginals.neighbours(people.X)
    is_thin = (
        np.zeros(len(people.X), dtype=bool)
        if neighbours is None
        else neighbours < _MAPPED_NEIGHBOURS
    )
    maps = []
    for rule in rules:
        effect = rule if rule in ("qte", "ate") else ""
        title = effect.upper() or effects.criterion.title + f" ({rule})" * (
            rule != "deterministic"
        )
        has_level = effect == "qte" or (effects.criterion.uses_tau and not effect)
        for tau in taus[:1] if rule == "ate" else taus:
            decided = estimates[tau].decisions()[rule]
            if rule == "stochastic":
                cells = plane.mesh.filled(
                    people.complete, np.where(is_thin, np.nan, decided), np.nan
                )
            else:
                kinds = np.where(
                    is_thin,
                    _NO_DECISION,
                    _kinds(decided, estimates[tau], effect),
                )
                cells = plane.mesh.filled(
                    people.complete, kinds.astype(object), _NO_DECISION
                )
            maps.append((title + f", tau = {tau:g}" * has_level, cells))
    return _plot_maps(
        maps, plane, _palette(None), plane.held, len(taus) if len(taus) > 1 else 3, ax
    )


def _kinds(decided: Floats, estimates: Estimates, effect: str) -> np.ndarray:
    """Return each cell's key in _COLOURS."""
    status, bounds = estimates.status(effect), estimates.interval_of(effect)
    at_zero = np.where(status == "treat", bounds.lower, bounds.upper) == 0
    action = np.where(decided == 1, "treat", "withhold").astype(object)
    tied = np.where(decided == 1, "indifferent (treated)", "indifferent (not treated)")
    return np.select(
        [status == "ambiguous", status == "indifferent", status == "refuted", at_zero],
        [
            action + " (sign ambiguous)",
            tied,
            "assumption refuted",
            np.where(decided == 1, _AT_ZERO[1], _AT_ZERO[0]),
        ],
        action,
    )


def plot_arms(fit: ArmsFit, plane: Plane, ax: Ax) -> Drawn:
    """Draw the deterministic rule's arm: pale where another arm may be better."""
    people, estimates = fit.answers(plane.mesh.rows, is_mesh=True)
    box = Box.of([one.interval for one in estimates])
    palette = _palette([fit.arms.name(k) for k in range(len(fit.labels))])
    kinds = np.array([*palette], dtype=object)[
        2 * box.deterministic() + (box.regrets.min(axis=0) > 0)
    ]
    maps = [
        (
            wording.criterion_label(fit.problem),
            plane.mesh.filled(people.complete, kinds, _NO_DECISION),
        )
    ]
    return _plot_maps(maps, plane, palette, plane.held, 1, ax)


def plot_rule(rule: LearnedRule, plane: Plane, ax: Ax) -> Drawn:
    rows = plane.mesh.rows
    is_read = ~(far_outside(rule.ranges, rows) | left_out(rule.coverage, rows)).rows
    palette = _palette(rule.labels)
    actions = np.array(
        [*palette][::2] if rule.labels else ["withhold", "treat"], dtype=object
    )
    kinds = actions[rule.decide_anyone(rows[is_read]).astype(int)]
    caption = ". ".join(filter(None, [plane.held, covers(rule)]))
    return _plot_maps(
        [(rule_title(rule), plane.mesh.filled(is_read, kinds, _NO_DECISION))],
        plane,
        palette,
        caption,
        1,
        ax,
    )


def variables_to_map(rule: LearnedRule) -> list[str]:
    """Return the rule's variables, with the best axes for a map first.

    A ranking by harm orders them by Var(E[decision | variable]), unweighted, with a number cut
    into deciles. Any other rule keeps their order, but puts numbers before categories.
    """
    frame, categorical = rule.design.frame, rule.design.categorical
    if not isinstance(rule.model, HarmIndex):
        return sorted(frame.columns, key=lambda name: name in categorical)
    decided = pd.Series(rule.model.decide(rule.inputs), frame.index, float)

    def explained_variance(name: str) -> float:
        bins = (
            frame[name]
            if name in categorical
            else np.ceil(10 * frame[name].rank(pct=True))
        )
        return decided.groupby(bins, observed=True).transform("mean").var()

    return sorted(frame.columns, key=explained_variance, reverse=True)


def _palette(arms: Sequence[Label] | None) -> Palette:
    """Return the kinds of cell. Each of several arms has two: for certain, and ambiguous."""

    if arms is None:
        return {
            kind: (colour, "//" if kind in _AT_ZERO else None)
            for kind, colour in _COLOURS.items()
        }
    palette: Palette = {}
    for k, arm in enumerate(arms):
        colour = canvas.arm_colour(k)
        hatch = _HATCHES[max(k - 1, 0) // len(canvas.ARM_COLOURS)]
        palette[str(arm)] = colour, hatch
        palette[f"{arm} (ambiguous)"] = (
            canvas.paled(colour),
            hatch,
        )
    return palette | {_NO_DECISION: (_COLOURS[_NO_DECISION], None)}


def _plot_maps(
    maps: Sequence[tuple[str, np.ndarray]],
    plane: Plane,
    palette: Palette,
    caption: str,
    columns: int,
    ax: Ax,
) -> Drawn:
    """Draw a panel for each title and its cells, with one legend of the kinds that appear.

    Cells are keys of the palette, or else probabilities of treatment, which are shaded.
    """
    from matplotlib.colors import LinearSegmentedColormap, ListedColormap
    from matplotlib.patches import Patch

    figure, axes = canvas.panels(len(maps), ax, columns, size=(3.3, 3.0))
    colours = ListedColormap([colour for colour, _ in palette.values()])
    shades = LinearSegmentedColormap.from_list(
        "", [canvas.VERMILION, "white", canvas.BLUE]
    )
    edges, seen, marks = (plane.edges(0), plane.edges(1)), set[str](), {}
    for axis, (title, cells) in zip(axes, maps, strict=True):
        if cells.dtype == object:
            places = (
                pd.Index([*palette]).get_indexer(cells.ravel()).reshape(cells.shape)
            )
            axis.pcolormesh(
                *edges, places, cmap=colours, vmin=-0.5, vmax=len(palette) - 0.5
            )
            for kind in set(cells.ravel()):
                seen.add(kind)
                if hatch := palette[kind][1]:
                    axis.pcolor(
                        *edges,
                        np.ma.masked_where(cells != kind, places),
                        hatch=hatch,
                        cmap=ListedColormap(["none"]),
                        edgecolor=canvas.GREY,
                        linewidth=0,
                    )
        else:
            shading = shades.with_extremes(bad=_COLOURS[_NO_DECISION])
            mesh = axis.pcolormesh(*edges, cells, cmap=shading, vmin=0, vmax=1)
            figure.colorbar(mesh, ax=axis, label="Probability of treatment")
            seen |= {_NO_DECISION} if np.isnan(cells).any() else set()
        if len(plane.dots):
            dots = (plane.dots[name] for name in plane.names)
            (
                marks[
                    "rows near the held values" if plane.held else "rows of the sample"
                ],
            ) = axis.plot(*dots, ".", color="black", ms=1.5, alpha=0.35)
        axis.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
        for side, scale in enumerate((axis.xaxis, axis.yaxis)):
            scale.set_label_text(canvas.text(plane.names[side] or ""))
            if plane.has_levels(side):
                scale.set_ticks(
                    range(len(plane.values(side))),
                    [*map(canvas.text, plane.values(side))],
                )
        is_alone = caption and ax is not None and len(maps) == 1
        axis.set_title(
            title + f"\n{canvas.text(caption, 70)}" * bool(is_alone), fontsize=10
        )
    entries = {
        kind: Patch(facecolor=colour, hatch=hatch, edgecolor=canvas.GREY, linewidth=0)
        for kind, (colour, hatch) in palette.items()
        if kind in seen
    }
    if entries or marks:
        canvas.legend(axes, entries | marks, ax is None)
    if caption and ax is None:
        figure.suptitle(
            canvas.text(caption, int(11 * figure.get_figwidth())), fontsize=10
        )
    return figure

"""The marginals' coefficients, in tables and across their levels."""

import numpy as np

from qotereg.common.arrays import Floats
from qotereg.common.errors import warn
from qotereg.common.numbers import Shown, formatted, number_format
from qotereg.data.term_choice import Terms
from qotereg.fit.fit import Fit
from qotereg.inference.coefficients import Coefficients, Estimated
from qotereg.marginals.fitted import Parameters
from qotereg.report import wording
from qotereg.report.kit import canvas
from qotereg.report.kit.blocks import Block, table
from qotereg.report.kit.canvas import Ax, Drawn
from qotereg.report.kit.summary import Summary

# Chosen: with more panels than this, a figure no longer fits a page.
_MOST_PANELS = 18


def _folded_rows(terms: Terms, columns: int) -> list[list[str]]:
    """Return one row of "yes" for each term whose many dummies are not listed."""
    return [
        [f"{term}: {size} effects", *[Shown("yes", np.nan)] * columns]
        for term, size in terms.folded.items()
    ]


def likelihood_table(parameters: Parameters, terms: Terms, names: list[str]) -> Block:
    """Return a likelihood's estimates, standard errors, z tests and 95% intervals.

    ``names`` are the formula's columns, of which those in ``terms.shown`` are listed. Every
    other parameter is always listed.
    """
    rows, hidden = [], set(names) - set(terms.shown)
    for (part, name), (coef, error, z, p, *ends) in zip(
        parameters.labels, parameters.tests(), strict=True
    ):
        if part == "errors" or name not in hidden:
            show, label = (
                number_format([coef, error]),
                name if part == "errors" else f"{part}: {name}",
            )
            rows.append(
                [
                    label,
                    show(coef),
                    show(error),
                    formatted(z, ".2f"),
                    formatted(p, ".3f"),
                    *map(show, ends),
                ]
            )
    rows += [[*row, *[""] * 5] for row in _folded_rows(terms, 1)]
    return table(["", "coef", "std err", "z", "P>|z|", "[0.025", "0.975]"], rows)


def summarize_likelihood(fit: Fit, parameters: Parameters, terms: Terms) -> Summary:
    model = fit.problem.selection.marginals_label(fit.problem.estimator)
    blocks = [likelihood_table(parameters, terms, fit.study.design.names)]
    return Summary(
        f"Coefficients of the {model}",
        blocks,
        wording.if_simulated(fit.provenance),
        is_for_paper=True,
    )


def summarize_coefficients(
    fit: Fit, coefficients: Coefficients, levels: Floats, terms: Terms
) -> Summary:
    """Return tables of the treated arm's coefficients, the untreated's and their difference.

    There is a column for each of ``levels``: a quantile level, or under distribution
    regression the threshold at that quantile of the outcome.
    """
    kind, study = coefficients.kind, fit.study
    points = kind.near(coefficients.sample, levels)
    by_arm = coefficients.compared(points)
    titles = {
        "treated": study.arm_name(1),
        "untreated": study.arm_name(0),
        "difference": "Difference",
    }
    blocks = [
        table(
            [f"{title}, at {kind.axis}", *(f"{point:.4g}" for point in points)],
            _rows(fit, by_arm[name], terms) + _folded_rows(terms, len(points)),
        )
        for name, title in titles.items()
    ]
    clusters = coefficients.sample.clusters
    kinds = ["robust"] + ["weighted"] * bool(np.ptp(coefficients.sample.weights))
    if np.ptp(study.weights) or coefficients.sample.is_tallied:
        is_tallied = coefficients.sample.is_tallied
        kinds.append(
            "with weights as counts of people"
            if is_tallied
            else "with each row as one draw"
        )
    if clusters is not None:
        kinds.append(
            f"clustered by {fit.cluster_name or 'the given groups'} ({clusters.max() + 1:,})"
        )
    notes = [
        *wording.if_simulated(fit.provenance),
        f"There are {study.treated.sum():,} treated and {np.sum(~study.treated):,} untreated rows. "
        f"Standard errors, in parentheses, are {', '.join(kinds)}: {kind.method}.",
        "A difference between the arms' distributions is not an effect on any one person.",
    ]
    if not fit.marginals.coefficients():
        notes.append(
            "These linear regressions describe the data. The bounds come from other marginals: "
            f"{fit.problem.estimator.label()}."
        )
    places = [study.design.names.index(name) for name in terms.shown]
    if np.isnan(by_arm["difference"].errors[:, places]).any():
        notes.append(f"A standard error is n/a where {kind.obstacle}.")
    return Summary(f"{kind.title} of {study.outcome}", blocks, notes, is_for_paper=True)


def _rows(fit: Fit, estimated: Estimated, terms: Terms) -> list[list[str]]:
    """Return two rows for each column shown: its coefficients, and their standard errors."""
    design, rows = fit.study.design, []
    for name in terms.shown:
        place = design.names.index(name)
        values, errors = estimated.values[:, place], estimated.errors[:, place]
        # Print b as 0, and not as 1e-17, if |b| max|x| is within the fitted values' rounding error.
        largest_x = np.abs(design.matrix[:, place]).max()
        values = np.where(
            np.abs(values) * largest_x <= fit.marginals.rounding, 0.0, values
        )
        show = number_format([values, errors])
        rows.append([name, *map(show, values)])
        rows.append(
            [
                Shown("", f"{name} (std err)"),
                *(Shown(f"({show(e)})", float(e)) for e in errors),
            ]
        )
    return rows


def plot_coefficients(
    fit: Fit,
    coefficients: Coefficients,
    terms: Terms,
    is_asked: bool,
    alpha: float,
    ax: Ax,
) -> Drawn:
    """Draw a panel for each column, with each arm's curve. Where it has no band, it is faint.

    ``is_asked`` if the user chose the terms, and so however many there are.
    """
    study, kind = fit.study, coefficients.kind
    shown = terms.shown or study.design.names
    if not is_asked and ax is None and len(shown) > _MOST_PANELS:
        warn(
            f"The first {_MOST_PANELS} of {len(shown)} columns are drawn. Choose others "
            "with terms=."
        )
        shown = shown[:_MOST_PANELS]
    figure, axes = canvas.panels(
        len(shown), ax, 2 if len(shown) == 4 else 3, (3.6, 2.7)
    )
    for axis, name in zip(axes, shown, strict=True):
        entries, ends, place = {}, [], study.design.names.index(name)
        for (arm, estimated), colour, dash in zip(
            coefficients.by_arm.items(), canvas.SERIES, canvas.DASHES, strict=False
        ):
            x, y = coefficients.regressions[arm].points, estimated.values[:, place]
            lower, upper = (limit[:, place] for limit in estimated.limits(alpha))
            has_band, style = ~np.isnan(lower), {"color": colour, "ls": dash}
            axis.plot(x, y, alpha=0.4, lw=1, **style)
            (entries[study.arm_name(arm == "treated")],) = axis.plot(
                x,
                np.where(has_band, y, np.nan),
                marker="o" if len(x) < 12 else None,
                ms=3,
                **style,
            )
            axis.fill_between(x, lower, upper, color=colour, alpha=0.18, lw=0)
            if len(x) == 1:
                axis.vlines(x, lower, upper, color=colour)
            ends += [*lower[has_band], *upper[has_band], *y[has_band]]
        if ends:  # A few wild bands in the tails must not flatten the rest.
            low, high = np.quantile(ends, [0.02, 0.98] if len(ends) > 100 else [0, 1])
            axis.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
        canvas.zero_line(axis)
        axis.set(
            xlabel=canvas.text(f"{kind.axis_title} of {study.outcome}"),
            ylabel="Coefficient",
        )
        axis.set_title(canvas.text(name, 40), fontsize=10)
        axis.grid(alpha=0.25)
    canvas.legend(axes, entries, ax is None)
    if ax is None:
        left_out = ", ".join(
            f"{term} ({size} effects)" for term, size in terms.folded.items()
        )
        title = (
            f"{kind.title}, with pointwise {100 * (1 - alpha):g}% bands"
            + f". Not drawn: {left_out}" * bool(left_out)
        )
        figure.suptitle(
            canvas.text(title, int(11 * figure.get_figwidth())), fontsize=10
        )
    return figure

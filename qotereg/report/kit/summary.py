"""A summary in statsmodels' manner, as text, HTML, LaTeX, CSV and data frames."""

import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
from statsmodels.iolib import summary

from qotereg.common.arguments import did_you_mean, listing
from qotereg.report.kit import latex
from qotereg.report.kit.blocks import (
    WIDTH,
    Block,
    csv_of,
    html_of,
    html_text,
    text_of,
    without_controls,
)
from qotereg.report.kit.table import Table, block_of, frame_of


class Summary(summary.Summary):
    """Tables and notes. It prints, renders in Jupyter, and exports.

    Every export is made from ``tables``, a list of statsmodels' SimpleTables, so you may edit,
    remove or add to them first. ``add_extra_txt`` adds notes.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(500)
    >>> summary = qotereg.qote_policy("y ~ age", "rhc", df).summary()
    >>> max(len(line) for line in summary.as_text().splitlines())
    80
    """

    def __init__(
        self,
        title: str,
        blocks: Sequence[Block],
        notes: Sequence[str] = (),
        *,
        is_for_paper: bool = False,
    ) -> None:
        super().__init__()
        self.title, self._is_for_paper = title, is_for_paper
        self.notes = [f"[{place}] {note}" for place, note in enumerate(notes, 1)]
        self.tables = [Table(block) for block in blocks if block.rows]

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def blocks(self) -> list[Block]:
        """The text that the tables hold now."""
        return [block for block in map(block_of, self.tables) if block.rows]

    def _paragraphs(self) -> list[str]:
        paragraphs = self.notes + (self.extra_txt or "").splitlines()
        return list(map(without_controls, paragraphs))

    def as_text(self) -> str:
        """Return the summary as text, 80 columns wide."""
        lines = [
            *(
                line.center(WIDTH)
                for line in textwrap.wrap(without_controls(self.title), WIDTH)
            ),
            "=" * WIDTH,
        ]
        for block in self.blocks:
            for piece in block.pieces():
                lines += [*text_of(piece).splitlines(), "=" * WIDTH]
        if paragraphs := self._paragraphs():
            lines.append("Notes:")
            for note in paragraphs:
                lines += textwrap.wrap(note, WIDTH, subsequent_indent="    ")
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts = [f"<p><strong>{html_text(self.title)}</strong></p>"]
        parts += map(html_of, self.blocks)
        parts += [f"<p>{html_text(note)}</p>" for note in self._paragraphs()]
        # These classes keep Jupyter from reading dollar signs as mathematics.
        return "\n".join(
            ['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"]
        )

    def as_csv(self) -> str:
        """Return the summary as CSV, in which no cell is a spreadsheet formula."""
        rows: list[Sequence[str]] = [[self.title]]
        for block in self.blocks:
            rows += [[], *[[block.title]] * bool(block.title), *block.all_rows]
        return csv_of([*rows, [], *([note] for note in self._paragraphs())])

    def as_frames(self) -> list[pd.DataFrame]:
        """Return each table with its numbers at full precision, and shares from 0 to 1.

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> res.summary().as_frames()[0].loc["No. observations", "value"]
        300
        """
        return [frame_of(block_of(table)) for table in self.tables]

    def as_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] | bool | None = None,
        rows: str | Sequence[str] | None = None,
    ) -> str:
        """Return LaTeX for the body of a document. It uses booktabs if loaded, but needs nothing.

        With any argument, and always for `compare` and ``summary_params``, this is one table
        for a paper: a float that is continued if it passes a page. Otherwise it is the whole
        summary.

        Parameters
        ----------
        caption : str, optional
            Plain text. The default is the title.
        label : str, optional
            For ``\\ref``.
        notes : str, list of str or bool, optional
            Plain text in place of the summary's assumptions and notes, or False for none.
        rows : str or list of str, optional
            The labels of the rows or terms to keep, in order. "Share harmed" also keeps
            "Share harmed, lower".

        Examples
        --------
        >>> import qotereg
        >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
        >>> latex = res.summary_params().as_latex(caption="Age", label="tab:age", rows=["age"])
        >>> "toprule" in latex, "Intercept" in latex
        (True, False)
        """
        blocks = self.blocks
        if not self._is_for_paper and all(
            x is None for x in (caption, label, notes, rows)
        ):
            return latex.whole_summary(self.title, blocks, self._paragraphs())
        is_panel = [bool(b.header or b.title or b.kinds == "v") for b in blocks]
        panels = [
            _without_prose(b) for b, kept in zip(blocks, is_panel, strict=True) if kept
        ]
        facts = [b for b, kept in zip(blocks, is_panel, strict=True) if not kept]
        if not panels:
            panels, facts = facts, []
        if rows is not None:
            panels = _chosen(panels, [rows] if isinstance(rows, str) else list(rows))
        if not panels:
            raise ValueError("No table is left to print.")
        if notes is None or notes is True:
            notes = [
                *_sentences(facts),
                *(re.sub(r"^\[\d+\] ", "", n) for n in self._paragraphs()),
            ]
        notes = [notes] if isinstance(notes, str) else notes or []
        return latex.paper_table(
            panels, self.title if caption is None else caption, label, notes
        )

    def _repr_latex_(self) -> str:
        return latex.whole_summary(self.title, self.blocks, self._paragraphs())


class Summarized(ABC):
    """An object that shows itself as its summary."""

    @abstractmethod
    def summary(self) -> Summary:
        """Return the summary."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _without_prose(block: Block) -> Block:
    """Return a table without its columns of prose, but for the first."""
    kept = [place for place, kind in enumerate(block.kinds) if kind != "p" or not place]
    return block.columns(kept)


def _sentences(facts: Sequence[Block]) -> list[str]:
    """Return each labelled fact as a sentence, "Label: text.", for a table's notes."""
    return [
        f"{' '.join(row[place : place + 2])}."
        for block in facts
        for place in range(0, len(block.kinds), 2)
        for row in block.rows
        if row[place]
    ]


def _chosen(panels: Sequence[Block], names: list[str]) -> list[Block]:
    """Return the panels with only the named rows, in the order of the names.

    A name also picks labels that continue it with ",", ":" or "[".
    """

    def is_named(label: str, name: str) -> bool:
        return label == name or label.startswith((f"{name},", f"{name}:", f"{name}["))

    labels = list(
        dict.fromkeys(entry[0][0] for panel in panels for entry in panel.entries())
    )
    for name in names:
        if not any(is_named(label, name) for label in labels):
            raise ValueError(
                f"No row is labelled {name!r}.{did_you_mean(name, labels)} They are "
                f"{listing(labels, 30)}."
            )
    narrowed = [
        replace(
            p,
            rows=[
                row
                for n in names
                for e in p.entries()
                if is_named(e[0][0], n)
                for row in e
            ],
        )
        for p in panels
    ]
    return [panel for panel in narrowed if panel.rows]

"""A summary in statsmodels' manner, as text, HTML, LaTeX and CSV."""

import csv
import html
import io
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 80
_LONGEST_UNBROKEN = 24
_LATEX = {char: "\\" + char for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_NUMBER = re.compile(r"[-+]?(inf|[\d,]*\.?\d+(e[-+]?\d+)?)%?")


@dataclass(frozen=True)
class Block:
    """Rows of text. Each letter of ``kinds`` describes a column.

    "l" is a label, "r" a number, and "p" prose, which takes the room that is left.
    "v" is verbatim: its leading spaces are kept.
    """

    rows: Sequence[Sequence[str]]
    kinds: str
    header: Sequence[str] | None = None

    @property
    def all_rows(self) -> list[Sequence[str]]:
        return [*([self.header] if self.header else []), *self.rows]

    def natural_widths(self) -> list[int]:
        columns = zip(*self.all_rows, strict=True)
        return [
            max(len(line) for cell in c for line in cell.split("\n")) for c in columns
        ]

    def least_widths(self) -> list[int]:
        """Return widths at which labels stay on one line, and no word is broken."""
        words = [" ".join(c).split() for c in zip(*self.all_rows, strict=True)]
        widths = [max(map(len, column), default=1) for column in words]
        widths[0] = self.natural_widths()[0]
        return [min(width, _LONGEST_UNBROKEN) for width in widths]

    def pieces(self) -> list["Block"]:
        """Split a table that has too many columns for the page, repeating its labels."""
        widths = [width + 2 for width in self.least_widths()]
        if sum(widths) <= WIDTH + 2 or len(widths) <= 4:
            return [self]
        groups, used = [[0]], widths[0]
        for column in range(1, len(widths)):
            if used + widths[column] > WIDTH + 2:
                groups.append([0])
                used = widths[0]
            groups[-1].append(column)
            used += widths[column]
        return [
            Block(
                [[row[i] for i in group] for row in self.rows],
                "".join(self.kinds[i] for i in group),
                self.header and [self.header[i] for i in group],
            )
            for group in groups
        ]


def facts(pairs: Sequence[tuple[str, str]]) -> Block:
    """Return labelled sentences."""
    return Block([(f"{label}:", text) for label, text in pairs], "lp")


def short_facts(
    left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]]
) -> Block:
    """Return two lists of labelled values, side by side."""
    halves = [[(f"{label}:", text) for label, text in half] for half in (left, right)]
    return Block(
        [(*a, *b) for a, b in zip_longest(*halves, fillvalue=("", ""))], "lplr"
    )


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Block:
    """Return a table of numbers with a label in front of each row."""
    return Block(rows, "l" + "r" * (len(header) - 1), header)


class Summary(summary.Summary):
    """Tables and notes. It prints, renders in Jupyter, and exports.

    ``tables`` holds statsmodels' SimpleTables. The LaTeX needs no package.

    Examples
    --------
    >>> import qotereg
    >>> df = qotereg.datasets.simulate(500)
    >>> summary = qotereg.qote_policy("y ~ age", "rhc", df).summary()
    >>> max(len(line) for line in summary.as_text().splitlines())
    80
    """

    def __init__(
        self, title: str, blocks: Sequence[Block], notes: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.title, self.blocks = title, [block for block in blocks if block.rows]
        self.notes = [f"[{place}] {note}" for place, note in enumerate(notes, 1)]
        self.tables = [SimpleTable(list(b.rows), b.header) for b in self.blocks]

    def __repr__(self) -> str:
        return self.as_text()

    def _paragraphs(self) -> list[str]:
        return self.notes + (self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        """Return the summary as text, 80 columns wide."""
        lines = [self.title.center(WIDTH), "=" * WIDTH]
        for block in self.blocks:
            for piece in block.pieces():
                lines += [*_text_of(piece).splitlines(), "=" * WIDTH]
        if paragraphs := self._paragraphs():
            lines += ["", "Notes:"]
            for note in paragraphs:
                lines += textwrap.wrap(note, WIDTH, subsequent_indent="    ")
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts = [f"<p><strong>{_html_text(self.title)}</strong></p>"]
        parts += [_html_of(block) for block in self.blocks]
        parts += [f"<p>{_html_text(note)}</p>" for note in self._paragraphs()]
        # These classes keep Jupyter from reading dollar signs as mathematics.
        return "\n".join(
            ['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"]
        )

    def as_latex(self) -> str:
        """Return the summary as LaTeX, to go in the body of a document."""
        parts = [
            r"\begin{center}\footnotesize\setlength{\tabcolsep}{2pt}",
            rf"\textbf{{{_latex_text(self.title)}}}",
        ]
        parts += [_latex_of(piece) for block in self.blocks for piece in block.pieces()]
        notes = [
            rf"{{\footnotesize\noindent {_latex_text(n)}\par}}"
            for n in self._paragraphs()
        ]
        return "\n".join(["\n\\par\\smallskip\n".join(parts), r"\end{center}", *notes])

    def as_csv(self) -> str:
        """Return the summary as CSV, in which no cell is a spreadsheet formula."""
        rows: list[Sequence[str]] = [[self.title]]
        for block in self.blocks:
            rows += [[], *block.all_rows]
        rows += [[], *([note] for note in self._paragraphs())]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            map(_csv_cell, row) for row in rows
        )
        return text.getvalue()


class Summarized(ABC):
    """An object that shows itself as its summary."""

    @abstractmethod
    def summary(self) -> Summary:
        """Return the summary."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _page_widths(block: Block) -> list[int]:
    """Share the page among the columns, taking room from the widest first."""
    widths, room = block.natural_widths(), WIDTH - 2 * (len(block.kinds) - 1)
    least = block.least_widths()
    while sum(widths) > room:
        places = range(len(widths))
        widths[max(places, key=lambda i: (widths[i] > least[i], widths[i]))] -= 1
    takers = [i for i, kind in enumerate(block.kinds) if kind in "pv"]
    takers = takers or list(range(len(widths)))
    for turn in range(room - sum(widths)):
        widths[takers[turn % len(takers)]] += 1
    return widths


def _wrap(line: str, width: int) -> list[str]:
    indent = line[: min(len(line) - len(line.lstrip()), width // 2)]
    return textwrap.wrap(line, width, subsequent_indent=indent, break_on_hyphens=False)


def _text_of(block: Block) -> str:
    widths = _page_widths(block)

    def wrapped(row: Sequence[str]) -> list[tuple[str, ...]]:
        cells = [
            [part for line in cell.split("\n") for part in _wrap(line, width) or [""]]
            for cell, width in zip(row, widths, strict=True)
        ]
        return list(zip_longest(*cells, fillvalue=""))

    def laid_out(rows: Sequence[Sequence[str]]) -> str:
        return SimpleTable([line for row in rows for line in wrapped(row)]).as_text(
            colwidths=widths,
            colsep="  ",
            data_aligns="".join("r" if kind == "r" else "l" for kind in block.kinds),
            table_dec_above="",
            table_dec_below="",
        )

    top = [laid_out([block.header]), "-" * WIDTH] if block.header else []
    return "\n".join([*top, laid_out(block.rows)])


def _html_text(text: str) -> str:
    return html.escape(text).replace("\n", "<br>")


def _html_of(block: Block) -> str:
    styles = {"r": "text-align:right", "v": "text-align:left;white-space:pre"}
    cells = [
        f'<td style="{styles.get(k, "text-align:left")}">%s</td>' for k in block.kinds
    ]
    rows = [[_html_text(cell) for cell in row] for row in block.rows]
    header = block.header and [_html_text(cell) for cell in block.header]
    return SimpleTable(rows, header).as_html(data_fmts=cells)


def _latex_text(text: str) -> str:
    if text.startswith("-") and _NUMBER.fullmatch(text):
        return "$-$" + _latex_text(text[1:])
    escaped = "".join(_LATEX.get(char, char) for char in text.replace("\n", " "))
    return "~" * (len(escaped) - len(escaped.lstrip(" "))) + escaped.lstrip(" ")


def _latex_of(block: Block) -> str:
    columns = ""
    for width in _page_widths(block):
        share = (
            rf"\dimexpr{(width + 2) / (WIDTH + 2.1):.3f}\linewidth-2\tabcolsep\relax"
        )
        columns += f"p{{{share}}}"
    aligns = [
        r"\raggedleft " if kind == "r" else r"\raggedright " for kind in block.kinds
    ]
    lines = [
        " & ".join(a + _latex_text(cell) for a, cell in zip(aligns, row, strict=True))
        + r" \tabularnewline"
        for row in block.all_rows
    ]
    if block.header:
        lines.insert(1, r"\hline")
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\hline",
            *lines,
            r"\hline",
            r"\end{tabular}",
        ]
    )


def _csv_cell(cell: str) -> str:
    if _NUMBER.fullmatch(cell):
        return cell.replace(",", "")
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@"))
    return ("'" if is_formula else "") + cell.replace("\n", " ")

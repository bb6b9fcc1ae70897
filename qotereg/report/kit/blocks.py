"""The content of a table, how its columns share a page, and its text, HTML and CSV."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from statsmodels.iolib.table import SimpleTable

# Chosen: the characters in a line of a standard terminal.
WIDTH = 80
# A whole cell that is a number, such as -1,234.5, 2e-05, inf or 12.5%.
NUMBER = re.compile(r"[-+]?(inf|[\d,]*\.?\d+(e[-+]?\d+)?)%?")
# Chosen: a longer label or word may be broken, so that one name cannot take the page.
_LONGEST_UNBROKEN = 24
# Unicode's control characters but the newline, its line and paragraph separators, and the
# marks that reverse the direction of the text after them.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def without_controls(text: str) -> str:
    """Return text with a space for each control character, so that it stays in its cell.

    Newlines are kept, for each format to deal with.
    """
    return _CONTROL.sub(" ", text)


@dataclass(frozen=True)
class Block:
    """Rows of text. Each letter of ``kinds`` describes a column.

    "l" is a label, "r" a number, and "p" prose, which takes the room that is left.
    "v" is verbatim: its leading spaces are kept.
    """

    rows: Sequence[Sequence[str]]
    kinds: str
    header: Sequence[str] | None = None
    title: str = ""

    @property
    def all_rows(self) -> list[Sequence[str]]:
        return [*([self.header] if self.header else []), *self.rows]

    def natural_widths(self) -> list[int]:
        """Return each column's width if no line is wrapped."""
        columns = zip(*self.all_rows, strict=True)
        return [
            max(len(line) for cell in c for line in cell.split("\n")) for c in columns
        ]

    def least_widths(self) -> list[int]:
        """Return widths at which labels stay on one line, and no word is broken."""
        words = [
            [
                word
                for cell in column
                for word in _glued(cell, _LONGEST_UNBROKEN).split()
            ]
            for column in zip(*self.all_rows, strict=True)
        ]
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
        return list(map(self.columns, groups))

    def columns(self, places: Sequence[int]) -> "Block":
        """Return the table with only these columns."""
        return Block(
            [[row[i] for i in places] for row in self.rows],
            "".join(self.kinds[i] for i in places),
            self.header and [self.header[i] for i in places],
            self.title,
        )

    def page_widths(self) -> list[int]:
        """Share the page among the columns, taking room from the widest first."""
        widths, room = self.natural_widths(), WIDTH - 2 * (len(self.kinds) - 1)
        least = self.least_widths()
        while sum(widths) > room:
            places = range(len(widths))
            widths[max(places, key=lambda i: (widths[i] > least[i], widths[i]))] -= 1
        takers = [i for i, kind in enumerate(self.kinds) if kind in "pv"]
        takers = takers or list(range(len(widths)))
        for turn in range(room - sum(widths)):
            widths[takers[turn % len(takers)]] += 1
        return widths

    def entries(self) -> list[list[Sequence[str]]]:
        """Group each labelled row with the unlabelled rows that continue it."""
        entries: list[list[Sequence[str]]] = []
        for row in self.rows:
            if row[0] or not entries:
                entries.append([])
            entries[-1].append(row)
        return entries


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


def _glued(text: str, width: int) -> str:
    """Return text in which two bounds, or their limits, are one word unless it is too wide."""
    return re.sub(
        r"\[\S+, \S+\]|\S+ to \S+(?= \[)",
        lambda at: at[0].replace(" ", "\0" if len(at[0]) <= width else " "),
        text,
    )


def _wrap(line: str, width: int) -> list[str]:
    line = without_controls(line)
    indent = line[: min(len(line) - len(line.lstrip()), width // 2)]
    wrapped = textwrap.wrap(
        _glued(line, width), width, subsequent_indent=indent, break_on_hyphens=False
    )
    return [part.replace("\0", " ") for part in wrapped]


def text_of(block: Block) -> str:
    """Return a table as text of the page's width, with long cells wrapped."""
    widths = block.page_widths()

    def wrapped(row: Sequence[str]) -> list[tuple[str, ...]]:
        columns = list(zip(row, widths, block.kinds, strict=True))
        if any(kind == "r" and len(cell) > width for cell, width, kind in columns):
            # If one figure's limits go below it, so do all of the row's.
            row = [
                c.replace(" [", "\n[") if kind == "r" else c for c, _, kind in columns
            ]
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
    title = [line.center(WIDTH) for line in _wrap(block.title, WIDTH)]
    return "\n".join([*title, *top, laid_out(block.rows)])


def html_text(text: str) -> str:
    return html.escape(without_controls(text)).replace("\n", "<br>")


def html_of(block: Block) -> str:
    """Return a table as HTML, with its text escaped."""
    styles = {"r": "text-align:right", "v": "text-align:left;white-space:pre"}
    cells = [
        f'<td style="{styles.get(k, "text-align:left")}">%s</td>' for k in block.kinds
    ]
    rows = [[html_text(cell) for cell in row] for row in block.rows]
    header = block.header and [html_text(cell) for cell in block.header]
    return SimpleTable(rows, header, title=html_text(block.title)).as_html(
        data_fmts=cells
    )


def csv_of(rows: Iterable[Sequence[str]]) -> str:
    """Return CSV in which no cell is a spreadsheet formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
    return text.getvalue()


def _csv_cell(cell: str) -> str:
    """Return a number without commas, or text on one line that a spreadsheet will not run."""
    if NUMBER.fullmatch(cell):
        return cell.replace(",", "")
    text = without_controls(cell).replace("\n", " ").strip()
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text

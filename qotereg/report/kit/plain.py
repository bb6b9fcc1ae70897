"""A table as text, as HTML and as CSV."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from statsmodels.iolib.table import SimpleTable

from qotereg.report.kit.blocks import NUMBER, WIDTH, Block, without_controls


def _wrap(line: str, width: int) -> list[str]:
    line = without_controls(line)
    indent = line[: min(len(line) - len(line.lstrip()), width // 2)]
    # Limits in brackets stay together, unless they are wider than the column.
    glued = re.sub(
        r"\[\S+, \S+\]",
        lambda at: at[0].replace(" ", "\0" if len(at[0]) <= width else " "),
        line,
    )
    wrapped = textwrap.wrap(
        glued, width, subsequent_indent=indent, break_on_hyphens=False
    )
    return [part.replace("\0", " ") for part in wrapped]


def text_of(block: Block) -> str:
    """Return a table as text of the page's width, with long cells wrapped."""
    widths = block.page_widths()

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

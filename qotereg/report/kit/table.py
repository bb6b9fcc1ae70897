"""A table that statsmodels' tools can edit, and that renders safely."""

from typing import Any

import pandas as pd
from statsmodels.iolib.table import SimpleTable

from qotereg.common.numbers import Shown
from qotereg.report.kit import latex
from qotereg.report.kit.blocks import Block, csv_of, html_of, text_of, without_controls


class Table(SimpleTable):
    """One of `Summary.tables`: a SimpleTable whose exports escape their text.

    Examples
    --------
    >>> import qotereg
    >>> res = qotereg.qote_policy("y ~ age", "rhc", qotereg.datasets.simulate(300))
    >>> res.summary().tables[1].as_frame().index.tolist()
    ['Mean gain', 'Share helped', 'Share harmed']
    """

    def __init__(self, block: Block) -> None:
        super().__init__(list(block.rows), block.header, title=block.title)
        self.kinds = block.kinds

    def as_frame(self) -> pd.DataFrame:
        """Return the table with its numbers at full precision, and shares from 0 to 1."""
        return frame_of(block_of(self))

    def as_text(self, **fmt_dict: Any) -> str:
        """Return the table as text: 80 columns wide, unless you give a format."""
        if fmt_dict:
            return without_controls(super().as_text(**fmt_dict))
        return "\n".join(map(text_of, block_of(self).pieces()))

    def as_html(self, **fmt_dict: Any) -> str:
        """Return the table as HTML."""
        return html_of(block_of(self))

    def as_csv(self, **fmt_dict: Any) -> str:
        """Return the table as CSV, in which no cell is a spreadsheet formula."""
        return csv_of(block_of(self).all_rows)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """Return the table as a LaTeX tabular."""
        body = latex.with_rules(
            rf"\footnotesize\setlength{{\tabcolsep}}{{2pt}}{latex.tabular([block_of(self)])}"
        )
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body


def block_of(table: SimpleTable) -> Block:
    """Return the text, header and kinds of column that any SimpleTable holds now."""
    width = max(map(len, table), default=0)

    def cells(row: Any) -> list[str]:
        texts = [
            cell.data
            if isinstance(cell.data, str)
            else Shown(str(cell.data), cell.data)
            for cell in row
        ]
        texts = (
            texts
            if isinstance(table, Table)
            else [t if isinstance(t, Shown) else t.strip() for t in texts]
        )
        return texts + [""] * (width - len(texts))

    top = next(
        (place for place, row in enumerate(table) if row.datatype != "header"),
        len(table),
    )
    rows = [cells(row) for row in table]
    header = ["\n".join(lines).rstrip() for lines in zip(*rows[:top], strict=True)]
    kinds = getattr(table, "kinds", "")
    if len(kinds) != width:
        stubs = {
            place
            for row in table
            for place, cell in enumerate(row)
            if cell.datatype == "stub"
        }
        kinds = "".join(
            "l" if place in stubs or not place else "r" for place in range(width)
        )
    return Block(rows[top:], kinds, header or None, table.title or "")


def frame_of(block: Block) -> pd.DataFrame:
    """Return a table as a frame of the values that its cells stand for.

    Pairs of label and value become one column, "value". Otherwise the first column is the
    index, and a row without a label takes the one above.
    """
    if (
        block.header is None
        and len(block.kinds) % 2 == 0
        and set(block.kinds[::2]) == {"l"}
    ):
        pairs = [
            row[place : place + 2]
            for place in range(0, len(block.kinds), 2)
            for row in block.rows
        ]
        facts = [
            (label.removesuffix(":"), _value(text)) for label, text in pairs if label
        ]
        return pd.DataFrame(
            {"value": [value for _, value in facts]}, [label for label, _ in facts]
        )
    if len(block.kinds) == 1:
        return pd.DataFrame({"line": [row[0] for row in block.rows]})
    names = (
        [" ".join(name.split()) for name in block.header]
        if block.header
        else [None, *range(1, len(block.kinds))]
    )
    labels = [
        row[0].value
        if isinstance(row[0], Shown)
        else getattr(entry[0][0], "value", entry[0][0])
        for entry in block.entries()
        for row in entry
    ]
    values = [list(map(_value, row[1:])) for row in block.rows]
    return pd.DataFrame(values, pd.Index(labels, name=names[0] or None), names[1:])


def _value(cell: str) -> object:
    """Return the value behind a cell, or else its text."""
    return cell.value if isinstance(cell, Shown) else cell or float("nan")

"""Tables as LaTeX: a whole summary in the text, or one table for a paper.

Both use booktabs' rules if that package is loaded, and plain lines if not.
"""

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace

from qotereg.report.kit.blocks import NUMBER, WIDTH, Block

# Defines booktabs' three rules as plain lines, where that package is not loaded.
_RULES = "".join(
    rf"\providecommand{{\{place}rule}}{{\hline}}" for place in ("top", "mid", "bottom")
)
# Chosen: the lines of a table that leave room for a caption on an article's page.
_LINES_A_PAGE = 44
# Chosen: up to this many characters, a table fits the page in small type with no cell
# wrapped.
_NARROW = 66
# Ends a row. \\ would not, after \raggedright in the last cell.
_END = r" \tabularnewline"
# Signs that are set in math mode, and their commands.
_MATH = {
    "≥": "geq",
    "≤": "leq",
    "≠": "neq",
    "≈": "approx",
    "±": "pm",
    "\N{MULTIPLICATION SIGN}": "times",
    "÷": "div",
    "·": "cdot",
    "∞": "infty",
    "→": "rightarrow",
    "←": "leftarrow",
    "√": "surd",
    "\N{MICRO SIGN}": "mu",
}
# Characters that LaTeX would read as commands, or print as others.
_SPECIAL = (
    {char: "\\" + char for char in "#$%&_{}"}
    | {char: f"$\\{name}$" for char, name in _MATH.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"$\sim$",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "\N{MINUS SIGN}": "$-$",
        "\N{NO-BREAK SPACE}": "~",
    }
)
# LaTeX's own fonts have these, besides the letters that take one of the accents.
_NATIVE = "ßæÆøØœŒłŁ£€¥§°²³¹½¼¾¡¿…“”—\N{EN DASH}"
# Unicode's combining accents, and the command for each.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
# The Unicode names of the Greek letters that have a command.
_GREEK = re.compile(
    r"GREEK (?:SMALL LETTER (?!OMICRON|FINAL)(\w+)|CAPITAL LETTER "
    r"(GAMMA|DELTA|THETA|LAMDA|XI|PI|SIGMA|PHI|PSI|OMEGA))"
)
# Chosen: a longer word may overflow a column of labels, and so is allowed to break.
_LONGEST_WORD = 22
# Chosen: it may break after every so many characters, which fit the narrowest column.
_BREAK_EVERY = 6


def whole_summary(title: str, blocks: Sequence[Block], notes: Sequence[str]) -> str:
    """Return the title, every table and the notes, to go in a document's text."""
    parts = [
        rf"\begin{{center}}\footnotesize\setlength{{\tabcolsep}}{{2pt}}{_RULES}",
        rf"\textbf{{{escaped(title)}}}",
    ]
    for block in blocks:
        parts += [
            tabular(page)
            for piece in block.pieces()
            for page in _pages([piece], _LINES_A_PAGE)
        ]
    paragraphs = [rf"{{\footnotesize\noindent {escaped(note)}\par}}" for note in notes]
    return "\n".join(["\n\\par\\smallskip\n".join(parts), r"\end{center}", *paragraphs])


def paper_table(
    panels: Sequence[Block], caption: str, label: str | None, notes: Sequence[str]
) -> str:
    """Return a float, with more of the same number if it is too wide or too long for a page."""
    if label is not None and not re.fullmatch(r"[\w:.\-/ ]+", label, re.ASCII):
        raise ValueError(
            f"label may hold letters, digits and : . - _ only, not {label!r}."
        )
    split = [panel.pieces() for panel in panels]
    pages = [
        page
        for place in range(max(map(len, split)))
        for page in _pages([p[place] for p in split if place < len(p)], _LINES_A_PAGE)
    ]
    # The notes share the last page. They are in smaller type, and so take less room.
    room = _LINES_A_PAGE - len(textwrap.wrap(" ".join(notes), WIDTH)) * 3 // 4
    if len(list(_pages(pages[-1], room))) > 1:
        last = pages.pop()
        pages += [last[:-1]] * (len(last) > 1) + list(_pages(last[-1:], max(room, 12)))
    floats = []
    for place, page in enumerate(pages):
        heading = rf"\caption{{{escaped(caption)}}}" + (
            rf"\label{{{label}}}" if label else ""
        )
        if place:
            heading = rf"\addtocounter{{table}}{{-1}}\caption[]{{{escaped(caption)} (continued)}}"
        size = r"\small" if _is_narrow(_joined(page)) else r"\footnotesize"
        lines = [r"\begin{table}[htbp]", rf"\centering{_RULES}", heading, r"\smallskip"]
        lines += [rf"{size}\setlength{{\tabcolsep}}{{2pt}}", tabular(page)]
        if notes and place == len(pages) - 1:
            text = escaped(" ".join(notes))
            lines.append(
                r"\par\smallskip\parbox{\linewidth}{\footnotesize\raggedright"
                rf"\emph{{Notes:}} {text}}}"
            )
        floats.append("\n".join([*lines, r"\end{table}"]))
    return "\n".join(floats)


def tabular(panels: Sequence[Block]) -> str:
    """Set panels in one tabular. One with fewer columns keeps to the right."""
    whole = _joined(panels)
    if _is_narrow(whole):
        columns = "".join("r" if kind == "r" else "l" for kind in whole.kinds)
        begin, end = (
            rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}",
            r"\end{tabular*}",
        )
        aligns = [""] * len(whole.kinds)
    else:
        shares = [(width + 2) / (WIDTH + 2.3) for width in whole.page_widths()]
        columns = "".join(
            rf"p{{\dimexpr{share:.3f}\linewidth-2\tabcolsep\relax}}" for share in shares
        )
        begin, end = rf"\begin{{tabular}}{{{columns}}}", r"\end{tabular}"
        aligns = [
            r"\raggedleft " if kind == "r" else r"\raggedright " for kind in whole.kinds
        ]

    def line(row: Sequence[str]) -> str:
        cells = _padded(row, len(aligns))
        return (
            " & ".join(a + escaped(cell) for a, cell in zip(aligns, cells, strict=True))
            + _END
        )

    lines = [begin]
    for place, panel in enumerate(panels):
        lines.append(r"\midrule" if place else r"\toprule")
        if panel.title:
            kind = "@{}l" if len(panel.title) <= _NARROW else r"@{}p{\linewidth}@{}"
            lines.append(
                rf"\multicolumn{{{len(aligns)}}}{{{kind}}}{{\emph{{{escaped(panel.title)}}}}}{_END}"
            )
        if panel.header:
            lines += [line([cell.strip() for cell in panel.header]), r"\midrule"]
        lines += map(line, panel.rows)
    return "\n".join([*lines, r"\bottomrule", end])


def with_rules(latex: str) -> str:
    return f"{{{_RULES}\n{latex}}}"


def _padded(row: Sequence[str], columns: int) -> list[str]:
    """Return a row with empty cells after its label, to fill so many columns."""
    return [row[0], *[""] * (columns - len(row)), *row[1:]]


def _joined(panels: Sequence[Block]) -> Block:
    """Return the panels as one table, for measuring their widths."""
    kinds = max((panel.kinds for panel in panels), key=len)
    return Block(
        [_padded(row, len(kinds)) for panel in panels for row in panel.all_rows], kinds
    )


def _is_narrow(block: Block) -> bool:
    one_line = replace(
        block, rows=[[cell.replace("\n", " ") for cell in row] for row in block.rows]
    )
    return sum(width + 2 for width in one_line.natural_widths()) <= _NARROW


def _pages(panels: Sequence[Block], most: int) -> Iterator[list[Block]]:
    """Break panels between entries, repeating the header on each page."""
    page: list[Block] = []
    used = 0
    for panel in panels:
        widths, rows = panel.page_widths(), list[Sequence[str]]()
        used += 2
        for entry in panel.entries():
            lines = sum(
                max(-(-len(c) // max(w, 1)) for c, w in zip(row, widths, strict=True))
                or 1
                for row in entry
            )
            if used + lines > most and (rows or page):
                yield [*page, *[replace(panel, rows=rows)] * bool(rows)]
                page, rows, used = [], [], 2
            rows, used = [*rows, *entry], used + lines
        page.append(replace(panel, rows=rows))
    yield page


_NATIVE += "\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}"


def escaped(text: str) -> str:
    """Return text as LaTeX that prints it, with its indent and a true minus sign."""
    if text.startswith("-") and NUMBER.fullmatch(text):
        return "$-$" + escaped(text[1:])
    text = unicodedata.normalize("NFC", text).replace("\n", " ")
    indent = len(text) - len(text.lstrip(" "))
    return "~" * indent + " ".join(map(_word, text[indent:].split(" ")))


def _word(word: str) -> str:
    """Return a word as LaTeX, with places to break if it is long."""
    step = _BREAK_EVERY if len(word) > _LONGEST_WORD else _LONGEST_WORD
    parts = (word[start : start + step] for start in range(0, len(word), step))
    return r"\allowbreak{}".join("".join(map(_character, part)) for part in parts)


def _character(char: str) -> str:
    """Return one character as LaTeX: itself, an escape, an accent, a Greek letter or its
    code.
    """
    if char in _SPECIAL or char in _NATIVE or (char.isascii() and char.isprintable()):
        return _SPECIAL.get(char, char)
    letter, *marks = list(unicodedata.normalize("NFD", char))
    if (
        letter.isascii()
        and letter.isalpha()
        and len(marks) == 1
        and marks[0] in _ACCENTS
    ):
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    if greek := _GREEK.fullmatch(unicodedata.name(char, "")):
        name = greek[1].lower() if greek[1] else greek[2].title()
        return f"$\\{name.replace('amda', 'ambda')}$"
    code = f"{{[}}U+{ord(char):04X}{{]}}"
    # A Unicode engine sets the character itself, and pdflatex names it.
    return (
        rf"\ifdefined\Umathcode {char}\else{code}\fi{{}}"
        if char.isprintable()
        else code
    )

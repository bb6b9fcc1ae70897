"""Any text, as LaTeX that every engine compiles without a package."""

import re
import unicodedata

from qotereg.report.kit.blocks import NUMBER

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
_NATIVE += "\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}"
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

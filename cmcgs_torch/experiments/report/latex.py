"""Tables for pdflatex: as wide as the line, and in pieces that a page may break between."""

import re
import unicodedata
from itertools import groupby

from cmcgs_torch.experiments.report.tables import Table, heading

_SIGNS = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SIGNS |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_SIGNS |= {"*": "{*}"} | {sign: "\\" + sign for sign in "&%$#_{}"}
_SIGNS |= {"–": "--", "—": "---", "‘": "`", "’": "'", "“": "``", "”": "''", "ß": r"\ss{}"}
_SIGNS |= {"ø": r"\o{}", "æ": r"\ae{}", "ł": r"\l{}"}
_MATHS = {"×": "times", "±": "pm", "≤": "le", "≥": "ge", "≈": "approx", "→": "to", "∞": "infty"}
_SIGNS |= {sign: f"$\\{name}$" for sign, name in _MATHS.items()} | {"−": "$-$", "°": r"$^\circ$"}
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rvc", strict=True))
_OWN_CAPITALS = "GAM|DEL|THE|LAM|XI|PI|SIG|PH|PS|OME"
_GREEK = re.compile(rf"GREEK (?:SMALL LETTER (?!OMI)|CAPITAL LETTER (?={_OWN_CAPITALS}))(\w+)")
_MOST_LINES, _LONGEST_WORD, _LONGEST_NAME = 20, 14, 24
_DIGIT, _GAP = 0.54, 0.35  # in em: a digit's width, and half the space between columns
_COMMA = r",\penalty9999\ "  # an interval breaks here only if its column is too narrow for it

# LaTeX's \@nodocument is \relax once a document has begun.
_START = r"""% Compiles as it is, or goes by \input into a document that has \usepackage{booktabs}.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\cmcgsbegin{}\def\cmcgsend{}
\else
  \def\cmcgsbegin{\documentclass{article}\usepackage{booktabs}\begin{document}}
  \def\cmcgsend{\end{document}}
\fi
\cmcgsbegin"""


def as_latex(tables: list[Table], notes: list[str]) -> str:
    comments = [f"% {' '.join(note.split())}" for note in notes]
    body = "\n\\medskip\n".join(map(_table, tables))
    style = rf"\footnotesize\setlength{{\tabcolsep}}{{{_GAP}em}}\setlength{{\parskip}}{{0pt}}"
    return "\n".join([*comments, _START, r"\begingroup" + style, body, r"\endgroup\cmcgsend", ""])


def text(name: str) -> str:
    """A long word may break anywhere, and a letter that pdflatex lacks shows as its number."""
    words = unicodedata.normalize("NFKC", name).split()
    return " ".join(
        (r"\allowbreak{}" if len(word) > _LONGEST_WORD and not _fits(word) else "").join(
            map(_letter, word)
        )
        for word in words
    )


def _fits(word: str) -> bool:
    """Between its hyphens, at which TeX breaks by itself."""
    return max(map(len, word.split("-"))) <= _LONGEST_WORD


def _letter(letter: str) -> str:
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if letter in _SIGNS or " " <= letter <= "~":
        return _SIGNS.get(letter, letter)
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if greek := _GREEK.fullmatch(unicodedata.name(letter, "")):
        name = greek[1].replace("LAMDA", "LAMBDA").lower()
        return f"$\\{name.title() if letter.isupper() else name}$"
    return rf"\allowbreak{{}}U+{ord(letter):04X}"


def _table(table: Table) -> str:
    columns, pieces = _columns(table), [[r"\toprule", _line(table.titles)]]
    for context, own in groupby(zip(table.groups, table.lines, strict=True), key=lambda x: x[0]):
        title = rf"\raggedright\itshape {text(heading(context))}"
        span = rf"\multicolumn{{{len(table.titles)}}}{{@{{}}p{{\linewidth}}@{{}}}}{{{title}}}"
        lines = [_line(line) for _, line in own]
        pieces.append([r"\midrule", span + r"\tabularnewline", *lines[:_MOST_LINES]])
        pieces += [lines[i : i + _MOST_LINES] for i in range(_MOST_LINES, len(lines), _MOST_LINES)]
    pieces[:2] = [pieces[0] + pieces[1]]
    pieces[-1].append(r"\bottomrule")
    start, end = rf"\noindent\begin{{tabular}}{{@{{}}{columns}@{{}}}}", r"\end{tabular}\par"
    return "\n\\nointerlineskip\n".join("\n".join([start, *piece, end]) for piece in pieces)


def _columns(table: Table) -> str:
    """A lone number gets the room that it needs. Names and intervals share the rest, and wrap."""
    fixed, shares = {}, {}
    for index, (title, *cells) in enumerate(zip(table.titles, *table.lines, strict=True)):
        size = max(map(len, [*title.split(), *cells]))
        if all(re.fullmatch(r"[-+\d.,]*", cell) for cell in cells):
            fixed[index] = _DIGIT * size + 0.3
        else:
            shares[index] = min(size, _LONGEST_NAME) if index else min(max(size, 12), _LONGEST_NAME)
    rest = sum(fixed.values()) + 2 * _GAP * (len(table.titles) - 1) + 0.02
    return "".join(
        f"p{{{fixed[i]:.2f}em}}"
        if i in fixed
        else rf"p{{\dimexpr(\linewidth-{rest:.2f}em)*{shares[i]}/{sum(shares.values())}\relax}}"
        for i in range(len(table.titles))
    )


def _line(cells: list[str]) -> str:
    def number(cell: str) -> str:
        signed = re.fullmatch(r"[-+\d.,\[\] ]*", cell)
        return text(cell).replace("-", "$-$").replace(", ", _COMMA) if signed else text(cell)

    rest = (rf"\raggedleft {number(cell)}" for cell in cells[1:])
    return " & ".join([rf"\raggedright {text(cells[0])}", *rest]) + r"\tabularnewline"

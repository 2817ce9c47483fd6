"""A table of text, set as plain text, Markdown, LaTeX or HTML. No cell is ever read as markup."""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Above this many lines, a LaTeX table must break across pages.
PAGE_LINES = 43

STYLE = """<style>
.admblp .scroll {overflow-x: auto; margin: 0.6em 0}
.admblp table {border-collapse: collapse; table-layout: auto; font-variant-numeric: tabular-nums}
.admblp table th, .admblp table td {padding: 0.15em 0.7em; text-align: right; white-space: nowrap}
.admblp table thead th {border-bottom: 1px solid; white-space: normal; vertical-align: bottom}
.admblp table tbody th {font-weight: normal; text-align: left; white-space: normal}
.admblp table tbody th, .admblp table td.text {max-width: 28em; overflow-wrap: break-word}
.admblp table tbody th, .admblp table td {vertical-align: bottom}
.admblp table thead th:first-child {text-align: left}
.admblp table td.text {white-space: normal}
.admblp table tbody + tbody {border-top: 1px solid}
.admblp .note {font-size: 0.9em; margin: 0.3em 0; max-width: 60em}
.admblp .alert {border-left: 4px solid #d55e00; background: #d55e0022; padding: 0.4em 0.8em; max-width: 60em}
</style>"""

_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\`{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"},
    **{"−": "$-$", "≤": r"$\leq$", "≥": r"$\geq$", "′": "$'$"},
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_LATEX |= {
    letter: f"$\\{name}$"
    for letter, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)
}
# Brackets and underscores inside words are inert, and are left so that labels stay readable.
_MARKDOWN = re.compile(r"[\\`*<>|$~&^@]|(?<=\])[({\[]|(?<![^\W_])_|_(?![^\W_])")


class Grid(NamedTuple):
    """Rows of cells in blocks, between rules. The first cell of a row names it."""

    header: list[str]
    blocks: list[list[list[str]]]
    alerts: list[str]  # what no reader may miss
    notes: list[str]
    warnings: list[str]  # for the author: comments in LaTeX, notes elsewhere


def one_line(text: object) -> str:
    """Text without line breaks or control characters."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", unicodedata.normalize("NFC", str(text)))


def wrap(text: object, width: int) -> list[str]:
    """Lines of about this width. A label has no spaces, so it breaks after a comma or underscore."""
    lines = [""]
    for piece in re.split(r"(?<=[ ,_:])", one_line(text)):
        if lines[-1] and len(lines[-1] + piece.rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    return [part for line in lines for part in textwrap.wrap(line, width + 4)] or [""]


def figures(values: Sequence[float], se: float, digits: int | None = None) -> list[str]:
    """An estimate and what goes with it, all to one precision: by default, two digits of `se` or more."""
    style = f".{digits}f"
    if digits is None:
        size = se if 0 < se < np.inf else abs(values[0])
        decimals = max(3, 1 - math.floor(math.log10(size))) if 0 < size < np.inf else 3
        style = f".{decimals}f" if decimals <= 7 else ".2e"
    return [
        "n/a" if np.isnan(value) else format(value, ".2e" if abs(value) >= 1e7 else f"z{style}")
        for value in values
    ]


def p_value(p: float) -> str:
    """A p-value, which is never shown as zero."""
    return "n/a" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def p_words(p: float) -> str:
    """A p-value in a sentence."""
    return "p < 0.001" if p < 0.001 else f"p = {p_value(p)}"


def escape_html(text: object) -> str:
    """Text for an HTML element or attribute."""
    return html.escape(one_line(text))


def fragment(body: str) -> str:
    """HTML with its style, which a notebook's MathJax leaves alone."""
    return f'<div class="admblp tex2jax_ignore mathjax_ignore">\n{STYLE}\n{body}\n</div>'


def text_width(text: str) -> int:
    """How many columns of a terminal it takes."""
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in text)


def _pad(row: list[str], widths: list[int]) -> list[str]:
    gaps = [" " * (width - text_width(cell)) for cell, width in zip(row, widths, strict=True)]
    return [row[0] + gaps[0], *(gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))]


def _widths(rows: list[list[str]]) -> list[int]:
    return [max(3, *map(text_width, column)) for column in zip(*rows, strict=True)]


def _hang(cell: str) -> str:
    """A cell with room after it, so that digits line up whatever bracket or stars follow them."""
    return cell + " " * (3 - (len(cell) - len(cell.rstrip(")]*"))))


def as_text(grid: Grid) -> str:
    """Columns aligned with spaces."""
    names = [wrap(name, 16) for name in grid.header]
    depth = max(map(len, names))
    header = [list(row) for row in zip(*([""] * (depth - len(own)) + own for own in names), strict=True)]
    blocks = [
        [[one_line(row[0]), *(_hang(one_line(cell)) for cell in row[1:])] for row in block]
        for block in [header, *grid.blocks]
    ]
    widths = _widths([row for block in blocks for row in block])
    rule, lines = "-" * (sum(widths) + len(widths) - 1), []
    for block in blocks:
        lines += [*(" ".join(_pad(row, widths)).rstrip() for row in block), rule]
    notes = [*grid.alerts, *grid.notes, *grid.warnings]
    return "\n".join(
        [*lines, *(textwrap.fill(one_line(note), 100, subsequent_indent="  ") for note in notes)]
    )


def as_markdown(grid: Grid) -> str:
    """A pipe table."""

    def escape(text: str) -> str:
        return _MARKDOWN.sub(r"\\\g<0>", one_line(text))

    rows = [list(map(escape, row)) for block in [[grid.header], *grid.blocks] for row in block]
    widths = _widths(rows)
    rows.insert(1, [":".ljust(widths[0], "-"), *(":".rjust(width, "-") for width in widths[1:])])
    table = "\n".join(f"| {' | '.join(_pad(row, widths))} |" for row in rows)
    alerts = [f"**{escape(alert)}**" for alert in grid.alerts]
    return "\n\n".join([table, *alerts, *map(escape, grid.notes + grid.warnings)]) + "\n"


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(char, char) for char in one_line(text))
    # TeX would join -- and '' into one mark, and take a row's leading [ or * for an argument.
    return re.sub(r"(?<=-)(?=-)|(?<=')(?=')|^(?=\s*[\[*])", "{}", escaped)


def _latex_lines(text: str, width: int, alignment: str) -> str:
    lines = wrap(text, width)
    if len(lines) < 2:
        return _latex(text)
    return rf"\begin{{tabular}}{alignment}" + r"\\".join(map(_latex, lines)) + r"\end{tabular}"


def _latex_cell(cell: str) -> str:
    text = cell.rstrip("*")
    stars = rf"\rlap{{$^{{{cell[len(text) :]}}}$}}" * (text != cell)
    return _latex(re.sub(r"-(?=\d)", "−", text)) + stars


def as_latex(grid: Grid) -> str:
    """A booktabs table to put inside a document."""
    count = len(grid.header) - 1
    across = max(11, 36 // count)
    names = [_latex_lines(name, across, "[b]{@{}c@{}}") for name in grid.header]
    heads = [max(wrap(name, across), key=len) for name in grid.header]
    # Labels get what is left of a line of about 66 characters.
    others = _widths([heads, *(row for block in grid.blocks for row in block)])[1:]
    width, lines = max(26, 66 - sum(others) - 3 * count), []
    height = 2 + max(name.count(r"\\") for name in names) + len(" ".join(grid.alerts + grid.notes)) // 90
    for number, block in enumerate(grid.blocks):
        lines += [r"\midrule"] * bool(number)
        for row, after in zip(block, [*block[1:], ["end"]], strict=True):
            label = _latex_lines(row[0], width, "[b]{@{}l@{}}")
            height += 1 + label.count(r"\\")
            # No page break comes between an estimate and its standard error.
            lines.append(" & ".join([label, *map(_latex_cell, row[1:])]) + (r" \\" if after[0] else r" \\*"))
    long = height > PAGE_LINES
    kind = "longtable" if long else "tabular"
    notes = [rf"\textbf{{{_latex(alert)}}}" for alert in grid.alerts] + list(map(_latex, grid.notes))
    parts = [
        rf"% Needs \usepackage{{booktabs{', longtable' * long}}}",
        *(f"% {one_line(warning)}".replace("^^", "^ ^") for warning in grid.warnings),
        r"\noindent" * (not long) + rf"\begin{{{kind}}}{{l{'c' * count}}}",
        r"\toprule",
        " & ".join(names) + r" \\",
        r"\midrule" + r"\endhead" * long,
        *lines,
        r"\bottomrule",
        rf"\end{{{kind}}}",
        r"\par\smallskip{\noindent\footnotesize " + " ".join(notes) + r"\par}",
    ]
    return "\n".join(parts) + "\n"


def html_table(grid: Grid) -> str:
    """A table with its notes, to go inside a `fragment`."""

    def cell(text: str) -> str:
        kind = ' class="text"' if len(text) > 32 else ""
        return f"<td{kind}>{escape_html(text)}</td>"

    def line(row: list[str]) -> str:
        label = (
            re.sub(r"[,_\[]", r"\g<0><wbr>", escape_html(row[0])) if len(row[0]) > 40 else escape_html(row[0])
        )
        return f'<tr><th scope="row">{label}</th>{"".join(map(cell, row[1:]))}</tr>'

    header = "".join(f'<th scope="col">{escape_html(name)}</th>' for name in grid.header)
    parts = [
        *(f'<p class="alert"><b>{escape_html(alert)}</b></p>' for alert in grid.alerts),
        f'<div class="scroll"><table>\n<thead><tr>{header}</tr></thead>',
        *("\n".join(["<tbody>", *map(line, block), "</tbody>"]) for block in grid.blocks),
        "</table></div>",
        *(f'<p class="note">{escape_html(note)}</p>' for note in grid.notes + grid.warnings),
    ]
    return "\n".join(parts)


def page(title: str, body: str, style: str = "") -> str:
    """A whole HTML document that loads nothing."""
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape_html(title)}</title>
<style>
body {{font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 62em;
  margin: 2em auto; padding: 0 1em}}
{style}
</style>
</head>
<body>
{fragment(body)}
</body>
</html>
"""

"""Blocks as LaTeX. A fragment needs the packages amsmath, amssymb, booktabs and longtable."""

from collections.abc import Sequence

from boundcalc._output.cells import is_number, numeric_columns, spell, spelled_rows
from boundcalc._output.document import Block, Bullets, Formula, Heading, Paragraph, Table
from boundcalc._output.latex_text import latex_math, latex_text
from boundcalc._output.line_breaks import broken_latex

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,amssymb,booktabs,graphicx,longtable}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\setcounter{MaxMatrixCols}{100}
\setcounter{LTchunksize}{1000}
\sloppy
\newsavebox{\formulabox}
\newcommand{\fitformula}[1]{\sbox{\formulabox}{$\displaystyle #1$}%
  \ifdim\wd\formulabox>\linewidth\resizebox{\linewidth}{!}{\usebox{\formulabox}}%
  \else\usebox{\formulabox}\fi}
\begin{document}
"""
# In characters: what fits on a line, the space between columns, and the widest unwrapped cell.
_LINE, _GUTTER, _WIDEST = 92, 3, 36


def render_latex(blocks: Sequence[Block], standalone: bool = False) -> str:
    body = "\n\n".join(filter(None, (_block(block, standalone) for block in blocks))) + "\n"
    return f"{_PREAMBLE}\n{body}\n\\end{{document}}\n" if standalone else body


def _block(block: Block, standalone: bool) -> str:
    match block:
        case Heading(text):
            return rf"\subsection*{{{latex_text(text)}}}"
        case Paragraph(text):
            return latex_text(text)
        case Bullets(items):
            listed = "".join(f"\\item {latex_text(item)}\n" for item in items)
            return f"\\begin{{itemize}}\n{listed}\\end{{itemize}}" if listed else ""
        case Formula(_, latex):
            markup = broken_latex(latex_math(latex))
            return f"\\[\n\\fitformula{{{markup}}}\n\\]" if standalone else f"\\[\n{markup}\n\\]"
        case Table():
            return _table(block)


def _table(table: Table) -> str:
    if not table.columns:
        return ""
    columns = zip(table.columns, *spelled_rows(table), strict=True)
    lengths = [max(map(len, column)) for column in columns]
    shapes = [
        "r" if right else "l" if length <= _WIDEST else rf"p{{{_WIDEST / _LINE:.2f}\linewidth}}"
        for right, length in zip(numeric_columns(table), lengths, strict=True)
    ]
    header = [latex_text(name) for name in table.columns]
    rows = [[_cell(cell, table.digits) for cell in row] for row in table.rows]
    parts = []
    for panel in _panels([min(length, _WIDEST) + _GUTTER for length in lengths], table.keys):
        head, *body = (" & ".join(row[j] for j in panel) + r" \\" for row in [header, *rows])
        begin = rf"\begin{{longtable}}{{{''.join(shapes[j] for j in panel)}}}"
        # A repeated head would line up with the rows only on a second run of LaTeX.
        top = [begin, r"\toprule", head, r"\midrule"]
        parts.append("\n".join([*top, *body, r"\bottomrule", r"\end{longtable}"]))
    return "\n\n".join(parts)


def _panels(widths: list[int], keys: int) -> list[list[int]]:
    """Columns in groups that fit the page, each led by the first `keys` of them."""
    panels = [[*range(keys)]]
    for j in range(keys, len(widths)):
        if len(panels[-1]) > keys and sum(widths[k] for k in panels[-1]) + widths[j] > _LINE:
            panels.append([*range(keys)])
        panels[-1].append(j)
    return panels


def _cell(cell: object, digits: int) -> str:
    text = spell(cell, digits)
    if not is_number(cell) or not text[-1].isdigit():
        return latex_text(text)
    mantissa, _, exponent = text.replace(",", "{,}").partition("e")
    return rf"${mantissa} \times 10^{{{int(exponent)}}}$" if exponent else f"${mantissa}$"

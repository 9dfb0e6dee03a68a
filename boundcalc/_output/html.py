"""Blocks as an HTML fragment, whose formulas MathJax typesets, as it does in Jupyter."""

import re
from collections.abc import Sequence
from html import escape

from boundcalc._output.cells import numeric_columns, spelled_rows, visible
from boundcalc._output.document import Block, Bullets, Formula, Heading, Paragraph, Table
from boundcalc._output.line_breaks import broken_latex


def render_html(blocks: Sequence[Block]) -> str:
    return "\n".join(['<div class="boundcalc">', *filter(None, map(_block, blocks)), "</div>\n"])


def _text(text: str) -> str:
    # MathJax pairs delimiters only within one element, so these can start no formula.
    html = re.sub(r"[$\\]", r"<span>\g<0></span>", escape(visible(text)))
    html = re.sub(r"Σ_(F|sp|fp)\b", r"Σ<sub>\1</sub>", html)
    return re.sub(r"φ\^(F|obs)\b", r"φ<sup>\1</sup>", html)


def _block(block: Block) -> str:
    match block:
        case Heading(text):
            return f"<h3>{_text(text)}</h3>"
        case Paragraph(text):
            return f"<p>{_text(text)}</p>"
        case Bullets(items):
            listed = "".join(f"<li>{_text(item)}</li>" for item in items)
            return f"<ul>{listed}</ul>" if listed else ""
        case Formula(text, latex):
            title, markup = escape(visible(text)), escape(broken_latex(visible(latex)))
            return f'<div class="formula" title="{title}">\\[{markup}\\]</div>'
        case Table():
            return _table(block)


def _table(table: Table) -> str:
    sides = ["right" if right else "left" for right in numeric_columns(table)]

    def row(tag: str, cells: Sequence[str]) -> str:
        inner = "".join(
            f'<{tag} style="text-align:{side}">{_text(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{inner}</tr>\n"

    body = "".join(row("td", cells) for cells in spelled_rows(table))
    return f"<table>\n<thead>{row('th', table.columns)}</thead>\n<tbody>{body}</tbody>\n</table>"

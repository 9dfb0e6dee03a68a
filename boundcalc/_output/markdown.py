"""Blocks as Markdown, with pipe tables and $$ formulas."""

import re
from collections.abc import Sequence

from boundcalc._output.cells import is_number, numeric_columns, one_line, spell
from boundcalc._output.document import Block, Bullets, Formula, Heading, Paragraph, Table
from boundcalc._output.line_breaks import broken_latex

# An underscore inside a word, as in sigma_sp, is not markup.
_MARKUP = re.compile(r"[\\`*\[\]|$~#^]|(?<![^\W_])_|_(?![^\W_])")
_LIST_MARK = re.compile(r"^(\d*)([-+=]|(?<=\d)[.)](?= |$))")


def render_markdown(blocks: Sequence[Block]) -> str:
    return "\n\n".join(filter(None, map(_block, blocks))) + "\n"


def _inline(text: str) -> str:
    text = _MARKUP.sub(r"\\\g<0>", one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _line(text: str) -> str:
    return _LIST_MARK.sub(r"\1\\\2", _inline(text))


def _block(block: Block) -> str:
    match block:
        case Heading(text):
            return f"## {_inline(text)}"
        case Paragraph(text):
            return _line(text)
        case Bullets(items):
            return "\n".join(f"- {_line(item)}" for item in items)
        case Formula(_, latex):
            # TeX ignores the space, and no HTML tag can start with one.
            return "$$\n" + " ".join(broken_latex(latex).replace("<", "< ").split()) + "\n$$"
        case Table():
            return _table(block)


def _table(table: Table) -> str:
    if not table.columns:
        return ""
    rows = [
        [_inline(name) for name in table.columns],
        ["---:" if right else ":---" for right in numeric_columns(table)],
    ]
    for row in table.rows:
        spelled = ((cell, spell(cell, table.digits)) for cell in row)
        rows.append([text if is_number(cell) else _inline(text) for cell, text in spelled])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)

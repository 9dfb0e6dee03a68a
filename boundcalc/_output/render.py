"""Blocks in the format asked for."""

from collections.abc import Sequence

from boundcalc._errors import InputError, suggestion
from boundcalc._output.document import Block
from boundcalc._output.html import render_html
from boundcalc._output.latex import render_latex
from boundcalc._output.markdown import render_markdown
from boundcalc._output.text import render_text

FORMATS = ("text", "markdown", "latex", "html")


def render(blocks: Sequence[Block], format: str, *, standalone: bool = False) -> str:
    """`standalone` makes LaTeX a whole document instead of a fragment."""
    match format:
        case "text":
            return render_text(blocks)
        case "markdown":
            return render_markdown(blocks)
        case "latex":
            return render_latex(blocks, standalone)
        case "html":
            return render_html(blocks)
    raise InputError(f"format: '{format}' is not known. {suggestion(format, FORMATS)}")

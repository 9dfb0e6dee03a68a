"""Blocks in the format asked for."""

from collections.abc import Sequence
from typing import Literal

from boundcalc._output.document import Block
from boundcalc._output.html import render_html
from boundcalc._output.latex import render_latex
from boundcalc._output.markdown import render_markdown
from boundcalc._output.text import render_text

Format = Literal["text", "markdown", "latex", "html"]


def render(blocks: Sequence[Block], format: Format, *, standalone: bool = False) -> str:
    """The blocks as text in that format.

    `standalone` makes LaTeX a whole document instead of a fragment.
    """
    match format:
        case "text":
            return render_text(blocks)
        case "markdown":
            return render_markdown(blocks)
        case "latex":
            return render_latex(blocks, standalone)
        case "html":
            return render_html(blocks)

"""One HTML page that needs nothing beside it: no script, font or image from elsewhere."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from boundcalc._display.mathml import mathml
from boundcalc._display.style import SIZE
from boundcalc._output.cells import one_line
from boundcalc._output.document import Block, Formula
from boundcalc._output.html import render_html

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# Text stays text, so that the browser's fonts serve any alphabet. The salt fixes the ids.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "boundcalc"}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 50rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { line-height: 1.2 }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #bbb }
h2, h3 { break-after: avoid }
.boundcalc:has(table), .formula { overflow: auto hidden }
table { border-collapse: collapse; margin: 0.8rem 0; font-size: 0.9rem;
  font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.7rem; border-bottom: 1px solid #ddd }
th { border-bottom: 2px solid #555 }
figure { margin: 1.5rem 0; break-inside: avoid }
figcaption { font-size: 0.9rem; color: #444 }
img { max-width: 100% }
.formula { padding: 0.5rem 0; text-align: center }
[mathvariant^="bold"] { font-weight: bold }
math { font-family: "Cambria Math", "STIX Two Math", "Latin Modern Math", "DejaVu Math TeX Gyre",
  "DejaVu Serif", math }
td[style*="right"] { white-space: nowrap }
.answer { border-left: 4px solid #0072b2; background: #f2f7fb; padding: 0.1rem 1rem }
.answer > :first-child p { font-size: 1.15rem }
summary { margin-top: 1.2rem; border-bottom: 1px solid #bbb; cursor: pointer }
summary h2 { display: inline; border: 0; font-size: 1.15rem }
section:not(.background) + .background { margin-top: 3rem }
@media screen { details:not([open]) + div { display: none } }
@media (max-width: 30rem) {
  h1 { font-size: 1.5rem }
  table { font-size: 0.75rem }
  th, td { padding: 0.2rem 0.3rem }
  img { max-width: calc(100% + 1.6rem); margin: 0 -0.8rem }
}
@media print {
  body { font-size: 10.5pt; margin: 0 auto }
  .boundcalc:has(table) { overflow: visible }
  table { font-size: 8.5pt }
  th, td { padding: 0.15rem 0.4rem }
  td:first-child { overflow-wrap: anywhere; min-width: 6em }
  details { break-after: avoid }
  summary { list-style: none }
  img { max-width: 75% }
}
"""


@dataclass(frozen=True)
class Picture:
    svg: bytes
    caption: str


Part = Block | Picture


@dataclass(frozen=True)
class PageSection:
    """One that `is_folded` shows only its heading until it is clicked, and is open in print."""

    heading: str
    parts: Sequence[Part]
    is_folded: bool = False


def picture(draw: Callable[[Axes], object], caption: str, height: float = SIZE[1]) -> Picture:
    """Drawn apart from pyplot, and in the same style whatever the caller's settings."""
    file = io.BytesIO()
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(SIZE[0], height), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(file, format="svg", metadata=dict.fromkeys(["Date", "Creator"]))
    return Picture(file.getvalue(), caption)


def page(title: str, answer: Sequence[Part], sections: Sequence[PageSection]) -> str:
    """The whole page: the title, the `answer` in a box, and then the sections."""
    title = escape(one_line(title))
    body = ['<section class="answer">', *map(_part, answer), "</section>", *map(_section, sections)]
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        *body,
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def _section(section: PageSection) -> str:
    heading, parts = f"<h2>{escape(section.heading)}</h2>", "\n".join(map(_part, section.parts))
    if not section.is_folded:
        return f"<section>\n{heading}\n{parts}\n</section>"
    # The parts follow the <details>, since not every browser can print a closed one's inside.
    toggle = f"<details><summary>{heading}</summary></details>"
    return f'<section class="background">\n{toggle}\n<div>\n{parts}\n</div>\n</section>'


def _part(part: Part) -> str:
    if isinstance(part, Picture):
        caption, data = escape(one_line(part.caption)), base64.b64encode(part.svg).decode()
        image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{data}">'
        return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"
    if isinstance(part, Formula):
        return f'<div class="formula">{mathml(part)}</div>'
    return render_html([part]).rstrip("\n")

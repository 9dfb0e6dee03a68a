"""Formulas as MathML, which a browser sets with no script."""

import re
from collections.abc import Iterator
from html import escape, unescape
from xml.etree.ElementTree import Element

from latex2mathml import exceptions
from latex2mathml.converter import convert_to_element

from boundcalc._output.cells import visible
from boundcalc._output.document import Formula

# The converter shows the inside of \text as it stands, escapes and all.
_ESCAPED_TEXT = re.compile(r"\\text\{[^}]*[\\{]")
_BREAKS, _OPENING = set("=+−"), set("([{|,<>≤≥")
_LONG_GROUP = 40  # characters
# The converter's errors have no common base.
_UNREADABLE: tuple[type[Exception], ...] = (
    RecursionError,
    *[kind for kind in vars(exceptions).values() if isinstance(kind, type)],
)


def mathml(formula: Formula) -> str:
    """A formula that cannot be typeset faithfully is given in its plain form."""
    plain = escape(visible(formula.text))
    if not _ESCAPED_TEXT.search(formula.latex):
        try:
            (row,) = convert_to_element(formula.latex)
        except _UNREADABLE:
            pass
        else:
            pieces = [f'<math displaystyle="true">{piece}</math>' for piece in _pieces(row)]
            return f'<span title="{plain}">{"<wbr>".join(pieces)}</span>'
    return f"<code>{plain}</code>"


def _pieces(row: Element) -> list[str]:
    """A browser never breaks a line inside a formula, so it is cut before each sign."""
    pieces, after_operand = [""], False
    for element in _flattened(row):
        sign = unescape(element.text or "") if element.tag in ("mo", "mi") else ""
        if sign in _BREAKS and after_operand:
            pieces.append("<mi></mi>")  # keeps the sign spaced as one between two terms
        pieces[-1] += _markup(element)
        after_operand = sign not in _BREAKS | _OPENING
    return pieces


def _flattened(row: Element) -> Iterator[Element]:
    """With long groups opened up, so that they can be cut too."""
    for element in row:
        if element.tag == "mrow" and len(unescape("".join(element.itertext()))) > _LONG_GROUP:
            yield from _flattened(element)
        else:
            yield element


def _markup(element: Element) -> str:
    """The converter's own writer undoes its escaping, so a name could become a tag."""
    attributes = "".join(f' {key}="{escape(value)}"' for key, value in element.items())
    inner = escape(unescape(element.text or "")) + "".join(map(_markup, element))
    return f"<{element.tag}{attributes}>{inner}</{element.tag}>"

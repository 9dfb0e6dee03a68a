"""Formulas as MathML, which a browser sets with no script."""

import re
from html import escape, unescape
from xml.etree.ElementTree import Element

from latex2mathml import exceptions
from latex2mathml.converter import convert_to_element

from boundcalc._output.cells import visible
from boundcalc._output.document import Formula

# The converter shows the inside of \text as it stands, escapes and all.
_ESCAPED_TEXT = re.compile(r"\\text\{[^}]*[\\{]")
_UNREADABLE = tuple(kind for kind in vars(exceptions).values() if isinstance(kind, type))


def mathml(formula: Formula) -> str:
    """A formula that cannot be typeset faithfully is given in its plain form."""
    plain = escape(visible(formula.text))
    if not _ESCAPED_TEXT.search(formula.latex):
        try:
            (row,) = convert_to_element(formula.latex)
        except (*_UNREADABLE, RecursionError):
            pass
        else:
            return f'<math display="block" alttext="{plain}">{_markup(row)}</math>'
    return f"<p><code>{plain}</code></p>"


def _markup(element: Element) -> str:
    """The converter's own writer undoes its escaping, so a name could become a tag."""
    attributes = "".join(f' {key}="{escape(value)}"' for key, value in element.items())
    inner = escape(unescape(element.text or "")) + "".join(map(_markup, element))
    return f"<{element.tag}{attributes}>{inner}</{element.tag}>"

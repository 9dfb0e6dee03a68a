"""Formulas and signs side by side, as one line of text and of LaTeX."""

from typing import TypeAlias

import sympy as sp

from boundcalc._output.document import Formula
from boundcalc._symbolic.printing.latex_form import LatexForm
from boundcalc._symbolic.printing.text_form import TextForm

Part: TypeAlias = Formula | sp.Basic | sp.MatrixBase | str


def line(*parts: Part) -> Formula:
    """The parts side by side. A string is a sign that both forms write alike."""
    texts, markup = [], []
    for part in parts:
        if isinstance(part, str):
            part = Formula(part, part)
        elif not isinstance(part, Formula):
            part = Formula(TextForm().show(part), LatexForm().show(part))
        texts.append(part.text)
        markup.append(part.latex)
    return Formula(" ".join(texts).replace(" ,", ","), " ".join(markup))

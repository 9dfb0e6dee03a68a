"""The fixed notation of a derivation, as text and as LaTeX."""

from collections.abc import Sequence

import sympy as sp

from boundcalc._output.document import Formula
from boundcalc._symbolic.notation import Expr, Typeset
from boundcalc._symbolic.printing.latex_form import LatexForm
from boundcalc._symbolic.printing.text_form import TextForm
from boundcalc._symbolic.printing.typeset import Part, line

GRADIENT = Formula("φ⁰", r"\phi^{0}")
FULL = Formula("φ^F", r"\phi^{F}")
OBSERVED = Formula("φ^obs", r"\phi^{\mathrm{obs}}")
OPTIMAL = Formula("π*", r"\pi^{*}")
WHERE = Formula("where", r"\text{where }")
FOR = Formula("  for", r"\qquad \text{for }")
BOUNDS = {
    "sigma_F": Formula("Σ_F", r"\Sigma_{F}"),
    "sigma_sp": Formula("Σ_sp", r"\Sigma_{\mathrm{sp}}"),
    "sigma_fp": Formula("Σ_fp", r"\Sigma_{\mathrm{fp}}"),
    "godambe_joshi": Formula("Godambe–Joshi", r"\text{Godambe--Joshi}"),
}
DEFINITIONS = {
    "sigma_F": Formula("Var[φ^F]", r"\operatorname{Var}[\phi^{F}]"),
    "sigma_sp": Formula("Var[φ^obs]", r"\operatorname{Var}[\phi^{\mathrm{obs}}]"),
    "sigma_fp": line(BOUNDS["sigma_sp"], "-", BOUNDS["sigma_F"]),
    "godambe_joshi": Formula(
        "E[(1/π - 1)*Var[φ | X]]", r"\mathbb{E}[(1/\pi - 1) \operatorname{Var}[\phi \mid X]]"
    ),
}
_UNCORRELATED = 1e-10  # a covariance with a smaller correlation is quadrature error, and shows as 0


def words(text: str) -> Formula:
    return Formula(text, rf"\text{{ {text} }}")


def of_target(sign: Formula, names: Sequence[str], *positions: int) -> Formula:
    """A sign with the targets that it is for, where there are several."""
    if len(names) == 1:
        return sign
    targets = [line(sp.Symbol(names[j])) for j in positions]
    text, latex = ", ".join(f.text for f in targets), ", ".join(f.latex for f in targets)
    return Formula(f"{sign.text}[{text}]", f"{sign.latex}[{latex}]")


def inverse(symbol: Expr) -> Formula:
    """I⁻¹."""
    matrix = line(symbol)
    return Formula(f"{matrix.text}⁻¹", f"{matrix.latex}^{{-1}}")


def transposed(part: Part) -> Formula:
    matrix = line(part)
    return Formula(f"{matrix.text}ᵀ", f"{{{matrix.latex}}}^{{\\top}}")


def rates(matrix: sp.Matrix) -> list[Part]:
    """Nothing where the targets are the unknowns themselves."""
    return [] if matrix.is_square and matrix == sp.eye(matrix.rows) else [matrix]


def solves(equation: Expr) -> list[Part]:
    """The words "solves a = b", for an equation given as what is 0."""
    constant, rest = equation.as_coeff_Add()
    way = -1 if rest.could_extract_minus_sign() else 1
    return [words("solves"), way * rest, "=", -way * constant]


def factor(*parts: Part) -> Expr:
    """The parts as one factor, which can stand in a product."""
    typeset = line(*parts)
    return Typeset(f"{typeset.text}\n{typeset.latex}")


def quantile(mean: Expr, level: Expr) -> Expr:
    """Quantile[Y, level | …], with the operand and the conditions that E[Y | …] has."""
    text, latex = TextForm().quantile(mean, level), LatexForm().quantile(mean, level)
    return Typeset(f"{text}\n{latex}")


def multiplicand(part: Part) -> Part:
    """In brackets where a leading minus would read as a subtraction."""
    typeset = line(part)
    return (
        Formula(f"({typeset.text})", rf"\left({typeset.latex}\right)")
        if typeset.text[0] == "-"
        else part
    )


def sandwich(matrix: sp.Matrix, information: Expr) -> list[Part]:
    """rates I⁻¹ ratesᵀ."""
    outer = rates(matrix)
    return [*outer, inverse(information), *([matrix.T] if outer else [])]


def operator(symbol: str, inside: Sequence[Part], given: Sequence[Expr] = ()) -> Formula:
    """E[…] or Var[…] around something that is no one formula."""
    operand, conditions = line(*inside), [line(x) for x in given]
    text = operand.text + " | " * bool(given) + ", ".join(x.text for x in conditions)
    latex = operand.latex + r" \mid " * bool(given) + ", ".join(x.latex for x in conditions)
    name = r"\mathbb{E}" if symbol == "E" else r"\operatorname{Var}"
    return Formula(f"{symbol}[{text}]", rf"{name}\!\left[{latex}\right]")


def numbers(values: Sequence[Sequence[float]]) -> Part:
    """A matrix of numbers, with rounding error shown as 0."""
    scale = [abs(row[j]) ** 0.5 for j, row in enumerate(values)]
    rows = [
        [
            sp.Float(v, 5) if abs(v) > _UNCORRELATED * scale[j] * scale[k] else 0
            for k, v in enumerate(row)
        ]
        for j, row in enumerate(values)
    ]
    return sp.Matrix(rows)

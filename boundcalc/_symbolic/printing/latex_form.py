"""A formula in LaTeX, with the user's names as text that cannot become markup."""

import re
import unicodedata

import sympy as sp

from boundcalc._output.latex_text import latex_text
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.printing.text_form import CONSTANTS, FUNCTIONS, Power, TextForm

_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau"
    "|upsilon|phi|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
# A line cannot be broken within a fraction or under a root, so long sums stand outside them.
_LONGEST_NUMERATOR = 25  # in size
_LONGEST_ON_TOP = 10  # in size; a longer factor is set beside a fraction, not on it
_LONGEST_ROOT = 200  # characters of markup


def latex_name(name: str) -> str:
    """Greek names become letters, and trailing digits or an index become a subscript."""
    if match := re.fullmatch(r"(.+?)\[(.+)\]|([^\W\d_]+)_([^\W_]+)|([^\W\d_]+)([0-9]+)", name):
        base, index = [part for part in match.groups() if part]
        index = index if re.fullmatch("[0-9, ]+", index) else latex_name(index)
        return f"{{{latex_name(base)}}}_{{{index}}}"
    if len(name) == 1 and (spelt := unicodedata.name(name, "").split())[:1] == ["GREEK"]:
        letter = spelt[-1].lower().replace("lamda", "lambda")
        letter = letter.title() if name.isupper() else letter
        name = letter if _GREEK.fullmatch(letter) else name
    if _GREEK.fullmatch(name):
        return rf"\var{name}" if name == "epsilon" else f"\\{name}"
    if re.fullmatch(r"[A-Za-z0-9_.]+", name):
        return name if len(name) == 1 and name != "_" else rf"\mathrm{{{name}}}".replace("_", r"\_")
    return rf"\text{{{latex_text(name)}}}"


def _fits_numerator(e: Expr) -> bool:
    """Whether a sum or a mean is short and flat enough for a numerator, as Y − m(X) is."""
    terms = [t for part in e.args for t in sp.Add.make_args(part)] if n.is_sum(e) else []
    has_fractions = any(power.exp.is_negative for power in e.atoms(sp.Pow))
    has_fractions |= any(term.as_coeff_Mul()[0] in (sp.S.Half, -sp.S.Half) for term in terms)
    return n.size(e) <= _LONGEST_ON_TOP and not has_fractions


class LatexForm(TextForm):
    """Writes a formula in LaTeX, in the order that `TextForm` chooses."""

    form, times, bar, conjunction = 1, r"\,", r" \mid ", r",\ "

    def _factors(self, numbers: list[str], factors: list[Power]) -> str:
        # A large bracket brings a space of its own.
        return super()._factors(numbers, factors).replace(r"\,\left(", r"\left(")

    def fraction(
        self,
        top: list[str],
        above: list[Power],
        bottom: list[str],
        below: list[Power],
    ) -> str:
        if not bottom and not below:
            return self._factors(top, above)
        # Sums and fractions stand beside a fraction, as in (δ/π)(Y − m), rather than on it.
        weighted = any(base == n.Introduced("δ", real=True) for base, _ in above)
        crowded = len(above) + len(top) > 1
        beside = [
            (base, power)
            for base, power in above
            if (isinstance(base, n.InOrder) and (weighted or not _fits_numerator(base)))
            or (isinstance(base, n.Random) and base.name.startswith("φ"))
            or (isinstance(base, n.Expectation) and not _fits_numerator(base))
            or (base.is_Add and crowded and (weighted or n.size(base) > 6))
            or (base.is_Add and crowded and not _fits_numerator(base))
            or (base.is_Add and n.size(base) > _LONGEST_NUMERATOR)
        ]
        kept = [factor for factor in above if factor not in beside]
        top = top or ["1"] * (not kept)
        upper, lower = [
            self.show(factors[0][0])
            if not numbers and [power for _, power in factors] == [1]
            else self._factors(numbers, factors)
            for numbers, factors in ((top, kept), (bottom, below))
        ]
        return rf"\frac{{{upper}}}{{{lower}}}" + self._factors([], beside)

    def function(self, e: sp.Basic) -> str:
        if e in CONSTANTS:
            return CONSTANTS[e][1]
        inside = self._list(e.args)
        if isinstance(e, sp.exp) and r"\frac" not in inside:
            return rf"\mathrm{{e}}^{{{inside}}}"
        if isinstance(e, sp.Abs):
            return rf"\left|{inside}\right|"
        if isinstance(e, n.Where):
            rows = []
            while isinstance(e, n.Where):
                rows.append(
                    rf"{self.show(e.args[1])} & \text{{if }} {self.relation(e.args[0])} \\ "
                )
                e = e.args[2]
            cases = rf"{''.join(rows)}{self.show(e)} & \text{{otherwise}}"
            return rf"\left\{{\begin{{array}}{{ll}}{cases}\end{{array}}\right\}}"
        name = FUNCTIONS.get(e.func, ["", rf"\operatorname{{{type(e).__name__}}}"])[1]
        return name + self.brackets(inside)

    def name(self, name: str, level: bool = False) -> str:
        if level:
            return rf"\text{{{latex_text(name)}}}"
        stem = name.rstrip("′'") or name
        primes = "'" * (len(name) - len(stem))
        return f"{{{latex_name(stem)}}}{primes}" if primes else latex_name(name)

    def group(self, text: str) -> str:
        return rf"\left({text}\right)"

    def brackets(self, text: str) -> str:
        return rf"\!{self.group(text)}" if r"\frac" in text else f"({text})"

    def root(self, text: str) -> str:
        if len(text) > _LONGEST_ROOT:
            return self.group(text) + "^{1/2}"
        return rf"\sqrt{{{text}}}"

    def raised(self, text: str, power: Expr) -> str:
        base = self.group(text) if text.startswith((r"\partial", r"\mathrm{e}^")) else text
        exponent = str(power) if power.is_Rational else self.show(power)
        return f"{{{base}}}^{{{exponent}}}" if base.endswith("'") else f"{base}^{{{exponent}}}"

    def indicator(self, text: str) -> str:
        return rf"\mathbf{{1}}\{{{text}\}}"

    def entry(self, name: str, index: str) -> str:
        return f"{{{latex_name(name)}}}_{{{index}}}"

    def subscript(self, letter: str, name: str) -> str:
        return f"{letter}_{{{latex_name(name)}}}"

    def partial(self, text: str, by: str) -> str:
        return rf"\partial_{{{latex_name(by)}}} {text}"

    def operator(self, symbol: str, over: str, inside: str) -> str:
        name = rf"\mathbb{{{symbol}}}" if len(symbol) == 1 else rf"\operatorname{{{symbol}}}"
        return rf"{name}{f'_{{{over}}}' * bool(over)}\!\left[{inside}\right]"

    def matrix(self, rows: list[list[str]]) -> str:
        body = r" \\[1ex] ".join(" & ".join(rf"\displaystyle {c}" for c in row) for row in rows)
        return rf"\begin{{pmatrix}} {body} \end{{pmatrix}}"

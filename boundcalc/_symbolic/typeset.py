"""Formulas as one would write them: in the grammar of a study file, and in LaTeX."""

import re
import unicodedata
from dataclasses import astuple

import sympy as sp

from boundcalc._output.document import Formula
from boundcalc._output.latex_text import latex_text
from boundcalc._specification.printer import quoted
from boundcalc._specification.unspecified import DENSITY, differentiated
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.notation import Expr

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
    " upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
).split()
_RELATIONS = {n.Less: ("<", "<"), n.AtMost: ("<=", r"\le"), n.Equal: ("==", "=")}
_REVERSED = {"<": ">", "<=": ">=", r"\le": r"\ge"}
_FUNCTIONS = {
    n.Least: ("min", r"\min"),
    n.Greatest: ("max", r"\max"),
    n.Expit: ("expit", r"\operatorname{expit}"),
    n.Phi: ("Phi", r"\Phi"),
    n.Probit: ("probit", r"\Phi^{-1}"),
    sp.polygamma: ("polygamma", r"\psi"),
    sp.gamma: ("Γ", r"\Gamma"),
    sp.uppergamma: ("Γ", r"\Gamma"),
}
_CONSTANTS = {
    sp.pi: ("PI", r"\boldsymbol{\pi}"),  # bold, since a plain π is the inclusion probability
    sp.E: ("exp(1)", r"\mathrm{e}"),
    sp.EulerGamma: ("EulerGamma", r"\gamma_{\mathrm{Euler}}"),
}
_SHORT_DECIMAL = 6  # places
Part = Formula | sp.Basic | sp.MatrixBase | str


def line(*parts: Part) -> Formula:
    """The parts side by side. A string is a sign that both forms write alike."""
    texts, markup = [], []
    for part in parts:
        if isinstance(part, str):
            part = Formula(part, part)
        elif not isinstance(part, Formula):
            part = Formula(_Text().show(part), _Latex().show(part))
        texts.append(part.text)
        markup.append(part.latex)
    return Formula(" ".join(texts).replace(" ,", ","), " ".join(markup))


def number(value: float, digits: int = 7) -> Formula:
    text = f"{value + 0.0:.{digits}g}"
    mantissa, _, exponent = text.partition("e")
    return Formula(text, rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else text)


def latex_name(name: str) -> str:
    """Greek names become letters, and trailing digits or an index become a subscript."""
    if found := re.fullmatch(r"(.+?)\[(.+)\]|([^\W\d_]+)_([^\W_]+)|([^\W\d_]+)([0-9]+)", name):
        base, index = [part for part in found.groups() if part]
        return f"{{{latex_name(base)}}}_{{{index if re.fullmatch('[0-9, ]+', index) else latex_name(index)}}}"
    if len(name) == 1 and (spelt := unicodedata.name(name, "").split())[:1] == ["GREEK"]:
        letter = spelt[-1].lower().replace("lamda", "lambda")
        letter = letter.title() if name.isupper() else letter
        name = letter if letter in _GREEK else name
    if name in _GREEK:
        return rf"\var{name}" if name == "epsilon" else f"\\{name}"
    if re.fullmatch(r"[A-Za-z0-9_.]+", name):
        return name if len(name) == 1 and name != "_" else rf"\mathrm{{{name}}}".replace("_", r"\_")
    return rf"\text{{{latex_text(name)}}}"


def _varies(e: sp.Basic) -> bool:
    return any(isinstance(symbol, n.Random | n.Bound) for symbol in e.free_symbols)


def _negative(e: Expr) -> bool:
    return bool(e.as_coeff_Mul()[0] < 0)


def _factor_rank(e: Expr) -> tuple[int, str]:
    base = e.base if e.is_Pow else e
    name = base.name if base.is_Symbol else ""
    last = (
        isinstance(base, n.Written) or name.startswith(("ε", "I_")) or base == n.Own("z", real=True)
    )
    kinds = [
        base.is_number and not base.is_Add,
        name[:1] in ("δ", "λ", "π"),
        base.is_Symbol and not _varies(base) and not last,
        base.is_Symbol and not last,
        not base.is_Symbol and not n.is_sum(base) and not isinstance(base, n.Expectation),
        n.is_sum(base),
        name[:1] == "z",
        True,
    ]
    return kinds.index(True), str(base)


def _term_rank(e: Expr) -> tuple[bool, bool, bool, float, str]:
    """What is added comes before what is taken away, and simple terms come first."""
    rest = e.as_coeff_Mul()[1]
    sampled = any(isinstance(s, n.Own) and s.name.startswith("δ") for s in rest.free_symbols)
    return sampled, _negative(e), _varies(rest), n.size(rest), str(rest)


def _terms(e: Expr) -> list[Expr]:
    if isinstance(e, n.InOrder):
        return [term for part in e.args for term in _terms(part)]
    return sorted(sp.Add.make_args(e), key=_term_rank)


def _decimal(value: sp.Rational) -> str | None:
    """0.35 reads better than 7/20, and 1.5 than 3/2; but a half or a quarter stays a fraction."""
    if value.q == 1 or (value.p == 1 and value.q in (2, 4, 8)) or 10**_SHORT_DECIMAL % value.q:
        return None
    whole, part = divmod(value.p * 10**_SHORT_DECIMAL // value.q, 10**_SHORT_DECIMAL)
    return f"{whole}.{part:0{_SHORT_DECIMAL}d}".rstrip("0")


class _Text:
    form, times, bar = 0, "*", " | "

    def show(self, e: sp.Basic) -> str:
        if isinstance(e, sp.MatrixBase):
            return self.matrix([[self.show(entry) for entry in row] for row in e.tolist()])
        if e.is_Float:
            return astuple(number(float(e), 5))[self.form]
        if n.is_sum(e):
            terms = _terms(e)
            rest = [f" {'-' if _negative(t) else '+'} {self._unsigned(t)}" for t in terms[1:]]
            return self.show(terms[0]) + "".join(rest)
        return "-" * _negative(e) + self._unsigned(e)

    def _unsigned(self, e: Expr) -> str:
        scale, rest = e.as_coeff_Mul(rational=True)
        above, below = [], []
        for factor in sorted(sp.Mul.make_args(rest), key=_factor_rank):
            base, power = factor.args if factor.is_Pow else (factor, n.ONE)
            if factor != 1:
                (below if _negative(power) else above).append(
                    (base, abs(power.as_coeff_Mul()[0]) * power.as_coeff_Mul()[1])
                )
        decimal = _decimal(abs(scale)) if not below or scale.q % 5 == 0 else None
        top = [decimal] if decimal else [str(abs(scale.p))] * (abs(scale.p) != 1 or not above)
        bottom = [] if decimal else [str(scale.q)] * (scale.q != 1)
        return self.fraction(top, above, bottom, below)

    def _factors(self, numbers: list[str], factors: list[tuple[Expr, Expr]]) -> str:
        return self.times.join([*numbers, *[self._power(*factor) for factor in factors]])

    def fraction(
        self,
        top: list[str],
        above: list[tuple[Expr, Expr]],
        bottom: list[str],
        below: list[tuple[Expr, Expr]],
    ) -> str:
        upper, lower = self._factors(top, above), self._factors(bottom, below)
        return upper + "/" * bool(lower) + (f"({lower})" if len(bottom + below) > 1 else lower)

    def _power(self, base: Expr, power: Expr) -> str:
        if power == sp.S.Half:
            return self.root(self.show(base))
        simple = base.is_Symbol or (base.is_Integer and base > 0)
        grouped = n.is_sum(base) or base.is_Mul or base.is_Pow or (base.is_Number and not simple)
        text = self.group(self.show(base)) if grouped else self._atom(base)
        return text if power == 1 else self.raised(text, power)

    def _atom(self, e: sp.Basic) -> str:
        if isinstance(e, n.Written):
            return e.name.split("\n")[self.form]
        if isinstance(e, sp.Symbol):
            return self.name(e.name, isinstance(e, n.Text))
        if e.is_Number:
            return str(e)
        if isinstance(e, n.Indicator):
            return self.indicator(self.relation(e))
        if isinstance(e, n.Expectation):
            return self._expectation(e)
        if isinstance(e, n.Entry):
            return self.entry(e.args[0].name, self._list(e.args[1]))
        if isinstance(e, n.Open):
            return self._open(e.args[0].name, int(e.args[1]), e.args[2:])
        return self.function(e)

    def _list(self, items: tuple[sp.Basic, ...]) -> str:
        return ", ".join(map(self.show, items))

    def relation(self, e: Expr) -> str:
        if not isinstance(e, n.Indicator):
            return self.show(e)
        (a, b), sign = e.args, _RELATIONS[type(e)][self.form]
        if not _varies(a) and (_varies(b) or a.is_number):
            a, b, sign = b, a, _REVERSED.get(sign, sign)
        return f"{self.show(a)} {sign} {self.show(b)}"

    def _expectation(self, e: n.Expectation) -> str:
        over = ", ".join(self.name(x.name) for x in e.args[1]) if e.args[4] == n.APART else ""
        given = [
            self.show(value)
            if getattr(value, "name", None) == name
            else self.relation(n.Equal(n.Random(name), value, evaluate=False))
            for name, value in ([] if over else e.given)
        ]
        event = type(e) is n.Expectation and isinstance(e.args[0], n.Indicator)
        inside = (self.relation if event else self.show)(e.args[0])
        return self.operator(
            "P" if event else e.symbol, over, inside + self.bar * bool(given) + ", ".join(given)
        )

    def _open(self, name: str, kind: int, args: tuple[Expr, ...]) -> str:
        if kind < 0:
            inside = self.show(args[0]) + self.bar * (len(args) > 1) + self._list(args[1:])
            return self.subscript("f" if kind == DENSITY else "F", name) + self.brackets(inside)
        text = self.name(name) + (self.brackets(self._list(args)) if args else "")
        for k in differentiated(kind):
            by = args[k].name if args[k].is_Symbol and args.count(args[k]) == 1 else str(k + 1)
            text = self.partial(text, by)
        return text

    def function(self, e: sp.Basic) -> str:
        if e in _CONSTANTS:
            return _CONSTANTS[e][0]
        if isinstance(e, n.Where):
            return f"where({self.relation(e.args[0])}, {self._list(e.args[1:])})"
        name = _FUNCTIONS.get(e.func, [type(e).__name__.replace("Abs", "abs")])[0]
        return f"{name}({self._list(e.args)})"

    def name(self, name: str, level: bool = False) -> str:
        return f"'{name}'" if level else name if re.search(r"\[.+\]$|′", name) else quoted(name)

    def group(self, text: str) -> str:
        return f"({text})"

    brackets = group

    def root(self, text: str) -> str:
        return f"sqrt({text})"

    def raised(self, text: str, power: Expr) -> str:
        simple = power.is_Integer or power.is_Symbol or (power.is_Rational and _decimal(power))
        return f"{text}^{self.show(power) if simple else self.group(self.show(power))}"

    def indicator(self, text: str) -> str:
        return f"({text})"

    def entry(self, name: str, index: str) -> str:
        return f"{self.name(name)}[{index}]"

    def subscript(self, letter: str, name: str) -> str:
        return f"{letter}_{name}"

    def partial(self, text: str, by: str) -> str:
        return f"∂_{by} {text}"

    def operator(self, symbol: str, over: str, inside: str) -> str:
        return f"{symbol}{'_' * bool(over)}{over}[{inside}]"

    def matrix(self, rows: list[list[str]]) -> str:
        if len(rows[0]) == 1:
            return f"({', '.join(row[0] for row in rows)})ᵀ"
        return f"[{'; '.join(', '.join(row) for row in rows)}]"


class _Latex(_Text):
    form, times, bar = 1, r"\,", r" \mid "

    def fraction(
        self,
        top: list[str],
        above: list[tuple[Expr, Expr]],
        bottom: list[str],
        below: list[tuple[Expr, Expr]],
    ) -> str:
        if not bottom and not below:
            return self._factors(top, above)
        # Sums and fractions stand beside a fraction, as in (δ/π)(Y − m), rather than on it.
        weighted = any(base == n.Own("δ", real=True) for base, _ in above)
        crowded = len(above) + len(top) > 1
        beside = [
            (base, power)
            for base, power in above
            if isinstance(base, n.InOrder)
            or (base.is_Add and crowded and (weighted or n.size(base) > 6))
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
        if e in _CONSTANTS:
            return _CONSTANTS[e][1]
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
        name = _FUNCTIONS.get(e.func, ["", rf"\operatorname{{{type(e).__name__}}}"])[1]
        return name + self.brackets(inside)

    def name(self, name: str, level: bool = False) -> str:
        if level:
            return rf"\text{{{latex_text(name)}}}"
        return f"{{{latex_name(name[:-1])}}}'" if name[1:].endswith("′") else latex_name(name)

    def group(self, text: str) -> str:
        return rf"\left({text}\right)"

    def brackets(self, text: str) -> str:
        return rf"\!{self.group(text)}" if r"\frac" in text else f"({text})"

    def root(self, text: str) -> str:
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
        name = rf"\mathbb{{{symbol}}}" if len(symbol) == 1 else r"\operatorname{Var}"
        return rf"{name}{f'_{{{over}}}' * bool(over)}\!\left[{inside}\right]"

    def matrix(self, rows: list[list[str]]) -> str:
        body = r" \\[1ex] ".join(" & ".join(rf"\displaystyle {c}" for c in row) for row in rows)
        return rf"\begin{{pmatrix}} {body} \end{{pmatrix}}"

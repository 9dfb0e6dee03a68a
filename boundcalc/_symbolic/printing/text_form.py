"""A formula in the grammar of a study file, in the order that one would write it."""

import re
from dataclasses import astuple

import sympy as sp

from boundcalc._output.document import Formula
from boundcalc._specification.printer import quoted
from boundcalc._specification.unspecified import DENSITY, differentiated
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.notation import Expr

_RELATIONS = {n.Less: ("<", "<"), n.AtMost: ("<=", r"\le"), n.Equal: ("==", "=")}
_REVERSED = {"<": ">", "<=": ">=", r"\le": r"\ge"}
FUNCTIONS = {
    n.Minimum: ("min", r"\min"),
    n.Greatest: ("max", r"\max"),
    n.Expit: ("expit", r"\operatorname{expit}"),
    n.Phi: ("Phi", r"\Phi"),
    n.Probit: ("probit", r"\Phi^{-1}"),
    n.Dirac: ("dirac", r"\operatorname{dirac}"),
    sp.polygamma: ("polygamma", r"\psi"),
    sp.gamma: ("Γ", r"\Gamma"),
    sp.uppergamma: ("Γ", r"\Gamma"),
}
CONSTANTS = {
    sp.pi: ("PI", r"\boldsymbol{\pi}"),  # bold, since a plain π is the inclusion probability
    sp.E: ("exp(1)", r"\mathrm{e}"),
    sp.EulerGamma: ("EulerGamma", r"\gamma_{\mathrm{Euler}}"),
}
_FULL_EIF = re.compile(r"φ\^F(?:\[(.+)\])?")  # the name of φ^F where it stands in a formula
_DERIVATIVE = re.compile(r"∂_(.+?) (.+)")
_MAX_ARGUMENTS = 3  # past this, a named function is written without them
_SHORT_DECIMAL = 12  # places
Power = tuple[Expr, Expr]


def number(value: float, digits: int = 7) -> Formula:
    text = f"{value + 0.0:.{digits}g}"
    mantissa, _, exponent = text.partition("e")
    return Formula(text, rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else text)


def _varies(e: sp.Basic) -> bool:
    return any(isinstance(symbol, n.Random | n.Bound) for symbol in e.free_symbols)


def _negative(e: Expr) -> bool:
    return bool(e.as_coeff_Mul()[0] < 0)


def _is_shifted(e: Expr) -> bool:
    shift, rest = e.as_coeff_Add()
    return bool(shift > 0) and _varies(rest) and not rest.could_extract_minus_sign()


def _is_reciprocal(e: Expr) -> bool:
    return all(factor.is_Pow and factor.exp == -1 for factor in sp.Mul.make_args(e))


def _factor_rank(e: Expr) -> tuple[int, str]:
    """Numbers first, then weights, variables, functions and sums; residuals and vectors last."""
    base = e.base if e.is_Pow else e
    name = base.name if base.is_Symbol else ""
    last = (
        isinstance(base, n.Typeset)
        or name.startswith(("ε", "I_", "φ"))
        or base == n.Introduced("z", real=True)
    )
    kinds = [
        base.is_number and not base.is_Add,
        name[:1] in ("δ", "λ", "π"),
        base.is_Add and base.as_coeff_Add()[0] == -1 and _is_reciprocal(base + 1),  # 1/π − 1
        base.is_Symbol and not _varies(base) and not last,
        base.is_Symbol and not last,
        isinstance(base, n.Indicator),
        not base.is_Symbol and not n.is_sum(base) and not isinstance(base, n.Expectation),
        base.is_Add,
        n.is_sum(base),
        name[:1] == "z",
        True,
    ]
    return kinds.index(True), str(base)


def _term_rank(e: Expr) -> tuple[bool, bool, bool, float, str]:
    """What is added comes before what is taken away, and simple terms come first."""
    rest = e.as_coeff_Mul()[1]
    sampled = any(isinstance(s, n.Introduced) and s.name.startswith("δ") for s in rest.free_symbols)
    return sampled, _negative(e), _varies(rest), n.size(rest), str(rest)


def _terms(e: Expr) -> list[Expr]:
    if isinstance(e, n.InOrder):
        return [term for part in e.args for term in _terms(part)]
    return sorted(sp.Add.make_args(e), key=_term_rank)


def _decimal(value: sp.Rational) -> str | None:
    """0.35 reads better than 7/20, and 1.5 than 3/2; but a half or a quarter stays a fraction."""
    halves = value.q % 5 and (value.p == 1 or value.q > 16)
    if value.q == 1 or halves or 10**_SHORT_DECIMAL % value.q:
        return None
    whole, part = divmod(value.p * 10**_SHORT_DECIMAL // value.q, 10**_SHORT_DECIMAL)
    return f"{whole}.{part:0{_SHORT_DECIMAL}d}".rstrip("0")


class TextForm:
    """Prints a formula. `LatexForm` overrides how each piece is set, and keeps the order."""

    form, times, bar, conjunction = 0, "*", " | ", " and "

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
        """A product without its sign, as a fraction."""
        scale, rest = e.as_coeff_Mul(rational=True)
        above: list[Power] = []
        below: list[Power] = []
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

    def _factors(self, numbers: list[str], factors: list[Power]) -> str:
        return self.times.join([*numbers, *[self._power(*factor) for factor in factors]])

    def fraction(
        self,
        top: list[str],
        above: list[Power],
        bottom: list[str],
        below: list[Power],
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
        if isinstance(e, n.Typeset):
            return e.name.split("\n")[self.form]
        if isinstance(e, n.Random | n.Bound) and (full := _FULL_EIF.fullmatch(e.name)):
            target = f"[{self.name(full[1])}]" if full[1] else ""
            return ("φ^F", r"\phi^{F}")[self.form] + target
        if isinstance(e, n.Nuisance):
            return self._nuisance(e.name, e.args[1], bool(e.args[2]))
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
        if isinstance(e, sp.Abs) and e.args[0].is_Add and len(e.args[0].args) == 2:
            inside = min(
                e.args[0], -e.args[0], key=lambda a: (_negative(_terms(a)[0]), self.show(a))
            )
            e = sp.Abs(inside, evaluate=False)  # |Y − Y′| reads the same wherever it stands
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
        events = sp.Mul.make_args(e.operands[0])
        if type(e) is n.Expectation and all(isinstance(event, n.Indicator) for event in events):
            symbol, inside = "P", self.conjunction.join(map(self.relation, events))
        else:
            symbol, inside = e.symbol, self._list(e.operands)
        return self.operator(symbol, over, inside + ("" if over else self._conditions(e)))

    def _conditions(self, e: n.Expectation) -> str:
        """The bar and what stands after it, if anything does."""
        given = [*map(self.relation, sp.Mul.make_args(e.event))] * (e.event != 1)
        given += [
            self.relation(value)
            if not name or getattr(value, "name", None) == name
            else self.relation(n.Equal(n.Random(name), value, evaluate=False))
            for name, value in e.given
        ]
        return self.bar * bool(given) + ", ".join(given)

    def quantile(self, mean: n.Expectation, level: Expr) -> str:
        inside = self._list((mean.args[0], level)) + self._conditions(mean)
        return self.operator("Quantile", "", inside)

    def _nuisance(self, name: str, args: tuple[Expr, ...], is_density: bool) -> str:
        if derivative := _DERIVATIVE.fullmatch(name):
            return self.partial(self._nuisance(derivative[2], args, is_density), derivative[1])
        if len(args) > _MAX_ARGUMENTS and all(arg.is_Symbol for arg in args):
            return self.name(name)
        return self.name(name) + self._arguments(tuple(args), is_density)

    def _open(self, name: str, kind: int, args: tuple[Expr, ...]) -> str:
        if kind < 0:
            text = self.subscript("f" if kind <= DENSITY else "F", name)
            text += self._arguments(args, is_law=True)
        else:
            text = self.name(name) + (self._arguments(args) if args else "")
        for k in differentiated(kind) if kind >= 0 or kind < DENSITY else ():
            by = args[k].name if args[k].is_Symbol and args.count(args[k]) == 1 else str(k + 1)
            text = self.partial(text, by)
        return text

    def _arguments(self, args: tuple[Expr, ...], is_law: bool = False) -> str:
        """In brackets, with a shift last, as in m(A + 1, X); for a law, as in f(Y | X)."""
        shifted = [n.InOrder(*reversed(a.as_coeff_Add())) if _is_shifted(a) else a for a in args]
        between = (self.bar if is_law else ", ") * (len(args) > 1)
        return self.brackets(self.show(shifted[0]) + between + self._list(tuple(shifted[1:])))

    def function(self, e: sp.Basic) -> str:
        if e in CONSTANTS:
            return CONSTANTS[e][0]
        if isinstance(e, n.Where):
            return f"where({self.relation(e.args[0])}, {self._list(e.args[1:])})"
        name = FUNCTIONS.get(e.func, [type(e).__name__.replace("Abs", "abs")])[0]
        return f"{name}({self._list(e.args)})"

    def name(self, name: str, level: bool = False) -> str:
        if level:
            return f"'{name}'"
        stem = name.rstrip("'") or name  # primes mark a variable of another unit
        return name if re.search(r"\[.+\]$|′", name) else quoted(stem) + name[len(stem) :]

    def group(self, text: str) -> str:
        return f"({text})"

    brackets = group

    def root(self, text: str) -> str:
        return f"sqrt({text})"

    def raised(self, text: str, power: Expr) -> str:
        text = self.group(text) if text.startswith("∂") else text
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

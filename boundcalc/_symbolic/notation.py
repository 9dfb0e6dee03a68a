"""The notation of the field, as SymPy classes. `plain` turns them into SymPy's own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import lru_cache
from typing import Any, ClassVar, TypeAlias

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.symbol import Str

from boundcalc._specification.unspecified import ABOVE, BELOW, DENSITY, differentiated

Expr: TypeAlias = sp.Expr
ZERO, ONE = sp.S.Zero, sp.S.One
# What holding variables fixed means in an expectation: conditioning on parents; no conditioning,
# as in the numerator of Bayes' rule; and conditioning that takes Bayes' rule.
GIVEN, APART, BAYES = range(3)


class Random(sp.Symbol):
    """A variable, or a column of the frame."""


class Bound(sp.Symbol):
    """A variable inside an expectation that averages over it."""


class Text(sp.Symbol):
    """A text level."""


class Introduced(sp.Symbol):
    """A symbol that a derivation brings in, which is never one of the user's."""


class Typeset(Introduced):
    """Notation that stands in a product as it is. Its name is a line of text and one of LaTeX."""


def rational(value: float, slack: float = 0.0) -> sp.Rational:
    """The decimal as it was written, or a simple fraction within `slack` of it."""
    decimal = Fraction(repr(float(value)))
    simple = decimal.limit_denominator(10**7 if slack else 10**5)
    chosen = simple if abs(float(simple) - value) <= slack * abs(value) else decimal
    return sp.Rational(chosen.numerator, chosen.denominator)


class _Real(sp.Function):
    is_real = True


class Indicator(_Real):
    """1 where its two arguments stand in `relation`, else 0."""

    relation: ClassVar[Any]
    is_nonnegative = True

    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr | None:
        if isinstance(a, Text) and isinstance(b, Text):
            return sp.Integer(a == b)
        if (b - a).is_Rational or (b - a).is_infinite:
            return sp.Integer(bool(cls.relation(0, b - a)))
        return None

    def _eval_power(self, power: Expr) -> Expr | None:
        return self if power.is_positive else None


class Less(Indicator):
    relation = sp.Lt


class AtMost(Indicator):
    relation = sp.Le


class Equal(Indicator):
    relation = sp.Eq


class Where(_Real):
    """where(condition, yes, no)."""

    @classmethod
    def eval(cls, condition: Expr, yes: Expr, no: Expr) -> Expr | None:
        if condition.is_Number or yes == no:
            return no if condition == 0 else yes
        return None


class InOrder(_Real):
    """A sum whose parts are written apart and in this order."""


class Dirac(_Real):
    """Dirac's delta: E[Dirac(Y − t)] is the density of Y at t."""


class Minimum(_Real):
    """min(a, b), which SymPy does not try to order."""

    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr | None:
        return (a if b - a >= 0 else b) if (b - a).is_Number else None


class Greatest(_Real):
    """max(a, b), likewise."""

    @classmethod
    def eval(cls, a: Expr, b: Expr) -> Expr | None:
        return (b if b - a >= 0 else a) if (b - a).is_Number else None


class _Sigmoid(_Real):
    """Typeset with one sign of its argument only, so that p and 1 − p cancel."""

    @classmethod
    def eval(cls, x: Expr) -> Expr | None:
        if x == 0 or x is sp.oo:
            return sp.S.Half if x == 0 else ONE
        return 1 - cls(-x) if x.could_extract_minus_sign() else None


class Phi(_Sigmoid):
    @classmethod
    def eval(cls, x: Expr) -> Expr | None:
        return x.args[0] if isinstance(x, Probit) else super().eval(x)


class Expit(_Sigmoid):
    pass


class Probit(_Real):
    @classmethod
    def eval(cls, p: Expr) -> Expr | None:
        return ZERO if p == sp.S.Half else None


class Atomic(sp.Expr):
    """A real quantity that algebra does not look into."""

    is_commutative = True
    is_real = True

    def _eval_evalf(self, precision: int) -> None:
        return None


class Entry(Atomic):
    """rho[H]. The arguments are its name, the indices, the keys and the values."""

    def __new__(cls, name: Str, indices: sp.Tuple, keys: sp.Tuple, values: sp.Tuple) -> Expr:
        if indices in keys.args:
            return values[keys.args.index(indices)]
        return Expr.__new__(cls, name, indices, keys, values)


class Open(Atomic):
    """A function with no formula. The arguments are its name, its kind as an alias, and its own."""

    @classmethod
    def of(cls, name: str, kind: int, args: Iterable[Expr]) -> Open:
        return cls(Str(name), sp.Integer(kind), *args)


class Implicit(Open):
    """The root of an equation that could not be solved."""


class Nuisance(Atomic):
    """A function that a derivation has named, such as m1(X) for E[Y | A = 1, X].

    The arguments are its name, a tuple of what it is a function of, and whether it is a density,
    which is written f(A | X).
    """

    @classmethod
    def of(cls, name: str, arguments: Iterable[Expr], is_density: bool = False) -> Nuisance:
        return cls(Str(name), sp.Tuple(*arguments), sp.Integer(is_density))

    @property
    def name(self) -> str:
        return self.args[0].name


class Expectation(Atomic):
    """E[f | given], not worked out.

    The arguments are the integrand; the variables that it averages over, parents first; the names
    of those held fixed, and their values; the sense in which they are held; and the indicator of
    an event that is given too, or 1.
    """

    symbol = "E"

    @classmethod
    def of(
        cls,
        f: Expr,
        over: Iterable[Random],
        fixed: Iterable[Expr],
        sense: int = GIVEN,
        event: Expr = ONE,
    ) -> Expectation:
        bound = {x: Bound(x.name, real=True) for x in over}
        given = sorted(fixed, key=str)
        names = sp.Tuple(*[Str(getattr(x, "name", "")) for x in given])
        averaged, held = sp.Tuple(*bound.values()), sp.Tuple(*given)
        return cls(
            f.xreplace(bound), averaged, names, held, sp.Integer(sense), event.xreplace(bound)
        )

    @property
    def operands(self) -> tuple[Expr, ...]:
        return self.args[0].args if isinstance(self.args[0], sp.Tuple) else (self.args[0],)

    @property
    def event(self) -> Expr:
        return self.args[5]

    @property
    def given(self) -> list[tuple[str, Expr]]:
        return [(name.name, value) for name, value in zip(*self.args[2:4], strict=True)]

    @property
    def free_symbols(self) -> set[sp.Basic]:
        inside = self.args[0].free_symbols | self.event.free_symbols
        return (inside - set(self.args[1])) | self.args[3].free_symbols


class Variance(Expectation):
    """Var[f | given], with the arguments of an `Expectation`."""

    symbol = "Var"


class Covariance(Expectation):
    """Its integrand is a tuple of two."""

    symbol = "Cov"


def unbound(expr: Expr) -> Expr:
    """A part of an integrand, as the function of a unit that it is outside the expectation."""
    return expr.xreplace({x: Random(x.name, real=True) for x in expr.atoms(Bound)})


def is_sum(expr: sp.Basic) -> bool:
    return isinstance(expr, sp.Add | InOrder)


def is_closed(expr: sp.Basic) -> bool:
    """Whether a formula has no standing expectation and no unsolved root."""
    return not expr.has(Expectation, Implicit)


def random_in(expr: Expr) -> set[Random]:
    """The variables that a formula is a function of."""
    return {symbol for symbol in expr.free_symbols if isinstance(symbol, Random)}


@lru_cache(1 << 15)
def size(expr: sp.Basic) -> float:
    """Roughly how much there is to read."""
    if expr.is_Rational:
        return 0.1 if expr == -1 else (len(str(abs(expr.p))) + 4 + 2 * (expr.q > 1)) / 6
    if isinstance(expr, Entry):
        return 1 + size(expr.args[1])
    if isinstance(expr, Open):
        return 1 + sum(map(size, expr.args[2:])) / 4
    if isinstance(expr, Nuisance):
        return 1.25
    if isinstance(expr, Expectation):
        return 2 + size(expr.args[0]) + (expr.event != 1) * size(expr.event)
    if expr.is_Pow and expr.base.is_Add and expr.exp.is_negative:
        stacked = sum(term.as_numer_denom()[1] != 1 for term in expr.base.args)
        return 1.5 * stacked + sum(map(size, expr.args))
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 1:
        return 1.2 + size(expr.base)
    if expr.is_Mul and len(expr.args) == 2 and expr.args[0].is_Rational and expr.args[1].is_Add:
        return 1 + sum(map(size, expr.args))  # 0.3 + 0.1 X reads better than 0.1 (3 + X)
    signs = 0.6 * len(expr.args) if is_sum(expr) else 0 if expr.is_Mul or expr.is_Pow else 1
    return signs + sum(map(size, expr.args))


def plain(expr: sp.Basic, symbols: Mapping[str, sp.Symbol] | None = None) -> sp.Basic:
    """The formula in SymPy's own functions.

    With `symbols`, every symbol becomes the one given for its name, or a bare one.
    """

    def relation(test: Indicator) -> sp.Basic:
        """A step within a condition is Heaviside's: SymPy takes minutes over a Piecewise there."""
        sides = [side.replace(lambda e: isinstance(e, Less | AtMost), _step) for side in test.args]
        return test.relation(*map(convert, sides))

    def convert(e: sp.Basic) -> sp.Basic:
        if isinstance(e, sp.Symbol) and symbols is not None:
            name = f"'{e.name}'" if isinstance(e, Text) else e.name
            return symbols.get(name, sp.Symbol(name))
        if not e.args:
            return e
        if isinstance(e, Indicator):
            return sp.Piecewise((1, relation(e)), (0, True))
        args = [convert(arg) for arg in e.args]
        if isinstance(e, Where):
            test = e.args[0]
            holds = relation(test) if isinstance(test, Indicator) else None
            return sp.Piecewise(
                (args[1], sp.Ne(args[0], 0) if holds is None else holds), (args[2], True)
            )
        if isinstance(e, Entry):
            tests = [sp.And(*map(sp.Eq, args[1], key)) for key in args[2][:-1]]
            return sp.Piecewise(*zip(args[3], [*tests, True], strict=True))
        if isinstance(e, Open):
            return _applied(e.args[0].name, int(e.args[1]), args[2:])
        if isinstance(e, Nuisance):
            return sp.Function(e.name)(*args[1])
        if isinstance(e, Expectation):
            given = [
                value
                if not name or getattr(value, "name", None) == name
                else sp.Eq(convert(Random(name)), value)
                for (name, _), value in zip(e.given, args[3], strict=True)
            ]
            if isinstance(e.event, Indicator):
                given.insert(0, relation(e.event))
            elif e.event != 1:
                given.insert(0, sp.Eq(args[5], 1))
            if e.args[4] == APART:
                return sp.Function("_".join(["E", *[x.name for x in e.args[1]]]))(args[0])
            return sp.Function(e.symbol)(*map(convert, e.operands), *given)
        if e.is_Mul and len(args) == 2 and args[0].is_Rational and args[1].is_Add:
            return sp.Mul(*args, evaluate=False)
        return _STANDARD.get(e.func, e.func)(*args)

    return convert(expr)


def _step(test: Indicator) -> Expr:
    return sp.Heaviside(test.args[1] - test.args[0], int(isinstance(test, AtMost)))


def _applied(name: str, kind: int, args: list[Expr]) -> Expr:
    if kind in (BELOW, ABOVE):
        value = sp.Function(f"F_{name}")(*args)
        return value if kind == BELOW else 1 - value
    slots = [a if a.is_Symbol and args.count(a) == 1 else sp.Dummy() for a in args]
    value = sp.Function(f"f_{name}" if kind <= DENSITY else name)(*slots)
    if kind == DENSITY:
        return value.func(*args)
    for position in differentiated(kind):
        value = value.diff(slots[position])
    return value.subs(list(zip(slots, args, strict=True)))


_STANDARD = {
    InOrder: sp.Add,
    Dirac: sp.DiracDelta,
    Minimum: lambda a, b: sp.Min(a, b, evaluate=not (a.has(AppliedUndef) or b.has(AppliedUndef))),
    Greatest: sp.Max,
    Phi: lambda x: (1 + sp.erf(x / sp.sqrt(2))) / 2,
    Expit: lambda x: 1 / (1 + sp.exp(-x)),
    Probit: lambda p: sp.sqrt(2) * sp.erfinv(2 * p - 1),
}

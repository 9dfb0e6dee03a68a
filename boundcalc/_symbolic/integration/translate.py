"""A node as a formula, with each integral in closed form or left as an expectation."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from boundcalc._errors import BoundcalcError
from boundcalc._language.copies import PRIME
from boundcalc._language.graph import (
    Call,
    Level,
    Node,
    Number,
    Parameter,
    Product,
    Sum,
    Unknown,
    is_comparison,
    substitute,
    walk,
)
from boundcalc._language.tables import Lookup
from boundcalc._population.discrete import Bernoulli
from boundcalc._population.expectation import at_level, expect
from boundcalc._population.integrals import (
    At,
    ByLevel,
    GroupMean,
    Integral,
    LeastSquares,
    Root,
    Solved,
    level,
)
from boundcalc._population.variables import Column, Variable
from boundcalc._specification.specification import Specification
from boundcalc._specification.strata import enumerate_strata
from boundcalc._specification.unspecified import ABOVE, BELOW, alias_parts
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.integration.averages import Averages
from boundcalc._symbolic.integration.fractions import cancelled, inverse, vanishes
from boundcalc._symbolic.integration.functions import FUNCTIONS, power
from boundcalc._symbolic.integration.regime import BRANCHING, Regime, positive_parameters
from boundcalc._symbolic.integration.terms import polynomial, solutions
from boundcalc._symbolic.integration.tidy import Tidier
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import ONE, ZERO, Expr

_MAX_LEVELS = 40  # a choice among more is too long to read
_ROUNDED = 1e-12  # how far a sum over the frame may lie from the fraction that it is
_SAME_ROOT = 1e-14  # relative mean square; a formula this near the numerical root is that root


class Quantity(Node):
    """A number, or a function of a unit, that is translated as `Translator.names[key]`.

    Algebra on nodes does not look into it, so E[Y | X] stays one thing however long its `value`.
    Integrals and numbers need the value: see `valued`.
    """

    __slots__ = ()
    opaque = True

    @classmethod
    def of(cls, value: Node, key: str) -> Quantity:
        return cls._intern((value,), key)

    @property
    def value(self) -> Node:
        return self.args[0]


def is_bernoulli(node: Node) -> bool:
    return isinstance(node, Variable) and isinstance(node.law, Bernoulli)


def quantities_in(node: Node) -> list[Quantity]:
    return [part for part in walk(node) if isinstance(part, Quantity)]


def valued(node: Node) -> Node:
    """`node` with each quantity replaced by its value."""
    return substitute(node, {quantity: quantity.value for quantity in quantities_in(node)})


@dataclass(frozen=True)
class Style:
    """How far a translator works out the expectations that it meets.

    `integrate` is off once time is short. `linear` splits each expectation that is left into its
    simplest terms, which suits a proof.
    """

    integrate: bool = True
    linear: bool = False


class Translator:
    """Called with a node, it gives the node's SymPy formula.

    Parameters in `kept` stay symbols, and the others become exact fractions. `leaves` holds the
    node behind each symbol, so that a formula can be read back and checked.
    """

    def __init__(self, spec: Specification, kept: Collection[str], style: Style) -> None:
        self.spec, self.kept, self.style = spec, kept, style
        self.leaves: dict[Expr, Node] = {}
        self.names: dict[str, Expr] = {}  # how each named constant is shown
        self.equations: dict[Expr, Expr] = {}  # for each root that was not found, what is 0 there
        self.regime = Regime(spec, self.leaves)
        self._positive = positive_parameters(spec)
        self._bound: dict[Node, Expr] = {}
        self._done: dict[tuple[Node, frozenset[tuple[Node, Expr]]], Expr] = {}
        population = spec.population
        variables = [v for v in population.variables if not v.is_frame]
        hidden = [v for v in variables if v not in population.phase1.variables]
        binary = [self(v) for v in variables if isinstance(v.law, Bernoulli)]
        self.levels = {
            self(v): [self(x) for x, _ in v.law.levels] for v in variables if v.law.levels
        }
        self.tidy = Tidier(self.regime, [self(v) for v in reversed(hidden)], binary)
        self.averages = Averages(self, self.regime, self.tidy, style.integrate, style.linear)

    def __call__(self, node: Node) -> Expr:
        key = (node, frozenset([pair for pair in self._bound.items() if pair[0] in node.free]))
        if key not in self._done:
            self._done[key] = self._translated(node)
        return self._done[key]

    def symbol(self, symbol: Expr, node: Node) -> Expr:
        """Record the node that a symbol stands for, and return the symbol."""
        self.leaves[symbol] = node
        return symbol

    def is_zero(self, expr: Expr) -> bool:
        """Whether algebra shows that a formula is 0."""
        return vanishes(expr, self.levels)

    @contextmanager
    def _binding(self, values: Mapping[Any, Expr]) -> Iterator[None]:
        before, self._bound = self._bound, {**self._bound, **values}
        try:
            yield
        finally:
            self._bound = before

    def _translated(self, node: Node) -> Expr:
        match node:
            case Number():
                return sp.Rational(node.value.numerator, node.value.denominator)
            case Parameter():
                return self._parameter(node)
            case Level():
                return self.symbol(n.Text(node.name), node)
            case Variable() | Column():
                name = node.name.rstrip(PRIME) + PRIME * node.unit if node.unit else node.name
                return self.symbol(n.Random(name, real=True), node)
            case At():
                inner, variable, value = map(self, node.args)
                return inner.xreplace({variable: value})
            case Quantity():
                return self.names[node.data]
            case Unknown() if node in self._bound:
                return self._bound[node]
            case Sum():
                terms = [self(Number.of(scale)) * self(arg) for arg, scale in node.terms]
                return sp.Add(self(Number.of(node.constant)), *terms)
            case Product():
                return sp.Mul(*[self._factor(arg, self(Number.of(p))) for arg, p in node.factors])
            case Call():
                return self._call(node)
            case Lookup():
                values = [n.rational(value, _ROUNDED) for value in node.table.values.tolist()]
                if any(value.q > 10**7 for value in values):
                    raise NoFormulaError("a table holds numbers that are not exact")
                return self._chosen(node.args, node.table.keys.tolist(), values)
            case Integral():
                return self.regime.settled(self.averages.integral(node))
            case ByLevel():
                return self._by_level(node)
            case Root():
                return self._root(node)
            case Solved():
                return self._solved(node)
        raise NoFormulaError("part of it has no formula")

    def _parameter(self, node: Parameter) -> Expr:
        if node.name not in self.spec.population.parameters.values:
            raise NoFormulaError("it depends on the form of a law that is left open")
        value = self.spec.population.parameters.values[node.name]
        if node.name not in self.kept:
            return n.rational(value)
        sign = {"positive": True} if node.name in self._positive and value > 0 else {"real": True}
        return self.symbol(sp.Symbol(node.name, **sign), node)

    def _factor(self, base: Node, exponent: Expr) -> Expr:
        if isinstance(base, Call) and base.name == "exp":
            return FUNCTIONS["exp"](self(base.args[0]) * exponent)
        if exponent.is_positive and (is_bernoulli(base) or is_bernoulli(1 - base)):
            return self(base)  # A² is A
        raised = power(self(base), exponent)
        return self.regime.settled(raised) if raised.has(sp.Abs) else raised

    def _call(self, node: Call) -> Expr:
        if node.name == "alias":
            return self._alias(node)
        if node.name == "pick" and isinstance(table := node.args[0], Lookup):
            choices = [node.args[1 + int(at)] for at in table.table.values]
            names = {
                re.sub(r"\[.*", "", c.name) if isinstance(c, Parameter) else "" for c in choices
            }
            name = names.pop() if len(names) == 1 else ""
            return self._chosen(
                table.args, table.table.keys.tolist(), list(map(self, choices)), name
            )
        if node.name == "pivot":
            square = self.tidy(self(node.args[0]))
            return ZERO if self._is_nil(square) else 1 / square
        if node.name == "where" and (test := self(node.args[0])).is_Number:
            return self(node.args[2 if test == 0 else 1])
        if node.name not in FUNCTIONS:
            raise NoFormulaError("part of it has no formula")
        value = FUNCTIONS[node.name](*map(self, node.args))
        if isinstance(value, n.Equal) and set(value.args) <= {*self.tidy.binary, ZERO, ONE}:
            a, b = value.args
            return sp.expand(a * b + (1 - a) * (1 - b))
        return self.regime.settled(value) if value.has(*BRANCHING) else value

    def _is_nil(self, square: Expr) -> bool:
        return square == 0 or (not self.regime.is_constant(square) and self.is_zero(square))

    def _alias(self, node: Call) -> Expr:
        """An open function or law by name, or a constant by the name that it was given."""
        name, kind, args = alias_parts(node)
        if not args:
            return self.names[name] if name in self.names else self(node.args[0])
        value = n.Open.of(name, BELOW if kind == ABOVE else kind, map(self, args))
        return 1 - value if kind == ABOVE else value

    def _key(self, index: Node, value: float) -> Expr:
        levels = self.spec.population.levels
        is_text = levels.texts(index) is not None
        return self(levels.node(levels.text(value))) if is_text else n.rational(value)

    def _chosen(
        self, indices: Sequence[Node], keys: list[list[float]], values: list[Expr], name: str = ""
    ) -> Expr:
        """The value whose key the indices match: an entry of a table, or nested choices."""
        at = sp.Tuple(*map(self, indices))
        rows = [sp.Tuple(*map(self._key, indices, key)) for key in keys]
        if name:
            return n.Entry(Str(name), at, sp.Tuple(*rows), sp.Tuple(*values))
        if len(rows) > _MAX_LEVELS:
            raise NoFormulaError("there are too many levels to write out")
        if len(at) == 1 and set(values) == {ZERO, ONE} and not isinstance(at[0], n.Indicator):
            return sp.Add(
                *[v * n.Equal(at[0], row[0]) for row, v in zip(rows, values, strict=True)]
            )
        choice = values[-1]
        for row, value in reversed(list(zip(rows, values[:-1], strict=False))):
            tests = [
                (x if key else 1 - x) if isinstance(x, n.Indicator) else n.Equal(x, key)
                for x, key in zip(at, row, strict=True)
            ]
            choice = n.Where(sp.Mul(*tests), value, choice)
        return choice

    def _by_level(self, node: ByLevel) -> Expr:
        """A mean given discrete labels, as a choice among their levels."""
        keys = enumerate_strata(node.labels, self.spec.population).keys.tolist()
        if len(keys) > _MAX_LEVELS:
            raise NoFormulaError("there are too many levels to write out")
        keys = keys[::-1] if is_comparison(node.labels[0]) else keys
        inner, values = node.inner, []
        if isinstance(node, GroupMean):
            inner = expect(inner * at_level(node.labels)) / expect(at_level(node.labels))
        for key in keys:
            at = {level(k): self._key(label, key[k]) for k, label in enumerate(node.labels)}
            with self._binding(at):
                values.append(self.tidy(self(inner)))
        return self._chosen(node.labels, keys, values)

    def _root(self, node: Root) -> Expr:
        """A quantile or other root: solved for if possible, else named, with its equation kept."""
        equation, unknown = node.args
        x = self.symbol(sp.Dummy(real=True), node)
        with self._binding({unknown: x}):
            f = self(equation)
        roots = solutions(f, x) or solutions(sp.numer(cancelled(f)), x) or ()
        solution = next((root for root in roots if self._is_root(root, node)), None)
        if solution is None:
            arguments = sorted(n.random_in(f), key=lambda symbol: symbol.name)
            names = [target.name for target in self.spec.targets if target.value is node]
            name = names[0] if names else f"t{len(self.equations) + 1}"
            solution = self.symbol(n.Implicit.of(name, 0, arguments), node)
            self.equations[solution] = f.xreplace({x: solution})
        conditions = [condition.xreplace({x: solution}) for condition in self.regime.conditions]
        self.regime.conditions = dict.fromkeys(c for c in conditions if c.free_symbols)
        return self.tidy(solution)

    def _is_root(self, root: Expr, node: Root) -> bool:
        numbers = self.regime.numbers
        try:
            gap = expect((numbers.node(root) - node) ** 2)
            return numbers.quadrature.number(gap, scale=1.0) < _SAME_ROOT * (
                1 + numbers.quadrature.number(expect(node**2))
            )
        except (NoFormulaError, BoundcalcError):
            return False

    def _solved(self, node: Solved) -> Expr:
        """An unknown that the model's equations determine, where they are linear in all of them."""
        fit = node.args[0]
        assert isinstance(fit, LeastSquares)
        count = len(fit.unknowns)
        xs = [self.symbol(sp.Dummy(real=True), Solved.of("", fit, k)) for k in range(count)]
        with self._binding(dict(zip(fit.unknowns, xs, strict=True))):
            slopes = sp.Matrix([cancelled(self(part)) for part in fit.system[1 : 1 + count]])
        lines = [[polynomial(slope, x, 1) for x in xs] for slope in slopes]
        if not any(None in row for row in lines):
            matrix = sp.Matrix([[line[1] for line in row if line] for row in lines])
            if not matrix.has(*xs):
                at_zero = slopes.xreplace(dict.fromkeys(xs, ZERO))
                return self.tidy(-(inverse(matrix) * at_zero)[node.data[1]])
        return self.symbol(n.Implicit.of(node.name, 0, ()), node)

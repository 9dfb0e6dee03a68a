"""A formula as a node again, so that quadrature can put numbers to it."""

import math
from collections.abc import Callable, Mapping
from functools import reduce

import sympy as sp

from boundcalc._language.algebra import derivative
from boundcalc._language.functions import exp
from boundcalc._language.graph import (
    Level,
    Node,
    Number,
    Parameter,
    call,
    product,
    substitute,
    total,
)
from boundcalc._language.tables import pick
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import average_out, expect
from boundcalc._population.integrals import At
from boundcalc._population.variables import Variable
from boundcalc._quadrature.refinement import Quadrature
from boundcalc._quadrature.rules import Resolution
from boundcalc._specification.population import Population
from boundcalc._specification.unspecified import (
    BELOW,
    DENSITY,
    differentiated,
    unspecified_function,
)
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import Expr

_CALLS = {
    n.Less: "lt",
    n.AtMost: "le",
    n.Equal: "eq",
    n.Where: "where",
    n.Minimum: "min",
    n.Greatest: "max",
    n.Phi: "Phi",
    n.Expit: "expit",
    n.Probit: "probit",
    n.Dirac: "dirac",
    sp.Abs: "abs",
    **{getattr(sp, name): name for name in ("exp", "log", "sin", "cos", "tanh", "asinh", "floor")},
}
_REWRITTEN: dict[type, Callable[..., Node]] = {
    sp.sinh: lambda x: (exp(x) - exp(-x)) / 2,
    sp.cosh: lambda x: (exp(x) + exp(-x)) / 2,
    sp.erf: lambda x: 2 * call("Phi", x * math.sqrt(2)) - 1,
    sp.gamma: lambda x: exp(call("lgamma", x)),
    sp.uppergamma: lambda k, x: exp(call("lgamma", k)) * call("gammaincc", k, x),
}
_DIGITS = 20  # more than a float holds


def mean_within(f: Node, event: Node, given: Given) -> Node:
    """E[f | event, given] = E[f × event | given] / P(event | given)."""
    return expect(f * event, given) / expect(event, given)


class Readback:
    """Turns formulas into nodes and numbers. `leaves` holds the node behind each symbol."""

    def __init__(self, population: Population, leaves: Mapping[Expr, Node]) -> None:
        self.population, self.leaves = population, leaves
        # Work that runs out of time is cut short, so it has grids of its own.
        self.quadrature = Quadrature(population.setting, population.variables)
        self._nodes: dict[Expr, Node] = {}

    def value(self, expr: Expr, resolution: Resolution | None = None) -> float:
        """Exact for a closed form. What is left to quadrature is taken on one grid."""
        return self.quadrature.grid(resolution).value(self.node(expr))

    def node(self, expr: Expr) -> Node:
        """The node that a formula describes."""
        if expr not in self._nodes:
            self._nodes[expr] = self._constant(expr) or self._built(expr)
        return self._nodes[expr]

    def _constant(self, expr: Expr) -> Node | None:
        """A closed form in the parameters is evaluated by SymPy, where nothing cancels."""
        values, known = {}, self.population.parameters.values
        for symbol in expr.free_symbols:
            if not isinstance(leaf := self.leaves.get(symbol), Parameter):
                return None
            values[symbol] = n.rational(known[leaf.name])
        if expr.has(n.Atomic):
            return None
        if any(power.exp.free_symbols for power in expr.atoms(sp.Pow)):
            values = {symbol: sp.Float(value, 3 * _DIGITS) for symbol, value in values.items()}
        number = expr if expr.is_Rational else n.plain(expr).xreplace(values)
        number = sp.N(number, _DIGITS, maxn=400)
        if not number.is_Number or not math.isfinite(number):
            raise NoFormulaError("it has no finite real value")
        return Number.of(float(number))

    def _variable(self, name: str) -> Node:
        return self.leaves[n.Random(name, real=True)]

    def _built(self, e: Expr) -> Node:
        if e in self.leaves:
            return self.leaves[e]
        if isinstance(e, n.Bound):
            return self._variable(e.name)
        if isinstance(e, n.Nuisance) and n.unbound(e) in self.leaves:
            return self.leaves[n.unbound(e)]
        if isinstance(e, n.Expectation):
            return self._expectation(e)
        if isinstance(e, n.Nuisance):
            raise NoFormulaError(f"a formula with {e.name} could not be checked")
        if isinstance(e, n.Entry):
            keys = [[self._code(key) for key in row] for row in e.args[2]]
            return pick(list(map(self.node, e.args[1])), keys, list(map(self.node, e.args[3])))
        if isinstance(e, n.Open):
            return self._open(e)
        args = [self.node(arg) for arg in e.args]
        if n.is_sum(e) or e.is_Mul:
            return (product if e.is_Mul else total)(args)
        if e.is_Pow:
            return args[0] ** args[1]
        if e.func in _CALLS:
            return call(_CALLS[e.func], *args)
        if e.func in _REWRITTEN:
            return _REWRITTEN[e.func](*args)
        raise NoFormulaError(f"a formula with {type(e).__name__} could not be checked")

    def _code(self, key: Expr) -> float:
        node = self.node(key)
        return float(node.data[1] if isinstance(node, Level) else node.data)

    def _open(self, e: n.Open) -> Node:
        """An open function or law at its arguments, by its stand-in; or an unsolved root."""
        name, kind, args = e.args[0].name, int(e.args[1]), e.args[2:]
        if isinstance(e, n.Implicit):
            if n.unbound(e) not in self.leaves:
                raise NoFormulaError("a formula with a root could not be checked")
            return self.leaves[n.unbound(e)]
        if kind >= 0:
            return unspecified_function(name, list(map(self.node, args)), kind)
        variable = self._variable(name)
        assert isinstance(variable, Variable)
        x, law = self.node(args[0]), variable.law
        value = law.tails(x)[0] if kind == BELOW else law.density(x)
        if kind < DENSITY:
            value = law.density(variable)
            for position in differentiated(kind):
                value = derivative(value, (variable, *law.args[3:])[position])
            value = substitute(value, {variable: x})
        names = [parent.data[0] for parent in variable.law.args[3:]]
        return self._held(value, list(zip(names, args[1:], strict=True)))

    def _expectation(self, e: n.Expectation) -> Node:
        leaves = [self._variable(x.name) for x in e.args[1]]
        over = frozenset().union(*[leaf.variables for leaf in leaves if leaf.opaque])
        if e.args[4] == n.BAYES:
            given = conditioning([self.node(value) for _, value in e.given])
            event = self.node(e.event)
            parts = list(map(self.node, e.operands))
            if isinstance(e, n.Variance | n.Covariance):
                centred = [part - mean_within(part, event, given) for part in parts]
                parts = [centred[0] * centred[-1]]
            return mean_within(parts[0], event, given)
        f = self.node(e.args[0])
        if isinstance(e, n.Variance):
            f = (f - average_out(f, over, False)) ** 2
        return self._held(average_out(f, over, bool(e.args[4])), e.given)

    def _held(self, f: Node, given: list[tuple[str, Expr]]) -> Node:
        """f with variables set to values, even where an integral hides them."""

        def at(node: Node, pair: tuple[str, Expr]) -> Node:
            variable = self._variable(pair[0])
            if isinstance(variable, Variable) and variable.is_continuous:
                return At.throughout(node, variable, self.node(pair[1]))
            match = call("eq", variable, self.node(pair[1]))
            over = variable.variables
            return average_out(node * match, over, False) / average_out(match, over, False)

        moved = [pair for pair in given if getattr(pair[1], "name", None) != pair[0]]
        return reduce(at, moved, f)

"""Signs that a formula depends on. They are read at the study's values, and then stated."""

from collections.abc import Mapping

import sympy as sp

from boundcalc._language.graph import Call, Node, Number, Parameter, walk
from boundcalc._quadrature.ranges import Ranges
from boundcalc._specification import stand_ins
from boundcalc._specification.specification import Specification
from boundcalc._specification.unspecified import DENSITY
from boundcalc._symbolic import notation as n
from boundcalc._symbolic.limit import NoFormulaError
from boundcalc._symbolic.notation import Expr
from boundcalc._symbolic.readback import Readback
from boundcalc._symbolic.trials.uses import open_uses

BRANCHING = (n.Less, n.AtMost, n.Minimum, n.Greatest, sp.Abs)


def branches(e: Expr) -> tuple[Expr, Expr, Expr]:
    """g, and what `e` is where g is above 0 and where it is below."""
    if isinstance(e, sp.Abs):
        return e.args[0], e.args[0], -e.args[0]
    a, b = e.args
    if isinstance(e, n.Indicator):
        return b - a, n.ONE, n.ZERO
    return (b - a, a, b) if isinstance(e, n.Minimum) else (b - a, b, a)


def positive_parameters(spec: Specification) -> set[str]:
    """Those that the population or the design cannot have below 0."""
    checks = [check for d in spec.population.definitions.values() for check in d.checks]
    names = set()
    for _, requirement in (*checks, *spec.design.checks):
        for test in walk(requirement.breach):
            if (
                isinstance(test, Call)
                and test.name in ("lt", "le")
                and test.args[1] is Number.of(0)
            ):
                value = test.args[0]
                choices = value.args[1:] if getattr(value, "name", "") == "pick" else [value]
                names |= {leaf.name for leaf in choices if isinstance(leaf, Parameter)}
    return names


class Regime:
    """The signs that formulas may rely on. `conditions` holds what they take to be positive.

    Once `in_general` is set, as for a proof, no sign is read from a stand-in for an open function
    or law, even as a stated condition.
    """

    def __init__(self, spec: Specification, leaves: Mapping[Expr, Node]) -> None:
        self.numbers = Readback(spec.population, leaves)
        self._ranges = Ranges(self.numbers.quadrature.grid())
        self.conditions: dict[Expr, None] = {}
        self.in_general = False
        self._population = spec.population

    def _rests_on_stand_in(self, expr: Expr) -> bool:
        """Whether the values of `expr` change with the stand-ins."""
        leaves, unset = self.numbers.leaves, self._population.parameters.unset
        if not unset:
            return False
        if any(not isinstance(f, n.Implicit) for f in expr.atoms(n.Open)):
            return True
        # An expectation, a root or a named constant may hide an open law or function.
        hiding = [*expr.atoms(n.Implicit), *expr.free_symbols]
        hiding += [n.Random(x.name, real=True) for x in expr.atoms(n.Bound)]
        return bool(open_uses([leaves[x] for x in hiding if x in leaves], unset, numbers=False))

    def is_constant(self, expr: Expr) -> bool:
        """Whether `expr` is one number, whose sign may be read."""
        if self.in_general and self._rests_on_stand_in(expr):
            return False
        leaves = self.numbers.leaves
        return all(symbol in leaves and not leaves[symbol].free for symbol in expr.free_symbols)

    def guess(self, expr: Expr) -> int:
        """The sign that `expr` has for every unit at the study's values, or 0 if none is seen."""
        if expr.is_extended_nonnegative or expr.is_extended_nonpositive:
            return 1 if expr.is_extended_nonnegative else -1
        if self.in_general and self._rests_on_stand_in(expr):
            return 0
        if self.is_constant(expr):
            return 1 if self.numbers.value(expr) >= 0 else -1
        if isinstance(expr, n.Open) and not isinstance(expr, n.Implicit):
            name, kind = expr.args[0].name, int(expr.args[1])
            low = self._population.parameters.stand_ins.get(stand_ins.key(name, "low"), 0)
            return int(DENSITY <= kind < 0 or (kind == 0 and low >= 0))
        if expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer):
            powers = [f.args if f.is_Pow else (f, n.ONE) for f in sp.Mul.make_args(expr)]
            return int(sp.prod(self.guess(b) if p.is_odd else 1 for b, p in powers))
        if not expr.free_symbols <= self.numbers.leaves.keys():
            return 0
        low, high = self._ranges(self.numbers.node(expr))
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def sign(self, expr: Expr) -> int:
        """As `guess`, for a formula that relies on it."""
        sign = self.guess(expr)
        movable = expr.free_symbols - n.random_in(expr) or expr.has(n.Open)
        movable = movable or self._rests_on_stand_in(expr)
        if sign and movable and not (sign * expr).is_extended_nonnegative:
            self.conditions[(sign * expr).as_content_primitive()[1]] = None
        return sign

    def require(self, expr: Expr) -> None:
        if expr == 0 or self.sign(expr) <= 0:
            raise NoFormulaError("an integral may diverge")

    def settled(self, expr: Expr) -> Expr:
        """With every choice made that does not differ from unit to unit."""
        while True:
            choices = [e for e in expr.atoms(*BRANCHING) if self.is_constant(e)]
            choices = [e for e in choices if not any(arg.has(*BRANCHING) for arg in e.args)]
            if not choices:
                return expr
            expr = expr.xreplace({e: self._chosen(e) for e in choices})

    def _chosen(self, e: Expr) -> Expr:
        g, above, below = branches(e)
        if isinstance(e, n.Less):
            return below if self.sign(-g) > 0 and self.numbers.value(g) <= 0 else above
        return above if self.sign(g) > 0 else below

    def root(self, expr: Expr) -> Expr:
        """The square root, with squares taken out."""
        outside, inside = [], []
        for factor in sp.Mul.make_args(expr):
            base, power = factor.args if factor.is_Pow else (factor, n.ONE)
            if isinstance(factor, sp.exp):
                outside.append(sp.exp(factor.args[0] / 2))
            elif power.is_even:
                outside.append((self.sign(base) * base or sp.Abs(base)) ** (power / 2))
            else:
                inside.append(factor)
        return sp.Mul(*outside) * sp.sqrt(sp.Mul(*inside))

"""A SymPy expression as a syntax tree, so that it is read exactly as text is."""

from fractions import Fraction
from typing import Any

import sympy

from boundcalc._errors import InputError
from boundcalc._language.operators import OPERATORS
from boundcalc._language.syntax import MAX_NESTING, Expression, Syntax, canonical

_KINDS = {sympy.And: "and", sympy.Or: "or", sympy.Not: "not", sympy.Pow: "power"}
_RENAMED = {"Abs": "abs", "Min": "min", "Max": "max"}
_ZERO, _ONE = Syntax("number", Fraction(0)), Syntax("number", Fraction(1))


def from_sympy(expression: object, label: str, *, equation: bool = False) -> Expression:
    """The syntax tree of a SymPy expression. With `equation`, an `Eq` is read as an assumption."""

    def tree(node: Any, depth: int) -> Syntax:
        if depth > 4 * MAX_NESTING:
            raise InputError(f"{label}: the expression is nested past the limit.")
        if not isinstance(node, sympy.Basic):
            raise InputError(f"{label}: expected one SymPy expression, found {node!s:.60}.")
        if node.is_Symbol:
            return Syntax("name", canonical(node.name))
        if node.is_Rational:
            return Syntax("number", Fraction(node.p, node.q))
        if node.is_Float and abs(node) < 1e308:
            return Syntax("number", Fraction(repr(float(node))))
        if node is sympy.pi:
            return Syntax("call", "PI")
        if node is sympy.E:
            return Syntax("call", "exp", (_ONE,))
        if node is sympy.true or node is sympy.false:
            return _ONE if node else _ZERO
        if isinstance(node, sympy.Piecewise):
            if node.args[-1].cond is not sympy.true:
                raise InputError(f"{label}: end the Piecewise with a branch for True.")
            chosen = tree(node.args[-1].expr, depth + 1)
            for value, condition in reversed(node.args[:-1]):
                parts = (tree(condition, depth + 1), tree(value, depth + 1), chosen)
                chosen = Syntax("call", "where", parts)
            return chosen
        if isinstance(node, sympy.Indexed):
            return _index(str(node.base), [tree(index, depth + 1) for index in node.indices])
        return _applied(node, [tree(arg, depth + 1) for arg in node.args], label)

    root = tree(expression, 0)
    if equation and isinstance(expression, sympy.Eq):
        root = Syntax("equation", None, root.parts)
    return Expression(root, str(expression), label)


def _index(name: str, parts: list[Syntax]) -> Syntax:
    return Syntax("index", name, (*parts, Syntax("list", None)))


def _applied(node: Any, parts: list[Syntax], label: str) -> Syntax:
    name = type(node).__name__
    if node.is_Add or node.is_Mul:
        kind, sign = ("sum", "+") if node.is_Add else ("product", "*")
        return Syntax(kind, (sign,) * len(parts), tuple(parts))
    if type(node) in _KINDS:
        return Syntax(_KINDS[type(node)], None, tuple(parts))
    if node.is_Relational:
        return Syntax("compare", (node.rel_op,), tuple(parts))
    if isinstance(node, sympy.Heaviside):
        above, at = [Syntax("compare", (sign,), (parts[0], _ZERO)) for sign in (">", "==")]
        return Syntax("sum", ("+", "+"), (above, Syntax("product", ("*", "*"), (parts[1], at))))
    if name in OPERATORS:
        return _index(name, parts)
    if parts and (node.is_Function or name in _RENAMED):
        return Syntax("call", _RENAMED.get(name, name), tuple(parts))
    raise InputError(f"{label}: SymPy's {name} has no meaning in a study.")

"""A function of a unit at another value of one variable, and its derivative in that variable.

Both are carried through the arithmetic at once, and stop at the operators, as `AtValue` and
`Slope`. So each of those holds one unknown function of the law, such as E[Y | A, X].
"""

from __future__ import annotations

from collections.abc import Sequence

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import branching, derivative
from boundcalc._language.copies import RandomLeaf
from boundcalc._language.functions import where
from boundcalc._language.graph import ZERO, Call, Node, Unknown, call, substitute, total
from boundcalc._language.operators import (
    Density,
    Mean,
    Operator,
    Quantile,
    in_fixed_order,
    is_estimated,
    outside_operators,
)


class AtValue(Operator):
    """`operand`, a function of the unit, where `variable` takes `value`."""

    __slots__ = ()

    @property
    def variable(self) -> Node:
        return self.args[1]

    @property
    def value(self) -> Node:
        return self.args[2]

    @property
    def given(self) -> tuple[Node, ...]:
        kept = [node for node in arguments_of(self.operand) if node is not self.variable]
        return tuple(in_fixed_order([*kept, *self.value.variables]))

    def rebuilt(self, args: Sequence[Node]) -> Node:
        return at_value(args[0], args[1], args[2])


class Slope(Operator):
    """The derivative of `operand` in a continuous `variable`, between any jumps."""

    __slots__ = ()

    @property
    def variable(self) -> Node:
        return self.args[1]

    @property
    def given(self) -> tuple[Node, ...]:
        return arguments_of(self.operand)

    def rebuilt(self, args: Sequence[Node]) -> Node:
        return slope(*args)


def arguments_of(function: Node) -> tuple[Node, ...]:
    """What an operator, an unknown function or an integral is a function of."""
    if isinstance(function, Operator):
        return function.given
    return (
        function.args if isinstance(function, Unknown) else (*in_fixed_order(function.variables),)
    )


def is_continuous(node: Node) -> bool:
    """Whether `node` is itself a variable with a density."""
    return isinstance(node, RandomLeaf) and node.is_continuous


def _functions_in(f: Node) -> list[Node]:
    """The parts of f that substitution and differentiation cannot enter. A column is no such."""
    return [
        node
        for node in outside_operators(f)
        if (isinstance(node, Operator) or node.opaque) and not hasattr(node, "unit")
    ]


def _depends_on(function: Node, variable: Node) -> bool:
    if isinstance(function, Operator | Unknown):
        parts = [part for node in arguments_of(function) for part in outside_operators(node)]
        return variable in parts or variable in function.variables
    return bool(variable.variables & function.variables)


def at_value(f: Node, variable: Node, value: Node, chances: list[Node] | None = None) -> Node:
    """f where `variable` takes `value`.

    For a discrete variable this conditions on its taking that value. The probabilities of doing
    so, which must not be 0, are added to `chances`.
    """
    if value is variable:
        return f
    chances = [] if chances is None else chances
    moved = {
        function: _function_at(function, variable, value, chances)
        if _depends_on(function, variable)
        else function
        for function in _functions_in(f)
    }
    return substitute(f, {**moved, variable: value})


def _function_at(function: Node, variable: Node, value: Node, chances: list[Node]) -> Node:
    if not is_continuous(variable) and isinstance(function, Operator):
        if not value.variables:
            return _within_level(function, variable, value, chances)
        if isinstance(variable, RandomLeaf) and variable.values:
            return _by_levels(function, variable, value, chances)
    if not isinstance(variable, RandomLeaf) and not isinstance(function, Unknown):
        raise NoAnswerError(
            "at(…) can set a column or a derived discrete variable only to a fixed value, within"
            " operators. For a rule, write where(condition, at(f, A = 1), at(f, A = 0))."
        )
    placeholders = placeholders_for(value)
    if split := branching(substitute(value, placeholders), variable):
        back = {placeholder: node for node, placeholder in placeholders.items()}
        holds, yes, no = [substitute(part, back) for part in split]
        return where(holds, *[at_value(function, variable, v, chances) for v in (yes, no)])
    return AtValue._intern((function, variable, value), None)


def placeholders_for(f: Node) -> dict[Node, Node]:
    """A symbol for each operator in f, so that algebra does not look inside it."""
    operators = [node for node in outside_operators(f) if isinstance(node, Operator)]
    return {node: Unknown.of(f"`operator {k}`") for k, node in enumerate(operators)}


def _within_level(function: Operator, variable: Node, value: Node, chances: list[Node]) -> Node:
    """g(a, V) = E[g(A, V) | A = a, V]."""
    rest = [node for node in function.given if node is not variable]
    if any(variable in outside_operators(node) for node in rest):
        raise NoAnswerError(
            "at(…) cannot set a discrete variable inside another condition. Put the variable itself"
            " after the |."
        )
    event = call("eq", variable, value)
    chances.append(chance := Mean.of(event, rest))
    if isinstance(function, Quantile):
        return Quantile.of(function.operand, function.level, function.event * event, rest)
    if isinstance(function, Density) and function.operand is variable:
        return chances.pop()
    inner = function.operand if isinstance(function, Mean) else function
    return Mean.of(inner * event, rest) / chance


def _by_levels(function: Operator, variable: RandomLeaf, value: Node, chances: list[Node]) -> Node:
    """Σₐ 1(value = a) g(a, V). Only the level that a unit is sent to needs a chance."""
    if is_estimated(value):
        raise NoAnswerError(
            "at(…) sets a discrete variable by a rule that is itself estimated. Write the rule out,"
            " as in where(condition, at(f, A = 1), at(f, A = 0)) or max(…)."
        )
    terms, reached = [], []
    for level in variable.values:
        needed: list[Node] = []
        matches = call("eq", value, level)
        terms.append(where(matches, _within_level(function, variable, level, needed), 0))
        reached += [matches * chance for chance in needed]
    chances += [total(reached)] if reached else []
    return total(terms)


def slope(f: Node, variable: Node) -> Node:
    """∂f/∂variable between the jumps of f, with the unit's other variables held fixed."""
    terms = [derivative(f, variable)]
    for function in _functions_in(f):
        if variable in function.variables:
            terms.append(derivative(f, function) * Slope._intern((function, variable), None))
    return without_jumps(total(terms), f)


def without_jumps(rate: Node, f: Node) -> Node:
    """`rate`, a derivative of f, without the Dirac δ that each step of f has left in it."""
    return substitute(rate, dict.fromkeys(set(spikes_in(rate)) - set(spikes_in(f)), ZERO))


def spikes_in(f: Node) -> list[Node]:
    """Each Dirac δ in f, outside its operators."""
    parts = outside_operators(f)
    return [node for node in parts if isinstance(node, Call) and node.name == "dirac"]

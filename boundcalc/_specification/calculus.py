"""What at(f, A = value) and diff(f, A) mean."""

from __future__ import annotations

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import derivative
from boundcalc._language.graph import Node, Parameter, Unknown, call
from boundcalc._language.operators import outermost, outside_operators
from boundcalc._language.pointwise import at_value, is_continuous, slope, spikes_in
from boundcalc._language.syntax import Syntax
from boundcalc._population.conditioning import NotConditionableError, is_discrete
from boundcalc._population.expectation import lower
from boundcalc._population.law import Requirement
from boundcalc._specification.binding import BindingContext

_POSITIVITY = "the value that at(…) gives a discrete variable must have a probability above 0"


def at(binder: BindingContext, tree: Syntax) -> Node:
    """The function f of a unit, with some variables set to other values, all at once."""
    if len(tree.parts) < 2 or any(part.kind != "keyword" for part in tree.parts[1:]):
        raise binder.error(tree, "write at(f, A = value), as in at(E[Y | A, X], A = A + 1).")
    f, values = binder.number(tree.parts[0]), {}
    if outermost(f):
        binder.refuse_in_assumption(tree, "at(…) of an operator")
    for part in tree.parts[1:]:
        name = Syntax("name", part.value, (), part.start, part.start + len(part.value))
        variable = _variable(binder, name)
        if variable in values:
            raise binder.error(name, f"'{part.value}' is set twice.")
        values[variable] = binder.comparable(part.parts[0], binder.value(part.parts[0]), variable)
        if not _uses(f, variable):
            cause = f"the function does not depend on {part.value}. Put it after the |."
            raise binder.error(name, cause)
    chances: list[Node] = []
    while values:
        # One at a time, so each must go before the values that hold its old value.
        ready = [
            v for v in values if not any(_uses(values[v], other) for other in values.keys() - {v})
        ]
        if not ready:
            raise binder.error(tree, "these values depend on each other. Nest two at(…) instead.")
        try:
            f = at_value(f, ready[0], values.pop(ready[0]), chances)
        except NoAnswerError as error:
            raise binder.error(tree, str(error)) from None
    binder.requirements += [Requirement(call("le", p, 0), p, _POSITIVITY) for p in chances]
    return f


def diff(binder: BindingContext, tree: Syntax) -> Node:
    """The derivative of a formula in a parameter, or of a unit's function in a variable."""
    if len(tree.parts) != 2:
        raise binder.error(tree, "write diff(f, A), for a continuous variable or a parameter A.")
    f, by = map(binder.number, tree.parts)
    if by.variables and not is_discrete(by):
        by = _variable(binder, tree.parts[1])
        if outermost(f):
            binder.refuse_in_assumption(tree, "diff(…) of an operator")
        if by not in f.variables:
            cause = "the function does not depend on this variable. Put it after the |."
            raise binder.error(tree.parts[1], cause)
        steps = [derivative(f, part) for part in (by, *outermost(f)) if by in part.variables]
        rate, subject = slope(f, by), "variable"
    elif isinstance(by, Parameter | Unknown) and not by.args:
        if outermost(f):
            raise binder.error(tree.parts[0], "take the derivative inside the expectation.")
        rate, subject = derivative(f, by), "parameter"
        steps = [rate]
    else:
        cause = "a derivative is taken in a parameter, or in a continuous variable."
        hint = " For a discrete variable or a frame's column, take a difference of two at(…)."
        hint *= bool(by.variables)
        raise binder.error(tree.parts[1], cause + hint)
    if any(map(spikes_in, steps)):
        raise binder.error(tree, f"this jumps as the {subject} moves, so it has no derivative.")
    return rate


def _variable(binder: BindingContext, tree: Syntax) -> Node:
    """A variable that can be moved while the unit's others stay as they are."""
    node = binder.value(tree)
    if not node.variables or outermost(node) or tree.kind not in ("name", "copy"):
        raise binder.error(tree, "this must be the name of a variable.")
    if not (is_continuous(node) or is_discrete(node)):
        # The study is read again, with this derived variable as a variable with a law.
        raise NotConditionableError(lower(node))
    return node


def _uses(f: Node, variable: Node) -> bool:
    """Whether f, as a function of the unit, depends on a variable or a column."""
    parts = outside_operators(f)
    arguments = [arg for part in parts if isinstance(part, Unknown) for arg in part.args]
    arguments += [node for operator in outermost(f) for node in operator.given]
    inside = any(_uses(node, variable) for node in arguments)
    return variable in f.variables or variable in parts or inside

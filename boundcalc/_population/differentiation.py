"""The derivative of a worked-out function of the unit, through its integrals and roots."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

from boundcalc._errors import NoAnswerError
from boundcalc._language.algebra import MEMO, derivative
from boundcalc._language.graph import ZERO, Node, substitute, total, walk
from boundcalc._language.pointwise import spikes_in
from boundcalc._population.integrals import At, ByLevel, Integral, Root
from boundcalc._population.variables import Variable

# `average_out`: the mean of a function over some variables, and whether it is part of Bayes' rule.
Averager = Callable[[Node, frozenset[Variable], bool], Node]


@lru_cache(MEMO)
def total_derivative(f: Node, leaf: Node, average: Averager) -> Node:
    """∂f/∂leaf. A step in f leaves a Dirac δ."""
    terms = [derivative(f, leaf)]
    for part in walk(f):
        if part.opaque and part is not leaf and leaf in part.free:
            terms.append(derivative(f, part) * _through(part, leaf, average))
    return total(terms)


def _through(node: Node, leaf: Node, average: Averager) -> Node:
    def rate(f: Node, by: Node = leaf) -> Node:
        return total_derivative(f, by, average)

    if isinstance(node, Integral) and len(node.over) > 1:
        return rate(node.nested())
    if isinstance(node, Integral) and not node.surface:
        return _under_the_integral(node, leaf, average)
    if isinstance(node, ByLevel) and not any(leaf in label.free for label in node.labels):
        return ByLevel.of(_between_jumps(rate(node.inner)), node.labels)
    if isinstance(node, At):
        inner, variable, value = node.args
        direct = ZERO if variable is leaf else rate(inner)
        moved = At.throughout(rate(inner, variable), variable, value) * rate(value)
        return At.throughout(direct, variable, value) + moved
    if isinstance(node, Root):  # by the implicit function theorem
        equation, unknown = node.args
        return At.throughout(-rate(equation) / rate(equation, unknown), unknown, node)
    raise NoAnswerError("the derivative of this conditional mean or density is out of reach.")


def _under_the_integral(node: Integral, leaf: Node, average: Averager) -> Node:
    """Leibniz's rule: ∂E[g] = E[∂g + g × score] + the flow of mass through edges that move."""
    (variable,) = node.over
    law, integrand = variable.law, node.integrand
    inside = total_derivative(integrand, leaf, average)
    flow: Node = ZERO
    if leaf in law.free:
        if any(leaf in value.free for value in variable.values):
            raise NoAnswerError("the derivative through a level that moves is out of reach.")
        if law.levels:  # a probability may be 0, where a score would be undefined
            flow = total(
                total_derivative(chance, leaf, average) * At.throughout(integrand, variable, value)
                for value, chance in law.levels
            )
        else:
            inside += integrand * total_derivative(law.log_density(variable), leaf, average)
        for edge, sign in zip(law.support, (-1, 1), strict=True):
            if edge and leaf in edge.free:
                mass = At.throughout(integrand, variable, edge) * law.density(edge)
                flow += sign * mass * total_derivative(edge, leaf, average)
    return average(inside, frozenset([variable]), node.lenient) + flow


def _between_jumps(rate: Node) -> Node:
    return substitute(rate, dict.fromkeys(spikes_in(rate), ZERO))

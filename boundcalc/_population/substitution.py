"""Substitution that reaches inside integrals and roots, where that of the graph stops."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from boundcalc._language.algebra import MEMO
from boundcalc._language.graph import Node, call, substitute, walk
from boundcalc._population.expectation import at_level, expect
from boundcalc._population.integrals import At, ByLevel, GroupMean, Integral, Root
from boundcalc._population.variables import Transformed, Variable

Pairs = frozenset[tuple[Node, Node]]


def replaced(root: Node, values: Mapping[Any, Node]) -> Node:
    """`root` with nodes replaced wherever they are free. No value may hold a variable."""
    inside = {}
    for node in walk(root, lambda node: not node.opaque and node not in values):
        if isinstance(node, Integral | ByLevel | Root | At) and node not in values:
            relevant = frozenset([pair for pair in values.items() if pair[0].free <= node.free])
            inside[node] = _within(node, relevant) if relevant else node
    return substitute(root, {**{k: v for k, v in inside.items() if k is not v}, **values})


@lru_cache(MEMO)
def _within(node: Integral | ByLevel | Root | At, pairs: Pairs) -> Node:
    values = dict(pairs)
    if isinstance(node, GroupMean):
        # Its table is looked up by the labels of a row, which a number is not.
        match = at_level(node.labels)
        inner = call("average", expect(node.inner * match), expect(match))
        return ByLevel.of(inner, [replaced(label, values) for label in node.labels])
    if isinstance(node, At):
        inner, variable, value = node.args
        others = {leaf: new for leaf, new in values.items() if variable not in leaf.free}
        return At.of(replaced(inner, others), variable, replaced(value, values))
    for variable in node.over if isinstance(node, Integral) else ():
        values[variable] = _moved(variable, values)
    return node.rebuilt([replaced(arg, values) for arg in node.args])


def _moved(variable: Variable, values: Mapping[Node, Node]) -> Variable:
    """The variable with the law that it has where its parents take these values."""
    if isinstance(variable.law, Transformed) and isinstance(base := variable.args[0], Variable):
        values = {**values, base: _moved(base, values)}
    moved = variable.rebuilt([replaced(arg, values) for arg in variable.args])
    assert isinstance(moved, Variable)
    return moved

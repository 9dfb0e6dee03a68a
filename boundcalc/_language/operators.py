"""Expectations and quantiles as a user declares them, before any is worked out."""

from __future__ import annotations

from collections.abc import Sequence

from boundcalc._language.graph import Node, walk

# As a study writes them, with how many operands each takes.
OPERATORS = {"E": 1, "P": 1, "Var": 1, "Cov": 2, "Corr": 2, "Quantile": 2, "Total": 1}


class Operator(Node):
    """A feature of the law of `operand`, given the values of the nodes in `given`."""

    __slots__ = ()

    @property
    def operand(self) -> Node:
        return self.args[0]

    @property
    def given(self) -> tuple[Node, ...]:
        return self.args[self.data :]

    def _settle(self) -> None:
        self.variables = frozenset().union(*[node.variables for node in self.given])


class Mean(Operator):
    __slots__ = ()

    @classmethod
    def of(cls, operand: Node, given: Sequence[Node] = ()) -> Node:
        if not operand.variables:
            return operand
        return cls._intern((operand, *_ordered(given)), 1)

    def rebuilt(self, args: Sequence[Node]) -> Node:
        return Mean.of(args[0], args[1:])


class Quantile(Operator):
    """Among the units where `event` is 1."""

    __slots__ = ()

    @classmethod
    def of(cls, operand: Node, level: Node, event: Node, given: Sequence[Node] = ()) -> Node:
        return cls._intern((operand, level, event, *_ordered(given)), 3)

    @property
    def level(self) -> Node:
        return self.args[1]

    @property
    def event(self) -> Node:
        return self.args[2]


def _ordered(given: Sequence[Node]) -> list[Node]:
    return sorted(set(given), key=lambda node: node.order)


def outside_operators(root: Node) -> list[Node]:
    """The nodes of `root` down to its outermost operators."""
    return walk(root, lambda node: not node.opaque and not isinstance(node, Operator))


def outermost(root: Node) -> list[Operator]:
    return [node for node in outside_operators(root) if isinstance(node, Operator)]

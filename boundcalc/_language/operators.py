"""Expectations and quantiles as a user declares them, before any is worked out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from boundcalc._language.graph import Node, Unknown, walk

# As a study writes them, with how many operands each takes.
OPERATORS = {"E": 1, "P": 1, "Var": 1, "Cov": 2, "Corr": 2, "Quantile": 2, "Total": 1}
OPERATORS |= {"Gini": 1, "Density": 1}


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
    """E[operand | given], over every unit that the operand names."""

    __slots__ = ()

    @classmethod
    def of(cls, operand: Node, given: Sequence[Node] = ()) -> Node:
        if not operand.variables:
            return operand
        return cls._intern((operand, *in_fixed_order(given)), 1)

    def rebuilt(self, args: Sequence[Node]) -> Node:
        return Mean.of(args[0], args[1:])


class Quantile(Operator):
    """The `level` quantile of the operand, among the units where `event` is 1."""

    __slots__ = ()

    @classmethod
    def of(cls, operand: Node, level: Node, event: Node, given: Sequence[Node] = ()) -> Node:
        return cls._intern((operand, level, event, *in_fixed_order(given)), 3)

    @property
    def level(self) -> Node:
        return self.args[1]

    @property
    def event(self) -> Node:
        return self.args[2]


class Density(Operator):
    """The density of the operand at the unit's own value of it, given `conditions`.

    It is a function of the operand too, so `given` holds that first. For a discrete variable it
    is the probability of the value.
    """

    __slots__ = ()

    @classmethod
    def of(cls, operand: Node, conditions: Sequence[Node] = ()) -> Node:
        return cls._intern((operand, *in_fixed_order(conditions)), 0)

    @property
    def conditions(self) -> tuple[Node, ...]:
        return self.args[1:]

    def rebuilt(self, args: Sequence[Node]) -> Node:
        return Density.of(args[0], args[1:])


def in_fixed_order(nodes: Iterable[Node]) -> list[Node]:
    """Each node once, in an order that is the same in every process."""
    return sorted(set(nodes), key=lambda node: node.order)


def outside_operators(root: Node) -> list[Node]:
    """The nodes of `root` down to its outermost operators."""
    return walk(root, lambda node: not node.opaque and not isinstance(node, Operator))


def outermost(root: Node) -> list[Operator]:
    """The operators in `root` that lie inside no other."""
    return [node for node in outside_operators(root) if isinstance(node, Operator)]


def is_estimated(f: Node) -> bool:
    """Whether f moves with the law or with the model's unknowns, and so is no known function."""
    return any(isinstance(node, Operator | Unknown) for node in outside_operators(f))

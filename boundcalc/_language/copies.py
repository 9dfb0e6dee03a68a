"""Independent copies of the unit: Y′ is the variable Y of another unit with the same law.

Units are numbered. Unit 0 is the one that an influence function is a function of, and unit k has
k primes. A copy is an ordinary variable whose parents are copies, so expectations need no new rule.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

from boundcalc._language.algebra import MEMO
from boundcalc._language.graph import Named, Node

PRIME = "'"


class RandomLeaf(Named):
    """What the language needs of a random variable. `Variable` adds its law."""

    __slots__ = ()
    opaque = True

    @property
    def unit(self) -> int:
        raise NotImplementedError

    @property
    def is_continuous(self) -> bool:
        raise NotImplementedError

    @property
    def values(self) -> Sequence[Node]:
        """The values that it takes, where there is a fixed short list of them."""
        raise NotImplementedError

    def of_unit(self, unit: int, args: Sequence[Node]) -> Node:
        """The same variable of another unit, whose law has the arguments `args`."""
        raise NotImplementedError


def units_of(*nodes: Node) -> frozenset[int]:
    """The units that the nodes are functions of."""
    return frozenset([variable.unit for node in nodes for variable in node.variables])


def has_copies(node: Node) -> bool:
    """Whether a declared expression names another unit anywhere, inside its operators too."""
    return any(isinstance(leaf, RandomLeaf) and leaf.unit for leaf in node.free)


@lru_cache(MEMO)
def last_unit(node: Node) -> int:
    """The highest unit in `node`, counting those that its operators and integrals average over."""
    if not node.variables:
        return 0
    return max([node.unit if isinstance(node, RandomLeaf) else 0, *map(last_unit, node.args)])


@lru_cache(MEMO)
def swapped(node: Node, a: int, b: int) -> Node:
    """`node` with the units `a` and `b` exchanged: h(L′, L) for h(L, L′).

    Units that are averaged over are exchanged too, so that none is mistaken for another.
    """
    if a == b or not node.variables:
        return node
    args = [swapped(arg, a, b) for arg in node.args]
    if isinstance(node, RandomLeaf):
        return node.of_unit({a: b, b: a}.get(node.unit, node.unit), args)
    return node.rebuilt(args)

"""Functions that have no formula, and are known by an algorithm for their values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Protocol

from boundcalc._language.algebra import MEMO
from boundcalc._language.functions import Array
from boundcalc._language.graph import Node

Charge = Callable[[float], None]  # told of the operations that a value takes


class Algorithm(Protocol):
    @property
    def digest(self) -> int: ...

    @property
    def edges(self) -> Mapping[Node, Sequence[float]]:
        """Of panels that suit it, for some of its variables."""

    @property
    def is_searched(self) -> bool:
        """Whether breakpoints that depend on it are worth a search along its variables."""

    def at(self, charge: Charge, *arguments: Array) -> Array: ...


class Numerical(Node):
    """A continuous function. Whatever is integrated with it goes inside its variables."""

    __slots__ = ()

    @classmethod
    def of(cls, algorithm: Algorithm, arguments: Sequence[Node]) -> Numerical:
        return cls._intern(tuple(arguments), algorithm)


class Surface(Protocol):
    @property
    def digest(self) -> int: ...

    def at(self, group: Array, *places: Array) -> Array: ...


class Fitted(Node):
    """A number from 0 to 1 that was fitted in each group, over continuous variables.

    It has no formula to read breakpoints from, so it needs a quadrature that is told them. Those of
    a later variable may move with the first, which must then be integrated outside it.
    """

    __slots__ = ()

    @classmethod
    def of(cls, surface: Surface, group: Node, axes: Sequence[Node]) -> Fitted:
        return cls._intern((group, *axes), surface)


@lru_cache(MEMO)
def numerical_in(node: Node) -> frozenset[Numerical | Fitted]:
    """Those inside integrals too."""
    if isinstance(node, Numerical | Fitted):
        return frozenset([node])
    return frozenset().union(*[numerical_in(arg) for arg in node.args if arg.args])


def fitted_in(node: Node) -> list[Fitted]:
    return [part for part in numerical_in(node) if isinstance(part, Fitted)]


def outer_variables(node: Node) -> frozenset[Node]:
    """Those whose nodes must not move with another's, for the sake of what `node` holds."""
    held = (n.args[1] if isinstance(n, Fitted) else n for n in numerical_in(node))
    return frozenset().union(*[part.variables for part in held])

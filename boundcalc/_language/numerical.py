"""Functions that have no formula, and are known by an algorithm for their values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Protocol

from boundcalc._language.algebra import MEMO
from boundcalc._language.graph import Node
from boundcalc._types import Array

Charge = Callable[[float], None]  # told of the operations that a value takes


class Algorithm(Protocol):
    """How a `Numerical` function is computed, and how it is best integrated."""

    @property
    def digest(self) -> int: ...

    @property
    def is_scattered(self) -> bool:
        """Whether it is too costly for a tensor rule, and takes Sobol points over its variables."""

    def at(self, charge: Charge, *arguments: Array) -> Array: ...


class Numerical(Node):
    """A continuous function. Whatever is integrated with it goes inside its variables."""

    __slots__ = ()

    @classmethod
    def of(cls, algorithm: Algorithm, arguments: Sequence[Node]) -> Numerical:
        return cls._intern(tuple(arguments), algorithm)


@lru_cache(MEMO)
def numerical_in(node: Node) -> frozenset[Numerical]:
    """Those inside integrals too."""
    if isinstance(node, Numerical):
        return frozenset([node])
    return frozenset().union(*[numerical_in(arg) for arg in node.args if arg.args])


def scattered_variables(node: Node) -> frozenset[Any]:
    """The variables over which `node` must be integrated on Sobol points."""
    scattered = [n for n in numerical_in(node) if n.data.is_scattered]
    return frozenset().union(*[n.variables for n in scattered])


def outer_variables(node: Node) -> frozenset[Any]:
    """Those whose nodes must not move with another's, for the sake of what `node` holds."""
    return frozenset().union(*[n.variables for n in numerical_in(node)])

"""Functions that have no formula, and are known by an algorithm for their values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from boundcalc._language.algebra import MEMO
from boundcalc._language.graph import Node
from boundcalc._language.tables import LevelTable
from boundcalc._types import Array

Charge = Callable[[float], None]  # told of the operations that a value takes


class Algorithm(Protocol):
    """How a `Numerical` function is computed, and how it is best integrated."""

    @property
    def digest(self) -> int: ...

    @property
    def edges(self) -> Mapping[Node, Sequence[float]]:
        """Of panels that suit it, for some of its variables."""

    @property
    def is_searched(self) -> bool:
        """Whether breakpoints that depend on it are worth a search along its variables."""

    @property
    def is_scattered(self) -> bool:
        """Whether it is too dear for a tensor rule, and takes Sobol points over its variables."""

    def at(self, charge: Charge, *arguments: Array) -> Array: ...


class Numerical(Node):
    """A continuous function. Whatever is integrated with it goes inside its variables."""

    __slots__ = ()

    @classmethod
    def of(cls, algorithm: Algorithm, arguments: Sequence[Node]) -> Numerical:
        return cls._intern(tuple(arguments), algorithm)


@dataclass(frozen=True, eq=False)
class Steps:
    """The table behind a `StepFunction`."""

    edges: Mapping[Any, Array]  # by variable
    table: LevelTable  # by group, and by the number of edges below each variable

    @property
    def digest(self) -> int:
        return self.table.digest

    def at(self, group: Array, *places: Array) -> Array:
        return self.table.at([group, *map(np.searchsorted, self.edges.values(), places)])


class StepFunction(Node):
    """A number from 0 to 1 in each group, and each box between the edges of some variables.

    It has no formula to read breakpoints from, so it needs a quadrature that is told them.
    """

    __slots__ = ()

    @classmethod
    def of(cls, steps: Steps, group: Node) -> StepFunction:
        return cls._intern((group, *steps.edges), steps)


@lru_cache(MEMO)
def numerical_in(node: Node) -> frozenset[Numerical | StepFunction]:
    """Those inside integrals too."""
    if isinstance(node, Numerical | StepFunction):
        return frozenset([node])
    return frozenset().union(*[numerical_in(arg) for arg in node.args if arg.args])


def scattered_variables(node: Node) -> frozenset[Any]:
    """The variables over which `node` must be integrated on Sobol points."""
    scattered = [n for n in numerical_in(node) if isinstance(n, Numerical) and n.data.is_scattered]
    return frozenset().union(*[n.variables for n in scattered])


def outer_variables(node: Node) -> frozenset[Any]:
    """Those whose nodes must not move with another's, for the sake of what `node` holds."""
    return frozenset().union(*[n.variables for n in numerical_in(node) if isinstance(n, Numerical)])

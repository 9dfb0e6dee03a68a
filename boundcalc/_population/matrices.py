"""Nodes whose value is an array: many expectations that are computed in one pass over the units."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from boundcalc._language.graph import Node, call
from boundcalc._population.variables import Variable, ancestry, in_order


class JointMeans(Node):
    """The means of `functions`. `over` lists the variables to average over, parents first."""

    __slots__ = ()
    opaque = True

    @classmethod
    def of(cls, functions: Sequence[Node]) -> JointMeans:
        return cls._intern((call("bundle", *functions),), ())

    @property
    def bundle(self) -> Node:
        """All the functions as one node, whose breakpoints are theirs."""
        return self.args[0]

    @property
    def functions(self) -> tuple[Node, ...]:
        return self.bundle.args

    @property
    def over(self) -> list[Any]:
        return in_order(ancestry(self.bundle.variables))

    def _settle(self) -> None:
        free = self.free.union(*[variable.law.free for variable in self.over])
        self.free = frozenset([leaf for leaf in free if not isinstance(leaf, Variable)])
        self.variables = frozenset()


class GramFactor(JointMeans):
    """T and D for which T G Tᵀ = D is diagonal, where G = Σ over s and t of E[w_st c_s c_tᵀ].

    Each c_t is a vector of `size` functions, and T is lower triangular with a unit diagonal. The
    value has the rows of T, then 1/D (0 for a function that depends on the earlier ones), then the
    diagonal of G, then the factor by which cancellation has magnified rounding error in D.
    """

    __slots__ = ()

    @classmethod
    def from_parts(
        cls, weights: Sequence[Node], coefficients: Sequence[Sequence[Node]], trace: Node
    ) -> GramFactor:
        """`weights` is the lower triangle of w, by rows. G is finite if `trace` is."""
        bundle = call("bundle", *weights, *[c for row in coefficients for c in row])
        return cls._intern((bundle, trace), (len(coefficients), len(coefficients[0])))

    @property
    def size(self) -> int:
        return self.data[1]

    @property
    def weights(self) -> tuple[Node, ...]:
        return self.functions[: self.data[0] * (self.data[0] + 1) // 2]

    @property
    def coefficients(self) -> list[tuple[Node, ...]]:
        flat = self.functions[len(self.weights) :]
        return [flat[start : start + self.size] for start in range(0, len(flat), self.size)]

    @property
    def trace(self) -> Node:
        return self.args[1]


class Element(Node):
    """One number of an array."""

    __slots__ = ()
    opaque = True

    @classmethod
    def of(cls, array: JointMeans, *position: int) -> Element:
        return cls._intern((array,), position)

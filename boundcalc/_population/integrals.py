"""The nodes that are left for quadrature and root finding when algebra has done what it can."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from boundcalc._language.graph import Named, Node, Unknown, substitute, walk
from boundcalc._population.variables import Variable


class _Binder(Node):
    """A node that gives values to some of the leaves inside it."""

    __slots__ = ()
    opaque = True

    def _close(self, free: frozenset[Node]) -> None:
        self.free = free
        self.variables = frozenset([leaf for leaf in free if isinstance(leaf, Variable)])


class Integral(_Binder):
    """The mean of `integrand` as the variables `over` follow their laws, given their parents.

    With a `surface` g the integrand is multiplied by Dirac's δ(g). A `lenient` integral is part
    of Bayes' rule, where an integrand that grows into a tail is no sign of divergence.
    """

    __slots__ = ()

    @classmethod
    def of(
        cls,
        integrand: Node,
        over: Sequence[Variable],
        *,
        surface: Node | None = None,
        lenient: bool = False,
    ) -> Integral:
        return cls._intern((integrand, *over, *filter(None, [surface])), (len(over), lenient))

    @property
    def integrand(self) -> Node:
        return self.args[0]

    @property
    def over(self) -> tuple[Any, ...]:
        return self.args[1 : 1 + self.data[0]]

    @property
    def surface(self) -> Node | None:
        return self.args[-1] if len(self.args) > 1 + self.data[0] else None

    @property
    def lenient(self) -> bool:
        return self.data[1]

    def _settle(self) -> None:
        self._close(self.free.union(*[v.law.free for v in self.over]) - set(self.over))

    def nested(self) -> Node:
        """The same integral, one variable at a time."""
        node = self.integrand
        for variable in reversed(self.over):
            node = Integral.of(node, [variable], lenient=self.lenient)
        return node


class ByLevel(_Binder):
    """`inner`, a function of the unknowns `level(0)`, `level(1)`, …, at the values of `labels`."""

    __slots__ = ()

    @classmethod
    def of(cls, inner: Node, labels: Sequence[Node]) -> ByLevel:
        return cls._intern((inner, *labels), None)

    @property
    def inner(self) -> Node:
        return self.args[0]

    @property
    def labels(self) -> tuple[Node, ...]:
        return self.args[1:]

    def _settle(self) -> None:
        outside = self.inner.free - {level(k) for k in range(len(self.labels))}
        self._close(outside.union(*[label.free for label in self.labels]))


def level(position: int) -> Unknown:
    """The open value of one label of a `ByLevel`."""
    return Unknown.of(f"level {position}")


class GroupMean(ByLevel):
    """The mean of `inner` over the rows of the frame that share their `labels`."""

    __slots__ = ()


class At(_Binder):
    """`inner` where `variable` takes `value`, for integrals that substitution cannot enter."""

    __slots__ = ()

    @classmethod
    def of(cls, inner: Node, variable: Node, value: Node) -> Node:
        if any(node is not variable and variable in node.free for node in _opaque_in(inner)):
            return cls._intern((inner, variable, value), None)
        return substitute(inner, {variable: value})

    @classmethod
    def throughout(cls, f: Node, variable: Node, value: Node) -> Node:
        """As `of`, but only the integrals in f are wrapped, so that algebra sees the rest."""
        held = [node for node in _opaque_in(f) if node is not variable and variable in node.free]
        wrapped = {node: cls._intern((node, variable, value), None) for node in held}
        return substitute(f, {**wrapped, variable: value})

    def _settle(self) -> None:
        inner, variable, value = self.args
        self._close(inner.free - {variable} | value.free)


def _opaque_in(f: Node) -> list[Node]:
    return [node for node in walk(f) if node.opaque]


class Root(_Binder):
    """At each point, the value of `unknown` at which `equation` changes sign."""

    __slots__ = ()

    @classmethod
    def of(cls, equation: Node, unknown: Unknown) -> Root:
        return cls._intern((equation, unknown), None)

    def _settle(self) -> None:
        self._close(self.args[0].free - {self.args[1]})


class LeastSquares(_Binder):
    """The vector of `unknowns` that minimises a sum of squares, by Gauss–Newton steps."""

    __slots__ = ()

    @classmethod
    def of(
        cls,
        unknowns: Sequence[Unknown],
        objective: Node,
        gradient: Sequence[Node],
        normal: Sequence[Sequence[Node]],
        start: Sequence[Node],
        rows: Sequence[Sequence[Node]] = (),
    ) -> LeastSquares:
        flat = [entry for row in (*normal, *rows) for entry in row]
        return cls._intern((*unknowns, *start, objective, *gradient, *flat), len(unknowns))

    @property
    def unknowns(self) -> tuple[Node, ...]:
        return self.args[: self.data]

    @property
    def start(self) -> tuple[Node, ...]:
        return self.args[self.data : 2 * self.data]

    @property
    def system(self) -> tuple[Node, ...]:
        """The objective, half its gradient, and the normal matrix by rows."""
        return self.args[2 * self.data : 1 + self.data * (3 + self.data)]

    @property
    def rows(self) -> tuple[Node, ...]:
        """Each equation followed by its slopes, if none of them is conditional."""
        return self.args[1 + self.data * (3 + self.data) :]

    def _settle(self) -> None:
        self._close(self.free - set(self.unknowns))


class Solved(Named):
    """One unknown of a `LeastSquares`."""

    __slots__ = ()
    opaque = True

    @classmethod
    def of(cls, name: str, fit: LeastSquares, position: int) -> Solved:
        return cls._intern((fit,), (name, position))

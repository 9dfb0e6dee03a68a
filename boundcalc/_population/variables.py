"""Random variables and frame columns as leaves of the graph. Each carries its own law."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from boundcalc._language.algebra import derivative
from boundcalc._language.copies import PRIME, RandomLeaf
from boundcalc._language.functions import less, log, where
from boundcalc._language.graph import Named, Node, Unknown, call, substitute
from boundcalc._population.discrete import Rows
from boundcalc._population.law import Law, NeedsFamilyError, Requirement, TwoMoments

VALUE = Unknown.of("`value`")


class Variable(RandomLeaf):
    """A random variable with its law given its `parents`, or the random row of a frame."""

    __slots__ = ("law", "parents")
    law: Law
    parents: frozenset[Variable]

    @classmethod
    def of(cls, name: str, law: Law, columns: Sequence[str] = ()) -> Variable:
        return cls._intern(law.args, (name, type(law), tuple(columns)))

    def _settle(self) -> None:
        self.law = self.data[1](*self.args)
        self.parents = frozenset([leaf for leaf in self.law.free if isinstance(leaf, Variable)])
        self.free = self.variables = frozenset([self])

    @property
    def unit(self) -> int:
        """0, or for an independent copy the number of its primes."""
        return self.data[3] if len(self.data) > 3 else 0

    def of_unit(self, unit: int, args: Sequence[Node]) -> Variable:
        name = self.name.removesuffix(PRIME * self.unit) + PRIME * unit
        return self._intern(tuple(args), (name, *self.data[1:3], *([unit] if unit else [])))

    @property
    def is_continuous(self) -> bool:
        return not self.law.discrete

    @property
    def values(self) -> Sequence[Node]:
        return [value for value, _ in self.law.levels]

    @property
    def is_frame(self) -> bool:
        return isinstance(self.law, Rows)

    @property
    def columns(self) -> tuple[Column, ...]:
        """For a frame's row: the columns that the study uses."""
        return tuple(Column.of(name, self) for name in self.data[2])

    def full_law(self) -> Law:
        """Its law, which must be more than a mean and a variance."""
        if isinstance(self.law, TwoMoments):
            name = self.name.removesuffix(PRIME * self.unit)
            raise NeedsFamilyError(
                f"{name}: only a mean and a variance are declared, and this result depends on"
                ' more of its law. Add a family, as in family = "normal" (or "gamma", …).'
            )
        return self.law


class Column(Named):
    """One column of the frame, at a random row."""

    __slots__ = ()
    opaque = True

    @classmethod
    def of(cls, name: str, row: Variable) -> Column:
        return cls._intern((row,), (name,))

    @property
    def unit(self) -> int:
        return next(iter(self.variables)).unit


def leaves_of(variables: Iterable[Variable]) -> list[Variable | Column]:
    """In order, with a frame's columns in place of its row."""
    return [leaf for v in in_order(variables) for leaf in (v.columns if v.is_frame else [v])]


def in_order(variables: Iterable[Variable]) -> list[Variable]:
    """Parents before their children."""
    return sorted(variables, key=lambda variable: (variable.order[0], variable.name))


def ancestry(
    variables: Iterable[Variable], within: frozenset[Variable] | None = None
) -> frozenset[Variable]:
    """The variables and their ancestors; with `within`, those reached without leaving it."""
    reached: set[Variable] = set()
    pending = list(variables)
    while pending:
        variable = pending.pop()
        if variable not in reached and (within is None or variable in within):
            reached.add(variable)
            pending += variable.parents
    return frozenset(reached)


class Transformed(Law):
    """The law of a monotone function of one variable, given what else the function holds.

    `args` holds that variable, the function, and its inverse at VALUE.
    """

    @property
    def base(self) -> Law:
        assert isinstance(self.args[0], Variable)
        return self.args[0].full_law()

    @property
    def free(self) -> frozenset[Node]:
        return (self.args[1].free - {self.args[0]}) | self.base.free

    def forward(self, x: Node) -> Node:
        return substitute(self.args[1], {self.args[0]: x})

    def _inverse(self, x: Node) -> Node:
        return substitute(self.args[2], {VALUE: x})

    @property
    def _slope(self) -> Node:
        slope = derivative(self.args[1], self.args[0])
        return substitute(slope, {self.args[0]: self.base.location_scale[0]})

    def _oriented(self, rising: Node, falling: Node) -> Node:
        return where(less(0, self._slope), rising, falling)

    @property
    def support(self) -> tuple[Node | None, Node | None]:
        far = call("inf")
        low, high = self.base.support
        if low is None and high is None and VALUE not in derivative(self.args[2], VALUE).free:
            return None, None
        low, high = self.forward(low or -far), self.forward(high or far)
        return self._oriented(low, high), self._oriented(high, low)

    @property
    def kinks(self) -> Sequence[Node]:
        return [self.forward(kink) for kink in self.base.kinks]

    @property
    def location_scale(self) -> tuple[Node, Node]:
        location, scale = self.base.location_scale
        return self.forward(location), call("abs", self._slope) * scale

    def moment(self, order: int) -> None:
        return None

    def log_density(self, x: Node) -> Node:
        stretch = substitute(derivative(self.args[2], VALUE), {VALUE: x})
        return self.base.log_density(self._inverse(x)) + log(stretch**2) / 2

    def tails(self, x: Node) -> tuple[Node, Node]:
        below, above = self.base.tails(self._inverse(x))
        below, above = self._oriented(below, above), self._oriented(above, below)
        low, high = self.support
        if low and high:
            before, after = call("le", x, low), call("le", high, x)
            return where(before, 0, where(after, 1, below)), where(
                before, 1, where(after, 0, above)
            )
        return below, above

    def quantile(self, u: Node, s: Node) -> Node:
        return self.forward(self.base.quantile(self._oriented(u, s), self._oriented(s, u)))

    def requirements(self) -> list[Requirement]:
        return self.base.requirements()

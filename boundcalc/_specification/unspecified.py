"""Functions and laws that an abstract study leaves open.

Each is an alias: formulas see only its name and arguments, while quadrature sees a stand-in (see
`stand_ins.py`), on which a formula can be tested. A stand-in's coefficients have no values in the
study itself, so no bound is ever computed from one by accident.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import TypeGuard

from boundcalc._errors import InputError
from boundcalc._language.algebra import derivative
from boundcalc._language.functions import FUNCTIONS, Function, log
from boundcalc._language.graph import (
    ZERO,
    Call,
    Level,
    Node,
    Parameter,
    Unknown,
    call,
    substitute,
    walk,
)
from boundcalc._population.law import Law, Requirement, positive
from boundcalc._population.variables import Variable
from boundcalc._specification import stand_ins

LAW_SEED = Parameter.of("`laws`")  # has a value once stand-ins are chosen, and carries them
# The kinds of alias that describe a law. A derivative of the density has the kind DENSITY − k,
# where k is the kind that the same derivative of a function has.
BELOW, ABOVE, DENSITY = -1, -2, -3
MAX_ARGUMENTS = 24
_ORDERS = 4  # a function's kind holds its order of derivative in each argument, in this base


def alias(body: Node, name: str, kind: int = 0, args: Sequence[Node] = ()) -> Node:
    """A node that has the values of `body`, and is written as name(args)."""
    return call("alias", body, Level.of(name, kind), *args)


def is_alias(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.name == "alias"


def alias_parts(node: Node) -> tuple[str, int, tuple[Node, ...]]:
    """Its name, its kind and its arguments."""
    name, kind = node.args[1].data
    return name, kind, node.args[2:]


def differentiated(kind: int) -> list[int]:
    """The positions of the arguments that an alias is differentiated in, with repeats."""
    orders = kind if kind >= 0 else max(DENSITY - kind, 0)
    return [k for k in range(MAX_ARGUMENTS) for _ in range(orders // _ORDERS**k % _ORDERS)]


def unspecified_function(name: str, args: Sequence[Node], kind: int = 0) -> Node:
    """The open function `name` at these arguments, or the derivative of it that `kind` says."""
    return _applied(name, tuple(args), kind)


@lru_cache(1024)  # a formula names the same few functions many times, at every setting
def _applied(name: str, args: tuple[Node, ...], kind: int) -> Node:
    slots = [Unknown.of(f"`argument {k}`") for k in range(len(args))]
    body = stand_ins.stand_in_function(name, slots)
    for position in differentiated(kind):
        body = derivative(body, slots[position])
    return alias(substitute(body, dict(zip(slots, args, strict=True))), name, kind, args)


def _partials(body: Node, tag: Node, *args: Node) -> list[Node | None]:
    name, kind = tag.data
    if kind < 0:
        return [ZERO, ZERO, *[_law_partial(body, name, kind, args, k) for k in range(len(args))]]
    slopes = [unspecified_function(name, args, kind + _ORDERS**k) for k in range(len(args))]
    return [ZERO, ZERO, *slopes]


def _law_partial(body: Node, name: str, kind: int, args: Sequence[Node], k: int) -> Node | None:
    """The derivative of a law's alias in its k-th argument, or None if it has no formula.

    The stand-in is differentiated through a leaf that this argument alone holds.
    """
    others = frozenset().union(*[arg.free for at, arg in enumerate(args) if at != k])
    leaves = [leaf for leaf in walk(args[k]) if leaf.opaque and not leaf.free & others]
    leaf = next((leaf for leaf in leaves if derivative(args[k], leaf) is not ZERO), None)
    if leaf is None or (kind > DENSITY and k > 0) or k >= MAX_ARGUMENTS:
        return None
    if any(part.opaque and part is not leaf and leaf in part.free for part in walk(body)):
        return None  # `derivative` does not enter an integral
    slope = derivative(body, leaf) / derivative(args[k], leaf)
    if kind == ABOVE:
        return -alias(-slope, name, DENSITY, args)
    return alias(slope, name, DENSITY if kind == BELOW else kind - _ORDERS**k, args)


# Registered here, since a derivative of an alias is another unspecified function.
FUNCTIONS["alias"] = Function(lambda body, *_: body, _partials)


class Unspecified(Law):
    """Any continuous law.

    `args` holds the stand-in's location and scale, the variable's name with the code of its
    support, and its parents.
    """

    @classmethod
    def of(cls, name: str, parents: Sequence[Node], coefficients: Mapping[str, float]) -> Law:
        support = int(coefficients.get(stand_ins.key(name, "support"), stand_ins.Support.LINE))
        return cls(*stand_ins.location_and_scale(name, parents), Level.of(name, support), *parents)

    @property
    def name(self) -> str:
        return self.args[2].data[0]

    @property
    def parents(self) -> list[Node]:
        """With a frame's columns in place of its row."""
        rows = [(p, isinstance(p, Variable) and p.is_frame and p.columns) for p in self.args[3:]]
        return [leaf for parent, columns in rows for leaf in columns or [parent]]

    @cached_property
    def stand_in(self) -> Law:
        location, scale, tag = self.args[:3]
        return stand_ins.stand_in_law(self.name, self.parents, location, scale, tag.data[1])

    def _alias(self, body: Node, kind: int, x: Node) -> Node:
        return alias(body, self.name, kind, [x, *self.args[3:]])

    @property
    def mean(self) -> Node:
        name = self.name
        raise InputError(
            f"[model] assume: no form is written for the mean or variance of {name}. Declare it as"
            f' in {name} = {{ mean = "m(X, b)", variance = "v(X)" }}.'
        )

    variance = mean

    @property
    def support(self) -> tuple[Node | None, Node | None]:
        return self.stand_in.support

    @property
    def location_scale(self) -> tuple[Node, Node]:
        return self.stand_in.location_scale

    def moment(self, order: int) -> Node | None:
        return None

    def log_density(self, x: Node) -> Node:
        return log(self.density(x))

    def density(self, x: Node) -> Node:
        return self._alias(self.stand_in.density(x), DENSITY, x)

    def tails(self, x: Node) -> tuple[Node, Node]:
        below, above = self.stand_in.tails(x)
        return self._alias(below, BELOW, x), self._alias(above, ABOVE, x)

    def quantile(self, u: Node, s: Node) -> Node:
        return self.stand_in.quantile(u, s)


class UnspecifiedShape(Unspecified):
    """A mean and a variance are declared, and the rest of the law is left open."""

    @cached_property
    def stand_in(self) -> Law:
        return stand_ins.law_with_moments(self.name, self.parents, self.mean, self.variance)

    mean = property(lambda law: law.args[0])
    variance = property(lambda law: law.args[1])

    def moment(self, order: int) -> Node | None:
        return Law.moment(self, order)

    def requirements(self) -> list[Requirement]:
        return [positive(self.variance, "the variance")]

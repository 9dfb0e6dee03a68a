"""Functions and laws that an abstract study leaves open.

Each is an alias: formulas see only its name and arguments, while quadrature sees an arbitrary
smooth stand-in, on which a formula can be tested. A stand-in is chosen by a parameter that has no
value in the study itself, so no bound is ever computed from one by accident.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import TypeGuard

from boundcalc._errors import InputError
from boundcalc._language.algebra import derivative
from boundcalc._language.functions import FUNCTIONS, PI, Function, exp, log
from boundcalc._language.graph import (
    HALF,
    ZERO,
    Call,
    Level,
    Node,
    Number,
    Parameter,
    Unknown,
    call,
    substitute,
    total,
)
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.continuous import Gamma
from boundcalc._population.law import Law, Requirement, positive

LAW_SEED = Parameter.of("`laws`")
BELOW, ABOVE, DENSITY = -1, -2, -3  # the kinds of alias that describe a law
MAX_ARGUMENTS = 24
_ORDERS = 4  # a function's kind holds its order of derivative in each argument, in this base
_EULER = Fraction(0.5772156649015329)


def alias(body: Node, name: str, kind: int = 0, args: Sequence[Node] = ()) -> Node:
    return call("alias", body, Level.of(name, kind), *args)


def is_alias(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.name == "alias"


def alias_parts(node: Node) -> tuple[str, int, tuple[Node, ...]]:
    name, kind = node.args[1].data
    return name, kind, node.args[2:]


def differentiated(kind: int) -> list[int]:
    """The positions of the arguments that a function is differentiated in, with repeats."""
    return [k for k in range(MAX_ARGUMENTS) for _ in range(kind // _ORDERS**k % _ORDERS)]


def unspecified_function(name: str, args: Sequence[Node], kind: int = 0) -> Node:
    slots = [Unknown.of(f"`argument {k}`") for k in range(len(args))]
    body = _wave(Parameter.of(name), slots, args)
    for position in differentiated(kind):
        body = derivative(body, slots[position])
    return alias(substitute(body, dict(zip(slots, args, strict=True))), name, kind, args)


def _wave(seed: Node, slots: Sequence[Node], args: Sequence[Node]) -> Node:
    """Between 0.2 and 0.8, so that it can be a probability or a variance. Arguments interact."""
    if not args:
        return HALF + Fraction(3, 10) * call("sin", 17 * seed)
    bounded = [
        call("sin", slot) if arg.variables and is_discrete(arg) else call("tanh", slot / 2)
        for slot, arg in zip(slots, args, strict=True)
    ]
    common = total(
        own * call("cos", (5 + k) * seed) * 2
        for k, (own, arg) in enumerate(zip(bounded, args, strict=True))
        if arg.variables
    )
    waves = [call("sin", (17 + 6 * k) * seed + own + k * common) for k, own in enumerate(bounded)]
    return HALF + Fraction(3, 10 * len(waves)) * total(waves)


def _partials(body: Node, tag: Node, *args: Node) -> list[Node | None]:
    name, kind = tag.data
    if kind < 0:
        return [None] * (2 + len(args))
    own = [unspecified_function(name, args, kind + _ORDERS**k) for k in range(len(args))]
    return [ZERO, ZERO, *own]


# Registered here, since a derivative of an alias is another unspecified function.
FUNCTIONS["alias"] = Function(lambda body, *_: body, _partials)


class Unspecified(Law):
    """`args` holds two parameters of the stand-in, the variable's name, and its parents."""

    @classmethod
    def of(cls, name: str, parents: Sequence[Node], coefficients: object = None) -> Law:
        seed = LAW_SEED * sum(name.encode(errors="replace"))
        shape, scale = [_wave(seed + k, parents, parents) for k in (0, 1)]
        return cls(3 + 4 * shape, scale, Level.of(name, 0), *parents)

    @property
    def stand_in(self) -> Law:
        return Gamma(*self.args[:2])

    def _alias(self, body: Node, kind: int, x: Node) -> Node:
        return alias(body, self.args[2].data[0], kind, [x, *self.args[3:]])

    @property
    def mean(self) -> Node:
        name = self.args[2].data[0]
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

    @property
    def stand_in(self) -> Law:
        scale = (6 * self.variance) ** HALF / PI
        return _Gumbel(self.mean - _EULER * scale, scale)

    mean = property(lambda law: law.args[0])
    variance = property(lambda law: law.args[1])

    def moment(self, order: int) -> Node | None:
        return Law.moment(self, order)

    def requirements(self) -> list[Requirement]:
        return [positive(self.variance, "the variance")]


class _Gumbel(Law):
    """Skewed, so that a formula that needs symmetry does not pass."""

    @property
    def location_scale(self) -> tuple[Node, Node]:
        return self.args[0], self.args[1]

    def _exponent(self, x: Node) -> Node:
        return call("min", (self.args[0] - x) / self.args[1], Number.of(700))

    def log_density(self, x: Node) -> Node:
        return self._exponent(x) - exp(self._exponent(x)) - log(self.args[1])

    def tails(self, x: Node) -> tuple[Node, Node]:
        hazard = exp(self._exponent(x))
        return exp(-hazard), -call("expm1", -hazard)

    def quantile(self, u: Node, s: Node) -> Node:
        return self.args[0] - self.args[1] * log(call("exponential_quantile", s, u))

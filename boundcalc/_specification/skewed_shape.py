"""The standard form of the stand-in laws: T = S + skew × √(4 + S²).

S = (2/tail) sinh(tail × asinh(Z/2)) for a standard normal Z, a sinh–arcsinh transform. With a tail
weight between 1 and 2, S is symmetric and not normal, and has every exponential moment.

Each formula enters the graph as one call. Written out, its roots and logarithms would send
quadrature in search of singularities that are not there.
"""

from collections.abc import Callable
from functools import cache
from math import prod
from typing import Any

import numpy as np

from boundcalc._language.algebra import derivative
from boundcalc._language.functions import FUNCTIONS, PI, Function, exp, log
from boundcalc._language.graph import (
    HALF,
    ZERO,
    Call,
    Node,
    Number,
    Product,
    Sum,
    Unknown,
    call,
    walk,
)
from boundcalc._types import Array

_SLOTS = tuple(Unknown.of(f"`{name}`") for name in ("point", "skew", "tail"))
_OPERATIONS = 30  # for one value, roughly


def _sinh(x: Node) -> Node:
    return (exp(x) - exp(-x)) / 2


def _variate(z: Node, skew: Node, tail: Node) -> Node:
    symmetric = 2 / tail * _sinh(tail * call("asinh", z / 2))
    return symmetric + skew * (4 + symmetric**2) ** HALF


def _symmetric(t: Node, skew: Node) -> tuple[Node, Node]:
    """S at T = t, and dS/dt."""
    root = (t**2 + 4 * (1 - skew**2)) ** HALF
    return (t - skew * root) / (1 - skew**2), (1 - skew * t / root) / (1 - skew**2)


def _normal_score(t: Node, skew: Node, tail: Node) -> Node:
    return 2 * _sinh(call("asinh", tail * _symmetric(t, skew)[0] / 2) / tail)


def _log_density(t: Node, skew: Node, tail: Node) -> Node:
    z, (symmetric, slope) = _normal_score(t, skew, tail), _symmetric(t, skew)
    stretch = log((4 + z**2) / (4 + (tail * symmetric) ** 2) / (2 * PI)) / 2
    return log(slope) + stretch - z**2 / 2


def _register(name: str, formula: Callable[[Node, Node, Node], Node]) -> Callable[..., Node]:
    """Make `formula` a function of the graph. Its last three arguments count derivatives."""

    @cache
    def steps(*orders: int) -> list[Node]:
        node = formula(*_SLOTS)
        for slot, order in zip(_SLOTS, orders, strict=True):
            for _ in range(order):
                node = derivative(node, slot)
        return walk(node)

    def values(*args: Array) -> Array:
        return _evaluated(steps(*map(int, args[3:])), dict(zip(_SLOTS, args[:3], strict=True)))

    def partials(*args: Node) -> list[Node]:
        raised = [[order + (at == k) for at, order in enumerate(args[3:])] for k in range(3)]
        return [*[call(name, *args[:3], *orders) for orders in raised], ZERO, ZERO, ZERO]

    FUNCTIONS[name] = Function(values, partials, _OPERATIONS)
    return lambda point, skew, tail: call(name, point, skew, tail, 0, 0, 0)


def _evaluated(steps: list[Node], known: dict[Node, Any]) -> Array:
    """The value of the last node. Each comes after its arguments."""
    for node in steps:
        if isinstance(node, Number):
            known[node] = float(node.value)
        elif isinstance(node, Sum):
            known[node] = sum((float(c) * known[a] for a, c in node.terms), float(node.constant))
        elif isinstance(node, Product):
            known[node] = prod(known[base] ** float(power) for base, power in node.factors)
        elif isinstance(node, Call):
            known[node] = FUNCTIONS[node.name].values(*[known[arg] for arg in node.args])
    return np.asarray(known[steps[-1]])


variate = _register("skewed_variate", _variate)  # T at Z = point
normal_score = _register("skewed_normal_score", _normal_score)  # Z at T = point
log_density = _register("skewed_log_density", _log_density)  # of T


def tail_coefficients(tail: float) -> dict[str, float]:
    """The tail weight, with E[S²] and E[√(4 + S²)]. The trapezoid rule gives them to rounding."""
    z = np.linspace(-15, 15, 301)
    weights, s = np.exp(-(z**2) / 2), 2 / tail * np.sinh(tail * np.arcsinh(z / 2))
    square, root = [float(np.average(f, weights=weights)) for f in (s**2, np.sqrt(4 + s**2))]
    return {"tail": tail, "mean square": square, "mean root": root}

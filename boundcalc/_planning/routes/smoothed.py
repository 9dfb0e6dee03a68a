"""The best π at one point, under a price that rises a little with π.

A threshold then becomes a steep ramp, so units that tie share out their sample smoothly, and
Newton's method has a curvature to work with.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boundcalc._language.algebra import derivative
from boundcalc._language.functions import clip, less
from boundcalc._language.graph import HALF, ZERO, Node, Unknown
from boundcalc._planning.routes.rule import best_pi
from boundcalc._quadrature.evaluator import Evaluator
from boundcalc._quadrature.scope import Binding, Scope
from boundcalc._types import Array

_PI = Unknown.of("`π`")


@dataclass(frozen=True)
class Response:
    """`give` is the rise in π for each unit of net worth, which `by_…` differentiate."""

    pi: Array
    give: Array
    by_price: Array
    by_draw: Array
    by_smoothing: Array


@dataclass(frozen=True)
class Smoothed:
    """Var(d|X) is a/π² + b. `level` is the typical π, at which the price is left as it is."""

    a: Node
    b: Node
    price: Node
    per_draw: Node
    low: Node
    high: Node
    smoothing: Node
    level: float

    @property
    def is_ramp(self) -> bool:
        return self.a is ZERO

    @property
    def roughest(self) -> float:
        """The smoothing at which to start. With more, some budgets could not be met."""
        return 0.5 / self.level if self.is_ramp else 0.5

    def finest(self, gap: float) -> float:
        """That at which to stop. A ramp costs the square of its width."""
        return (gap * self.level) ** 0.5 / 4

    @property
    def _extra(self) -> Node:
        return self.smoothing * (self.price + self.per_draw)

    @property
    def pi(self) -> Node:
        a, b, price, per_draw, low, high, _ = self._parts
        if not self.is_ramp:
            return best_pi(
                a + self._extra * self.smoothing * self.level**2, b, price, per_draw, low, high
            )
        pi = self.level + (b - price) / self._extra
        if per_draw is not ZERO:
            draws = per_draw / self._extra  # the lesser root, in the form that does not cancel
            pi = 2 * (pi - draws) / (1 + pi + ((1 - pi) ** 2 + 4 * draws) ** HALF)
        return clip(pi, low, high)

    def worth(self, pi: Node) -> Node:
        """Of a rise in π, net of its price."""
        bend = pi - self.level if self.is_ramp else -self.smoothing * (self.level / pi) ** 2
        outlay = self.price + self.per_draw / (1 - pi) + self._extra * bend
        return self.a / pi**2 + self.b - outlay

    @property
    def splits(self) -> Node:
        """It jumps where π meets its floor or its ceiling."""
        return less(0, self.worth(self.low)) + less(0, self.worth(self.high))

    @property
    def _parts(self) -> tuple[Node, ...]:
        return self.a, self.b, self.price, self.per_draw, self.low, self.high, self.smoothing

    @cached_property
    def _on_arrays(self) -> tuple[list[Unknown], Node, list[Node]]:
        """The same rule in leaves that can take arrays: its π, and the slopes of its worth."""
        leaves = [Unknown.of(f"`part {k}`") for k in range(len(self._parts))]
        a, b, price, per_draw, low, high, smoothing = (
            ZERO if part is ZERO else leaf for part, leaf in zip(self._parts, leaves, strict=True)
        )
        own = Smoothed(a, b, price, per_draw, low, high, smoothing, self.level)
        worth = own.worth(_PI)
        slopes = [derivative(worth, leaves[k]) for k in (2, 3, 6)]
        return leaves, own.pi, [derivative(worth, _PI), *slopes]

    def response(self, grid: Evaluator, *parts: Array) -> Response:
        """`parts` are the values of the fields, in their order."""
        leaves, best, others = self._on_arrays
        scope = Scope(dict(zip(leaves, map(Binding.passing, parts), strict=True)))
        low, high = parts[4:6]
        pi = grid.evaluate(best, scope)
        pi = np.where((pi > 0) & (pi <= 1), pi, 0.5)  # where a place has no weight
        scope = scope.trying(_PI, pi)
        curvature, *slopes = (np.nan_to_num(grid.evaluate(node, scope)) for node in others)
        grid.store.forget_passing()
        give = np.where((pi > low + 1e-15) & (pi < high) & (curvature < 0), -1 / curvature, 0)
        return Response(pi, give, *slopes)

"""π* as a formula in phase 1: at each point, the π that minimises the Lagrangian."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundcalc._language.functions import clip, exp, less, where
from boundcalc._language.graph import HALF, ONE, ZERO, Node, Operand, Unknown, as_node, call, total
from boundcalc._planning.cells.form import Form
from boundcalc._planning.convex.problem import LagrangeWeights
from boundcalc._planning.convex.variance import folded
from boundcalc._planning.options import Budget
from boundcalc._population.integrals import Root
from boundcalc._types import Array

_ODDS = Unknown.of("`log odds`")


@dataclass(frozen=True, eq=False)
class ClosedFormRule:
    """At each point, π minimises a/π − b·π + λ × the resources that it uses.

    a is a weighted sum of residual variances, and b one of information. The weights in both, and
    the multipliers λ, are the rule's `coefficients`.
    """

    form: Form
    budgets: Sequence[Budget]
    floor: Node
    ceiling: Node

    @property
    def is_threshold(self) -> bool:
        """Whether π is its floor or its ceiling, except where units tie."""
        return not self.form.residual and all(budget.cost for budget in self.budgets)

    def between(self, rise: Node) -> Node:
        """The floor where `rise` is 0, and the ceiling where it is 1."""
        return self.floor + (self.ceiling - self.floor) * rise

    def coefficients(self, lagrange: LagrangeWeights, loadings: Array) -> Array:
        """`loadings` are those of d on the scores. The largest multiplier is made 1."""
        scale = lagrange.resources.max() or 1.0
        weights = lagrange.variance / scale
        if len(self.form.pairs[0]) > len(weights):
            root = np.linalg.cholesky(weights)
        else:
            root = np.sqrt(weights)
        a = folded(weights, self.form.pairs)[: len(self.form.residual)]
        return np.r_[lagrange.resources / scale, a, (loadings @ root).T.ravel()]

    def parts(self, coefficients: Sequence[Operand]) -> tuple[Node, Node, Node, Node]:
        """a, b, λ × the cost of a unit, and the multiplier of a draw."""
        form, values = self.form, map(as_node, coefficients)
        pairs = [(budget.cost, next(values)) for budget in self.budgets]
        a = total(field * next(values) for field in form.residual)
        if len(form.pairs[0]) > len(form.constant):
            a = call("abs", a)  # rounding can take a sum with covariances below 0
        b = total(form.spread([next(values) for _ in form.scores]) for _ in form.constant)
        per_unit = total(cost * multiplier for cost, multiplier in pairs if cost)
        return a, b, per_unit, total(multiplier for cost, multiplier in pairs if not cost)

    def pi(self, coefficients: Sequence[Operand]) -> Node:
        return best_pi(*self.parts(coefficients), self.floor, self.ceiling)


def best_pi(a: Node, b: Node, per_unit: Node, per_draw: Node, low: Node, high: Node) -> Node:
    """The π in [low, high] with the least a/π − b·π + per_unit·π − per_draw·log(1 − π)."""
    net = per_unit - b
    if per_draw is ZERO:
        if a is ZERO or per_unit is ZERO:
            return where(less(per_unit, a + b), high, low)
        if b is ZERO:
            return clip((a / per_unit) ** HALF, low, high)
        return where(less(a, net * high**2), call("max", (a / net) ** HALF, low), high)
    if a is ZERO:
        best = 1 - per_draw / call("max", -net, per_draw / (ONE - low))
        return call("min", best, high)
    if net is ZERO:
        return clip(2 * a**HALF / (a**HALF + (a + 4 * per_draw) ** HALF), low, high)

    def slope(pi: Node, odds: Node) -> Node:
        return (net + per_draw * (1 + odds)) * pi**2 - a

    root = call("expit", Root.of(slope(call("expit", _ODDS), exp(_ODDS)), _ODDS))
    below_ceiling = where(less(0, slope(high, high / (1 - high))), root, high)
    return where(less(slope(low, low / (1 - low)), 0), below_ceiling, low)

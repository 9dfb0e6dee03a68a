"""The gap of the variational inequality (theorem 3.14 of Chiba and Morikawa).

1/criterion is concave in π, so no feasible π′ improves on π by more than the largest
E[Var(d|X)(π′ − π)]. Any multipliers bound that maximum from above, cell by cell, so the
certificate holds however they were found.
"""

import math

import numpy as np

from boundcalc._planning.convex.problem import CellOptimum, Cells, Goal, LagrangeWeights
from boundcalc._planning.convex.variance import Linearization
from boundcalc._types import Array

_NEGLIGIBLE = 1e-11  # a gap this small is not worth tightening
_UPHILL = 1e-3  # a relative rise in the bound that rounding cannot explain


def certified_gap(
    goal: Goal,
    cells: Cells,
    solution: CellOptimum,
    tangent: Linearization,
    spent: Array | None = None,
) -> float:
    """An upper bound on objective(π) ÷ least feasible objective − 1.

    `spent` is what π uses, if that is known better than the cells can tell.
    """
    pi, sigma = solution.pi, tangent.sigma
    spent = cells.spent(pi) if spent is None else spent
    slack = -float(solution.multipliers @ goal.excess(sigma, spent))

    def bound(scale: float) -> float:
        lagrange = goal.lagrange_weights(sigma, spent, scale * solution.multipliers)
        return scale * slack + _best_gain(
            cells, pi, tangent.sensitivity(lagrange.variance), lagrange
        )

    gain = bound(1.0)
    if gain > _NEGLIGIBLE and solution.multipliers.any():
        # Where π is far below its ceiling, a multiplier that is too low by a rounding error looks
        # like a large gain. The bound is convex in the multiplier, so walk downhill from it.
        for sign in (1.0, -1.0):
            for exponent in np.arange(-13, 0.1, 0.5):
                trial = bound(1 + sign * 10**exponent)
                if trial > gain * (1 + _UPHILL):
                    break
                gain = min(gain, trial)
    gain = max(gain, 0.0)
    least = cells.spent(cells.lower)[0]
    if goal.limits is not None:
        return min(gain / (1 - gain) if gain < 1 else math.inf, spent[0] / least - 1)
    if goal.phase1_cost is not None:
        return gain * (goal.phase1_cost + spent[0]) / (goal.phase1_cost + least)
    return gain


def _best_gain(cells: Cells, pi: Array, sensitivity: Array, lagrange: LagrangeWeights) -> float:
    """The largest E[sensitivity·(π′ − π)], less multipliers × the extra resources, in the box."""
    net, per_draw = sensitivity, 0.0
    for resource, multiplier in zip(cells.resources, lagrange.resources, strict=True):
        if resource.draws:
            per_draw += multiplier
        else:
            net = net - multiplier * resource.cost
    if per_draw == 0:
        return float(cells.weights @ (net * (np.where(net > 0, cells.upper, cells.lower) - pi)))
    best = np.clip(1 - per_draw / np.maximum(net, per_draw), cells.lower, cells.upper)
    extra_draws = np.log1p(-pi) - np.log1p(-best)
    return float(cells.weights @ (net * (best - pi) - per_draw * extra_draws))

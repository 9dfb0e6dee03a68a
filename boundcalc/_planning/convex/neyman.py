"""Neyman's allocation between limits, in a few passes and without sorting."""

import math

import numpy as np

from boundcalc._types import Array

_BLOCK = 1 << 15  # four such arrays stay in the second-level cache
_TOLERANCE = 1e-14  # relative; the budget is then spent but for rounding


def neyman_scale(
    score: Array, cost: Array, lower: Array | float, upper: Array | float, budget: float
) -> float:
    """The t for which clip(t·score, lower, upper) costs `budget`.

    With score = √(a/cost) that allocation minimises Σ a/x. The answer is 0 if the lower limits
    use up the budget, and infinite if it cannot be spent on cells with a positive score.
    """
    lower, upper = np.broadcast_to(lower, score.shape), np.broadcast_to(upper, score.shape)
    scale = _first_guess(score, cost, lower, upper, budget)
    below, above = 0.0, math.inf
    stride = 4.0
    for step in range(400):
        spent, slope = _spending(scale, score, cost, lower, upper)
        if abs(spent - budget) <= _TOLERANCE * budget:
            return scale
        below, above = (scale, above) if spent < budget else (below, scale)
        # Spending is piecewise linear, so Newton's step is exact once it starts on the right piece.
        newton = scale + (budget - spent) / slope if slope > 0 else math.nan
        if below < newton < above and (step < 12 or step % 2):
            scale = newton
        elif below > 0 and above < math.inf:
            scale = math.sqrt(below) * math.sqrt(above)
            if not below < scale < above:
                return below
        else:
            scale = scale * stride if spent < budget else scale / stride
            stride *= stride
            if not 1e-150 < scale < 1e150 and stride > 1e100:
                return math.inf if spent < budget else 0.0
    return below


def scaled(scale: float, score: Array, lower: Array | float, upper: Array | float) -> Array:
    """clip(scale·score, lower, upper), where a score of 0 stays at its lower limit."""
    if math.isinf(scale):
        return np.where(score > 0, upper, lower)
    allocation = scale * score
    np.maximum(allocation, lower, out=allocation)
    return np.minimum(allocation, upper, out=allocation)


def _first_guess(score: Array, cost: Array, lower: Array, upper: Array, budget: float) -> float:
    if score.size > 4 * _BLOCK:
        some = slice(None, None, 61)
        share = score[some].size / score.size
        scale = neyman_scale(score[some], cost[some], lower[some], upper[some], budget * share)
        if 0 < scale < math.inf:
            return scale
    total = float(np.einsum("i,i", score, cost))
    return budget / total if total > 0 and budget > 0 else 1.0


def _spending(
    scale: float, score: Array, cost: Array, lower: Array, upper: Array
) -> tuple[float, float]:
    """What the allocation at `scale` costs, and the derivative of that."""
    spent = free = 0.0
    for start in range(0, score.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        wanted = scale * score[block]
        given = np.maximum(wanted, lower[block])
        np.minimum(given, upper[block], out=given)
        unclipped = given == wanted
        given *= cost[block]
        spent += float(given.sum())
        given *= unclipped
        free += float(given.sum())
    return spent, free / scale

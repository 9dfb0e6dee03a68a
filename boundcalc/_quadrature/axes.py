"""The nodes and weights of one variable, given the values of those outside it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from boundcalc._language.graph import Node
from boundcalc._population.law import Law
from boundcalc._population.variables import VALUE, Variable
from boundcalc._quadrature import rules
from boundcalc._quadrature.draws import quantiles
from boundcalc._quadrature.evaluator import Evaluator
from boundcalc._quadrature.scope import Scope, TooCostlyError, along, reaching, span, stacked
from boundcalc._types import Array

MAX_NODES = 1 << 24
TOO_MANY_VALUES = "A count takes too many values to sum over. Give it a continuous law."
_FEW_PARENTS = 16  # values of the outer variables; with more, a count's range is capped
_NODE_WORK = 8  # operations to place one node, besides its quantile
_EPS = np.finfo(float).eps
_NEAREST_TO_EDGE = 1e-11  # relative; nearer than this, the distance to an edge is lost to rounding


@dataclass(frozen=True)
class Ends:
    """The panels of a tanh-sinh rule, for extrapolation past its last points."""

    level: int
    edges: Array
    mass: Array
    cuts: tuple[Array, Array]  # the share of each panel that lies beyond its last point


@dataclass(frozen=True)
class Axis:
    """One variable's rule: E[f] ≈ Σ `weights` × f(`values`). `ends` describes what it cuts off."""

    values: Any
    weights: Array
    ends: Ends | None = None


def support(grid: Evaluator, law: Law, scope: Scope) -> tuple[Array, Array]:
    low, high = law.support
    return (
        grid.evaluate(low, scope) if low else np.array(-np.inf),
        grid.evaluate(high, scope) if high else np.array(np.inf),
    )


def discrete_axis(grid: Evaluator, variable: Variable, scope: Scope, axis: int) -> Axis:
    """The levels of a discrete variable with their probabilities; for a count, all that matter."""
    law = variable.law
    if law.levels:
        values, weights = zip(
            *[[grid.evaluate(n, scope) for n in pair] for pair in law.levels], strict=True
        )
        grid.work += 500 * len(values)
        return Axis(stacked(list(values), axis), stacked(list(weights), axis))
    level = grid.resolution.level(variable)
    mean, sd = [grid.evaluate(node, scope) for node in law.location_scale]
    # An overdispersed count has a geometric tail, on the scale of variance ÷ mean.
    reach = 12 * 1.5**level * (sd + 3 + 3 * np.fmax(sd**2 / mean - 1, 0))
    if scope.size > _FEW_PARENTS:  # some are far in a tail, where the mean may be vast
        reach = np.minimum(reach, 256 * 2**level)
    first = np.maximum(np.floor(mean - reach), 0)
    last = np.minimum(mean + reach, support(grid, law, scope)[1])
    count = int(np.nanmax(np.nan_to_num(last - first, posinf=0), initial=0)) + 2
    return weighted_counts(grid, law, scope, axis, first if first.any() else np.zeros(()), count)


def weighted_counts(
    grid: Evaluator, law: Law, scope: Scope, axis: int, first: Array, count: int
) -> Axis:
    """`count` whole numbers from `first`, with probabilities from the ratios P(k + 1)/P(k)."""
    if count * scope.size > MAX_NODES:
        raise TooCostlyError(TOO_MANY_VALUES)
    values = first + along(np.arange(count, dtype=float), axis)
    ratios = grid.evaluate(law.step_ratio(VALUE), scope.trying(VALUE, values))
    steps = np.log(np.broadcast_arrays(ratios, values)[0])
    grid.rounding = max(grid.rounding, _EPS * count)
    # Summed outwards from the mode, so that the logarithms are small where the weight is.
    rise, fall = np.maximum(steps, 0), np.minimum(span(steps, axis, 0, -1), 0)
    logs = stacked([np.zeros(()), fall.cumsum(axis)], axis) - np.flip(
        np.flip(rise, axis).cumsum(axis), axis
    )
    weights = np.exp(logs - logs.max(axis, keepdims=True))
    grid.work += 10 * weights.size
    return Axis(values, weights / weights.sum(axis, keepdims=True))


def panel_edges(points: list[Array], low: Array, high: Array, axis: int, level: int) -> Array:
    """The ends of the support with the distinct breakpoints between; spare places hold `high`."""
    if not points:
        return stacked([low, high], axis)
    inner = stacked([*points, high], axis)
    inner = np.sort(np.where((inner > low) & (inner < high), inner, np.inf), axis)
    gaps = np.diff(inner, axis=axis, prepend=-np.inf)
    inner = np.sort(np.where(gaps > 64 * _EPS * abs(inner), inner, np.inf), axis)
    count = int(np.isfinite(inner).sum(axis).max())
    inner = span(inner, axis, 0, count)
    if level % 2:
        # A breakpoint is only known to rounding. Moving it that far shows what this costs.
        inner = inner * (1 + along(_EPS * (-1.0) ** np.arange(count), axis))
    return stacked([low, np.minimum(inner, high), high], axis)


def continuous_axis(
    grid: Evaluator, law: Law, scope: Scope, axis: int, edges: Array, level: int, gauss: bool
) -> Axis:
    """A rule on the scale of probability, so that it follows the law wherever that lies."""
    panels = edges.shape[axis] - 1
    if gauss and panels == 1 and not law.flat:
        return whole_axis(grid, law, scope, axis, rules.hermite(level))
    gauss = gauss and law.flat
    rule = rules.legendre(level) if gauss else rules.tanh_sinh(level)
    count = len(rule.p)
    if count * edges.size > MAX_NODES:
        raise TooCostlyError
    grid.work += _NODE_WORK * count * edges.size
    left, right = span(edges, axis, 0, -1), span(edges, axis, 1, None)
    p, q, weights = [along(np.tile(a, panels), axis) for a in (rule.p, rule.q, rule.weights)]

    def each(values: Array) -> Array:
        return np.repeat(values, count, axis) if values.shape[axis] > 1 else values

    nearness, reach = _NEAREST_TO_EDGE * (1 + 3 * (level % 2)), rules.depth(level)
    widest = nearness * 1e6
    if grid.resolution.standoff and all(
        v.law.discrete for k in scope.bindings for v in k.variables
    ):
        nearness, reach = 1000 * nearness, reach**0.5
    if law.flat:
        width = right - left
        mass = width / width.sum(axis, keepdims=True)
        blurred = [_step(edge, nearness) / width for edge in (left, right)]
    else:
        below, above, mass, blurred = _probabilities(grid, law, scope, axis, edges, nearness)
    ends = None
    if not gauss:
        reach = max(reach, grid.resolution.horizon)
        cuts = [np.clip(np.nan_to_num(share, nan=0), reach, widest) for share in blurred]
        ends = Ends(level, edges, mass, (cuts[0], cuts[1]))
        probes = np.ones(count)
        probes[: rules.PROBES] = rules.PROBE_RATIO ** np.arange(rules.PROBES)
        least_p = each(cuts[0]) * along(np.tile(probes, panels), axis)
        least_q = each(cuts[1]) * along(np.tile(probes[::-1], panels), axis)
        p, q = np.clip(p, least_p, 1 - least_q), np.clip(q, least_q, 1 - least_p)
    left, right, mass = each(left), each(right), each(mass)
    if law.flat:
        values = np.where(p <= q, left + (right - left) * p, right - (right - left) * q)
    else:
        values = quantiles(grid, law, scope, each(below) + mass * p, each(above) + mass * q)
    # Clear of the edges, by a margin that changes with the level so that its effect shows.
    margin, tiny = (16 * _EPS, 1e-300) if level % 2 else (32 * _EPS, 1e-280)
    inside = [
        np.nan_to_num(
            edge + side * (margin * abs(edge) + tiny),
            nan=-side * np.inf,
            posinf=np.inf,
            neginf=-np.inf,
        )
        for edge, side in ((left, 1), (right, -1))
    ]
    return Axis(np.minimum(np.maximum(values, inside[0]), inside[1]), mass * weights, ends)


def _step(edge: Array, nearness: float) -> Array:
    """A power of 2, which can be added to the edge without rounding. At 0, underflow sets it."""
    return 2 ** np.round(np.log2(nearness * abs(edge) + nearness**25))


def whole_axis(grid: Evaluator, law: Law, scope: Scope, axis: int, rule: rules.Rule) -> Axis:
    values = quantiles(grid, law, scope, along(rule.p, axis), along(rule.q, axis))
    return Axis(values, along(rule.weights, axis))


def _probabilities(
    grid: Evaluator, law: Law, scope: Scope, axis: int, edges: Array, nearness: float
) -> tuple[Array, Array, Array, list[Array]]:
    """For each panel: the probability below, above and in it, and the share near either edge."""
    panels = edges.shape[axis] - 1
    if panels == 1 and np.isinf(edges).all():
        zero = reaching(np.zeros(()), axis)
        return zero, zero, zero + 1, [zero, zero]
    step = np.where(np.isfinite(edges), _step(edges, nearness), 0)
    left, right = span(edges + step, axis, 0, -1), span(edges - step, axis, 1, None)
    points = stacked([edges, left, right], axis)
    at = scope.trying(VALUE, points)
    tails: list[Node] = list(law.tails(VALUE))
    below, above = [grid.evaluate(tail, at) for tail in tails]
    first, last = points <= span(edges, axis, 0, 1), points >= span(edges, axis, -1, None)
    below = np.where(first, 0, np.where(last, 1, below))
    above = np.where(first, 1, np.where(last, 0, above))

    def part(values: Array, start: int) -> Array:
        return span(values, axis, start, start + panels)

    def between(a: int, b: int) -> Array:
        lower = part(below, b) - part(below, a)
        return np.maximum(np.where(part(below, b) < 0.5, lower, part(above, a) - part(above, b)), 0)

    mass, nearer = between(0, 1), np.minimum(below, above)
    blurred = [
        np.maximum(between(0, panels + 1), nearness * part(nearer, 0)) / mass,
        np.maximum(between(2 * panels + 1, 1), nearness * part(nearer, 1)) / mass,
    ]
    return part(below, 0), part(above, 1), mass, blurred

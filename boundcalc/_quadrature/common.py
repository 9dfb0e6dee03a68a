"""Quadrature nodes for a variable that are the same for all values of its parents.

Only the weights, which follow the conditional density, change with the parents. An iterative solver
conditions on a variable and on its parents in turn. Only on common nodes do those steps share their
values, instead of nesting ever deeper.
"""

from collections.abc import Iterable

import numpy as np
from scipy import special

from boundcalc._language.functions import exp, log
from boundcalc._language.graph import Number, call
from boundcalc._population.conditioning import Given
from boundcalc._population.continuous import Logistic, Uniform
from boundcalc._population.law import Law
from boundcalc._population.variables import VALUE, Transformed, Variable
from boundcalc._quadrature.axes import MAX_NODES, TOO_MANY_VALUES, Axis
from boundcalc._quadrature.cover import Cover, reach
from boundcalc._quadrature.evaluator import Evaluator
from boundcalc._quadrature.rules import Rule, tanh_sinh
from boundcalc._quadrature.scope import Scope, TooCostlyError, along, span, stacked
from boundcalc._types import Array


def anchors(conditions: Iterable[Given]) -> dict[Variable, frozenset[Variable]]:
    """For each variable, the others that are given whenever it is."""
    given_with: dict[Variable, frozenset[Variable]] = {}
    for given in conditions:
        for variable in given.variables:
            given_with[variable] = given_with.get(variable, given.variables) & given.variables
    return given_with


def reference(law: Law, pilot: Array) -> Law:
    """A law with the support of `law` that is at least as wide as its marginal, to search by."""
    low, high = [edge if edge and not edge.variables else None for edge in law.support]
    if isinstance(law, Transformed):
        low = high = None
    if low and high:
        return Uniform(low, high)
    if low is None and not law.heavy:
        return _logistic(pilot)
    if low is None:
        centre, spread = _logistic(pilot).args
        base = Variable.of("reference", Logistic(Number.of(0), Number.of(0.5)))
        stretched = centre + spread * (exp(base) - exp(-base))
        return Transformed(base, stretched, call("asinh", (VALUE - centre) / (2 * spread)))
    base = Variable.of("reference", _logistic(np.log(pilot[pilot > 0])))
    return Transformed(base, low + exp(base), log(VALUE - low))


def _logistic(pilot: Array) -> Logistic:
    low, middle, high = np.quantile(pilot, [0.05, 0.5, 0.95])
    return Logistic(Number.of(float(middle)), Number.of(float(high - low) / 6 or 1.0))


def pinned_axis(
    grid: Evaluator,
    variable: Variable,
    cover: Cover,
    rule: Rule,
    points: list[Array],
    scope: Scope,
    axis: int,
) -> Axis:
    """`rule` on each panel of `cover`, split at `points`, weighted by the density there."""
    ends = cover.edges[[0, -1]]
    inner = [np.where((u > ends[0]) & (u < ends[1]), u, np.inf) for u in map(cover.forward, points)]
    edges = np.sort(stacked([along(cover.edges, axis), *inner], axis), axis)
    edges = np.minimum(span(edges, axis, 0, int(np.isfinite(edges).sum(axis).max())), ends[1])
    panels, count = edges.shape[axis] - 1, len(rule.p)
    if panels * count * scope.size > MAX_NODES:
        raise TooCostlyError
    left, width = [
        np.repeat(a, count, axis) for a in (span(edges, axis, 0, -1), np.diff(edges, 1, axis))
    ]
    values, slope = cover.back(left + width * along(np.tile(rule.p, panels), axis))
    at, law = scope.trying(VALUE, values), variable.law
    logs = np.log(slope * width * along(np.tile(rule.weights, panels), axis))
    logs = logs + grid.evaluate(law.log_density(VALUE), at)
    inside = (grid.evaluate(law.inside(VALUE), at) == 1) & (logs < np.inf)
    return Axis(values, _normalised(np.where(inside, np.exp(logs), 0), axis))


def pinned_counts(grid: Evaluator, law: Law, cover: Cover, scope: Scope, axis: int) -> Axis:
    """The same whole numbers for all values of the parents, each with its probability."""
    first, last = cover.edges
    if (last - first) * scope.size > MAX_NODES:
        raise TooCostlyError(TOO_MANY_VALUES)
    values = along(np.arange(first, last + 1), axis)
    weights = grid.evaluate(law.density(VALUE), scope.trying(VALUE, values))
    return Axis(values, _normalised(np.nan_to_num(weights), axis))


def _normalised(weights: Array, axis: int) -> Array:
    """Far out, the nodes miss a law. Weights forced on it there would unsettle the solver."""
    mass = weights.sum(axis, keepdims=True)
    return np.where((mass > 0.5) & (mass < 2), weights / mass, 0)


def within_reach(rule: Axis, level: int, axis: int) -> Axis:
    """A tanh-sinh rule without the points for which no child's nodes are laid out."""
    unit = tanh_sinh(level)
    kept = (np.minimum(unit.p, unit.q) > special.ndtr(-reach(level))) & (unit.weights > 0)
    at = np.flatnonzero(np.tile(kept, rule.values.shape[axis] // len(kept)))
    return Axis(np.take(rule.values, at, axis), np.take(rule.weights, at, axis))

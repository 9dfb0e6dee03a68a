"""Integrals over many variables: a tensor rule while that is affordable, else Sobol points."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from boundcalc._language.graph import Node
from boundcalc._language.numerical import scattered_variables
from boundcalc._population.expectation import tensor_size
from boundcalc._population.integrals import Integral
from boundcalc._population.variables import Variable
from boundcalc._quadrature.axes import discrete_axis
from boundcalc._quadrature.draws import quantiles
from boundcalc._quadrature.evaluator import DivergenceError
from boundcalc._quadrature.integration import BLOCK, Integrator
from boundcalc._quadrature.normal_indices import through_indices
from boundcalc._quadrature.scope import Binding, Scope, TooCostlyError, along, reaching, trimmed
from boundcalc._types import Array

_MAX_TENSOR = 2_000_000
_POINTS_AT_ONCE = 1 << 14
_FEW_CROSSED = 4


def integrate_many(grid: Integrator, node: Integral, scope: Scope) -> Array:
    scattered = scattered_variables(node.integrand).intersection(node.over)
    grid.wide.update(node.over)
    if not grid.resolution.power:
        if scattered:
            raise TooCostlyError
        node = through_indices(grid, node) or node
        # A breakpoint calls for many more points, and is seldom found through so many levels.
        rough = grid.breakpoints.features(grid, node.integrand)
        if tensor_size(node.over, 24 if rough else 11) > _MAX_TENSOR:
            raise TooCostlyError
        return grid.evaluate(node.nested(), scope)
    before, sampled, after = with_own_rules(grid, node.integrand, node.over)
    if before:
        rest = Integral.of(node.integrand, sampled, lenient=node.lenient)
        return grid.evaluate(Integral.of(rest, before, lenient=node.lenient), scope)
    integrand = Integral.of(node.integrand, after, lenient=node.lenient).nested()
    axis, total = scope.free_axis(), np.zeros(())
    for points in point_blocks(grid, sampled, scope):
        f = reaching(grid.evaluate(integrand, points), axis)
        total = total + f.mean(axis, keepdims=True) * points.shape[axis]
    if not np.isfinite(total).all():
        grid.trouble = grid.trouble or DivergenceError(None, "where its integrand overflows")
    return trimmed(total / 2**grid.resolution.power)


def with_own_rules(
    grid: Integrator, integrand: Node, over: Sequence[Variable]
) -> tuple[list[Variable], list[Variable], list[Variable]]:
    """The variable, if any, that keeps its own rule outside the Sobol points; those that lie at
    the points; and the one, if any, that keeps its rule inside them."""
    scattered = scattered_variables(integrand).intersection(over)
    probe = None if scattered else grid.resolution.probe
    if isinstance(probe, Variable) and probe in over and not probe.parents.intersection(over):
        return [probe], [v for v in over if v is not probe], []
    leaves = [v for v in over if not v.law.discrete and not any(v in u.parents for u in over)]
    # Integrating one variable across a jump makes the rest smooth, and finds a rare event.
    crossed = [v for v in leaves if not scattered and grid.cuts(integrand, v)]
    crossed.sort(key=lambda v: sum(not cut.graded for cut in grid.cuts(integrand, v)))
    if probe and len(crossed) > _FEW_CROSSED:
        crossed = []  # a probe looks at tails alone, and each of so many would cost too much
    inside = [v for v in leaves if v == probe] or crossed[-1:]
    return [], [v for v in over if v not in inside], inside


def point_blocks(grid: Integrator, over: list[Variable], scope: Scope) -> Iterator[Scope]:
    """`scope` with the variables at the grid's Sobol points, some of the points at a time."""
    points = sobol_points(len(over), grid.resolution.power, grid.resolution.seed)
    step, axis = max(1, min(_POINTS_AT_ONCE, BLOCK // scope.size)), scope.free_axis()
    for start in range(0, points.shape[1], step):
        yield _placed(grid, over, points[:, start : start + step], scope, axis, (start, step))


def sampled_scope(grid: Integrator, over: list[Variable], scope: Scope) -> Scope:
    points = sobol_points(len(over), grid.resolution.power, grid.resolution.seed)
    grid.wide.update(over)
    return _placed(grid, over, points, scope, scope.free_axis(), None)


@lru_cache(4)
def sobol_points(dimension: int, power: int, seed: int) -> Array:
    """2^power scrambled Sobol points in the open unit cube, with a row for each coordinate."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, rng=seed, bits=52).random_base2(power).T.copy() + 2.0**-53


def values_at_quantiles(grid: Integrator, over: list[Variable], u: Array) -> dict[str, Array]:
    """Each variable, parents first, at the probabilities in its row of `u`, by name."""
    scope = Scope({})
    values: dict[str, Array] = {}
    with np.errstate(all="ignore"):
        for variable, row in zip(over, u, strict=True):
            x = _quantile(grid, variable, row, scope.only(variable.law.free))
            if isinstance(x, dict):
                scope, values = (
                    scope.plus({variable: Binding.passing_rows(x, row.size)}),
                    values | x,
                )
            else:
                values[variable.name] = np.ravel(x)
                scope = scope.trying(variable, values[variable.name])
    grid.store.forget_passing()
    return values


def _placed(
    grid: Integrator, over: list[Variable], block: Array, scope: Scope, axis: int, part: object
) -> Scope:
    """Each variable at its own coordinate of the points, through its quantile function."""
    for variable, u in zip(over, block, strict=True):
        key = scope.key(variable.law.free)
        shelf, origin = grid.store.shelf(key), (variable, tuple(over), axis, part)
        if (binding := shelf.get((origin, key))) is None:
            values = _quantile(grid, variable, along(u, axis), scope.only(variable.law.free))
            binding = grid.store.binding(origin, key, values)
            grid.store.keep(shelf, (origin, key), binding, len(u))
            grid.work += 20 * len(u)
        scope = scope.plus({variable: binding})
    return scope


def _quantile(
    grid: Integrator, variable: Variable, u: Array, scope: Scope
) -> Array | dict[str, Array]:
    if variable.is_frame:
        columns, weights = grid.setting.columns, grid.setting.row_weights
        count = grid.setting.rows
        rows = (u * count).astype(int) if weights is None else np.searchsorted(weights.cumsum(), u)
        return {name: column[np.minimum(rows, count - 1)] for name, column in columns.items()}
    if not variable.law.discrete:
        return quantiles(grid, variable.law, scope, u, 1 - u)
    axis = -1 - max(u.ndim, len(scope.shape))
    rule = discrete_axis(grid, variable, scope, axis)
    if rule.weights.size == rule.values.size == len(rule.values):
        return rule.values.ravel()[np.searchsorted(rule.weights.ravel().cumsum()[:-1], u)]
    chosen = (rule.weights.cumsum(axis)[:-1] < u).sum(axis, keepdims=True)
    values = np.broadcast_to(rule.values, (len(rule.values), *chosen.shape[1:]))
    return np.take_along_axis(values, chosen, 0)[0]

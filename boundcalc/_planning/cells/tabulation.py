"""A study as a design problem over finitely many cells: rows of a frame, or quadrature nodes."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds.solver import Solution
from boundcalc._language.graph import Node
from boundcalc._language.numerical import numerical_in
from boundcalc._planning.cells.form import Form
from boundcalc._planning.convex.variance import Pairs, Variance, entries
from boundcalc._planning.options import Limits
from boundcalc._population.conditioning import is_discrete
from boundcalc._population.expectation import covariance
from boundcalc._population.variables import ancestry
from boundcalc._quadrature.common import anchors
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Quadrature
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._specification.specification import Specification
from boundcalc._specification.strata import Strata
from boundcalc._types import Array

_TABLE_WORK = 3e10  # operations


@dataclass(frozen=True, eq=False)
class Tabulated:
    """`box` holds those of floor, ceiling, min_n and max_n that are given."""

    weights: Array
    variance: Variance
    costs: Sequence[Array]
    box: dict[str, Array]
    strata: Strata | None = None
    error: float = 0.0


def box_nodes(limits: Limits) -> dict[str, Node]:
    keys = ("floor", "ceiling", "min_n", "max_n")
    return {key: node for key in keys if (node := getattr(limits, key))}


def tabulate(nodes: Sequence[Node], grid: Grid) -> tuple[Array, list[Array]]:
    """As `Grid.tabulate`, but a constant takes no memory."""
    varying = list(dict.fromkeys(node for node in nodes if node.variables))
    weights, table = grid.tabulate(varying) if varying else (np.ones(1), np.ones((0, 1)))
    rows = dict(zip(varying, table, strict=True))
    return weights, [
        rows[node] if node in rows else np.broadcast_to(grid.value(node), weights.shape)
        for node in nodes
    ]


def affordable(grid: Grid, nodes: Sequence[Node], axes: int) -> Grid:
    """Sobol points in place of a tensor rule with more continuous axes than `axes`."""
    variables = ancestry(frozenset().union(*[node.variables for node in nodes]))
    long = [v for v in variables if not v.law.levels]
    rows = grid.setting.rows * any(v.is_frame for v in long)
    if len(long) < 2 or len(long) + (rows > 1000) + (rows > 100_000) <= axes:
        return grid
    return Grid(grid.setting, replace(grid.resolution, power=14), grid.breakpoints, grid.anchors)


def tabulate_within_limits(nodes: Sequence[Node], grid: Grid) -> tuple[Array, list[Array]]:
    """An integral goes block by block, but a table must fit whole. It may take a coarser grid."""
    fine = affordable(grid, nodes, 3)
    levels = frozenset((key, min(level, 1)) for key, level in fine.resolution.levels)
    coarse = replace(fine.resolution, levels=levels, base=min(fine.resolution.base, 1))
    try:
        return _on_budget(nodes, fine)
    except TooCostlyError:
        if coarse == fine.resolution:
            raise
        return _on_budget(nodes, Grid(grid.setting, coarse, grid.breakpoints, grid.anchors))


def _on_budget(nodes: Sequence[Node], grid: Grid) -> tuple[Array, list[Array]]:
    with grid.limited_to(_TABLE_WORK):
        return tabulate(nodes, grid)


def on_points(form: Form, limits: Limits, grid: Grid) -> Tabulated:
    """One cell for each row of a frame, or each node of a grid."""
    fields, costs, box = form.fields, limits.costs, box_nodes(limits)
    nodes = [*fields, *costs, *box.values()]
    weights, rows = tabulate(nodes, affordable(grid, nodes, 2))
    values = np.array(rows[: len(fields)])
    rest = [row.copy() if row.strides[0] else row for row in rows[len(fields) :]]  # frees the table
    edges = dict(zip(box, rest[len(costs) :], strict=True))
    return Tabulated(weights, form.on(weights, values), rest[: len(costs)], edges)


def needed_pairs(limits: Limits, count: int) -> Pairs:
    return entries(count, diagonal=not limits.goal.is_determinant)


def spread_of_d(solution: Solution, pairs: Pairs) -> list[Node]:
    """response × Var(d | X), which is −∂Σ_sp/∂π, for each of `pairs`."""
    ds, operator = [influence.d for influence in solution.influences], solution.operator
    return [
        operator.response * covariance(ds[j], ds[k], operator.phase1)
        for j, k in zip(*pairs, strict=True)
    ]


def with_quadrature_for(spec: Specification, pi: Node) -> Specification:
    """A π that holds integrals or has no formula is costly, so it is put on nodes that suit it."""
    phase1, plain = spec.population.phase1, spec.population.quadrature
    if numerical_in(pi):
        return _with_quadrature(spec, plain.for_numerical_functions())
    if is_discrete(pi) or all(v.parents <= phase1.variables for v in phase1.variables):
        return spec
    return _with_quadrature(spec, plain.anchored(anchors([phase1])))


def _with_quadrature(spec: Specification, quadrature: Quadrature) -> Specification:
    population = copy.copy(spec.population)
    population.quadrature = quadrature
    return replace(spec, population=population)

"""Weights w and values f such that E[f | given = x] ≈ Σ w f, at many points x at once.

The weights include Bayes' rule, where a given variable depends on those that are averaged over.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from boundcalc._language.graph import Node, Unknown, call, product
from boundcalc._language.tables import LevelTable, distinct
from boundcalc._population.conditioning import Given, relevant
from boundcalc._population.variables import in_order
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.scope import Binding, Scope
from boundcalc._types import Array

_WEIGHTLESS = 1e-30  # of the total weight; lighter points are dropped


class Conditional:
    """Tabulates `nodes`, with breakpoints at those of `splits` too.

    The labels of `given` must be functions of the frame's row.
    """

    def __init__(
        self, grid: Grid, given: Given, nodes: Sequence[Node], splits: Sequence[Node]
    ) -> None:
        self._grid, self._given, self._nodes = grid, given, nodes
        self._bundle = call("bundle", *nodes, *splits)
        self._grouped = frozenset().union(*[label.variables for label in given.labels])
        hidden, evidence = relevant(self._bundle.variables | self._grouped, given.variables)
        self._hidden = in_order(hidden - self._grouped)
        self._likelihood = product(child.full_law().density(child) for child in evidence)
        self.varying = hidden & self._bundle.variables

    def __call__(self, points: Array, fixed: Mapping[Unknown, Array]) -> tuple[Array, Array]:
        """Weights by point and place, and such a table for each node.

        `points` has a row for each of the given columns. `fixed` may vary from point to point.
        """
        grid, count, parts = self._grid, points.shape[1], []
        outside, shares = self._outside(points)
        outside = outside.plus({leaf: Binding.passing(value) for leaf, value in fixed.items()})
        try:
            for scope, weights in grid.joint_rule(self._bundle, self._hidden, outside):
                values = [grid.evaluate(node, scope) for node in self._nodes]
                weights = weights * shares * grid.evaluate(self._likelihood, scope)
                parts.append(_flat(weights, values, count))
        finally:
            grid.store.forget_passing()
        table = parts[0] if len(parts) == 1 else np.concatenate(parts, 2)
        table[0] /= np.maximum(table[0].sum(1, keepdims=True), 1e-300)
        np.copyto(table[1:], 0, where=table[0] == 0)
        return table[0], table[1:]

    def _group(self, points: Array) -> Array:
        values = dict(zip(self._given.columns, points, strict=True))
        return self._groups[0].at([values[label] for label in self._given.labels])

    def _outside(self, points: Array) -> tuple[Scope, Array]:
        """The points lie along the last axis, and the rows that share their labels before it."""
        values, count = dict(zip(self._given.columns, points, strict=True)), points.shape[1]
        bindings = {
            v: Binding.passing_rows({c.name: values[c] for c in v.columns}, count)
            if v.is_frame
            else Binding.passing(values[v])
            for v in self._given.variables
        }
        if not self._grouped:
            return Scope(bindings), np.ones(())
        group = self._group(points).astype(int)
        rows, shares = (table[:, group] for table in self._groups[1:])
        columns = {name: column[rows] for name, column in self._grid.setting.columns.items()}
        bound = dict.fromkeys(self._grouped, Binding.passing_rows(columns, *rows.shape))
        return Scope(bindings | bound), shares

    @cached_property
    def _groups(self) -> tuple[LevelTable, Array, Array]:
        """A column of rows for each level, filled out with rows of no weight."""
        weights, labels = self._grid.tabulate(self._given.labels)
        keys, group = distinct(list(labels))
        order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
        place = np.arange(sizes.max())[:, None]
        members = order[sizes.cumsum() - sizes + np.minimum(place, sizes - 1)]
        return LevelTable(keys, range(len(keys))), members, weights[members] * (place < sizes)


def _flat(weights: Array, values: list[Array], count: int) -> Array:
    """Summed over the axes along which no value changes, and without the places of no weight."""
    shape = np.broadcast_shapes(*[value.shape for value in values], (count,))
    weights = np.broadcast_to(np.nan_to_num(weights), np.broadcast_shapes(weights.shape, shape))
    shape = (1,) * (weights.ndim - len(shape)) + shape
    weights = weights.sum(tuple(k for k, size in enumerate(shape) if size == 1), keepdims=True)
    weights = weights.reshape(-1, count)
    kept = (weights > _WEIGHTLESS * weights.sum(0)).any(1)
    rows = [np.broadcast_to(value, shape).reshape(-1, count) for value in values]
    return np.array([row[kept].T for row in (weights, *rows)])

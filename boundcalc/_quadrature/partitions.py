"""A frame's rows: functions evaluated on all of them, and their grouping by labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from boundcalc._language.graph import Node, walk
from boundcalc._language.tables import distinct
from boundcalc._population.integrals import Integral
from boundcalc._population.variables import Column, Variable
from boundcalc._quadrature.evaluator import Setting
from boundcalc._quadrature.integration import Integrator
from boundcalc._quadrature.scope import Binding, Scope
from boundcalc._types import Array


@dataclass(frozen=True)
class Partition:
    """The rows grouped into cells by their labels.

    `cell[i]` is the cell of row i, `row[c]` is one row of cell c, and `keys[c]` holds its labels.
    """

    cell: Array
    row: Array
    keys: Array

    def sums(self, values: Array) -> Array:
        """The sum of one value for each row over each cell."""
        if len(self.row) == 1:
            return values.sum(keepdims=True)
        return np.bincount(self.cell, values, len(self.row))


# Labels that hold no integral group the rows alike on every grid of a population.
_SHARED: WeakKeyDictionary[Setting, dict[Any, Partition]] = WeakKeyDictionary()


def partition(grid: Integrator, row: Variable, labels: frozenset[Node]) -> Partition:
    """The cells in which all of `labels` are constant."""
    leaves = [part for label in labels for part in walk(label) if part.opaque]
    is_shared = all(isinstance(leaf, Column) for leaf in leaves)
    known = _SHARED.setdefault(grid.setting, {}) if is_shared else grid.store.lasting
    if labels not in known:
        rows = grid.setting.rows
        keys, cell = np.zeros((1, 0)), np.broadcast_to(np.intp(0), rows)
        one_row = np.zeros(1, dtype=np.intp)
        if labels:
            ordered = sorted(labels, key=lambda label: label.order)
            keys, cell = distinct(list(on_rows(grid, row, ordered, Scope({}), {})))
            one_row = np.empty(len(keys), dtype=np.intp)
            one_row[cell] = np.arange(rows)
        known[labels] = Partition(cell, one_row, keys)
    return known[labels]


def on_rows(
    grid: Integrator,
    row: Variable,
    nodes: Sequence[Node],
    outside: Scope,
    by_cell: Mapping[Any, tuple[Array, Partition]],
) -> Array:
    """Each node on every row. `by_cell` gives further leaves one value for each cell."""
    values, start = np.empty((len(nodes), grid.setting.rows)), 0
    # Arithmetic is quicker to repeat, in the processor's cache, than to keep for a long frame.
    is_dear = any(isinstance(p, Integral) and p.free for node in nodes for p in walk(node))
    for rows, _ in grid.bound_axes(row, (), outside, -1):
        part = slice(start, start := start + rows.shape[0])
        bindings = {k: Binding.passing(v[cells.cell[part]]) for k, (v, cells) in by_cell.items()}
        bindings[row] = rows if is_dear else Binding.passing_rows(rows.values, *rows.shape)
        scope = outside.plus(bindings)
        for result, node in zip(values, nodes, strict=True):
            result[part] = grid.evaluate(node, scope)
        grid.store.forget(bindings.values())
    return values

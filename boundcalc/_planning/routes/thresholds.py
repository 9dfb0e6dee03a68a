"""A threshold rule along one continuous variable, rewritten as intervals that cost no integral."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from boundcalc._language.functions import less, where
from boundcalc._language.graph import ONE, Call, Node, call, product, total, walk
from boundcalc._language.tables import distinct
from boundcalc._planning.cells.tabulation import tabulate
from boundcalc._population.variables import Variable, in_order
from boundcalc._quadrature.grid import Grid
from boundcalc._types import Array

_MESH = ndtr(np.linspace(-7, 7, 281))
_MAX_GROUPS = 32  # combinations of levels; each has its own intervals in the formula
_POINTS = 256  # at which a change of sign is looked for, in each group


class Thresholds:
    """A group is one combination of the discrete variables, and a mesh spans the other."""

    def __init__(self, axis: Variable, discrete: list[Variable], grid: Grid) -> None:
        self._axis, self._discrete = axis, discrete
        weights, (values, *levels) = tabulate([axis, *discrete], grid)
        self._groups = distinct(levels)[0] if levels else np.zeros((1, 0))
        order = np.argsort(values)
        below = np.cumsum(weights[order])
        self._mesh = np.unique(np.interp(_MESH, below, values[order]))
        ends = [grid.value(end) for end in axis.law.support if end and not end.variables]
        if len(ends) == 2:  # a Gauss rule stops short of them
            spaced = ends[0] + (ends[1] - ends[0]) * ndtr(np.linspace(-5, 5, 101))
            self._mesh = np.union1d(self._mesh, spaced)

    def __call__(self, pi: Node, grid: Grid) -> Node:
        """`pi` is where(a < b, high, low), or a constant."""
        if not isinstance(pi, Call) or pi.name != "where":
            return pi
        condition, high, low = pi.args
        return where(self._positive(condition.args[1] - condition.args[0], grid), high, low)

    def _on_mesh(self, node: Node, grid: Grid) -> Array:
        """A row for each group."""
        mesh, count = self._mesh, len(self._groups)
        groups = np.arange(count).repeat(mesh.size)
        return self._at(node, groups, np.tile(mesh, count), grid).reshape(count, -1)

    def _positive(self, margin: Node, grid: Grid) -> Node:
        """1 on the intervals where `margin` is above 0."""
        mesh, margins = self._mesh, self._on_mesh(margin, grid)
        group, k = np.nonzero(np.diff(margins > 0))
        roots = self._roots(margin, group, mesh[k], mesh[k + 1], grid) if k.size else k
        return total(
            self._in_group(key) * self._between(roots[group == h].tolist(), margins[h, 0] > 0)
            for h, key in enumerate(self._groups.tolist())
        )

    def _roots(self, margin: Node, group: Array, low: Array, high: Array, grid: Grid) -> Array:
        """A few wide passes, since a pass costs much the same however many points it has."""
        every = np.arange(group.size)
        for _ in range(3):
            x = np.linspace(low, high, _POINTS, axis=1)
            y = self._at(margin, group.repeat(_POINTS), x.ravel(), grid).reshape(x.shape)
            k = np.diff(y > 0).argmax(axis=1)
            low, high = x[every, k], x[every, k + 1]
        with np.errstate(all="ignore"):
            share = y[every, k] / (y[every, k] - y[every, k + 1])
        return low + (high - low) * np.clip(np.nan_to_num(share), 0, 1)

    def _at(self, node: Node, groups: Array, x: Array, grid: Grid) -> Array:
        levels = {v.name: self._groups[groups, k] for k, v in enumerate(self._discrete)}
        return grid.at([node], levels | {self._axis.name: x})[0]

    def _in_group(self, key: list[float]) -> Node:
        return product(call("eq", v, level) for v, level in zip(self._discrete, key, strict=True))

    def _between(self, roots: list[float], starts_inside: bool) -> Node:
        x, intervals = self._axis, list(pairwise([None, *roots, None]))
        return total(
            (ONE if low is None else less(low, x)) * (ONE if high is None else less(x, high))
            for low, high in intervals[int(not starts_inside) :: 2]
        )


def thresholds_for(fields: list[Node], grid: Grid) -> Thresholds | None:
    """What rewrites a threshold rule in these fields as intervals of one variable.

    None where the fields have formulas, or are not functions of one continuous variable.
    """
    hidden = (n for field in fields for n in walk(field) if n.opaque and n.variables)
    variables = in_order(frozenset().union(*[field.variables for field in fields]))
    others = [variable for variable in variables if not variable.law.levels]
    if len(others) != 1 or others[0].law.discrete or all(isinstance(n, Variable) for n in hidden):
        return None
    discrete = [variable for variable in variables if variable.law.levels]
    if np.prod([len(variable.law.levels) for variable in discrete]) > _MAX_GROUPS:
        return None
    return Thresholds(others[0], discrete, grid)

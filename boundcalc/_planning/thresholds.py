"""A threshold in a function with no formula, rewritten as intervals of one continuous variable."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from boundcalc._language.functions import less, where
from boundcalc._language.graph import ONE, Call, Node, call, product, total, walk
from boundcalc._language.tables import distinct
from boundcalc._planning.neyman import Array
from boundcalc._planning.tabulation import tabulate
from boundcalc._population.variables import Variable, in_order
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.solvers import narrow

_MESH = ndtr(np.linspace(-7, 7, 281))
_MAX_GROUPS = 32


class Thresholds:
    """`groups` holds each combination of the discrete variables, and `mesh` spans the other."""

    def __init__(self, axis: Variable, discrete: list[Variable], grid: Grid) -> None:
        self._axis, self._discrete = axis, discrete
        weights, (values, *levels) = tabulate([axis, *discrete], grid)
        self.groups = distinct(levels)[0] if levels else np.zeros((1, 0))
        order = np.argsort(values)
        self._mesh = np.unique(np.interp(_MESH, np.cumsum(weights[order]), values[order]))

    def __call__(self, pi: Node, grid: Grid) -> Node:
        """`pi` is where(a < b, high, low), or a constant."""
        if not isinstance(pi, Call) or pi.name != "where":
            return pi
        condition, high, low = pi.args
        margin, mesh, count = condition.args[1] - condition.args[0], self._mesh, len(self.groups)

        def at(groups: Array, x: Array) -> Array:
            levels = {v.name: self.groups[groups, k] for k, v in enumerate(self._discrete)}
            return grid.at([margin], levels | {self._axis.name: x})[0]

        margins = at(np.arange(count).repeat(mesh.size), np.tile(mesh, count)).reshape(count, -1)
        group, k = np.nonzero(np.diff(margins > 0))
        ends = mesh[k], mesh[k + 1], margins[group, k], margins[group, k + 1]
        with np.errstate(all="ignore"):
            roots = narrow(lambda x: at(group, x), *ends)[0] if k.size else np.zeros(0)
        regions = [
            self._in_group(key) * self._between(roots[group == h].tolist(), margins[h, 0] > 0)
            for h, key in enumerate(self.groups.tolist())
        ]
        return where(total(regions), high, low)

    def _in_group(self, key: list[float]) -> Node:
        return product(call("eq", v, level) for v, level in zip(self._discrete, key, strict=True))

    def _between(self, roots: list[float], starts_inside: bool) -> Node:
        x, intervals = self._axis, list(pairwise([None, *roots, None]))
        return total(
            (ONE if low is None else less(low, x)) * (ONE if high is None else less(x, high))
            for low, high in intervals[int(not starts_inside) :: 2]
        )


def thresholds_for(fields: list[Node], grid: Grid) -> Thresholds | None:
    """None where the fields have formulas, or are not functions of one continuous variable."""
    hidden = (n for field in fields for n in walk(field) if n.opaque and n.variables)
    variables = in_order(frozenset().union(*[field.variables for field in fields]))
    others = [variable for variable in variables if not variable.law.levels]
    if len(others) != 1 or others[0].law.discrete or all(isinstance(n, Variable) for n in hidden):
        return None
    discrete = [variable for variable in variables if variable.law.levels]
    if np.prod([len(variable.law.levels) for variable in discrete]) > _MAX_GROUPS:
        return None
    return Thresholds(others[0], discrete, grid)

"""Grids with many panels of few points each, whose nodes serve as a finite population."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from boundcalc._population.variables import Variable
from boundcalc._quadrature.axes import Axis
from boundcalc._quadrature.breakpoints import Cut
from boundcalc._quadrature.common import pinned_axis
from boundcalc._quadrature.cover import Cover, covering
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.rules import gauss_legendre
from boundcalc._quadrature.scope import Scope

Mesh = Mapping[Variable, Cover]  # the panels along each variable


def first_mesh(grid: Grid, axes: Iterable[Variable]) -> Mesh:
    """The panels of common nodes, halved."""
    with np.errstate(all="ignore"):
        covers = {axis: covering(grid, axis) for axis in axes}
    return {
        axis: replace(
            cover, edges=np.union1d(cover.edges, (cover.edges[1:] + cover.edges[:-1]) / 2)
        )
        for axis, cover in covers.items()
    }


class MeshGrid(Grid):
    """`like`, but with `order` Gauss points to a panel of `mesh`, whose variables are anchored."""

    def __init__(self, like: Grid, mesh: Mesh, order: int) -> None:
        super().__init__(like.setting, like.resolution, like.breakpoints, like.anchors)
        self._mesh, self._rule = mesh, gauss_legendre(order)
        self._covers |= mesh

    def _pinned(self, variable: Variable) -> bool:
        return variable in self._mesh or super()._pinned(variable)

    def _pinned_axis(
        self, variable: Variable, cuts: tuple[Cut, ...], scope: Scope, axis: int
    ) -> Axis:
        if variable not in self._mesh:
            return super()._pinned_axis(variable, cuts, scope, axis)
        cover, points = self._mesh[variable], self._pinned_points(variable, cuts, scope, axis)
        points = [x for x in points if not np.isin(cover.forward(x), cover.edges).all()]
        return pinned_axis(self, variable, cover, self._rule, points, scope, axis)

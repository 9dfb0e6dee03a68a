"""Grids with many panels of few points each, for a design that is chosen piece by piece."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from boundcalc._population.variables import Variable
from boundcalc._quadrature.axes import Axis
from boundcalc._quadrature.breakpoints import Cut
from boundcalc._quadrature.common import pinned_axis
from boundcalc._quadrature.cover import Cover, covering
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.integration import Anchors
from boundcalc._quadrature.refinement import ACCURACY, Converged, Quadrature, Reading
from boundcalc._quadrature.rules import Resolution, gauss_legendre
from boundcalc._quadrature.scope import Scope
from boundcalc._types import Array

T = TypeVar("T")
BOXES_ACCURACY = 1e-6
Mesh = Mapping[Variable, Cover]


def split(mesh: Mesh, edges: Mapping[Variable, Array]) -> Mesh:
    return {v: replace(c, edges=np.union1d(c.edges, edges.get(v, []))) for v, c in mesh.items()}


def first_mesh(grid: Grid, axes: Iterable[Variable]) -> Mesh:
    """The panels of common nodes, halved."""
    with np.errstate(all="ignore"):
        mesh = {axis: covering(grid, axis) for axis in axes}
    return split(mesh, {v: (c.edges[1:] + c.edges[:-1]) / 2 for v, c in mesh.items()})


class MeshGrid(Grid):
    """`like`, but with `orders` Gauss points to a panel of `mesh`, whose variables are anchored.

    `breaks` gathers the integrands' breakpoints, on the scale of the panels' edges.
    """

    def __init__(self, like: Grid, mesh: Mesh, orders: Mapping[Variable, int]) -> None:
        super().__init__(like.setting, like.resolution, like.breakpoints, like.anchors)
        self._orders = orders
        self._covers |= mesh
        self.breaks = {variable: np.zeros(0) for variable in mesh}

    def _pinned(self, variable: Variable) -> bool:
        return variable in self.breaks or super()._pinned(variable)

    def _pinned_axis(
        self, variable: Variable, cuts: tuple[Cut, ...], scope: Scope, axis: int
    ) -> Axis:
        if variable not in self.breaks:
            return super()._pinned_axis(variable, cuts, scope, axis)
        cover, points = self._covers[variable], self._pinned_points(variable, cuts, scope, axis)
        for found in points:
            u = cover.forward(np.ravel(found))
            inside = (u > cover.edges[0]) & (u < cover.edges[-1])
            self.breaks[variable] = np.union1d(self.breaks[variable], u[inside])
        points = [x for x in points if not np.isin(cover.forward(x), cover.edges).all()]
        rule = gauss_legendre(self._orders[variable])
        return pinned_axis(self, variable, cover, rule, points, scope, axis)


class FinelyCut(Quadrature):
    """For functions that jump at so many `edges` that a full rule between them would be waste.

    They are level between the edges, and too rough a design for full accuracy.
    """

    def __init__(
        self, plain: Quadrature, edges: Mapping[Variable, Array], anchors: Anchors
    ) -> None:
        super().__init__(plain.setting, plain.variables, anchors)
        self._edges = edges

    def anchored(self, anchors: Anchors) -> Quadrature:
        return FinelyCut(self, self._edges, anchors) if anchors else self

    def converge(
        self, read: Callable[[Grid], Reading[T]], accuracy: float = ACCURACY
    ) -> Converged[T]:
        return super().converge(read, max(accuracy, BOXES_ACCURACY))

    def new_grid(self, resolution: Resolution) -> Grid:
        plain = super().new_grid(resolution)
        mesh = {
            v: replace(c, edges=np.union1d(c.edges[[0, -1]], c.forward(self._edges[v])))
            for v, c in first_mesh(plain, self._edges).items()
        }
        return MeshGrid(plain, mesh, {axis: 3 + resolution.level(axis) for axis in mesh})

"""Grids with many panels of few points each, for a design that is chosen piece by piece."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from boundcalc._language.functions import Array
from boundcalc._language.graph import Node
from boundcalc._language.numerical import fitted_in
from boundcalc._population.variables import Variable
from boundcalc._quadrature.axes import Axis
from boundcalc._quadrature.breakpoints import Cut
from boundcalc._quadrature.common import pinned_axis
from boundcalc._quadrature.cover import Cover, covering
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.integration import Anchors
from boundcalc._quadrature.refinement import ACCURACY, Converged, Quadrature, Reading
from boundcalc._quadrature.rules import Resolution, Rule, gauss_legendre
from boundcalc._quadrature.scope import Scope, TooCostlyError

T = TypeVar("T")
BOXES_ACCURACY = 1e-6
Mesh = Mapping[Variable, Cover]


@dataclass(frozen=True)
class Seams:
    """Breakpoints of the second variable of `mesh` that move with the first.

    `at` gives a column of them for each value, filled out with NaN, all on the scales of the mesh.
    """

    mesh: Mesh
    at: Callable[[Array], Array]

    @property
    def outer(self) -> Variable:
        return next(iter(self.mesh))

    @property
    def inner(self) -> Variable:
        return list(self.mesh)[1]

    def points(self, outer: Array) -> list[Array]:
        across, along = self.mesh.values()
        table = along.back(self.at(across.forward(outer.ravel())))[0]
        return [row.reshape(outer.shape) for row in table]


def split(mesh: Mesh, edges: Mapping[Variable, Array]) -> Mesh:
    return {v: replace(c, edges=np.union1d(c.edges, edges.get(v, []))) for v, c in mesh.items()}


def first_mesh(grid: Grid, axes: Iterable[Variable]) -> Mesh:
    """The panels of common nodes, halved."""
    with np.errstate(all="ignore"):
        mesh = {axis: covering(grid, axis) for axis in axes}
    return split(mesh, {v: (c.edges[1:] + c.edges[:-1]) / 2 for v, c in mesh.items()})


class MeshGrid(Grid):
    """`like`, but with one of `rules` on each panel of `mesh`, whose variables are anchored.

    `breaks` gathers the integrands' breakpoints, on the scale of the panels' edges. Where there are
    seams, `moving` gathers those of the inner variable, for each value of the outer.
    """

    def __init__(
        self, like: Grid, mesh: Mesh, rules: Mapping[Variable, Rule], seams: Seams | None = None
    ) -> None:
        super().__init__(like.setting, like.resolution, like.breakpoints, like.anchors)
        self._rules, self._seams = rules, seams
        self._seam = seams and Cut(seams.inner - seams.outer, (), False)
        self._covers |= mesh
        self.breaks = {variable: np.zeros(0) for variable in mesh}
        self.moving: defaultdict[float, set[float]] = defaultdict(set)

    def cuts(self, integrand: Node, variable: Variable) -> tuple[Cut, ...]:
        cuts, seams = super().cuts(integrand, variable), self._seams
        if not (seams and self._seam):
            return cuts
        if variable is seams.outer and seams.inner in integrand.free and fitted_in(integrand):
            raise TooCostlyError  # the nodes of the inner variable are already placed
        if variable is seams.inner and seams.outer in integrand.free | variable.parents:
            return (*cuts, self._seam)
        return cuts

    def _nesting(self, variables: frozenset[Variable], outer: Iterable[Any]) -> list[Variable]:
        return super()._nesting(variables, [self._seams.outer] if self._seams else [])

    def _pinned(self, variable: Variable) -> bool:
        return variable in self.breaks or super()._pinned(variable)

    def _pinned_axis(
        self, variable: Variable, cuts: tuple[Cut, ...], scope: Scope, axis: int
    ) -> Axis:
        if variable not in self.breaks:
            return super()._pinned_axis(variable, cuts, scope, axis)
        cover, points = self._covers[variable], self._pinned_points(variable, cuts, scope, axis)
        seams = self._seams if self._seam in cuts else None
        outer = scope.bindings[seams.outer].values if seams else np.zeros(())
        for found in points:
            u, at = np.broadcast_arrays(cover.forward(found), outer)
            inside = (u > cover.edges[0]) & (u < cover.edges[-1])
            if seams:
                for x, place in zip(at[inside].tolist(), u[inside].tolist(), strict=True):
                    self.moving[x].add(place)
            else:
                self.breaks[variable] = np.union1d(self.breaks[variable], u[inside])
        points = [x for x in points if not np.isin(cover.forward(x), cover.edges).all()]
        points += seams.points(outer) if seams else []
        return pinned_axis(self, variable, cover, self._rules[variable], points, scope, axis)


class FinelyCut(Quadrature):
    """For functions that jump at so many `edges` that a full rule between them would be waste.

    Without `seams` they are level between the edges, and too rough a design for full accuracy.
    """

    def __init__(
        self,
        plain: Quadrature,
        edges: Mapping[Variable, Array],
        seams: Seams | None,
        anchors: Anchors,
    ) -> None:
        super().__init__(plain.setting, plain.variables, anchors)
        self._edges, self._seams = edges, seams

    def anchored(self, anchors: Anchors) -> Quadrature:
        return FinelyCut(self, self._edges, self._seams, anchors) if anchors else self

    def converge(
        self, read: Callable[[Grid], Reading[T]], accuracy: float = ACCURACY
    ) -> Converged[T]:
        return super().converge(read, max(accuracy, ACCURACY if self._seams else BOXES_ACCURACY))

    def new_grid(self, resolution: Resolution) -> Grid:
        plain = super().new_grid(resolution)
        mesh = {
            v: replace(c, edges=np.union1d(c.edges[[0, -1]], c.forward(self._edges[v])))
            for v, c in first_mesh(plain, self._edges).items()
        }
        least, step = (6, 2) if self._seams else (3, 1)
        rules = {axis: gauss_legendre(least + step * resolution.level(axis)) for axis in mesh}
        return MeshGrid(plain, mesh, rules, self._seams)

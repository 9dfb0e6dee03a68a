"""Where the nodes of a finite population lie: on meshes over phase 1, and Gauss rules elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from boundcalc._bounds.tangent import conditions
from boundcalc._language.graph import ZERO, Node
from boundcalc._planning.cells.atoms import DiscretizedModel, atoms_of
from boundcalc._planning.cells.tabulation import tabulate
from boundcalc._population.variables import Variable, in_order
from boundcalc._quadrature.common import anchors
from boundcalc._quadrature.mesh import Mesh, MeshGrid, first_mesh
from boundcalc._quadrature.refinement import ACCURACY
from boundcalc._quadrature.rules import Resolution
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

MOST_ATOMS = 200_000


@dataclass(frozen=True)
class Layout:
    """A mesh for each value of `family`, with `order` nodes to a panel. The other variables' rules
    are at `level`, and atoms far lighter than `accuracy` are left out."""

    meshes: Sequence[Mesh]
    order: int
    level: int
    accuracy: float
    family: Node = ZERO
    light: float = 1.0  # as in `Cells`, beside the mean weight


def axes_of(spec: Specification) -> list[Variable]:
    """The continuous variables of phase 1."""
    return [v for v in in_order(spec.population.phase1.variables) if not v.law.discrete]


class Layouts:
    def __init__(self, spec: Specification) -> None:
        self._spec, self.axes = spec, axes_of(spec)
        self.givens = [spec.population.phase1, *conditions(spec.model)]
        self._quadrature = spec.population.quadrature.anchored(anchors(self.givens))

    def first_mesh(self) -> Mesh:
        return first_mesh(self._quadrature.grid(), self.axes)

    def atoms(
        self, layout: Layout, wanted: Sequence[Node]
    ) -> tuple[DiscretizedModel, list[MeshGrid]]:
        quadrature = self._quadrature
        like = quadrature.grid(Resolution(base=layout.level, gauss=frozenset(quadrature.variables)))
        grids = [MeshGrid(like, mesh, dict.fromkeys(mesh, layout.order)) for mesh in layout.meshes]
        for grid in grids:
            grid.budget = quadrature.budget
        return atoms_of(self._spec, partial(_tabulated, grids, layout), wanted), grids


def _tabulated(grids: list[MeshGrid], layout: Layout, nodes: Sequence[Node]) -> tuple[Array, Array]:
    # Leaving out a rare outcome makes its regression look exact, so only rough work leaves much.
    least = layout.accuracy ** (2 if layout.accuracy > ACCURACY else 3)
    parts: list[Array] = []
    for k, grid in enumerate(grids):
        weights, (family, *rows) = tabulate([layout.family, *nodes], grid)
        kept = (weights > least) & (family == k)
        if kept.sum() + sum(part.shape[1] for part in parts) > MOST_ATOMS:
            raise TooCostlyError
        parts.append(np.array([row[kept] for row in (weights, *rows)]))
    table = np.hstack(parts)
    return table[0], table[1:]

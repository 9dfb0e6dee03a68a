"""A continuous population as a finite one, whose units are the weighted nodes of a quadrature.

Phase 1 gets many narrow panels, so that π can vary finely. Other variables get Gauss rules.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boundcalc._bounds.tangent import conditions
from boundcalc._language.graph import Node
from boundcalc._planning.cells.atoms import DiscretizedModel, discretized
from boundcalc._planning.cells.tabulation import tabulate
from boundcalc._population.variables import Variable, in_order
from boundcalc._quadrature.common import anchors
from boundcalc._quadrature.mesh import MeshGrid, first_mesh
from boundcalc._quadrature.rules import Resolution
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

MOST_ATOMS = 200_000  # a sparse factorisation then takes about a second
_POINTS_A_PANEL = 8  # at level 0
# Leaving out a rare outcome would make its regression look exact, so only the lightest atoms go.
_WEIGHTLESS = 1e-27


def axes_of(spec: Specification) -> list[Variable]:
    """The continuous variables of phase 1."""
    return [v for v in in_order(spec.population.phase1.variables) if not v.law.discrete]


def model_on_nodes(spec: Specification, level: int, wanted: Sequence[Node]) -> DiscretizedModel:
    """The model on the nodes of the rules at `level`, with the values of `wanted` in each cell."""
    givens = [spec.population.phase1, *conditions(spec.model)]
    quadrature = spec.population.quadrature.anchored(anchors(givens))
    like = quadrature.grid(Resolution(base=level, gauss=frozenset(quadrature.variables)))
    grid = MeshGrid(like, first_mesh(quadrature.grid(), axes_of(spec)), _POINTS_A_PANEL + level)

    def at_nodes(nodes: Sequence[Node]) -> tuple[Array, Array]:
        with grid.limited_to(quadrature.budget):
            weights, rows = tabulate(nodes, grid)
        if (kept := weights > _WEIGHTLESS).sum() > MOST_ATOMS:
            raise TooCostlyError
        return weights[kept], np.array([row[kept] for row in rows])

    return discretized(spec, at_nodes, wanted)

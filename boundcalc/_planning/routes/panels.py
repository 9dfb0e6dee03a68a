"""Panels over the base of the fibres, split where two rules disagree most."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from boundcalc._language.graph import Node
from boundcalc._population.conditioning import Given
from boundcalc._population.variables import Variable
from boundcalc._quadrature.axes import SCORES, support
from boundcalc._quadrature.draws import quantiles
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.scope import Scope
from boundcalc._types import Array

Edges = Mapping[Node, Sequence[float]]
Shares = tuple[Array, Array]  # points by column, and what each adds to some totals


def first_edges(axes: Sequence[Variable], grid: Grid) -> Edges:
    return {axis: _edges(axis, grid).tolist() for axis in axes}


def _edges(axis: Variable, grid: Grid) -> Array:
    """Where they can, they fall on those that the grid has anyway."""
    if axis.parents:
        return np.quantile(grid.breakpoints.pilot(grid, axis), [0, 0.5, 1])
    if axis.law.flat:
        return np.linspace(*support(grid, axis.law, Scope({})), 3)
    scores = np.r_[-8, SCORES, 8]
    return quantiles(grid, axis.law, Scope({}), special.ndtr(scores), special.ndtr(-scores))


def errors(base: Given, edges: Edges, coarse: Shares, fine: Shares) -> dict[Node, Array]:
    """By axis and panel, the difference between two rules. The first and last are the tails."""

    def sums(axis: Node, points: Array, shares: Array) -> Array:
        panel = np.searchsorted(edges[axis], points[base.columns.index(axis)])
        return np.array([np.bincount(panel, own, len(edges[axis]) + 1) for own in shares.T])

    return {axis: abs(sums(axis, *coarse) - sums(axis, *fine)).max(0) for axis in edges}


def split(edges: Edges, found: Mapping[Node, Array], change: float) -> Edges:
    """Errors beyond the whole `change` cancel, and are no reason to neglect another axis."""
    found = {axis: own / max(1, own.max() / change) for axis, own in found.items()}
    worst, parts = max(own.max() for own in found.values()), 4 if len(edges) == 1 else 2
    finer = {}
    for axis, own in edges.items():
        ends = np.r_[2 * own[0] - own[1], own, 2 * own[-1] - own[-2]]
        chosen = np.flatnonzero(found[axis] > worst / 2**parts)
        finer[axis] = np.union1d(
            own, np.linspace(ends[chosen], ends[chosen + 1], parts + 1)
        ).tolist()
    return finer

"""Where to start the search for a fibre's heights: at those of the nearest that was solved."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from boundcalc._planning.routes.fibres import Lagrangian
from boundcalc._types import Array

_MOST = 1 << 13


class _Solved:
    def __init__(self, weights: Array, points: Array, terms: Array) -> None:
        self.points, self.terms = points, terms
        spread = np.sqrt((points - (points @ weights)[:, None]) ** 2 @ weights)
        self.scale = np.where(spread > 0, spread, 1)[:, None]

    @cached_property
    def tree(self) -> KDTree:
        return KDTree((self.points / self.scale).T, balanced_tree=False, compact_nodes=False)


class Starts:
    """It keeps the last whole grid of fibres, and the `last` fibres of any kind."""

    def __init__(self, lagrangian: Lagrangian) -> None:
        self._own, self._exact = lagrangian, False
        self._grid: _Solved | None = None
        self.last: tuple[Array, Array] | None = None

    def copy(self) -> Starts:
        """For fibres with other nodes, whose heights will differ a little."""
        other = copy.copy(self)
        other._exact, other.last = False, None
        return other

    def keep(self, weights: Array, points: Array, terms: Array, thinned: bool) -> None:
        kept = np.arange(weights.size)
        if thinned and kept.size > _MOST:
            kept = np.random.default_rng(0).choice(kept, _MOST, replace=False)
        weights = weights[kept] / weights[kept].sum()
        self._grid, self._exact = _Solved(weights, points[:, kept], terms[kept]), True

    def near(self, points: Array, shared: Array) -> tuple[Array, Array]:
        """Each point's terms, and how far off they are: 0 if right, 1 or more if of little use."""
        own, grid, count = self._own, self._grid, points.shape[1]
        terms, distance = np.zeros((count, len(own.terms))), np.full(count, np.inf)
        if grid and own.local.size:
            places = np.nan_to_num(points / grid.scale).clip(-1e100, 1e100)
            if self.last and self.last[0].shape == points.shape:  # a search for a breakpoint
                before, known = self.last
                distance = np.nan_to_num(abs(places - before / grid.scale).sum(0), nan=np.inf)
                terms, distance = known.copy(), distance + self._change(known, shared)
            far = np.flatnonzero(distance > 1e-3)
            apart, nearest = grid.tree.query(places.T[far], eps=2)
            apart = apart + self._change(grid.terms, shared) + 1e-30 * (not self._exact)
            better = apart < distance[far]
            terms[far[better]], distance[far[better]] = grid.terms[nearest[better]], apart[better]
        terms[:, own.shared] = shared
        return terms, distance

    def _change(self, known: Array, shared: Array) -> float:
        own = self._own
        before, prices = known[0, own.shared], own.resources - own.local.size
        if np.array_equal(before, shared):
            return 0.0
        moved = abs(before - shared)[prices].sum() / abs(shared[prices]).sum()
        return float(np.nan_to_num(moved + abs(before[-1] - shared[-1]) * own.level / 3)) + 1e-30

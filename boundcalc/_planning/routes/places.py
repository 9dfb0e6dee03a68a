"""The fibres at the nodes of a grid over the saddle's base, and their equations added up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from boundcalc._language.graph import Node, Unknown
from boundcalc._language.tables import distinct
from boundcalc._planning.routes.fibres import State
from boundcalc._planning.routes.heights import Heights, solved
from boundcalc._planning.routes.panels import Edges
from boundcalc._population.expectation import expect
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.rules import Resolution
from boundcalc._types import Array

_WEIGHTLESS = 1e-22


@dataclass(frozen=True)
class Totals:
    """The outputs for the shared terms, and their slopes as the local heights follow."""

    points: Array
    shares: Array  # by point
    slopes: Array

    @property
    def outputs(self) -> Array:
        return self.shares.sum(0)


class Places:
    """With `most`, there are no more fibres than that, and their nodes never move."""

    def __init__(self, heights: Heights, grid: Grid, edges: Edges, most: int = 0) -> None:
        self.heights, self.grid, self.edges, self._most = heights, grid, edges, most
        self._own = own = heights.fibres.lagrangian
        self._leaves: list[Unknown] = [own.terms[k] for k in own.shared]
        self._splits: list[Node] = []
        self.work = 0  # the most that one total has taken
        if edges:
            terms = heights.nodes(self._leaves, edges)
            self._splits = (
                terms[:1] if most else [expect(own.smoothed(terms).splits, own.saddle.base)]
            )

    def coarser(self) -> Resolution:
        """One level below its own, in the base and within the fibres."""
        inner, outer = self.heights.fibres.grid.resolution, self.grid.resolution
        own = dict(inner.levels) | {axis: outer.level(axis) for axis in self.edges}
        levels = frozenset((axis, max(level - 1, 0)) for axis, level in own.items())
        return replace(inner, base=max(inner.base - 1, 0), levels=levels, power=outer.power)

    def _points(self, shared: Array) -> tuple[Array, Array]:
        if not (columns := self._own.saddle.base.columns):
            return np.ones(1), np.zeros((0, 1))
        fixed = dict(zip(self._leaves, shared.tolist(), strict=True))
        weights, points = self.grid.tabulate(columns, fixed, self._splits)
        if not self._own.saddle.axes:
            keys, position = distinct(list(points))
            weights, points = np.bincount(position, weights), keys.T
        kept = weights > (1e-7 if self._most else _WEIGHTLESS)
        if self._most and kept.sum() > self._most:
            marks = (np.arange(self._most) + 0.5) / self._most
            weights = np.bincount(np.searchsorted(weights.cumsum(), marks)) / self._most
            kept = weights > 0
        return weights[kept], points[:, np.flatnonzero(kept)]

    def totals(self, shared: Array, budget: float, held: float = 0.0) -> Totals:
        """With `held`, π is that number, and the local heights are solved for in one step."""
        start, inner = self.grid.work, self.heights.fibres.grid
        self.grid.budget, inner.budget = start + budget, inner.work + budget
        try:
            found = self._totals(shared, held)
        finally:
            inner.budget = np.inf  # the design's own π will call on it
        self.work = max(self.work, self.grid.work - start)
        return found

    def _totals(self, shared: Array, held: float) -> Totals:
        own, heights, (weights, points) = self._own, self.heights, self._points(shared)
        inner, before, outer = heights.fibres.grid, heights.fibres.grid.work, own.shared[:-1]
        if held:
            terms = np.zeros((weights.size, len(own.terms)))
            terms[:, own.shared] = shared
        else:
            terms = heights.terms(points, shared)
            heights.starts.keep(weights, points, terms, bool(own.saddle.axes))
        shares, total = np.zeros((weights.size, outer.size)), np.zeros((outer.size, outer.size + 1))
        for part in heights.parts(points, terms):
            table = heights.fibres.table(points[:, part], terms[part])
            outputs, slopes = State(heights.fibres, table, terms[part], held).whole()
            both = np.nan_to_num(np.dstack([outputs, slopes[:, :, own.shared]]))
            by_local = np.nan_to_num(slopes[:, :, own.local])
            following = solved(by_local[:, own.local], both[:, own.local], heights.signs)
            steps = by_local[:, outer] @ following
            steps[:, np.isin(outer, own.variance), 0] /= 2  # Σ_sp is quadratic in the heights
            both = weights[part, None, None] * (both[:, outer] - steps)
            shares[part], total = both[..., 0], total + both[..., 1:].sum(0)
        self.grid.charge(inner.work - before)
        return Totals(points, shares, total)

"""The market's prices on ever finer grids: first over the fibres' base, then within them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._planning.routes import panels
from boundcalc._planning.routes.fibres import Fibres, Lagrangian
from boundcalc._planning.routes.heights import Heights
from boundcalc._planning.routes.market import NEAR, Market, Offer
from boundcalc._planning.routes.places import Places
from boundcalc._planning.routes.starts import Starts
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Quadrature
from boundcalc._quadrature.rules import TOP_GAUSS_LEVEL

WORK = 3e9
_ROUGH = 200  # fibres
_LUMPY = 0.02  # with less smoothing, each of a few finite fibres would be a step
_ROUNDS = 14
_ROUGH_CHANGE = 1e-4
_FAST = 20  # a gain in accuracy that shows a smooth integrand


@dataclass(frozen=True)
class Rung:
    """`change` is from the grid before, and `within` its part from the fibres' own rules. `doubt`
    is what that comparison may have hidden."""

    places: Places
    offer: Offer
    change: float = 0.0
    doubt: float = 0.0
    within: float = 0.0


class Ladder:
    def __init__(self, own: Lagrangian, quadrature: Quadrature, gap: float, degree: int) -> None:
        self._own, self._quadrature, self._gap = own, quadrature, gap
        self._goal = own.rule_in_terms.finest(gap)
        self._ahead = 1 + degree // 7  # a series needs more nodes than it has terms
        self._edges = self._first_edges()
        self.rough = self._rough(0, None)

    def _first_edges(self) -> panels.Edges:
        return panels.first_edges(self._own.saddle.axes, self._grid(0))

    def _grid(self, level: int) -> Grid:
        levels = frozenset(
            (v, min(level + self._ahead, TOP_GAUSS_LEVEL)) for v in self._own.saddle.series
        )
        return self._quadrature.new_grid(replace(self._quadrature.start, base=level, levels=levels))

    def _heights(self, level: int, like: Places | None) -> Heights:
        starts = like.heights.starts if like else Starts(self._own)
        return Heights(Fibres(self._own, self._grid(level)), starts)

    def _rough(self, level: int, like: Places | None) -> Places:
        across = self._grid(int(len(self._edges) < 2))
        return Places(self._heights(level, like), across, self._edges, _ROUGH)

    def climbed(self, market: Market) -> Rung:
        offer, moves = market.first(), self.rough.heights.fibres.moves
        if not offer.distance < 0.1:
            raise NoAnswerError("no prices were found at which the limits are met.")
        lumpy = self.rough.heights.fibres.jumps
        rung = Rung(self.rough, market.followed(self.rough, offer, max(self._goal, _LUMPY * lumpy)))
        if self._own.saddle.base.nodes:
            rung = self._across(market, rung.offer)
        if moves:
            rung = self._within(market, rung)
        tolerance = max(min(rung.change, 1e-3) / 100, self._gap / 300)
        return replace(rung, offer=market.settled(rung.places, rung.offer, tolerance, 4))

    def _cleared(self, market: Market, places: Places, offer: Offer) -> Offer:
        offer = market.followed(places, market.settled(places, offer, NEAR, 8), self._goal)
        return market.settled(places, offer, NEAR / 3, 4)

    def _across(self, market: Market, offer: Offer) -> Rung:
        """Raises the order while that pays, and otherwise splits the panels that err most."""
        edges, heights = self._edges, self._heights(1, self.rough)
        level = int(len(edges) < 3)
        places = Places(heights, self._grid(level), edges)
        coarse = self._cleared(market, places, market.offer(places, offer.point, offer.smoothing))
        if not edges:
            return Rung(places, coarse)
        work, changes, smooth = 0, [np.inf], True
        while True:
            spent, places = places.work, Places(heights, self._grid(level + 1), edges)
            offer = market.offer(places, coarse.point, coarse.smoothing)
            errors = panels.errors(self._own.saddle.base, edges, coarse.shares, offer.shares)
            # Breakpoints that move make errors that cancel exactly. Others do so by luck.
            unsigned = max(own.sum() for own in errors.values()) * (not heights.fibres.searched)
            changes.append(change := max(offer.change_from(coarse), unsigned))
            work, spent = work + spent + places.work, spent + places.work
            smooth &= change < changes[-2] / _FAST
            stuck = len(changes) > 4 and 0.7 * min(changes[:-2]) < min(changes[-2:]) < _ROUGH_CHANGE
            spare = len(changes) <= _ROUNDS and work + (1 + len(edges)) * spent < WORK
            doubt = 3 * change if smooth else max(10 * change, changes[-2])
            # Far from their solution, the equations can look alike on any grid.
            near = offer.distance < 10 * NEAR
            if (near and doubt < (3 if smooth else 10) * self._gap) or stuck or not spare:
                return Rung(places, self._cleared(market, places, offer), change, doubt)
            if smooth and level + 1 < TOP_GAUSS_LEVEL:
                level, coarse = level + 1, offer
                continue
            offer = market.settled(places, offer, 10 * NEAR, 8)
            edges = panels.split(edges, errors, change)
            places = Places(heights, self._grid(level), edges)
            coarse = market.onward(places, offer)

    def _within(self, market: Market, rung: Rung) -> Rung:
        """Raises the level of the fibres' own rules. It is tried out on few fibres."""
        alone, first = rung.places is self.rough, rung.places.heights.fibres.grid.resolution.base
        trial = self._rough(first, self.rough)
        few = market.offer(trial, rung.offer.point, rung.offer.smoothing)
        ratio = 1 if alone else max(rung.places.work / trial.work, 1)
        # Far below the error across the fibres, it need only have a square that is small.
        change, enough = np.inf, max(self._gap, min(rung.change / 30, self._gap**0.5 / 3))
        for level in range(first + 1, TOP_GAUSS_LEVEL + 1):
            trial, before = self._rough(level, trial), few
            few = market.offer(trial, before.point, before.smoothing)
            change, last = few.change_from(before), change
            if alone and change > max(last, _ROUGH_CHANGE):
                raise NoAnswerError("a series cannot follow the design's jumps.")
            few = self._cleared(market, trial, few) if alone else few
            if change < enough or 3 * ratio * trial.work > WORK:
                break
        if alone:
            return Rung(trial, few, change, 3 * change)
        places = Places(self._heights(level, rung.places), rung.places.grid, rung.places.edges)
        offer = self._cleared(market, places, market.onward(places, rung.offer))
        return Rung(places, offer, rung.change + change, max(rung.doubt, 3 * change), change)

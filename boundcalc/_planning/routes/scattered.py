"""Fibres at Sobol points, for a base with too many variables, or too many jumps, for panels."""

from __future__ import annotations

from dataclasses import replace

from boundcalc._planning.routes.ladder import WORK, Ladder, Rung
from boundcalc._planning.routes.market import Market, Offer
from boundcalc._planning.routes.panels import Edges
from boundcalc._planning.routes.places import Places
from boundcalc._quadrature.grid import Grid

_FEWEST, _POWERS = 8, (10, 12, 15, 18)  # of 2: the numbers of points
_ON_RAMP = 200  # as few points as give a ramp's slope
_CHANGE = 3e-5  # about what the most of them reach; replicates then measure the error
_SEED = 99  # that of no replicate which judges the design


class Scattered(Ladder):
    def _first_edges(self) -> Edges:
        return {}

    def _points(self, power: int) -> Grid:
        return self._quadrature.new_grid(replace(self._quadrature.start, power=power, seed=_SEED))

    def _rough(self, level: int, like: Places | None) -> Places:
        return Places(self._heights(level, like), self._points(_FEWEST), {})

    def _across(self, market: Market, offer: Offer) -> Rung:
        heights, finest = self._heights(1, self.rough), self._goal
        for power, then in zip(_POWERS, [*_POWERS[1:], 0], strict=True):
            places = Places(heights, self._points(power), {})
            self._goal = max(finest, _ON_RAMP / 2**power)
            offer = self._cleared(market, places, market.onward(places, offer))
            if places.work * 2 ** (then - power) > WORK / 2:
                break
        return Rung(places, offer, _CHANGE)

    def climbed(self, market: Market) -> Rung:
        finest, rung = self._goal, super().climbed(market)
        if rung.offer.smoothing <= finest:
            return rung
        return replace(rung, offer=market.extended(rung.places, rung.offer, finest))

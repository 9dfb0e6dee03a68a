"""How far to go along Newton's step in each fibre. The slope in its direction only ever rises."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundcalc._types import Array


@dataclass(frozen=True)
class Ramps:
    """By fibre and place, π is `free` kept within its limits. That moves by `give` times the change
    in its worth, whose slope in each height is `priced`."""

    weights: Array
    free: Array
    low: Array
    high: Array
    give: Array
    priced: Array


@dataclass(frozen=True)
class Slope:
    """The equations at one point. `metric` makes them those of a monotone operator."""

    metric: Array
    values: Array
    jacobian: Array
    ramps: Ramps | None

    def __getitem__(self, fibres: Array) -> Slope:
        own = self.ramps
        ramps = own and Ramps(*[part[..., fibres, :] for part in vars(own).values()])
        return Slope(self.metric, self.values[fibres], self.jacobian[fibres], ramps)

    def along(self, step: Array) -> Array:
        return np.einsum("pj,pj->p", step @ self.metric, self.values)

    def zero(self, step: Array, least: Array, most: Array) -> Array:
        """The multiple of `step` at which it vanishes, as far as can be told from here.

        Newton's method sees no ramp that it is not on, so they are all laid out along the line.
        """
        rise, ramps = self.along(step), self.ramps
        curvature = np.einsum("pj,pjk,pk->p", step @ self.metric, self.jacobian, step)
        if ramps is None:
            return -rise / curvature
        rates = np.einsum("pj,jpi->pi", step, ramps.priced)
        speeds, pulls = rates * ramps.give, ramps.weights * rates / 2
        now = np.clip(ramps.free, ramps.low, ramps.high)
        curvature -= (pulls * speeds * ((now > ramps.low) & (now < ramps.high))).sum(1)

        def slope(length: Array) -> Array:
            pi = np.minimum(
                np.maximum(ramps.free + speeds * length[:, None], ramps.low), ramps.high
            )
            return rise + curvature * length + np.einsum("pi,pi->p", pulls, pi - now)

        ends = [np.nan_to_num((edge - ramps.free) / speeds) for edge in (ramps.low, ramps.high)]
        knots = np.sort(np.column_stack([least, *ends, most]).clip(least[:, None], most[:, None]))
        rows, size = np.arange(len(knots)), knots.shape[1]
        left, right = np.zeros(len(knots), dtype=int), np.full(len(knots), size - 1)
        for _ in range((size - 2).bit_length()):
            middle = (left + right + 1) // 2
            below = (slope(knots[rows, middle]) < 0) & (middle < right)
            left, right = np.where(below, middle, left), np.where(below, right, middle)
        a, b = knots[rows, left], knots[rows, right]
        return a + (b - a) / (1 - slope(b) / slope(a))


class LineSearch:
    def __init__(self, count: int, size: int) -> None:
        self.step, self.length = np.zeros((count, size)), np.ones(count)
        self._descent, self._bracket = np.zeros(count), np.zeros((count, 2))

    def start(self, at: Array, step: Array, slope: Slope) -> None:
        length = slope.zero(step, np.zeros(len(at)), np.ones(len(at)))
        self.length[at] = np.where((length > 0) & (length < 0.99), length, 1)
        self.step[at], self._descent[at], self._bracket[at] = step, abs(slope.along(step)), [0, 1]

    def searched(self, at: Array, slope: Slope) -> Array:
        """Whether each length will do. If not, the next one is set."""
        step, length, (low, high) = self.step[at], self.length[at], self._bracket[at].T
        rise = slope.along(step)
        low, high = np.where(rise < 0, length, low), np.where(rise < 0, high, length)
        found = (abs(rise) <= self._descent[at] / 2) | (low == 1) | ~step.any(1)
        if (rest := ~found).any():
            at, length, low, high = at[rest], length[rest], low[rest], high[rest]
            guess = length + slope[rest].zero(step[rest], low - length, high - length)
            middle = np.where((high == 1) & (length < 1) & (guess >= 1), 1, (low + high) / 2)
            self.length[at] = np.where((guess > low) & (guess < high), guess, middle)
            self._bracket[at] = np.column_stack([low, high])
        return found

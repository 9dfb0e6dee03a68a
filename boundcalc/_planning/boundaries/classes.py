"""What any size class adds to the cost and to each variance, from cumulative sums.

A class of N units with a sample of n adds (N/n) A − B to N × Σ_fp, where B is the sum of squares of
the estimator's term about the class's mean, and A is the same sum with each unit divided by its
chance of responding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from boundcalc._types import Array

Places = NDArray[np.intp]  # place k is the boundary below the k-th distinct value, from 0
SMALLEST_CLASS = 2
_ROUNDING = 1e-9


@dataclass(frozen=True)
class SampleLimits:
    """On the sample from each stratum. With `whole`, it is a whole number."""

    floor: float
    ceiling: float
    min_n: float
    max_n: float
    whole: bool

    def between(self, units: Array) -> tuple[Array, Array]:
        """The least and the most from strata of these sizes."""
        least = np.minimum(np.maximum(self.floor * units, self.min_n), units)
        most = np.minimum(self.ceiling * units, self.max_n)
        if self.whole:
            return np.ceil(least - _ROUNDING), np.floor(most + _ROUNDING)
        return np.maximum(least, _ROUNDING * units), most


@dataclass(frozen=True)
class ClassSums:
    """For some classes, by cell: their units, the cost of them all, and A and B by target."""

    units: Array
    cost: Array
    inflated: Array  # A
    squares: Array  # B


@dataclass(frozen=True, eq=False)
class SortedUnits:
    """One level of the other strata, sorted by the variable that is cut.

    Sums are cumulative over its distinct `values`, along the last axis. The axis before it is for
    the cells that any other cut makes. `moments` holds the sums of t, t², t/r and t²/r for each of
    `targets`, the places of those that have any variance here; and `inverse` the sums of 1/r.
    """

    values: Array
    units: Array
    cost: Array
    inverse: Array
    moments: Array
    targets: Places
    limits: SampleLimits

    def sums(self, start: Places, end: Places, *, relaxed: bool = False) -> ClassSums:
        """Of the classes from `start` to `end`, which broadcast together.

        `relaxed` makes A a little smaller, so that it cannot fall when a class gains units.
        """

        def between(cumulative: Array) -> Array:
            return cumulative[..., end] - cumulative[..., start]

        units = between(self.units)
        first, second, *weighted = between(self.moments)
        mean = first / np.where(units > 0, units, 1)
        squares = np.maximum(second - mean * first, 0)
        if not weighted:
            return ClassSums(units, between(self.cost), squares, squares)
        # The part due to nonresponse, whose weights are 1/r − 1.
        weight, first, second = (
            between(self.inverse) - units,
            weighted[0] - first,
            weighted[1] - second,
        )
        centre = first / np.where(weight > _ROUNDING * units, weight, np.inf) if relaxed else mean
        lost = np.maximum(second - 2 * centre * first + centre**2 * weight, 0)
        return ClassSums(units, between(self.cost), squares + lost, squares)

    def priced(
        self, sums: ClassSums, prices: Array, hull: Array | None = None
    ) -> tuple[Array, Array]:
        """Each cell's best sample n, and its prices · (variances, cost, n) there.

        With a `hull`, the mean cost of a unit is taken at its least in any class that has these
        units and at most that many.
        """
        weights, (cost_price, unit_price) = prices[self.targets], prices[-2:]
        inflated, squares = (np.tensordot(weights, x, 1) for x in (sums.inflated, sums.squares))
        units = sums.units
        mean_cost = sums.cost / np.maximum(units if hull is None else hull, 1e-300)
        if hull is not None:
            each = np.diff(self.cost)[(held := np.diff(self.units)) > 0] / held[held > 0]
            mean_cost = np.maximum(mean_cost, each.min())
        price = np.maximum(cost_price * mean_cost + unit_price, 1e-200)
        ratio = np.minimum(units * inflated, 1e100 * price) / price
        best = np.floor(0.5 + np.sqrt(0.25 + ratio)) if self.limits.whole else np.sqrt(ratio)
        least, most = self.limits.between(units)
        if hull is not None:  # a larger class may be allowed more
            most = np.maximum(np.minimum(self.limits.between(hull)[1], units), least)
        n = np.where(units > 0, np.clip(best, least, most), 0)
        value = price * n + inflated * units / np.maximum(n, 1e-100) - squares
        return n, np.where(least > most + _ROUNDING, np.inf, value)

    def class_values(self, start: Places, end: Places, prices: Array) -> Array:
        """The least priced value of each class; infinite if it is too small."""
        sums = self.sums(start, np.maximum(start, end))
        values = self.priced(sums, prices)[1].sum(0)
        return np.where(sums.units.sum(0) >= SMALLEST_CLASS - _ROUNDING, values, np.inf)

    def outcome(self, cuts: Places, prices: Array) -> Array:
        """The variances, cost and sample of these classes, at their best n for the prices."""
        sums = self.classes(cuts)
        n, outcome = self.priced(sums, prices)[0], np.zeros(prices.size)
        rate = n / np.maximum(sums.units, 1e-300)
        variances = (
            sums.inflated / np.where(sums.units > 0, np.maximum(rate, 1e-100), 1) - sums.squares
        )
        outcome[self.targets] = variances.sum((1, 2))
        outcome[-2:] = (rate * sums.cost).sum(), n.sum()
        return outcome

    def classes(self, cuts: Places) -> ClassSums:
        return self.sums(np.r_[0, cuts], np.r_[cuts, self.values.size])

    def spaced_cuts(self, classes: int) -> Places:
        """Cuts that leave each class its least size, from the top; fewer if the units run out."""
        units, cuts = self.units.sum(0), [self.values.size]
        while len(cuts) < classes:
            place = (
                np.searchsorted(units, units[cuts[-1]] - SMALLEST_CLASS + _ROUNDING, "right") - 1
            )
            if place < 1 or units[place] < SMALLEST_CLASS - _ROUNDING:
                break
            cuts.append(int(place))
        return np.array(cuts[:0:-1], dtype=np.intp)

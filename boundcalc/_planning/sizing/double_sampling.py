"""Double sampling: the size of phase 1 at which both phases together cost least."""

from __future__ import annotations

import math
from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from boundcalc._planning.alternatives import whole_above
from boundcalc._planning.cells.feasible import MIN_N
from boundcalc._planning.convex.problem import FEASIBLE
from boundcalc._planning.estimators import EstimatorVariance
from boundcalc._planning.options import Limits
from boundcalc._planning.planned import PlannedDesign
from boundcalc._planning.search import Search
from boundcalc._planning.sizing.precision import NoWholeNumbersError, Precision
from boundcalc._planning.stratified.search import ScalableStrata, StratifiedSearch
from boundcalc._types import Array

_RETRIES = 50  # larger sizes of phase 1 that are tried where whole numbers do not fit
_DESCENT_STEPS = 40  # allocations tried on the way down from a larger phase 1
_SIZE_ACCURACY = 1e-7  # in log size; the cost is flat at its minimum, so no more can be resolved
_AT_MIN_N = 1e-9  # relative; a stratum's sample this near MIN_N is held there


@dataclass(frozen=True, eq=False)
class DoubleSampling:
    """Minimises size × phase1_cost + the cost of the cheapest phase 2 for that size."""

    search: Search
    variance: EstimatorVariance
    limits: Limits
    precision: Precision

    def solve(self) -> tuple[PlannedDesign, PlannedDesign]:
        """The plan with nothing rounded, and that for a whole phase 1."""
        least, best = self._real_size()
        real = self._at(best, rounded=False)
        sizes = sorted({max(whole(best), whole_above(least)) for whole in (math.floor, math.ceil)})
        first = min(map(self._with_whole_numbers, sizes), key=self._cost)
        if first.strata is None:
            return real, first
        planned = self._descended(first, best, whole_above(least))
        strata = planned.strata and replace(planned.strata, exact=False, _least_cost=None)
        return real, replace(planned, strata=strata)

    def _at(self, size: float, *, rounded: bool = True) -> PlannedDesign:
        return self.search.cheapest(self.precision, size, rounded=rounded)

    def _cost(self, planned: PlannedDesign, *, rounded: bool = True) -> float:
        assert planned.size and self.limits.phase1_cost
        second = planned.strata.cost if rounded and planned.strata else None
        return (second or planned.outlay * planned.size) + self.limits.phase1_cost * planned.size

    def _with_whole_numbers(self, size: int) -> PlannedDesign:
        """Where ceilings bind, phase 1 may have to grow a little before whole numbers suffice."""
        for extra in range(_RETRIES):
            with suppress(NoWholeNumbersError):
                return self._at(size + extra + int(1.5**extra / 100))
        raise NoWholeNumbersError(self.precision.key)

    def _descended(self, first: PlannedDesign, centre: float, least: int) -> PlannedDesign:
        """Whole numbers leave precision to spare, which a smaller phase 1 turns into money. So
        start from a larger one, and shrink it until each allocation in turn fails."""
        search, best = self.search, first
        assert isinstance(search, StratifiedSearch) and first.size
        if not search.has_explicit_variance:
            return first
        largest_cost_ratio = float(search.designs.costs[0].max()) / (self.limits.phase1_cost or 1)
        size = int(first.size + min(largest_cost_ratio, first.size)) + 1
        for _ in range(_DESCENT_STEPS):
            with suppress(NoWholeNumbersError):
                trial = self._at(size)
                if size < centre and self._cost(trial, rounded=False) > self._cost(best):
                    break
                assert trial.strata and trial.strata.n is not None
                size = self._least_size(trial, trial.strata.n, range(least, size))
                if self._cost(replace(trial, size=size)) < self._cost(best):
                    best = min(best, self._at(size), key=self._cost)
            if (size := size - 1) < least:
                break
        return best

    def _least_size(self, planned: PlannedDesign, counts: Array, sizes: range) -> int:
        """The first of `sizes` with which these counts suffice, or else the one after them."""
        strata, precision = planned.scalable, self.precision
        assert isinstance(strata, ScalableStrata)

        def suffices(size: int) -> bool:
            rates = counts / (size * strata.designs.weights)
            if (rates > strata.upper * (1 + FEASIBLE)).any():
                return False
            finite = strata.designs.variance(self.limits.estimator, np.minimum(rates, 1))
            return bool(
                (precision.standard_errors(finite, size) <= precision.se * (1 + FEASIBLE / 8)).all()
            )

        return sizes.start + bisect_left(sizes, True, key=suffices)

    def _real_size(self) -> tuple[float, float]:
        """The least size that can suffice, and the cheapest. The cost is convex in the size."""
        limits, precision, unit_cost = self.limits, self.precision, self.limits.phase1_cost or 0
        least = float(
            ((precision.full + self.variance.diagonal(limits.ceiling)) / precision.se**2).max()
        )

        @cache
        def cost(size: float) -> float:
            return size * (unit_cost + self._at(size, rounded=False).outlay)

        if precision.limited.sum() == 1:
            optimum = self.search.best(replace(limits, weights=precision.limited * 1.0))
            best = max(optimum.criterion / float(precision.se.min()) ** 2, least)
            if optimum.strata is None or not self._at_min_n(best):
                return least, best
        ends = math.log(least), math.log(cost(2 * least) / unit_cost)
        search = minimize_scalar(
            lambda x: cost(math.exp(x)), bounds=ends, options={"xatol": _SIZE_ACCURACY}
        )
        return least, math.exp(search.x)

    def _at_min_n(self, size: float) -> bool:
        """That limit moves with the size, so a design chosen without a size cannot heed it."""
        strata = self._at(size, rounded=False).strata
        assert strata and strata.n_real is not None
        return bool((strata.n_real <= MIN_N * (1 + _AT_MIN_N)).any())

"""Double sampling: the size of phase 1 at which both phases together cost least."""

from __future__ import annotations

import math
from bisect import bisect_left
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.optimize import minimize_scalar

from boundcalc._bounds.solver import Solver
from boundcalc._planning.cells.feasible import MIN_N
from boundcalc._planning.convex.solver import FEASIBLE
from boundcalc._planning.convex.variance import ClosedForm
from boundcalc._planning.optimize import best_design
from boundcalc._planning.routes.search import CertifiedDesign
from boundcalc._planning.sizing.sample_size import NoWholeNumbersError, Sized, Sizer, whole_above
from boundcalc._types import Array

_RETRIES = 50
_STAIRS = 40  # allocations tried on the way down from a larger phase 1


def both_phases(sizer: Sizer) -> tuple[Sized, Sized]:
    """The plan with nothing rounded, and that for a whole phase 1."""
    least, best = _real_size(sizer)
    real = sizer.cheapest(best, rounded=False)
    sizes = sorted({max(whole(best), whole_above(least)) for whole in (math.floor, math.ceil)})
    if not sizer.spec.design.constant_in_strata:
        return real, min(map(sizer.cheapest, sizes), key=partial(_cost, sizer))
    first = min((_with_whole_numbers(sizer, size) for size in sizes), key=partial(_cost, sizer))
    sized = _descended(sizer, first, best, whole_above(least))
    return real, replace(sized, strata=sized.strata and replace(sized.strata, exact=False))


def _cost(sizer: Sizer, sized: Sized, *, rounded: bool = True) -> float:
    second = sized.strata.cost if rounded and sized.strata else None
    return (second or sized.outlay) + (sizer.limits.phase1_cost or 0) * sized.size


def _with_whole_numbers(sizer: Sizer, size: int) -> Sized:
    """Where ceilings bind, phase 1 may have to grow a little before whole numbers suffice."""
    for extra in range(_RETRIES):
        with suppress(NoWholeNumbersError):
            return sizer.cheapest(size + extra + int(1.5**extra / 100))
    raise NoWholeNumbersError(sizer.precision.key)


def _descended(sizer: Sizer, first: Sized, centre: float, least: int) -> Sized:
    """Whole numbers leave precision to spare, which a smaller phase 1 turns into money. So start
    from a larger one, and shrink it until each allocation in turn fails."""
    found, best = sizer.optimal(first.size)[0], first
    if not isinstance(found.table.variance, ClosedForm):
        return first
    dearest = float(found.table.costs[0].max()) / (sizer.limits.phase1_cost or 1)
    size = int(first.size + min(dearest, first.size)) + 1
    for _ in range(_STAIRS):
        with suppress(NoWholeNumbersError):
            own = sizer.cheapest(size)
            if size < centre and _cost(sizer, own, rounded=False) > _cost(sizer, best):
                break
            assert own.strata and own.strata.n is not None
            size = _least_size(sizer, found, own.strata.n, range(least, size))
            if _cost(sizer, replace(own, size=size)) < _cost(sizer, best):
                best = min(best, sizer.cheapest(size), key=partial(_cost, sizer))
        if (size := size - 1) < least:
            break
    return best


def _least_size(sizer: Sizer, found: CertifiedDesign, counts: Array, sizes: range) -> int:
    """The first of `sizes` with which these counts suffice, or else the one after them."""
    cells, wanted = found.feasible.cells, sizer.precision.se**2 * (1 + FEASIBLE / 4)

    def suffices(size: int) -> bool:
        pi = counts / (size * cells.weights)
        variances = np.diag(found.table.variance(pi).sigma) / size
        return bool((pi <= cells.upper * (1 + FEASIBLE)).all() and (variances <= wanted).all())

    return sizes.start + bisect_left(sizes, True, key=suffices)


def _at_min_n(sizer: Sizer, size: float) -> bool:
    """That limit moves with the size, so a design chosen without a size cannot heed it."""
    found = sizer.optimal(size)[0]
    return bool((found.solution.pi * found.table.weights * size <= MIN_N * (1 + 1e-9)).any())


def _real_size(sizer: Sizer) -> tuple[float, float]:
    """The least size that can suffice, and the cheapest. The cost is convex in the size."""
    spec, limits, se = sizer.spec, sizer.limits, sizer.precision.se
    unit_cost, limited = limits.phase1_cost or 0, np.isfinite(se)
    least = float((np.diag(Solver(spec, limits.ceiling).solve().sigma_sp) / se**2).max())

    @cache
    def cost(size: float) -> float:
        return size * (unit_cost + float(sizer.optimal(size)[0].spent[0]))

    if limited.sum() == 1:
        found = best_design(spec, replace(limits, weights=limited * 1.0), sizer.census)
        best = max(float((np.diag(found.bound.sigma_sp) / se**2).max()), least)
        if not spec.design.constant_in_strata or not _at_min_n(sizer, best):
            return least, best
    ends = math.log(least), math.log(cost(2 * least) / unit_cost)
    search = minimize_scalar(lambda x: cost(math.exp(x)), bounds=ends, options={"xatol": 1e-7})
    return least, math.exp(search.x)

"""The least sample that is precise enough, for a population of a given size."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds.solver import Solution as Bound
from boundcalc._bounds.solver import Solver
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE, Node, call
from boundcalc._planning.allocation import Allocation, allocation_of, best_counts, precedence
from boundcalc._planning.cells.feasible import FEWEST, OutOfReachError, least_scale
from boundcalc._planning.cells.form import closed_form, with_numbers
from boundcalc._planning.cells.stratified import on_strata, stratum_means, stratum_pi
from boundcalc._planning.cells.tabulation import needed_pairs, steadied
from boundcalc._planning.chosen import bounds_with, scaled_pi
from boundcalc._planning.convex.solver import FEASIBLE
from boundcalc._planning.integer.wright import wright
from boundcalc._planning.optimize import best_design, design_notes
from boundcalc._planning.options import Limits
from boundcalc._planning.routes.search import CertifiedDesign
from boundcalc._planning.sizing.precision import Precision
from boundcalc._population.expectation import expect
from boundcalc._specification.specification import Specification
from boundcalc._specification.strata import enumerate_strata
from boundcalc._types import Array

_WORST_MISS = 1e-3
_WIDEST = 1e9  # the most by which a design is scaled up, past a sampling fraction of 1


class NoWholeNumbersError(NoAnswerError):
    def __init__(self, key: str) -> None:
        super().__init__(
            f"[plan] {key}: it is reached only with fractions of a unit, since whole numbers fall"
            " short of the strata's ceilings. Ask for a little less."
        )


@dataclass(frozen=True, eq=False)
class Sized:
    """`outlay` is the use of the first budget by the whole population, before rounding."""

    size: float
    bound: Bound
    outlay: float
    error: float
    gap: float | None
    strata: Allocation | None
    notes: list[str]

    @property
    def n_real(self) -> float:
        return self.bound.fraction * self.size


@dataclass(frozen=True, eq=False)
class Sizer:
    spec: Specification
    census: Bound
    limits: Limits
    precision: Precision

    def optimal(self, size: float) -> tuple[CertifiedDesign, Limits]:
        precision = self.precision
        wanted = precision.room(size) + precision.full
        limits = replace(self.limits, size=size, precision=wanted, phase1_cost=None)
        try:
            return best_design(self.spec, limits, self.census), limits
        except OutOfReachError as refusal:
            raise precision.out_of_reach(refusal.best - precision.full, size) from None
        except NoAnswerError:
            if (wanted < precision.full * (1 + 1e-7)).any():
                raise self._lost_in_rounding() from None
            raise

    def cheapest(self, size: float, *, rounded: bool = True) -> Sized:
        found, limits = self.optimal(size)
        strata, notes = None, design_notes(self.spec, limits, found)
        if rounded and self.spec.design.constant_in_strata:
            if (whole := best_counts(found, limits)) is None:
                raise NoWholeNumbersError(self.precision.key)
            strata = allocation_of(found.table, found.solution.pi, size, whole)
        error = found.gap + found.error + self._miss(found.bound, size, exactly=False)
        return Sized(size, found.bound, found.spent[0] * size, error, found.gap, strata, notes)

    def scaled(self, size: float) -> Sized:
        """The declared π × the least factor that suffices, held under the class's ceiling."""
        spec, design, ceiling = self.spec, self.spec.design, self.limits.ceiling
        shape = design.measure or design.pi or ONE
        if design.constant_in_strata:
            return self._scaled_strata(shape, size)
        shape = with_numbers(shape / expect(shape), self.census.grid)

        def solved(scale: float) -> Bound:
            return Solver(spec, scaled_pi(spec, shape, scale, ceiling)).solve()

        self._check_reach(np.zeros(len(spec.targets)), size)
        scale = least_scale(
            lambda t: self._ratio(np.diag(solved(t).sigma_fp), size),
            self._start(size),
            (FEWEST / size, _WIDEST),
            1e-13,
        )
        bound = solved(scale)
        outlay = size * (scale if design.kind == "pps" else bound.fraction)
        error = self._miss(bound, size, exactly=scale > 2 * FEWEST / size)
        return Sized(size, bound, outlay, error, None, None, [])

    def _scaled_strata(self, shape: Node, size: float) -> Sized:
        spec, limits = self.spec, self.limits
        strata = enumerate_strata(spec.design.strata, spec.population)
        form = closed_form(spec, self.census, needed_pairs(limits, len(spec.targets)))
        table = on_strata(spec, form, limits, strata)
        grid = spec.population.quadrature.grid()
        (rates,), upper = stratum_means([shape], strata, grid)[1], table.box["ceiling"]
        rates = rates / (table.weights @ rates)
        full = np.diag(table.variance(np.ones(rates.size)).sigma)

        def finite(pi: Array) -> Array:
            return np.diag(table.variance(pi).sigma) - full

        self._check_reach(finite(upper), size)
        scale = least_scale(
            lambda t: self._ratio(finite(np.minimum(t * rates, upper)), size),
            self._start(size),
            (FEWEST / size, float((upper / rates).max())),
            1e-14,
        )
        pi, sizes = np.minimum(scale * rates, upper), table.weights * size
        most = np.maximum(np.floor(upper * sizes * (1 + FEASIBLE)), 1)
        order = precedence(table.weights)

        def shared(total: int) -> Array:
            return wright((rates * sizes) ** 2, np.ones(pi.size), most, total, order)

        def suffices(total: int) -> bool:
            taken = np.minimum(shared(total) / sizes, 1)
            return self._ratio(finite(taken), size) <= 1 + 10 * FEASIBLE

        if not suffices(everyone := int(most.sum())):
            raise NoWholeNumbersError(self.precision.key)
        first = last = min(max(whole_above(float(pi @ sizes)), pi.size), everyone)
        # Where a ceiling is rounded down, the other strata may need many times their share.
        while not suffices(last):
            first, last = last + 1, min(2 * last, everyone)
        total = first + bisect_left(range(first, last), True, key=suffices)
        allocation = allocation_of(table, pi, size, (shared(total), False))
        notes = ["A stratum with one sampled unit gives no estimate of its own variance."]
        notes *= bool(strata.nodes) and bool(((shared(total) == 1) & (most > 1)).any())
        bound = Solver(spec, stratum_pi(strata, pi)).solve()
        error = table.error + self._miss(bound, size, exactly=scale > 2 * FEWEST / size)
        return Sized(size, bound, float(pi @ sizes), error, None, allocation, notes)

    def conventional(self, sized: Sized) -> tuple[str, float | None] | None:
        """The usual estimator, and the n at which a design of the same shape would serve it."""
        spec, size, pi = self.spec, sized.size, sized.bound.operator.pi
        shape = -call("log1p", -pi) if spec.design.kind == "pps" else pi
        if not (usual := bounds_with(spec, sized.bound).conventional):
            return None
        fractions: dict[float, float] = {}

        def ratio(scale: float) -> float:
            trial = scaled_pi(spec, shape, scale, self.limits.ceiling)
            # The conventional variance reads only π and what the full data give.
            fraction = steadied(spec, trial).population.quadrature.number(expect(trial), 1e-10)
            operator = replace(self.census.operator, pi=trial)
            solution = replace(self.census, operator=operator, fraction=fraction)
            if not (found := bounds_with(spec, solution).conventional):
                raise NoAnswerError("the conventional variance is not known.")
            own = self._ratio(np.diag(found.sigma_fp), size)
            fractions[scale] = solution.fraction if own <= 1 + 1e-6 else math.nan
            return own

        try:
            scale = least_scale(ratio, 1.0, (1e-6, 1e3 / sized.bound.fraction), 1e-11)
            ratio(scale)
        except NoAnswerError:
            return None
        return usual.estimator, None if math.isnan(fractions[scale]) else fractions[scale] * size

    def _start(self, size: float) -> float:
        return min(0.5, 400 / size)

    def _ratio(self, finite: Array, size: float) -> float:
        """The worst target's Σ_fp over what it may be."""
        precision = self.precision
        room = np.maximum(precision.room(size), 1e-15 * size * precision.se**2)
        return float((finite / room).max())

    def _miss(self, bound: Bound, size: float, *, exactly: bool) -> float:
        """How far the design's own bounds show the precision to be missed, or overshot."""
        errors = self.precision.standard_errors(np.diag(bound.sigma_fp), size)
        miss = float((errors / self.precision.se).max()) ** 2 - 1
        miss = abs(miss) if exactly else max(miss, 0.0)
        if miss > _WORST_MISS + 10 * bound.rel_error:
            raise self._lost_in_rounding()
        return miss

    def _lost_in_rounding(self) -> NoAnswerError:
        return NoAnswerError(
            f"[plan] {self.precision.key}: no design found can be shown to reach it. Rounding does"
            " this when phase 1 explains all but a trace of a target. Plan for the unexplained"
            " part instead, as in E[Y - prediction]."
        )

    def _check_reach(self, finite: Array, size: float) -> None:
        if (
            self.precision.standard_errors(finite, size) > self.precision.se * (1 + FEASIBLE)
        ).any():
            raise self.precision.out_of_reach(finite, size)


def whole_above(n: float) -> int:
    """Rounded up, unless it is whole but for rounding error."""
    return max(math.ceil(n - min(1e-10 * n, 1e-4)), 1)

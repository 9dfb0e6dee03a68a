"""The best, or the cheapest, sample size for each stratum."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds.solver import Solution, Solver
from boundcalc._errors import InputError
from boundcalc._language.graph import ONE
from boundcalc._output.result import frozen
from boundcalc._planning.allocation import Allocation, precedence
from boundcalc._planning.cells.additive import AdditiveVariance
from boundcalc._planning.cells.feasible import (
    FEWEST,
    feasible,
    least_scale,
    stratum_sizes,
    upper_limits,
)
from boundcalc._planning.cells.stratified import converged_means
from boundcalc._planning.cells.tabulation import Tabulated
from boundcalc._planning.convex.bethel import BethelProblem, solve_bethel
from boundcalc._planning.convex.certificate import certified_gap
from boundcalc._planning.convex.problem import FEASIBLE, CellOptimum, Cells, Goal
from boundcalc._planning.convex.solver import solve, tolerance_for
from boundcalc._planning.convex.variance import ClosedForm, MatrixField, entries
from boundcalc._planning.integer.cheapest import WholeNumbers, cheapest_counts, whole_limits
from boundcalc._planning.integer.whole import WholeProblem, allocate
from boundcalc._planning.integer.wright import wright
from boundcalc._planning.notes import design_notes, elasticities
from boundcalc._planning.options import Budget, Limits
from boundcalc._planning.planned import AS_GUESSED, Misguess, PlannedDesign
from boundcalc._planning.sizing.precision import NoWholeNumbersError, Precision
from boundcalc._planning.stratified.designs import StratifiedDesigns
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_NO_VARIANCE = 1e-24  # of a target's mean square: what is left below it is rounding error
_PROPORTIONAL = (
    "No stratum has any variance left to sample for, so every allocation is as good. The sample is"
    " shared in proportion to the strata's sizes."
)
_LOCAL = (
    "The variance is not known to be convex in the strata's sample sizes here, so this allocation"
    " is the best nearby, and is not proved the best of all."
)
_SINGLE = "A stratum with one sampled unit gives no estimate of its own variance."
_WHOLE_STRATUM = 1e-12  # relative; a sample this near its stratum's size is a census of it
_AT_LIMIT = 1e-8  # a rate this near a limit, relatively, is on it
_LEVEL_ACCURACY = 1e-6  # of the equal probability, which only sets a floor and a start
_SCALE_ACCURACY = 1e-14  # of the factor on a declared design, which is itself the answer
_NONCONVEX_TOLERANCE = 1e-6  # slopes that are only nearly right allow no more


@dataclass(frozen=True, eq=False)
class ScalableStrata:
    """A `ScalableDesign` over strata. `rates` are before rounding, and `fielded` after it."""

    designs: StratifiedDesigns
    rates: Array
    fielded: Array
    lower: Array
    upper: Array

    @property
    def widest(self) -> float:
        return float((self.upper / self.rates).max())

    def at(self, scale: float | None) -> Array:
        return (
            self.fielded if scale is None else np.clip(scale * self.rates, self.lower, self.upper)
        )

    def fraction(self, scale: float | None) -> float:
        return float(self.designs.weights @ self.at(scale))

    def responding(self) -> float:
        return float(self.designs.weights @ self.designs.responding(self.fielded))

    def name(self, estimator: str) -> str | None:
        return self.designs.estimators[estimator].name

    def variance(
        self, estimator: str, scale: float | None, misguess: Misguess = AS_GUESSED
    ) -> Array:
        return self.designs.variance(estimator, self.at(scale), misguess.response)


class StratifiedSearch:
    """Finds the strata's samples: the best within a budget, or the cheapest for a precision."""

    def __init__(self, spec: Specification, census: Solution, limits: Limits) -> None:
        self.spec, self.census, self.limits = spec, census, limits
        self.designs, self.estimator = StratifiedDesigns(spec, census, limits), limits.estimator
        self.full = census.sigma_F.diagonal()
        if spec.design.kind == "pps":
            self._check_draws()

    def best(self, limits: Limits) -> PlannedDesign:
        """The least criterion within the budgets of `limits`, which keep this search's costs."""
        designs, goal, notes = self.designs, limits.goal, []
        limits = replace(limits, budgets=tuple(_in_units(limits)))
        additive = None if goal.weights is None else designs.additive(self.estimator)
        if additive is None or goal.weights is None:
            table = designs.table(self.estimator)
        else:
            notes = [_PROPORTIONAL] * self._is_constant(additive, goal)
            table = self._weighted_sum(additive, goal.weights, proportional=bool(notes))
            limits, weights = replace(limits, weights=np.ones(1)), goal.weights
        goal, space = limits.goal, feasible(table, limits, counted=True)
        solution, gap = self._solved(goal, space.cells, table, space.level)
        whole = None
        if limits.size:
            whole = self._rounded(goal, space.cells, table, limits.size, solution)
        criterion = goal.criterion(table.variance(solution.pi).sigma)
        if notes and additive:
            criterion, gap = float(weights @ (self.full + additive(solution.pi))), 0.0
            solution = replace(solution, multipliers=0 * solution.multipliers)
        notes += design_notes(self.spec, limits, space, solution.pi)
        planned = self._planned(
            limits.size, solution.pi, space.cells, whole, gap, table.error, notes
        )
        return replace(
            planned,
            criterion=criterion,
            elasticities=elasticities(limits, solution.multipliers),
            level=space.level,
        )

    def cheapest(self, precision: Precision, size: float, *, rounded: bool = True) -> PlannedDesign:
        """The least cost at which every limit of `precision` holds, in a population of `size`."""
        designs, room, whole = self.designs, precision.room(size), None
        limits = replace(self.limits, size=size, phase1_cost=None)
        limits = replace(limits, budgets=tuple(_in_units(limits)))
        sizes, additive = stratum_sizes(designs.weights, size), designs.additive(self.estimator)
        table = designs.cells(ClosedForm(designs.weights, np.zeros((1, 1))))
        if additive is None:
            table = designs.table(self.estimator)
        upper = np.min(list(upper_limits(designs.box, sizes).values()), axis=0)
        self._check_reach(precision, size, upper)
        level = self._least_scale(
            precision, size, np.ones(sizes.size), np.ones(sizes.size), _LEVEL_ACCURACY
        )
        space = feasible(table, limits, counted=True, level=level)
        cells, error = space.cells, table.error
        if additive is None:
            goal = replace(limits, precision=room + self.census.sigma_F.diagonal()).goal
            solution, gap = self._solved(goal, cells, table, level)
            rates = solution.pi
            whole = self._rounded(goal, cells, table, size, solution) if rounded else None
        else:
            at = np.flatnonzero(precision.limited)
            left, cost = np.maximum(room - additive.at_census, 0)[at], sizes * designs.costs[0]
            problem = BethelProblem(additive.by_stratum[at], left, cost, cells.lower, cells.upper)
            optimum, error = solve_bethel(problem), error + additive.error
            rates, gap = optimum.pi, max(float(cost @ optimum.pi) / optimum.least_cost - 1, 0.0)
            whole = cheapest_counts(problem, sizes, precedence(sizes)) if rounded else None
        if rounded and whole is None:
            raise NoWholeNumbersError(precision.key)
        notes = design_notes(self.spec, limits, space, rates, planning=True)
        return self._planned(size, rates, cells, whole, gap, error, notes)

    def scaled(self, precision: Precision, size: float) -> PlannedDesign:
        """The declared rates times the least factor that suffices, and the least whole total."""
        designs, upper = self.designs, self.designs.box["ceiling"]
        sizes, order = stratum_sizes(designs.weights, size), precedence(designs.weights)
        shape = converged_means(self.spec, [self.spec.design.pi or ONE], designs.strata)[1][0]
        shape = shape / (designs.weights @ shape)
        if designs.additive(self.estimator) is None:
            designs.table(self.estimator)  # quicker than solving afresh at each scale
        self._check_reach(precision, size, upper)
        rates = np.minimum(
            self._least_scale(precision, size, shape, upper, _SCALE_ACCURACY) * shape, upper
        )
        most = whole_limits(upper, upper, sizes)[1]

        def shared(total: int) -> Array:
            return wright((shape * sizes) ** 2, np.ones(sizes.size), most, total, order)

        def suffices(total: int) -> bool:
            finite = designs.variance(self.estimator, np.minimum(shared(total) / sizes, 1))
            return precision.worst_ratio(finite, size) <= 1 + 10 * FEASIBLE

        if not suffices(everyone := int(most.sum())):
            raise NoWholeNumbersError(precision.key)
        first = last = min(max(int(rates @ sizes), sizes.size), everyone)
        # Where a ceiling is rounded down, the other strata may need many times their share.
        while not suffices(last):
            first, last = last + 1, min(2 * last, everyone)
        counts = shared(first + bisect_left(range(first, last), True, key=suffices))
        notes = [_SINGLE] * (sizes.size > 1 and bool(((counts == 1) & (most > 1)).any()))
        cells = Cells(designs.weights, np.zeros(sizes.size), upper, ())
        planned = self._planned(size, rates, cells, WholeNumbers(counts, False), 0, 0.0, notes)
        return replace(planned, gap=None, route="scaled", notes=tuple(notes))

    def _check_draws(self) -> None:
        for budget in self.limits.budgets:
            if budget.cost is None and np.isfinite(budget.amount):
                raise InputError(
                    f"[optimize] {budget.key}: with strata, pps is planned in distinct units. Use n"
                    " or fraction."
                )
        if self.spec.size and (single := self.designs.weights * self.spec.size < 1.5).any():
            raise InputError(
                f"[design] strata: stratum {self.designs.strata.labels[int(single.argmax())]} has"
                " one unit, which draws with replacement cannot make certain. Use kind 'rejective'."
            )

    def _check_reach(self, precision: Precision, size: float, upper: Array) -> None:
        finite = self.designs.variance(self.estimator, upper)
        precision.check_reach(finite, size, census=bool((upper == 1).all()))

    def _least_scale(
        self, precision: Precision, size: float, shape: Array, upper: Array, accuracy: float
    ) -> float:
        if self.spec.design.kind == "pps":
            upper = np.minimum(upper, self.designs.box["ceiling"])

        def ratio(scale: float) -> float:
            finite = self.designs.variance(self.estimator, np.minimum(scale * shape, upper))
            return precision.worst_ratio(finite, size)

        ends = FEWEST / size, float((upper / shape).max())
        return least_scale(ratio, min(0.5, 400 / size), ends, accuracy)

    def _is_constant(self, additive: AdditiveVariance, goal: Goal) -> bool:
        """Whether no allocation changes the criterion."""
        assert goal.weights is not None
        noise = _NO_VARIANCE * goal.weights @ (self.full + self.census.values**2)
        flat = goal.weights @ additive.by_stratum.sum(axis=1) <= noise
        return bool(flat) and self.designs.weights.size > 1 and not goal.phase1_cost

    def _weighted_sum(
        self, additive: AdditiveVariance, weights: Array, *, proportional: bool
    ) -> Tabulated:
        """The weighted sum of the variances, as if it were one target's."""
        designs, sums = self.designs, weights @ additive.by_stratum
        constant = weights @ (self.full + additive.at_census) - sums.sum()
        if proportional:  # Neyman's rule gives equal rates for variances that are the costs
            sums, constant = designs.weights * designs.costs[0], 0.0
        field = MatrixField(1, entries(1), (sums / designs.weights)[None])
        table = designs.cells(ClosedForm(designs.weights, np.array([[constant]]), field))
        return replace(table, error=table.error + additive.error)

    def _solved(
        self, goal: Goal, cells: Cells, table: Tabulated, level: float
    ) -> tuple[CellOptimum, float | None]:
        tolerance = tolerance_for(table.variance)
        if not (convex := self._is_convex):
            tolerance = _NONCONVEX_TOLERANCE
        solution = solve(goal, cells, table.variance, level, tolerance)
        tangent = table.variance(solution.pi)
        return solution, certified_gap(goal, cells, solution, tangent) if convex else None

    @property
    def has_explicit_variance(self) -> bool:
        """Whether the variance is a formula in the rates, and so quick to evaluate."""
        designs = self.designs
        additive = designs.additive(self.estimator) is not None
        return additive or isinstance(designs.table(self.estimator).variance, ClosedForm)

    @property
    def _is_convex(self) -> bool:
        return self.designs.is_convex(self.estimator)

    def _rounded(
        self, goal: Goal, cells: Cells, table: Tabulated, size: float, solution: CellOptimum
    ) -> WholeNumbers | None:
        problem = WholeProblem(goal, cells, table.variance, size, precedence(table.weights))
        whole = allocate(problem, solution, convex=self._is_convex)
        return whole and replace(whole, exact=whole.exact and self._is_convex)

    def _planned(
        self,
        size: float | None,
        rates: Array,
        cells: Cells,
        whole: WholeNumbers | None,
        gap: float | None,
        allowance: float,
        notes: list[str],
    ) -> PlannedDesign:
        designs, design = self.designs, self.designs.design(rates)
        bound = Solver(self.spec, design.required_pi()).solve()
        if self.estimator == "efficient":
            # The cells' own error was measured at another π.
            sigma, full = bound.sigma_sp.diagonal(), self.census.sigma_F.diagonal()
            error = abs(designs.variance(self.estimator, rates) + full - sigma)
            allowance += 2 * float((error / np.maximum(sigma, 1e-300)).max())
        strata, fielded = self.allocation(size, rates, cells, whole)
        return PlannedDesign(
            size,
            bound,
            float(designs.weights * designs.costs[0] @ rates),
            ScalableStrata(designs, rates, fielded, cells.lower, cells.upper),
            strata,
            (*notes, *[_LOCAL] * (gap is None)),
            "strata",
            gap,
            allowance,
            design=design,
        )

    def allocation(
        self, size: float | None, rates: Array, cells: Cells, whole: WholeNumbers | None
    ) -> tuple[Allocation, Array]:
        """The table by stratum, and the rates that will be fielded."""
        designs = self.designs
        strata = Allocation(tuple(designs.strata.labels), frozen(designs.weights), frozen(rates))
        if size is None:
            return strata, rates
        sizes = stratum_sizes(designs.weights, size)
        strata = replace(strata, size=frozen(sizes), n_real=frozen(rates * sizes))
        if whole is None:
            return strata, rates
        counts, n = whole.counts, whole.counts.astype(np.int64)
        n.flags.writeable = False
        fielded = np.where(counts >= sizes * (1 - _WHOLE_STRATUM), 1.0, counts / sizes)
        finite = np.maximum(designs.variance(self.estimator, fielded), 0)
        responds = self.spec.design.response is ONE
        return replace(
            strata,
            n=n,
            cost=float(f"{designs.costs[0] @ counts:.13g}"),
            se_sp=frozen(np.sqrt((finite + self.full) / size)),
            se_fp=frozen(np.sqrt(finite / size)),
            exact=whole.exact,
            n_responding=None if responds else frozen(designs.responding(fielded) / fielded * n),
            _at_limit=self._at_limit(rates, cells, sizes),
            _least_cost=whole.least_cost,
        ), fielded

    def _at_limit(self, rates: Array, cells: Cells, sizes: Array) -> tuple[str, ...]:
        """Which limit, if any, holds each stratum's rate before rounding."""
        box, keys = self.designs.box, np.full(rates.size, "", dtype=object)

        def near(limit: Array | float) -> Array:
            return abs(rates - limit) <= _AT_LIMIT * rates

        keys[near(cells.lower)] = "min_n" if rates.size > 1 or "min_n" in box else "floor"
        if "floor" in box:
            keys[near(box["floor"])] = "floor"
        for key, limit in upper_limits(box, sizes).items():
            keys[near(limit)] = key
        keys[near(1.0)] = "census"
        return tuple(keys.tolist())


def _in_units(limits: Limits) -> list[Budget]:
    """Strata are planned in distinct units, even where they are drawn with replacement."""
    return [budget if budget.cost else replace(budget, cost=ONE) for budget in limits.budgets]

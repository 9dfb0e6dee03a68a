"""From optimal inclusion probabilities to whole sample sizes by stratum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._planning.convex.problem import FEASIBLE, CellOptimum, Cells, Goal
from boundcalc._planning.convex.solver import bethel_problem
from boundcalc._planning.convex.variance import ClosedForm, Linearization, Variance
from boundcalc._planning.integer.cheapest import WholeNumbers, cheapest_counts, whole_limits
from boundcalc._planning.integer.knapsack import Knapsack, best_allocation
from boundcalc._planning.integer.wright import wright
from boundcalc._types import Array

_SHORTLIST = 10  # strata that may give, and that may receive, in one exchange
_TRIALS = 3000  # exchanges
_DOUBT = 0.3  # without convexity, a move is tried if its slopes promise this share of what it loses
_BOX, _BOX_STRATA, _TANGENTS = 100_000, 30, 60  # allocations, strata and variances in one search


@dataclass(frozen=True)
class WholeProblem:
    """A design problem over strata of known sizes, whose resources are all linear."""

    goal: Goal
    cells: Cells
    variance: Variance
    size: float
    precedence: Array  # the lower is served first in a tie

    @property
    def sizes(self) -> Array:
        return self.size * self.cells.weights

    @property
    def limits(self) -> tuple[Array, Array]:
        return whole_limits(self.cells.lower, self.cells.upper, self.sizes)

    @property
    def costs(self) -> Array:
        """Of one unit, by resource and stratum."""
        return np.array([r.slope(self.cells.lower) for r in self.cells.resources])

    def pi(self, counts: Array) -> Array:
        return np.minimum(counts / self.sizes, 1.0)

    def judge(self, counts: Array) -> tuple[Linearization, Array, float]:
        """The variance, the use of resources and the worst excess over a constraint."""
        tangent, spent = self.variance(self.pi(counts)), self.costs @ counts / self.size
        return tangent, spent, float(self.goal.excess(tangent.sigma, spent).max(initial=-1.0))


def allocate(
    problem: WholeProblem, solution: CellOptimum, *, convex: bool = True
) -> WholeNumbers | None:
    """The best whole numbers, or None if none meet the constraints.

    Unless the variance is `convex`, its slopes rule nothing out, and they only order the trials.
    """
    goal, form, (lower, upper) = problem.goal, problem.variance, problem.limits
    if isinstance(form, ClosedForm) and (bethel := bethel_problem(goal, problem.cells, form)):
        bethel = replace(bethel, cost=bethel.cost * problem.size)
        return cheapest_counts(bethel, problem.sizes, problem.precedence)
    safest = lower if goal.limits is None else upper
    if problem.judge(safest)[2] > FEASIBLE:
        return None
    counts, exact = _separable(problem, solution)
    if problem.judge(counts)[2] > FEASIBLE:
        rounding = np.floor if goal.limits is None else np.ceil
        counts, exact = np.clip(rounding(solution.pi * problem.sizes), lower, upper), False
        counts = safest if problem.judge(counts)[2] > FEASIBLE else counts
    additive = isinstance(form, ClosedForm) and form.information is None
    if counts.size > 1 and (problem.goal.is_determinant or not additive):
        counts = _exchange(problem, counts, convex)
        counts, exact = _nearby(problem, counts) if convex else (counts, False)
    return WholeNumbers(counts, exact)


def _separable(problem: WholeProblem, solution: CellOptimum) -> tuple[Array, bool]:
    """The best allocation for the sum over strata that touches Σ_sp at π* from above."""
    goal, pi, size = problem.goal, solution.pi, problem.size
    (lower, upper), costs, at = problem.limits, problem.costs, goal.constrained
    tangent, spent = problem.variance(pi), problem.cells.spent(pi)
    counts = pi * problem.sizes

    def spread(matrix: Array) -> Array:
        return np.maximum(tangent.sensitivity(matrix), 0) * counts * counts / size

    if goal.limits is None:
        inverse = spread(goal.prices(tangent.sigma, spent, solution.multipliers).variance)
        budgets = goal.budgets[at] * size * (1 + FEASIBLE / 2)
        if np.ptp(costs[at], axis=1).max() <= 1e-13 * costs[at].min():
            total = min(math.floor((budgets / costs[at, 0]).min()), int(upper.sum()))
            return wright(inverse, lower, upper, total, problem.precedence), True
        inverses = np.vstack([inverse, np.zeros((at.size, pi.size))])
        linear = np.vstack([np.zeros(pi.size), costs[at]])
        knapsack = Knapsack(inverses, linear, budgets, lower, upper)
        return best_allocation(knapsack, solution.multipliers / budgets)

    inverse = np.array([spread(np.diag(unit)) for unit in np.eye(len(tangent.sigma))[at]])
    variances = np.diag(tangent.sigma)[at]
    bounds = goal.limits[at] * (1 + FEASIBLE / 2) - variances + inverse @ (1 / counts)
    moving = inverse.any(axis=1)
    if not moving.any():
        return lower, True
    inverses = np.vstack([np.zeros(pi.size), inverse[moving]])
    linear = np.vstack([costs[0], np.zeros((moving.sum(), pi.size))])
    knapsack = Knapsack(inverses, linear, bounds[moving], lower, upper)
    multipliers = solution.multipliers * spent[0] * size / variances
    best, exact = best_allocation(knapsack, multipliers[moving])
    if moving.sum() == 1 and np.ptp(costs[0]) <= 1e-13 * costs[0, 0]:
        # Several allocations of the least total may suffice: take the most precise.
        best = wright(inverses[1], lower, upper, int(best.sum()), problem.precedence)
    return best, exact


def _exchange(problem: WholeProblem, counts: Array, convex: bool) -> Array:
    """Move units between strata for as long as that helps."""
    goal = problem.goal
    tangent, spent, excess = problem.judge(counts)
    trials, improved = 0, True
    while improved and trials < (_TRIALS if convex else _TRIALS // 10):
        improved = False
        objective = goal.objective(tangent.sigma, spent)
        for moved in _promising_moves(problem, counts, tangent, spent, convex):
            trials += 1
            judged = problem.judge(moved)
            change = goal.objective(judged[0].sigma, judged[1]) / objective - 1
            # At equal cost, more precision to spare is what later lets a unit be dropped.
            spare = goal.limits is not None and change < 1e-13 and judged[2] < excess - 1e-12
            if judged[2] <= FEASIBLE and (change < -1e-12 or spare):
                counts, (tangent, spent, excess), improved = moved, judged, True
                break
    return counts


def _nearby(problem: WholeProblem, counts: Array) -> tuple[Array, bool]:
    """The best allocation in a box around `counts`, and whether that is the best of all.

    The logarithm of a variance is convex, so each tangent rules out many allocations untried.
    """
    goal, (lower, upper) = problem.goal, problem.limits
    reach = _BOX
    while reach and np.log(np.minimum(upper - lower, 2 * reach) + 1).sum() > math.log(_BOX):
        reach = reach * 3 // 4
    if not reach or counts.size > _BOX_STRATA:
        return counts, False
    first = np.maximum(np.minimum(counts - reach, upper - 2 * reach), lower)
    last = np.minimum(first + 2 * reach, upper)
    left = first + np.indices((last - first + 1).astype(int).tolist()).reshape(counts.size, -1).T
    spent = left @ problem.costs.T / problem.size
    affordable = (spent <= goal.budgets * (1 + FEASIBLE)).all(axis=1)
    left = left[affordable]
    floors = (
        np.log(spent[affordable, 0]) if goal.limits is not None else np.full(len(left), -np.inf)
    )
    trial, least = counts, math.inf
    for _ in range(_TANGENTS):
        tangent, used, excess = problem.judge(trial)
        value = math.log(goal.objective(tangent.sigma, used))
        if excess <= FEASIBLE and value < least - 1e-12:
            counts, least = trial, value
        steps, kept = (left - trial) / problem.size, (left != trial).any(axis=1)
        if goal.limits is None:
            matrix = goal.prices(tangent.sigma, used, np.zeros(goal.constrained.size)).variance
            floors = np.maximum(floors, value - steps @ tangent.sensitivity(matrix))
        else:
            excesses = goal.excess(tangent.sigma, used)
            for unit, own in zip(np.eye(excesses.size), excesses, strict=True):
                matrix = goal.prices(tangent.sigma, used, unit).variance
                kept &= own - steps @ tangent.sensitivity(matrix) <= FEASIBLE
        kept &= floors < least - 1e-12
        left, floors = left[kept], floors[kept]
        if not floors.size:
            return counts, bool((first == lower).all() and (last == upper).all())
        trial = left[floors.argmin()]
    return counts, False


def _promising_moves(
    problem: WholeProblem, counts: Array, tangent: Linearization, spent: Array, convex: bool
) -> Iterator[Array]:
    """Neighbours of `counts`, best first. By convexity, only a downhill move can help."""
    goal, (lower, upper), costs = problem.goal, problem.limits, problem.costs
    excess = goal.excess(tangent.sigma, spent)
    tightest = np.eye(excess.size)[excess.argmax()]
    gain = tangent.sensitivity(goal.prices(tangent.sigma, spent, tightest).variance)
    cost = costs[0 if goal.limits is not None else goal.constrained[excess.argmax()]]
    order = np.argsort(-gain / cost, kind="stable")
    takers = order[(counts < upper)[order]][:_SHORTLIST]
    givers = order[(counts > lower)[order]][::-1][:_SHORTLIST]
    moves = {(h, 1, h, 0) for h in takers} | {(k, 0, k, 1) for k in givers}
    for h in takers:
        for k in givers[givers != h]:
            moves |= {(h, 1, k, 1), (h, 1, k, math.ceil(cost[h] / cost[k] - 1e-9))}
            moves.add((h, math.floor(cost[k] / cost[h] + 1e-9), k, 1))
    for h, up, k, down in sorted(moves, key=lambda m: (m[3] * gain[m[2]] - m[1] * gain[m[0]], m)):
        if counts[h] + up > upper[h] or counts[k] - down < lower[k]:
            continue
        extra = (up * costs[:, h] - down * costs[:, k]) / problem.size
        downhill = up * gain[h] > down * gain[k] * (1 if convex else _DOUBT)
        if goal.limits is not None:
            hopeful = extra[0] < -1e-13 * spent[0] or (extra[0] < 1e-13 * spent[0] and downhill)
        else:
            affordable = (spent + extra <= goal.budgets * (1 + FEASIBLE)).all()
            hopeful = affordable and downhill
        if hopeful:
            moved = counts.copy()
            moved[h] += up
            moved[k] -= down
            yield moved

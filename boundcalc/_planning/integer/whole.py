"""Whole sample sizes n_h by stratum, from the optimal inclusion probabilities π*.

Near π* each variance is approximated by Σ_h a_h/n_h, whose best whole numbers come from Wright's
method or a knapsack search. Where that form is not exact, units are then exchanged between strata
for as long as the true criterion improves.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from boundcalc._planning.convex.bethel import BethelProblem
from boundcalc._planning.convex.problem import FEASIBLE, CellOptimum, Cells, Goal
from boundcalc._planning.convex.solver import bethel_problem
from boundcalc._planning.convex.variance import ClosedForm, Linearization, Variance
from boundcalc._planning.integer.cheapest import WholeNumbers, cheapest_counts, whole_limits
from boundcalc._planning.integer.knapsack import SAME_COST, Knapsack, best_allocation
from boundcalc._planning.integer.wright import wright
from boundcalc._types import Array

_SHORTLIST = 10  # strata that may give, and that may receive, in one exchange
_REPAIRS = 80  # rounds of adding units; the step doubles every fourth
_TRIALS = 3000  # exchanges
_DOUBT = 0.6  # without convexity, a move is tried if its slopes promise this share of what it loses
_BOX, _BOX_STRATA, _TANGENTS = 100_000, 30, 60  # allocations, strata and variances in one search
_IMPROVEMENT = 1e-12  # the least relative gain that counts, so that rounding cannot cause a cycle
_WHOLE = 1e-9  # a ratio of costs this near a whole number is that number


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
        return np.where(counts >= self.sizes * (1 - FEASIBLE), 1.0, counts / self.sizes)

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
    if goal.limits is None:
        counts, exact = _within_budgets(problem, solution)
    else:
        counts, exact = _within_limits(problem, solution.pi), False
    additive = isinstance(form, ClosedForm) and form.information is None
    if goal.is_determinant or goal.limits is not None or not additive:
        counts = _exchange(problem, counts, convex)
        counts, exact = _nearby(problem, counts) if convex else (counts, False)
        exact = exact or counts.size == 1
    return WholeNumbers(counts, exact)


def _within_budgets(problem: WholeProblem, solution: CellOptimum) -> tuple[Array, bool]:
    """The best allocation for the sum over strata of a/n that touches the criterion at π*."""
    goal, pi, size = problem.goal, solution.pi, problem.size
    (lower, upper), costs, at = problem.limits, problem.costs, goal.constrained
    tangent, spent = problem.variance(pi), problem.cells.spent(pi)
    slopes = tangent.sensitivity(
        goal.lagrange_weights(tangent.sigma, spent, solution.multipliers).variance
    )
    inverse = np.maximum(slopes, 0) * (pi * problem.sizes) ** 2 / size
    budgets = goal.budgets[at] * size * (1 + FEASIBLE / 2)
    if np.ptp(costs[at], axis=1).max() <= SAME_COST * costs[at].min():
        total = min(math.floor((budgets / costs[at, 0]).min()), int(upper.sum()))
        return wright(inverse, lower, upper, total, problem.precedence), True
    inverses = np.vstack([inverse, np.zeros((at.size, pi.size))])
    linear = np.vstack([np.zeros(pi.size), costs[at]])
    knapsack = Knapsack(inverses, linear, budgets, lower, upper)
    counts, exact = best_allocation(knapsack, solution.multipliers / budgets)
    return (counts, exact) if problem.judge(counts)[2] <= FEASIBLE else (lower, False)


def _within_limits(problem: WholeProblem, pi: Array) -> Array:
    """The cheapest allocation for the sums over strata of a/n that touch the variances at π*.

    Where that breaks a true limit, the limit's most useful stratum grows until it holds.
    """
    goal, cells, (lower, upper) = problem.goal, problem.cells, problem.limits
    assert goal.limits is not None
    tangent, at = problem.variance(pi), goal.constrained
    variances = np.maximum(_slopes(goal, tangent), 0) * pi**2 * cells.weights
    room = (goal.limits - np.diag(tangent.sigma))[at] + variances @ (1 / pi - 1)
    cost = problem.costs[0] * problem.sizes
    touching = BethelProblem(sparse.csr_array(variances), room, cost, cells.lower, cells.upper)
    whole = cheapest_counts(touching, problem.sizes, problem.precedence)
    counts = whole.counts if whole else np.clip(np.ceil(pi * problem.sizes), lower, upper)
    for attempt in range(_REPAIRS):
        tangent, spent, _ = problem.judge(counts)
        if not (broken := goal.excess(tangent.sigma, spent) > FEASIBLE).any():
            return counts
        gains = np.where(counts < upper, _slopes(goal, tangent)[broken] / problem.costs[0], -np.inf)
        counts = counts.copy()
        counts[gains.argmax(axis=1)] += 2 ** (attempt // 4)
        counts = np.minimum(counts, upper)
    return upper


def _slopes(goal: Goal, tangent: Linearization) -> Array:
    """−∂Σ_jj/∂π for each unit of a stratum, with a row for each target that has a limit."""
    units = np.eye(len(tangent.sigma))[goal.constrained]
    return np.array([tangent.sensitivity(np.diag(unit)) for unit in units])


def _exchange(problem: WholeProblem, counts: Array, convex: bool) -> Array:
    """Move units between strata for as long as that helps."""
    goal = problem.goal
    tangent, spent, excess = problem.judge(counts)
    trials, improved = 0, True
    while improved and trials < (_TRIALS if convex else _TRIALS // 30):
        improved = False
        objective = goal.objective(tangent.sigma, spent)
        for moved in _promising_moves(problem, counts, tangent, spent, convex):
            trials += 1
            new_tangent, new_spent, new_excess = problem.judge(moved)
            change = goal.objective(new_tangent.sigma, new_spent) / objective - 1
            # At equal cost, more precision to spare is what later lets a unit be dropped.
            spare = (
                goal.limits is not None
                and change < SAME_COST
                and new_excess < excess - _IMPROVEMENT
            )
            if new_excess <= FEASIBLE and (change < -_IMPROVEMENT or spare):
                counts, tangent, spent, excess = moved, new_tangent, new_spent, new_excess
                improved = True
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
        if excess <= FEASIBLE and value < least - _IMPROVEMENT:
            counts, least = trial, value
        steps, kept = (left - trial) / problem.size, (left != trial).any(axis=1)
        if goal.limits is None:
            matrix = goal.lagrange_weights(
                tangent.sigma, used, np.zeros(goal.constrained.size)
            ).variance
            floors = np.maximum(floors, value - steps @ tangent.sensitivity(matrix))
        else:
            excesses = goal.excess(tangent.sigma, used)
            for unit, over in zip(np.eye(excesses.size), excesses, strict=True):
                matrix = goal.lagrange_weights(tangent.sigma, used, unit).variance
                kept &= over - steps @ tangent.sensitivity(matrix) <= FEASIBLE
        kept &= floors < least - _IMPROVEMENT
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
    gain = tangent.sensitivity(goal.lagrange_weights(tangent.sigma, spent, tightest).variance)
    cost = costs[0 if goal.limits is not None else goal.constrained[excess.argmax()]]
    order = np.argsort(-gain / cost, kind="stable")
    takers = order[(counts < upper)[order]][:_SHORTLIST]
    givers = order[(counts > lower)[order]][::-1][:_SHORTLIST]
    moves = {(h, 1, h, 0) for h in takers} | {(k, 0, k, 1) for k in givers}
    for h in takers:
        for k in givers[givers != h]:
            moves |= {(h, 1, k, 1), (h, 1, k, math.ceil(cost[h] / cost[k] - _WHOLE))}
            moves.add((h, math.floor(cost[k] / cost[h] + _WHOLE), k, 1))
    if goal.limits is not None:
        # What one more unit in a stratum takes off the excess over each limit.
        relief = (
            _slopes(goal, tangent) / np.diag(tangent.sigma)[goal.constrained, None] / problem.size
        )
        moves |= {(k, 0, k, 1) for k in np.flatnonzero(counts > lower)}
    for h, up, k, down in sorted(moves, key=lambda m: (m[3] * gain[m[2]] - m[1] * gain[m[0]], m)):
        if counts[h] + up > upper[h] or counts[k] - down < lower[k]:
            continue
        extra = (up * costs[:, h] - down * costs[:, k]) / problem.size
        downhill = up * gain[h] > down * gain[k] * (1 if convex else _DOUBT)
        if goal.limits is not None:
            may_improve = extra[0] < -SAME_COST * spent[0] or (
                extra[0] < SAME_COST * spent[0] and downhill
            )
            rise = down * relief[:, k] * (1 if convex else _DOUBT) - up * relief[:, h]
            may_improve = may_improve and (excess + rise <= FEASIBLE).all()
        else:
            affordable = (spent + extra <= goal.budgets * (1 + FEASIBLE)).all()
            may_improve = affordable and downhill
        if may_improve:
            moved = counts.copy()
            moved[h] += up
            moved[k] -= down
            yield moved

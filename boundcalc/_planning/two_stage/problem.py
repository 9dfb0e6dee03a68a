"""The numbers of PSUs as a separable program, and its solution in real numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from boundcalc._planning.convex.bethel import BethelProblem, solve_bethel
from boundcalc._planning.convex.problem import Cells, Goal, Resource
from boundcalc._planning.convex.solver import solve
from boundcalc._planning.convex.variance import ClosedForm, MatrixField, entries
from boundcalc._types import Array

MET = 1e-10  # a limit that is passed by less than this share of it is met
_STEP = 1e-3  # of the secants, relative to the number of PSUs
_SETTLED = 1e-8
_PLAIN_STEPS, _MOST_STEPS = 8, 30


@dataclass(frozen=True, eq=False)
class PsuProblem:
    """Minimise Σ_h objective(a)[h], with Σ_h uses(a)[i, h] ≤ limits[i] and lower ≤ a ≤ upper.

    a[h] is the number of PSUs from stratum h. With `least_cost` the objective is a cost and the
    limits are on variances; otherwise it is the other way round.
    """

    objective: Callable[[Array], Array]
    uses: Callable[[Array], csr_array]
    limits: Array
    lower: Array
    upper: Array
    least_cost: bool

    def excess(self, psus: Array) -> Array:
        """By how much each limit is passed, as a share of it."""
        return (self.uses(psus).sum(1) - self.limits) / np.maximum(abs(self.limits), 1e-300)

    def allows(self, psus: Array) -> bool:
        return bool((self.excess(psus) <= MET).all())

    @property
    def safest(self) -> Array:
        """The numbers that meet the limits, if any do."""
        return self.upper if self.least_cost else self.lower

    def scaled(self, shape: Array, rounded: Callable[[Array], Array] = np.asarray) -> Array:
        """The multiple of `shape`, within the bounds and `rounded`, that just meets the limits."""

        def at(exponent: float) -> Array:
            return np.clip(rounded(np.exp(exponent) * shape), self.lower, self.upper)

        ends = np.log([(self.lower / shape).min() / 2, (self.upper / shape).max() * 2])
        unsafe, safe = ends if self.least_cost else ends[::-1]
        if self.allows(at(unsafe)):
            return at(unsafe)
        while abs(safe - unsafe) > 1e-13 * max(abs(safe), 1):
            middle = (safe + unsafe) / 2
            unsafe, safe = (unsafe, middle) if self.allows(at(middle)) else (middle, safe)
        return at(safe)


@dataclass(frozen=True)
class RealOptimum:
    """`multipliers[i]` is how far the objective falls when limit i rises by 1."""

    psus: Array
    objective: float
    multipliers: Array


def real_optimum(problem: PsuProblem, start: Array | None = None) -> RealOptimum:
    """The optimum of a feasible problem, by successive Neyman-type problems.

    Near any a, a stratum's variance is A/a + B and its cost c a + d. These forms are exact until a
    PSU becomes certain, so a few steps settle.
    """
    psus = np.clip(
        np.sqrt(problem.lower * problem.upper) if start is None else start,
        problem.lower,
        problem.upper,
    )
    for step in range(_MOST_STEPS):
        better, multipliers = _local_optimum(problem, psus)
        if abs(better / psus - 1).max() < _SETTLED:
            psus = better
            break
        # At a number where a PSU turns certain, whole steps would swing back and forth.
        psus = psus + (better - psus) * 0.7 ** max(step - _PLAIN_STEPS, 0)
    if not problem.allows(psus):
        psus = problem.scaled(psus)
    return RealOptimum(psus, float(problem.objective(psus).sum()), multipliers)


def _local_optimum(problem: PsuProblem, psus: Array) -> tuple[Array, Array]:
    """The optimum and multipliers if variances were A/a + B and costs c a + d, fitted at `psus`."""
    upper = problem.upper
    below, above = psus * (1 - _STEP), np.minimum(psus * (1 + _STEP), upper)
    objective = problem.objective(above) - problem.objective(below)
    uses = problem.uses(above) - problem.uses(below)
    left = problem.limits - problem.uses(psus).sum(1)
    per_inverse, per_psu = 1 / (1 / above - 1 / below), 1 / (above - below)
    # Both solvers work in π, which here is a ÷ upper.
    lower, ones = problem.lower / upper, np.ones(upper.size)
    if problem.least_cost:
        spreads = csr_array(uses * (per_inverse / upper)).maximum(0)
        room = np.maximum(left + spreads @ (upper / psus - 1), 0)
        cheapest = solve_bethel(
            BethelProblem(spreads, room, objective * per_psu * upper, lower, ones)
        )
        return np.clip(cheapest.pi * upper, problem.lower, upper), cheapest.multipliers
    spread = np.maximum(objective * per_inverse / upper, 0)
    if not spread.any():
        return problem.lower, np.zeros(left.size)
    costs, weights = uses.toarray() * per_psu * upper, upper / upper.sum()
    budgets = np.maximum(left + costs @ (psus / upper), costs @ lower)
    optimum = solve(
        Goal(budgets, weights=np.ones(1)),
        Cells(weights, lower, ones, tuple(Resource(cost / weights) for cost in costs)),
        ClosedForm(weights, np.zeros((1, 1)), MatrixField(1, entries(1), (spread / weights)[None])),
        float(psus.sum() / upper.sum()),
    )
    multipliers = optimum.multipliers * (spread @ (1 / optimum.pi)) / budgets
    return np.clip(optimum.pi * upper, problem.lower, upper), multipliers


def duality_gap(problem: PsuProblem, optimum: RealOptimum) -> float:
    """How far the objective may lie above its minimum, by the Lagrangian's least value.

    Each stratum's share of the Lagrangian is tried on a ladder of numbers around its own.
    """
    ratios = np.exp(np.r_[0, np.outer([-1, 1], np.geomspace(1e-4, 5, 16)).ravel()])
    trials = [np.clip(optimum.psus * ratio, problem.lower, problem.upper) for ratio in ratios]
    least = np.min(
        [problem.objective(a) + optimum.multipliers @ problem.uses(a) for a in trials], 0
    )
    return max(optimum.objective - float(least.sum() - optimum.multipliers @ problem.limits), 0.0)

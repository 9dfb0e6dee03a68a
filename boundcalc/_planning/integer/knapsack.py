"""Whole-number allocation with unequal costs, several budgets or several precision limits.

Every quantity is a sum over strata of a/n + b·n. For any multipliers, an allocation's objective is
the Lagrangian bound, plus multipliers × slack, plus each stratum's *regret*: the rise of its term
of the Lagrangian above its least. Only allocations with little regret can beat a good one, and
those are enumerated.
"""

import math
from dataclasses import dataclass

import numpy as np

from boundcalc._planning.integer.wright import whole_at
from boundcalc._types import Array

_STATES = (2_000, 50_000)  # partial allocations kept: in a quick search, and then a thorough one
_STRATA = 80  # those with the least regret, which are the only ones moved
_STEPS = np.arange(-24.0, 25.0)  # the changes to one stratum that are tried
SAME_COST = 1e-13  # relative; costs this close differ only by rounding
_MARGIN = 1e-9  # keeps an allocation that saves exactly one step of cost within the search
_LEAST_MULTIPLIER = 1e-12  # of the largest; a multiplier of 0 could not be scaled up


@dataclass(frozen=True)
class Knapsack:
    """Minimise row 0 with the other rows within `bounds`. Either all of those rise, or all fall."""

    inverse: Array  # rows × strata
    linear: Array
    bounds: Array
    lower: Array
    upper: Array

    def totals(self, counts: Array) -> Array:
        return self.inverse @ (1 / counts) + self.linear @ counts

    def allows(self, counts: Array) -> bool:
        return bool((self.totals(counts)[1:] <= self.bounds).all())


def best_allocation(problem: Knapsack, multipliers: Array) -> tuple[Array, bool]:
    """The best allocation found for a feasible problem, and whether it is proved the best."""
    counts, shares = _lagrangian_allocation(problem, multipliers)
    totals = problem.totals(counts)
    room = problem.bounds - totals[1:]
    # An improvement must save at least one whole unit of cost where costs are whole.
    least_gain = 0.0 if problem.inverse[0].any() else cost_step(problem.linear[0])
    least_gain = least_gain or SAME_COST * abs(totals[0])
    allowed = float(shares[1:] @ room) - least_gain * (1 - _MARGIN)
    if allowed < 0:
        return counts, True

    # A narrow search first: what it gains shrinks the regret that a wide one has to allow.
    best, gain = counts, 0.0
    for states in _STATES:
        candidate, gained, unexplored = _search(problem, counts, shares, allowed - gain, states)
        if gained > gain:
            best, gain = candidate, gained
        if unexplored > allowed - gain:
            return best, True
        if counts.size > _STRATA:
            break
    return best, False


def _search(
    problem: Knapsack, counts: Array, shares: Array, allowed: float, states: int
) -> tuple[Array, float, float]:
    """The best allocation within `allowed` regret, its gain, and the least regret left untried."""
    spread, unit_cost = shares @ problem.inverse, shares @ problem.linear
    every = np.arange(counts.size)
    nearest = np.minimum(
        *(_regret(problem, spread, unit_cost, counts, every, s) for s in (-1.0, 1.0))
    )
    order = np.argsort(nearest, kind="stable")
    core = order[:_STRATA][nearest[order[:_STRATA]] <= allowed][::-1]
    unexplored = float(nearest[order[_STRATA:]].min(initial=math.inf))

    changes, regrets = np.zeros((1, len(shares))), np.zeros(1)
    trail = []
    for h in core:
        regret = _regret(problem, spread, unit_cost, counts, h, _STEPS)
        unexplored = min(unexplored, regret[0], regret[-1])
        steps, regret = _STEPS[regret <= allowed], regret[regret <= allowed]
        parent, option = np.nonzero(regrets[:, None] + regret <= min(allowed, unexplored))
        effect = np.outer(1 / (counts[h] + steps) - 1 / counts[h], problem.inverse[:, h])
        effect += np.outer(steps, problem.linear[:, h])
        changes, regrets = changes[parent] + effect[option], regrets[parent] + regret[option]
        kept = _undominated(changes)
        if kept.size > states:
            ranked = kept[np.argpartition(regrets[kept], states)]
            kept, unexplored = ranked[:states], min(unexplored, regrets[ranked[states]])
        changes, regrets = changes[kept], regrets[kept]
        trail.append((h, parent[kept], steps[option[kept]]))

    room = problem.bounds - problem.totals(counts)[1:]
    gains = np.where((changes[:, 1:] <= room).all(axis=1), -changes[:, 0], -math.inf)
    state = int(np.lexsort((regrets, -gains))[0])
    gain, candidate = float(gains[state]), counts.copy()
    for h, parent, steps in reversed(trail):
        candidate[h] += steps[state]
        state = parent[state]
    return candidate, gain, unexplored


def _lagrangian_allocation(problem: Knapsack, multipliers: Array) -> tuple[Array, Array]:
    """The last feasible minimiser of the Lagrangian as the multipliers are scaled down."""
    typical = problem.totals(problem.lower)[0] / np.abs(problem.bounds)
    multipliers = np.maximum(multipliers, _LEAST_MULTIPLIER * (multipliers.max() or typical))

    def at(exponent: float) -> tuple[Array, Array]:
        shares = np.append(1.0, multipliers * math.exp(exponent))
        ratio = (shares @ problem.inverse) / (shares @ problem.linear)
        return whole_at(1.0, ratio, problem.lower, problem.upper), shares

    low, high = -100.0, 100.0
    for _ in range(48):
        middle = (low + high) / 2
        low, high = (low, middle) if problem.allows(at(middle)[0]) else (middle, high)
    return at(high)


def _regret(
    problem: Knapsack,
    spread: Array,
    unit_cost: Array,
    counts: Array,
    strata: Array,
    steps: Array | float,
) -> Array:
    """The rise of the Lagrangian when strata move by `steps`; infinite outside their limits."""
    held = counts[strata]
    moved = held + steps
    inside = (moved >= problem.lower[strata]) & (moved <= problem.upper[strata])
    rise = steps * (unit_cost[strata] - spread[strata] / (held * np.maximum(moved, 1)))
    return np.where(inside, np.maximum(rise, 0), math.inf)


def _undominated(changes: Array) -> Array:
    """With one constraint, the states that no other beats on both counts."""
    if changes.shape[1] != 2:
        return np.arange(len(changes))
    order = np.lexsort((changes[:, 0], changes[:, 1]))
    objective = changes[order, 0]
    return order[objective < np.append(math.inf, np.minimum.accumulate(objective)[:-1])]


def cost_step(costs: Array) -> float:
    """The step in which the total cost of whole units moves, or 0 if it has none."""
    if np.ptp(costs) <= SAME_COST * costs[0]:
        return float(costs[0])
    cents = np.round(100 * costs)
    if costs.max() < 1e12 and np.allclose(cents, 100 * costs, rtol=SAME_COST, atol=0):
        return float(np.gcd.reduce(cents.astype(np.int64))) / 100
    return 0.0

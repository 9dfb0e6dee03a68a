"""Bethel's problem in whole numbers: the cheapest sample sizes that meet every precision limit.

Limits that share no stratum are independent problems, so each group is solved on its own. A limit
that the others already ensure joins no groups.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from boundcalc._planning.convex.bethel import BethelProblem, solve_bethel
from boundcalc._planning.convex.problem import FEASIBLE
from boundcalc._planning.integer.knapsack import SAME_COST, Knapsack, best_allocation, cost_step
from boundcalc._planning.integer.wright import wright
from boundcalc._types import Array

_MOST_LIMITS = 12  # in one group; past it the enumeration is slow, and proves nothing
_ROUNDS = 6  # of adding the limits that were left out and then broken; after them all are added
_WHOLE = 1e-12  # relative; a bound this little above a whole number of steps is not rounded up


@dataclass(frozen=True, eq=False)
class WholeNumbers:
    """Sample sizes by stratum. `exact` says that no other whole numbers do better.

    No whole numbers that meet the limits cost less than `least_cost`, where that is known.
    """

    counts: Array
    exact: bool
    least_cost: float | None = None


def whole_limits(lower: Array, upper: Array, sizes: Array) -> tuple[Array, Array]:
    """The fewest and the most units, at least one, that limits on π allow in each stratum."""
    fewest = np.maximum(np.ceil(lower * sizes * (1 - FEASIBLE / 4)), 1)
    most = np.maximum(np.floor(upper * sizes * (1 + FEASIBLE)), 1)
    return np.minimum(fewest, most), most


def cheapest_counts(problem: BethelProblem, sizes: Array, precedence: Array) -> WholeNumbers | None:
    """The cheapest whole sample sizes that meet every limit, in strata of these `sizes`.

    None if no whole numbers suffice. The problem's cost is that of a census of each stratum.
    """
    fewest, most = whole_limits(problem.lower, problem.upper, sizes)
    lower, upper = (np.minimum(counts / sizes, 1) for counts in (fewest, most))
    if (problem.variances @ (1 / upper - 1) > problem.room * (1 + FEASIBLE)).any():
        return None
    problem = replace(problem, room=problem.room * (1 + FEASIBLE / 2), lower=lower, upper=upper)
    fewest = np.minimum(whole_limits(problem.implied_lower(), upper, sizes)[0], most)
    problem = replace(problem, lower=np.minimum(fewest / sizes, 1))
    real = solve_bethel(problem)
    open_limits = problem.broken_at(problem.lower, FEASIBLE / 2)
    groups = _Groups(problem, sizes, fewest, most, real.pi * sizes, real.multipliers, precedence)
    # Slack limits are left out while they hold, and the best with fewer limits is then the best.
    entries = np.diff(problem.variances.indptr)
    kept = open_limits & ((real.multipliers > 0) | (entries <= np.median(entries)))
    for attempt in range(_ROUNDS + 1):
        whole = groups.solve(np.flatnonzero(kept))
        pi = np.minimum(whole.counts / sizes, 1)
        if not (broken := open_limits & ~kept & problem.broken_at(pi, FEASIBLE / 2)).any():
            break
        kept |= broken if attempt < _ROUNDS - 1 else open_limits
    return replace(whole, least_cost=max(whole.least_cost or 0, real.least_cost))


class _Groups:
    """Splits a set of limits into independent groups, and remembers each group's solution."""

    def __init__(
        self,
        problem: BethelProblem,
        sizes: Array,
        fewest: Array,
        most: Array,
        real: Array,
        multipliers: Array,
        precedence: Array,
    ) -> None:
        # Limit j reads Σ_h inverse_jh (1/n_h − 1/most_h) ≤ slack_j, over the strata that can move.
        self.inverse = sparse.csr_array(problem.variances * (sizes * (fewest < most)))
        self.inverse.eliminate_zeros()
        self.slack, self.cost = problem.slack, problem.cost / sizes
        self.fewest, self.most, self.real = fewest, most, real
        self.multipliers, self.precedence = multipliers, precedence
        self._solved: dict[bytes, tuple[NDArray[np.intp], WholeNumbers]] = {}

    def solve(self, rows: NDArray[np.intp]) -> WholeNumbers:
        counts, exact, excess = self.fewest.copy(), True, 0.0
        if rows.size:
            links = self.inverse[rows]
            graph = sparse.block_array([[None, links], [links.T, None]])
            labels = connected_components(graph, directed=False)[1][: rows.size]
            order = np.argsort(labels, kind="stable")
            for group in np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1):
                if (key := group.tobytes()) not in self._solved:
                    self._solved[key] = self._group(group)
                strata, whole = self._solved[key]
                counts[strata], exact = whole.counts, exact and whole.exact
                excess += float(self.cost[strata] @ whole.counts) - (whole.least_cost or 0)
        return WholeNumbers(counts, exact, float(self.cost @ counts) - excess * (not exact))

    def _group(self, rows: NDArray[np.intp]) -> tuple[NDArray[np.intp], WholeNumbers]:
        block = self.inverse[rows]
        strata, columns = np.unique(block.indices, return_inverse=True)
        inverse = sparse.csr_array((block.data, columns, block.indptr), (rows.size, strata.size))
        cost, fewest, most = self.cost[strata], self.fewest[strata], self.most[strata]
        bounds, multipliers = self.slack[rows] + inverse @ (1 / most), self.multipliers[rows]
        candidates, exact = [], False
        if rows.size <= _MOST_LIMITS:
            dense = np.vstack([np.zeros(strata.size), inverse.toarray()])
            linear = np.vstack([cost, np.zeros(inverse.shape)])
            knapsack = Knapsack(dense, linear, bounds, fewest, most)
            counts, exact = best_allocation(knapsack, multipliers)
            if rows.size == 1 and np.ptp(cost) <= SAME_COST * cost[0]:
                # Several allocations of the least total may suffice: take the most precise.
                counts = wright(dense[1], fewest, most, int(counts.sum()), self.precedence[strata])
            if exact:
                return strata, WholeNumbers(counts, True, float(cost @ counts))
            candidates.append(counts)
        candidates.append(np.clip(np.ceil(self.real[strata]), fewest, most))
        weighted = multipliers @ inverse
        trimmed = (
            _trimmed(inverse, bounds, start, fewest, weighted / cost) for start in candidates
        )
        counts = min(trimmed, key=lambda n: float(cost @ n))
        # The Lagrangian's minimum over whole numbers is a lower bound on their cost.
        best = np.clip(np.floor(0.5 + np.sqrt(0.25 + weighted / cost)), fewest, most)
        least = max(
            float(cost @ best + weighted @ (1 / best) - multipliers @ bounds), cost @ fewest
        )
        if step := cost_step(cost):
            least = step * math.ceil(least / step * (1 - _WHOLE))
        return strata, WholeNumbers(counts, bool(cost @ counts <= least * (1 + SAME_COST)), least)


def _trimmed(
    inverse: sparse.csr_array, bounds: Array, counts: Array, fewest: Array, value: Array
) -> Array:
    """`counts` less every unit that the limits can spare, the least useful first.

    A stratum's n-th unit lowers the Lagrangian by value/(n(n − 1)) times its cost.
    """
    by_stratum, counts = inverse.tocsc(), counts.copy()
    spare, strata = bounds - inverse @ (1 / counts), np.flatnonzero(counts > fewest)
    while strata.size:
        dropped = []
        for h in strata[np.argsort(value[strata] / (counts * (counts - 1))[strata], kind="stable")]:
            part = slice(by_stratum.indptr[h], by_stratum.indptr[h + 1])
            rows = by_stratum.indices[part]
            rise = by_stratum.data[part] / (counts[h] * (counts[h] - 1))
            if (rise <= spare[rows]).all():
                spare[rows] -= rise
                counts[h] -= 1
                dropped += [h] * bool(counts[h] > fewest[h])
        strata = np.array(dropped, dtype=np.intp)
    return counts

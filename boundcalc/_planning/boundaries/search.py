"""Boundaries and allocation together, by Lagrangian relaxation.

With a price on each limit, every level's best boundaries are a shortest path, and the paths' length
less the priced limits is a lower bound on the objective. The best prices come from column
generation: a linear program mixes the designs that were seen, and its duals price the next ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from boundcalc._planning.boundaries.classes import Places, SortedUnits
from boundcalc._planning.boundaries.shortest_path import best_cuts, least_value
from boundcalc._planning.convex.bethel import BethelProblem
from boundcalc._planning.integer.cheapest import cheapest_counts
from boundcalc._progress import note_progress
from boundcalc._types import Array

_MOST_ROUNDS = 120
_SMOOTHING = 0.6  # the weight of the best prices so far, without which the duals swing widely
_PENALTY = 1e3  # for passing a limit by all of itself, as a multiple of the objective
_FAR_OUT = 1e5  # times a limit: a design that uses this much is of no use in a mixture
_ALTERNATIVES, _MOST_TRIALS = 8, 80  # sets of boundaries tried for one level, and in all
Cuts = list[Places]  # by level


@dataclass(frozen=True, eq=False)
class BoundaryProblem:
    """Minimise `weights` · z with z ≤ `limits`, where z is (each variance, the cost, the sample).

    Either the weights are on the variances and the limits on the rest, or the other way round.
    """

    levels: Sequence[SortedUnits]
    weights: Array
    limits: Array

    @property
    def limited(self) -> Places:
        return np.flatnonzero(np.isfinite(self.limits))

    @property
    def least_cost(self) -> bool:
        return bool(self.weights[-2])

    def prices(self, multipliers: Array) -> Array:
        prices = self.weights.copy()
        prices[self.limited] += multipliers
        return prices

    def outcome(self, cuts: Cuts, multipliers: Array) -> Array:
        prices = self.prices(multipliers)
        return np.sum([u.outcome(c, prices) for u, c in zip(self.levels, cuts, strict=True)], 0)

    def just_enough(self, cuts: Cuts, multipliers: Array) -> Array:
        """The least multiple of the multipliers at which the allocation meets every limit."""
        low, high = -120.0, 120.0
        for _ in range(36):
            middle = (low + high) / 2
            met = (self.outcome(cuts, multipliers * np.exp(middle)) <= self.limits).all()
            low, high = (low, middle) if met else (middle, high)
        return multipliers * np.exp(high)

    def objective(self, cuts: Cuts, multipliers: Array) -> float:
        """With the best allocation for these boundaries; infinite if none meets the limits."""
        if self.least_cost:
            return self._least_cost(cuts)
        outcome = self.outcome(cuts, self.just_enough(cuts, multipliers))
        return float(self.weights @ outcome) if (outcome <= self.limits).all() else np.inf

    def _least_cost(self, cuts: Cuts) -> float:
        blocks, columns, room = [], [], self.limits[:-2].copy()
        for level, places in zip(self.levels, cuts, strict=True):
            sums = level.classes(places)
            held, block = sums.units > 0, np.zeros((room.size, int((sums.units > 0).sum())))
            block[level.targets] = sums.inflated[:, held]
            room[level.targets] -= (sums.inflated - sums.squares).sum((1, 2))
            blocks.append(sparse.csr_array(block))
            columns.append(
                [sums.units[held], sums.cost[held], *level.limits.between(sums.units[held])]
            )
        units, cost, least, most = np.concatenate(columns, axis=1)
        if (least > most).any() or (room < 0).any():
            return np.inf
        variances = sparse.hstack(blocks, format="csr")
        problem = BethelProblem(variances, room, cost, least / units, np.minimum(most / units, 1))
        whole = cheapest_counts(problem, units, np.arange(units.size))
        return np.inf if whole is None else float(cost / units @ whole.counts)


@dataclass(frozen=True, eq=False)
class BoundaryOptimum:
    cuts: Cuts
    objective: float
    multipliers: Array


def best_boundaries(problem: BoundaryProblem, start: Cuts, tolerance: float) -> BoundaryOptimum:
    """At least as good as `start`. The prices are sought to within `tolerance` of the bound."""
    multipliers, cuts = 1 / np.maximum(problem.limits[problem.limited], 1e-300), start
    for _ in range(3):
        multipliers = problem.just_enough(cuts, multipliers)
        cuts = _priced_cuts(problem, multipliers, cuts)
    designs = _Designs(problem, float(problem.weights @ problem.outcome(cuts, multipliers)))
    for factor in (0.25, 0.7, 1, 1.4, 4):
        designs.add(cuts, multipliers * factor)
    bound, smoothing = designs.add(cuts, multipliers), _SMOOTHING
    for _ in range(_MOST_ROUNDS):
        mixed, duals = designs.best_mixture()
        note_progress(f"boundaries within {max(1 - bound / mixed, 0):.2%}" if mixed else "")
        if mixed - bound <= tolerance * mixed:
            break
        trial, before = smoothing * multipliers + (1 - smoothing) * duals, len(designs.outcomes)
        better = _priced_cuts(problem, trial, cuts)
        if (value := designs.add(better, trial)) > bound:
            bound, multipliers, cuts = value, trial, better
        if len(designs.outcomes) == before and not smoothing:
            break
        smoothing = _SMOOTHING * (len(designs.outcomes) > before)
    return _best_of(problem, [start, cuts], designs.alternatives(multipliers), multipliers)


def _priced_cuts(problem: BoundaryProblem, multipliers: Array, known: Cuts) -> Cuts:
    prices = problem.prices(multipliers)
    return [best_cuts(u, prices, cuts) for u, cuts in zip(problem.levels, known, strict=True)]


class _Designs:
    """The designs seen for each level: the columns of the linear program."""

    def __init__(self, problem: BoundaryProblem, typical: float) -> None:
        self._problem, self._typical = problem, typical or 1.0
        self.outcomes: dict[tuple[int, bytes], tuple[Places, Array]] = {}

    def add(self, cuts: Cuts, multipliers: Array) -> float:
        """Add each level's design at these prices, and return the Lagrangian's value."""
        problem, prices = self._problem, self._problem.prices(multipliers)
        value = -multipliers @ problem.limits[problem.limited]
        for k, (level, places) in enumerate(zip(problem.levels, cuts, strict=True)):
            outcome = level.outcome(places, prices)
            self.outcomes[k, outcome.tobytes()] = places, outcome
            value += prices @ outcome
        return float(value)

    def best_mixture(self) -> tuple[float, Array]:
        """The least objective of a mixture of each level's designs, and the limits' duals."""
        problem, rows = self._problem, self._problem.limited
        levels = np.array([k for k, _ in self.outcomes])
        outcomes = np.array([outcome for _, outcome in self.outcomes.values()])
        limits = np.maximum(problem.limits[rows], 1e-300)
        uses = np.minimum(outcomes[:, rows], _FAR_OUT * limits) / limits
        objective = np.minimum(outcomes @ problem.weights / self._typical, _FAR_OUT)
        one_each = sparse.csr_array(
            (np.ones(levels.size), (levels, np.arange(levels.size))),
            (len(problem.levels), levels.size + rows.size),
        )
        result = linprog(
            np.r_[objective, np.full(rows.size, _PENALTY)],
            A_ub=sparse.hstack([sparse.csr_array(uses.T), -sparse.eye_array(rows.size)]),
            b_ub=np.ones(rows.size),
            A_eq=one_each,
            b_eq=np.ones(len(problem.levels)),
        )
        if not result.success:
            return 0.0, np.zeros(rows.size)
        return result.fun * self._typical, -result.ineqlin.marginals * self._typical / limits

    def alternatives(self, multipliers: Array) -> list[Cuts]:
        """For each level, the boundaries that were seen, the best at these prices first."""
        prices, ranked = self._problem.prices(multipliers), []
        for k, level in enumerate(self._problem.levels):
            seen = {c.tobytes(): c for (j, _), (c, _) in self.outcomes.items() if j == k}
            values = {key: prices @ level.outcome(cuts, prices) for key, cuts in seen.items()}
            ranked.append([seen[key] for key in sorted(seen, key=values.__getitem__)])
        return ranked


def _best_of(
    problem: BoundaryProblem, starts: list[Cuts], alternatives: list[Cuts], multipliers: Array
) -> BoundaryOptimum:
    """The best of `starts`, with one level's boundaries exchanged at a time where that helps."""
    if not multipliers.any():  # no limit binds
        multipliers = 1e-30 / np.maximum(problem.limits[problem.limited], 1e-300)
    tried = [BoundaryOptimum(c, problem.objective(c, multipliers), multipliers) for c in starts]
    best = min(tried[::-1], key=lambda optimum: optimum.objective)
    swaps = [
        (k, options[rank])
        for rank in range(_ALTERNATIVES)
        for k, options in enumerate(alternatives)
        if rank < len(options) and not np.array_equal(options[rank], best.cuts[k])
    ]
    for k, places in swaps[:_MOST_TRIALS]:
        cuts = [*best.cuts[:k], places, *best.cuts[k + 1 :]]
        if (objective := problem.objective(cuts, multipliers)) < best.objective * (1 - 1e-12):
            best = BoundaryOptimum(cuts, objective, multipliers)
    return best


def proved(
    problem: BoundaryProblem, optimum: BoundaryOptimum, tolerance: float
) -> tuple[float, BoundaryOptimum]:
    """A lower bound on the objective over all boundaries, and the optimum, which it may improve."""
    prices, share = problem.prices(optimum.multipliers), tolerance / len(problem.levels)
    start = _priced_cuts(problem, optimum.multipliers, optimum.cuts)
    pairs = zip(problem.levels, start, strict=True)
    values, cuts = zip(
        *[least_value(level, prices, known, share) for level, known in pairs], strict=True
    )
    bound = sum(values) - optimum.multipliers @ problem.limits[problem.limited]
    if (objective := problem.objective(list(cuts), optimum.multipliers)) < optimum.objective * (
        1 - 1e-12
    ):
        optimum = replace(optimum, cuts=list(cuts), objective=objective)
    return float(bound), optimum

"""Bethel's problem: the cheapest inclusion probabilities that keep several variances within limits.

    minimise Σ_h cost_h π_h  subject to  Σ_h A_jh (1/π_h − 1) ≤ room_j  and  lower ≤ π ≤ upper.

The limits are linear in 1/π, and A is sparse when the targets are domains. The work is linear in
the entries of A. Everything is measured from π = upper, so a census stratum drops out exactly,
however large its variance.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import splu

from boundcalc._types import Array

_MOST_STEPS = 200  # about 20 are usual
_CONVERGED = 1e-15  # complementarity relative to cost, at which rounding error takes over
_AT_LIMIT = 1e-9  # a π this near a limit, relatively, is put on it
_RIDGE = 1e-14  # keeps the Newton system regular when two limits are the same
_BROKEN = 1e-14  # a limit exceeded by less than this share of its room is met but for rounding
_STATIONARY = 1e-9  # the relative residual of the KKT equations at which they hold
_AT_FLOOR = 1e-12  # a 1/π within this share of its range from the floor's is put on it
_TO_BOUNDARY = 0.995  # the share of the way to a limit that a step may go, to stay inside


@dataclass(frozen=True, eq=False)
class BethelOptimum:
    """The cheapest π for Bethel's problem, with a lower bound on its cost.

    `multipliers` are the cost saved by a unit of room. No π costs less than `least_cost`.
    """

    pi: Array
    multipliers: Array
    least_cost: float


@dataclass(frozen=True, eq=False)
class BethelProblem:
    """Minimise cost · π subject to A (1/π − 1) ≤ room and lower ≤ π ≤ upper.

    `variances` is A, by limit and cell. Every limit must be met at π = `upper`.
    """

    variances: sparse.csr_array
    room: Array
    cost: Array
    lower: Array
    upper: Array

    @property
    def slack(self) -> Array:
        """The room that is left with every π at its ceiling."""
        return np.maximum(self.room - self.variances @ (1 / self.upper - 1), 0)

    def implied_lower(self) -> Array:
        """The least π of each cell that its limits allow, even with all others at their ceiling."""
        entries = self.variances.tocoo()
        widest = np.full(self.cost.size, np.inf)
        used = entries.data > 0
        np.minimum.at(widest, entries.col[used], self.slack[entries.row[used]] / entries.data[used])
        return np.clip(1 / (1 / self.upper + widest), self.lower, self.upper)

    def broken_at(self, pi: Array, tolerance: float) -> NDArray[np.bool_]:
        """Which limits `pi` exceeds by more than `tolerance` of their room."""
        return self.variances @ (1 / pi - 1 / self.upper) > self.slack + tolerance * self.room


def solve_bethel(problem: BethelProblem) -> BethelOptimum:
    """The optimum, with the value of the Lagrange dual as proof."""
    # A limit on one cell becomes that cell's floor, which is all there is to most domain plans.
    lower, upper = problem.implied_lower(), problem.upper
    pi, multipliers = lower.copy(), np.zeros(problem.room.size)
    rows = np.flatnonzero(problem.broken_at(lower, _BROKEN) & (problem.slack > 0))
    joint = problem.variances[rows]
    cells = np.flatnonzero((lower < upper) & (joint.sum(axis=0) > 0))
    if cells.size:
        shares = sparse.csr_array(joint[:, cells] / problem.slack[rows, None])
        least, width = 1 / upper[cells], 1 / lower[cells] - 1 / upper[cells]
        method = _one_limit if rows.size == 1 else _interior_point
        extra, lagrange = method(shares, problem.cost[cells], least, width)
        pi[cells] = np.where(extra < width, 1 / (least + extra), lower[cells])
        multipliers[rows] = lagrange / problem.slack[rows]
    weighted = multipliers @ problem.variances
    best = np.clip(np.sqrt(weighted / problem.cost), lower, upper)
    dual = problem.cost @ best + weighted @ (1 / best - 1 / upper) - multipliers @ problem.slack
    pi = np.clip(pi, lower, upper)
    return BethelOptimum(pi, multipliers + _floor_multipliers(problem, pi, weighted), float(dual))


def _floor_multipliers(problem: BethelProblem, pi: Array, weighted: Array) -> Array:
    """The multipliers of the limits that bind through the floor that they set for a cell."""
    entries = problem.variances.tocoo()
    row, cell = entries.row, entries.col
    used = entries.data * (1 / pi - 1 / problem.upper)[cell]
    alone = (used >= problem.slack[row] * (1 - _AT_LIMIT)) & (entries.data > 0)
    alone = np.flatnonzero(alone & (pi > problem.lower)[cell])
    alone = alone[np.unique(cell[alone], return_index=True)[1]]  # one limit for each cell
    missing = np.maximum(problem.cost * pi**2 - weighted, 0)[cell[alone]]
    multipliers = np.zeros(problem.room.size)
    np.maximum.at(multipliers, row[alone], missing / entries.data[alone])
    return multipliers


def _one_limit(
    shares: sparse.csr_array, cost: Array, least: Array, width: Array
) -> tuple[Array, Array]:
    """Neyman's rule: 1/π is proportional to √(cost/variance), between its limits."""
    share = shares.toarray()[0]
    score = np.sqrt(cost / share)

    def extra(log_scale: float) -> Array:
        return np.clip(math.exp(log_scale) * score - least, 0, width)

    low, high = math.log((least / score).min()) - 1, math.log(((least + width) / score).max()) + 1
    if share @ width <= 1:
        return width, np.zeros(1)
    root = brentq(lambda x: share @ extra(x) - 1, low, high, xtol=1e-16, rtol=1e-15, maxiter=300)
    best = extra(root)
    inside = (best > 0) & (best < width)
    if (moving := share[inside] @ best[inside]) > 0:  # removes the root's last rounding error
        best[inside] *= max(1 + (1 - share @ best) / moving, 0)
    return best, np.array([math.exp(-2 * root)])


def _interior_point(
    shares: sparse.csr_array, cost: Array, least: Array, width: Array
) -> tuple[Array, Array]:
    """Minimise Σ cost/(least + z) subject to shares · z ≤ 1 and 0 ≤ z ≤ width.

    This is the primal–dual method of Boyd and Vandenberghe (2004, section 11.7). Each barrier term
    is weighted by the cost at stake, so that a small domain is settled as closely as a large one.
    Returns z and the multipliers of the limits.
    """
    by_cell, count = shares.T.tocsr(), cost.size
    extra = _start(shares, cost, width)
    distance = np.r_[extra, width - extra, 1 - shares @ extra]  # to each inequality
    cell_cost = cost / (least + extra)
    weight = np.r_[cell_cost, cell_cost, (shares @ (extra * cell_cost)) / (shares @ extra)]
    dual, centring = weight / distance, 0.3
    for _ in range(_MOST_STEPS):
        extra, inverse = distance[:count], least + distance[:count]
        at_ceiling, at_floor, lagrange = np.split(dual, [count, 2 * count])
        gain, penalty = cost / inverse**2, by_cell @ lagrange
        mu = float(np.mean(distance * dual / weight))
        residual = float(np.max(abs(penalty - gain - at_ceiling + at_floor) / (gain + penalty)))
        if mu < _CONVERGED and (residual < _STATIONARY or mu < _CONVERGED**2):
            break
        pull = centring * mu * weight / distance
        ratio = dual / distance
        curvature = 2 * gain / inverse + ratio[:count] + ratio[count : 2 * count]
        free = (gain - penalty + pull[:count] - pull[count : 2 * count]) / curvature
        system = (shares * (1 / curvature)) @ by_cell
        system += sparse.diags_array(1 / ratio[2 * count :] + _RIDGE * system.diagonal())
        right = shares @ (free + extra) - 1 + pull[2 * count :] / ratio[2 * count :]
        factors = splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        lagrange_step = factors.solve(right)
        move = free - (by_cell @ lagrange_step) / curvature
        slack_step = (pull[2 * count :] - lagrange - lagrange_step) / ratio[2 * count :]
        step = np.r_[move, -move, slack_step]
        dual_step = pull - dual - ratio * step
        # The cost is far from its tangent once 1/π has halved.
        reach = min(_step_to_boundary(distance, step), _step_to_boundary(inverse / 2, move))
        dual_reach = _step_to_boundary(dual, dual_step)
        distance, dual = distance + reach * step, dual + dual_reach * dual_step
        centring = float(np.clip(max((1 - min(reach, dual_reach)) ** 2, residual), 0.02, 0.8))
    extra, below, slack = np.split(distance, [count, 2 * count])
    lagrange = np.where(slack < dual[2 * count :] / weight[2 * count :], dual[2 * count :], 0.0)
    extra = np.where(below < _AT_FLOOR * width, width, extra)
    return np.where(extra < _AT_LIMIT * np.minimum(least, width), 0.0, extra), lagrange


def _start(shares: sparse.csr_array, cost: Array, width: Array) -> Array:
    """Half the least z that Neyman's rule gives a cell under any one limit. It is feasible."""
    entries = shares.tocoo()
    share, row, cell = (part[entries.data > 0] for part in (entries.data, entries.row, entries.col))
    totals = np.bincount(row, np.sqrt(share * cost[cell]))
    extra = width.copy()
    np.minimum.at(extra, cell, np.sqrt(cost[cell] / share) / totals[row])
    return extra / 2


def _step_to_boundary(values: Array, steps: Array) -> float:
    """The longest step, up to 1, that stops just short of making a value 0."""
    return 1 / max(1.0, -float((steps / values).min()) / _TO_BOUNDARY)

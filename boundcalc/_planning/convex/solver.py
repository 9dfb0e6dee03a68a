"""The optimal inclusion probabilities of finitely many cells."""

import math
from functools import partial

import numpy as np
from scipy import sparse

from boundcalc._planning.convex.bethel import BethelProblem, solve_bethel
from boundcalc._planning.convex.interior import interior_point
from boundcalc._planning.convex.neyman import neyman_scale, scaled
from boundcalc._planning.convex.problem import FEASIBLE, CellOptimum, Cells, Goal
from boundcalc._planning.convex.screening import screened
from boundcalc._planning.convex.variance import ClosedForm, Variance
from boundcalc._types import Array

_CLOSED_FORM_TOLERANCE = 1e-13  # with exact second derivatives, only rounding stops the search
_QUASI_NEWTON_TOLERANCE = 1e-10  # without them it converges more slowly


def tolerance_for(variance: Variance) -> float:
    """The error in the optimality conditions that `solve` can reach for this variance."""
    return _CLOSED_FORM_TOLERANCE if isinstance(variance, ClosedForm) else _QUASI_NEWTON_TOLERANCE


def solve(
    goal: Goal,
    cells: Cells,
    variance: Variance,
    level: float,
    tolerance: float = _CLOSED_FORM_TOLERANCE,
) -> CellOptimum:
    """Minimise a feasible goal. `level` is a rough guess at the typical π."""
    no_multipliers = np.zeros(goal.constrained.size)
    if goal.limits is None:
        room = 1 - cells.spent(cells.lower) / goal.budgets
        if room.min() <= FEASIBLE:
            return _pinned(goal, cells, variance, room[goal.constrained] <= FEASIBLE)
    elif goal.excess(variance(cells.lower).sigma, goal.budgets).max() <= 0:
        return CellOptimum(cells.lower.copy(), no_multipliers)
    if not (cells.upper > cells.lower).any():
        return CellOptimum(cells.lower.copy(), no_multipliers)
    if isinstance(variance, ClosedForm) and variance.information is None:
        method = _neyman if goal.limits is None else _bethel
        if optimum := method(goal, cells, variance):
            return optimum
    width = cells.upper - cells.lower
    start = cells.lower + np.minimum(np.maximum(level - cells.lower, 0.1 * level), 0.5 * width)
    if isinstance(variance, ClosedForm):
        part = partial(solve, goal, level=level, tolerance=tolerance)
        if optimum := screened(goal, cells, variance, start, part):
            return optimum
    return interior_point(goal, cells, variance, start, tolerance, steps=300)


def _pinned(goal: Goal, cells: Cells, variance: Variance, exhausted: Array) -> CellOptimum:
    """The floor, with multipliers at which no cell gains from more of an exhausted resource."""
    pi = cells.lower.copy()
    tangent, spent = variance(pi), cells.spent(pi)
    lagrange = goal.lagrange_weights(tangent.sigma, spent, np.zeros(exhausted.size))
    sensitivity = tangent.sensitivity(lagrange.variance) * (cells.upper > pi)
    multipliers = [
        (sensitivity / cells.resources[at].slope(pi)).max() * goal.budgets[at]
        for at in goal.constrained
    ]
    return CellOptimum(pi, np.where(exhausted, multipliers, 0.0))


def bethel_problem(goal: Goal, cells: Cells, form: ClosedForm) -> BethelProblem | None:
    """The least cost within limits, if each variance is a sum over cells and cost is linear."""
    outlay, at = cells.resources[0], goal.constrained
    if goal.limits is None or form.residual is None or form.information or outlay.draws:
        return None
    rows, columns = form.residual.pairs
    variances = np.maximum(form.residual.values[rows == columns][at], 0) * cells.weights
    room = goal.limits[at] - np.diag(form.constant)[at] - variances.sum(axis=1)
    cost = cells.weights * outlay.cost
    return BethelProblem(sparse.csr_array(variances), room, cost, cells.lower, cells.upper)


def _bethel(goal: Goal, cells: Cells, form: ClosedForm) -> CellOptimum | None:
    if not cells.weights.all() or (problem := bethel_problem(goal, cells, form)) is None:
        return None
    best = solve_bethel(problem)
    variances = np.diag(form(best.pi).sigma)[goal.constrained]
    return CellOptimum(best.pi, best.multipliers * variances / cells.spent(best.pi)[0])


def _neyman(goal: Goal, cells: Cells, form: ClosedForm) -> CellOptimum | None:
    """Neyman's allocation, if the criterion is E[a/π] and one linear budget alone binds."""
    if form.residual is None or form.information is not None:
        return None
    if goal.weights is None or goal.phase1_cost is not None:
        return None
    spread = np.maximum(form.residual.inner(np.diag(goal.weights)), 0)
    for place, at in enumerate(goal.constrained):
        resource = cells.resources[at]
        if resource.draws:
            continue
        score = np.sqrt(spread / resource.cost)
        cost = cells.weights * resource.cost
        scale = neyman_scale(score, cost, cells.lower, cells.upper, goal.budgets[at])
        pi = scaled(scale, score, cells.lower, cells.upper)
        if (cells.spent(pi) <= goal.budgets * (1 + FEASIBLE)).all():
            multipliers = np.zeros(goal.constrained.size)
            if math.isfinite(scale):
                multipliers[place] = goal.budgets[at] / (scale**2 * goal.criterion(form(pi).sigma))
            return CellOptimum(pi, multipliers)
    return None

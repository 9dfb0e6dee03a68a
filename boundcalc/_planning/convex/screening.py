"""The optimal π of many cells, when it is at its floor or ceiling in all but a few.

That is so for a regression under one budget: π is at its ceiling where Var(d | X) ÷ cost passes a
threshold. A few Frank–Wolfe steps locate the threshold, the cells near it are solved for exactly,
and the duality gap over all cells confirms the result.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from boundcalc._planning.convex.certificate import certified_gap
from boundcalc._planning.convex.problem import CellOptimum, Cells, Goal, Resource
from boundcalc._planning.convex.variance import ClosedForm
from boundcalc._types import Array

_MANY = 2000  # cells; with fewer, solving for all of them is as quick
_ROUGH_STEPS = 14  # of Frank–Wolfe, which locate the threshold
_WINDOWS = (40, 300, 3000)  # cells left open on each side of the threshold
_CLOSED = 1e-11  # a gap that is rounding error


def screened(
    goal: Goal,
    cells: Cells,
    form: ClosedForm,
    start: Array,
    solve: Callable[[Cells, ClosedForm], CellOptimum],
) -> CellOptimum | None:
    """The optimum, or None if the problem is of another form or the duality gap stays open."""
    if form.residual or goal.limits is not None or goal.phase1_cost or start.size < _MANY:
        return None
    if goal.constrained.size != 1 or any(resource.draws for resource in cells.resources):
        return None
    (at,), pi = goal.constrained, start
    cost = cells.resources[at].slope(pi)
    extra = cells.weights * cost * (cells.upper - cells.lower)
    room = goal.budgets[at] - cells.spent(cells.lower)[at]

    def best_vertex(pi: Array) -> tuple[Array, Array, int]:
        """The best design for Var(d|X) at `pi`, the cells best first, and how many are taken."""
        tangent = form(pi)
        matrix = goal.lagrange_weights(
            tangent.sigma, np.ones(len(cells.resources)), np.zeros(1)
        ).variance
        order = np.argsort(-tangent.sensitivity(matrix) / cost)
        taken = int(np.searchsorted(np.cumsum(extra[order]), room))
        vertex = cells.lower.copy()
        vertex[order[:taken]] = cells.upper[order[:taken]]
        return vertex, order, taken

    for step in range(_ROUGH_STEPS):
        pi = pi + (best_vertex(pi)[0] - pi) * max(2 / (step + 4), 0.25)
    for window in _WINDOWS:
        pi, order, taken = best_vertex(pi)
        near = order[max(taken - window, 0) : taken + window]
        if 4 * near.size > pi.size:
            break
        optimum = solve(*_reduced(cells, form, pi, near))
        pi[near] = optimum.pi[:-1]
        optimum, tangent = CellOptimum(pi, optimum.multipliers), form(pi)
        within = goal.excess(tangent.sigma, cells.spent(pi)).max() < _CLOSED
        if within and certified_gap(goal, cells, optimum, tangent) < _CLOSED:
            return optimum
    return None


def _reduced(cells: Cells, form: ClosedForm, pi: Array, near: Array) -> tuple[Cells, ClosedForm]:
    """The cells `near`, and one last cell that stands for all the others at their `pi`."""
    assert form.information
    sampled = cells.weights * pi
    sampled[near] = 0
    rest = cells.weights.sum() - cells.weights[near].sum()
    rate, shares = sampled.sum() / rest, sampled / sampled.sum()

    def joined(values: Array) -> Array:
        return np.concatenate([values[..., near], (values @ shares)[..., None]], axis=-1)

    weights = np.append(cells.weights[near], rest)
    lower, upper = (np.append(edge[near], rate) for edge in (cells.lower, cells.upper))
    resources = tuple(Resource(joined(resource.slope(pi))) for resource in cells.resources)
    information = replace(form.information, values=joined(form.information.values))
    return Cells(weights, lower, upper, resources), replace(
        form, weights=weights, information=information
    )

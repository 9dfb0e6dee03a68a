"""π* over continuous variables, where Σ_sp is an explicit function of π.

π* is then a closed-form rule with a few unknown coefficients, such as Neyman's or a threshold. The
optimum over the nodes of a grid starts the search for them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from boundcalc._bounds.solver import Solver
from boundcalc._language.graph import Node
from boundcalc._planning.cells.form import with_numbers
from boundcalc._planning.cells.tabulation import on_points, with_quadrature_for
from boundcalc._planning.convex.problem import CellOptimum
from boundcalc._planning.convex.variance import ClosedForm
from boundcalc._planning.routes.by_cells import best_in_strata, has_few_values
from boundcalc._planning.routes.continuous import Equations, above_threshold, gap_on_grid
from boundcalc._planning.routes.interface import DesignProblem, OptimizedDesign
from boundcalc._planning.routes.rule import ClosedFormRule
from boundcalc._planning.routes.ties import many_tie
from boundcalc._population.conditioning import is_discrete

_MOST_CUTS = 16  # each can double the number of strata
_INSIDE = 1e-6  # a π this far from both its limits, relatively, is at neither


def has_form(problem: DesignProblem) -> bool:
    return problem.form is not None


def by_rule(problem: DesignProblem) -> Iterator[OptimizedDesign]:
    """The rule itself; then, if units tie at its threshold, strata cut ever more finely."""
    form, goal, grid = problem.form, problem.goal, problem.census.grid
    assert form
    table = on_points(form, problem.limits, grid)
    space, start = problem.on_cells(table)
    cells, rule = space.cells, ClosedFormRule(form, problem.limits.budgets, *problem.box(space))
    assert isinstance(table.variance, ClosedForm)

    def certified(pi: Node, solution: CellOptimum) -> OptimizedDesign:
        bound = problem.bounds_under(with_numbers(pi, grid))
        gap, spent = gap_on_grid(rule, goal, bound, solution.multipliers)
        return OptimizedDesign(bound, gap, 0.0, spent, table, space, solution).with_overrun(goal)

    if forced := problem.forced(space):
        yield certified(forced, start)
    inside = np.minimum(start.pi - cells.lower, cells.upper - start.pi) > _INSIDE * start.pi
    divisible = rule.is_threshold and is_discrete(rule.floor) and is_discrete(rule.ceiling)
    if not (divisible and many_tie(table.variance, inside)):
        equations = Equations(rule, goal, cells, table.variance, start, grid)
        solver = Solver(with_quadrature_for(problem.spec, equations.pi), equations.pi)
        pi, multipliers = equations.solve(solver.quadrature)
        yield certified(pi, replace(start, multipliers=multipliers))
    if divisible:
        yield from _by_cuts(problem, rule)


def _by_cuts(problem: DesignProblem, rule: ClosedFormRule) -> Iterator[OptimizedDesign]:
    """Column generation: each round splits the strata where Var(d|X) passes the threshold."""
    row, goal = problem.spec.population.row, problem.goal
    nodes = [node for node in problem.relevant() if has_few_values(node) and node is not row]
    nodes += [limit for limit in (rule.floor, rule.ceiling) if limit.variables]
    for _ in range(_MOST_CUTS):
        design = best_in_strata(problem, nodes)
        bound, multipliers = design.bound, design.solution.multipliers
        cut = above_threshold(
            rule, bound, goal.lagrange_weights(bound.sigma_sp, design.spent, multipliers)
        )
        yield replace(design, gap=gap_on_grid(rule, goal, bound, multipliers, [cut])[0])
        nodes.append(with_numbers(cut, bound.grid))

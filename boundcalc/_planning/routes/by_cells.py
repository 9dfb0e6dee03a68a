"""π* where phase 1 has finitely many cells: the levels of variables, or a frame's rows.

The convex problem over the cells is then the whole problem, and theorem 3.14 certifies its answer.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from boundcalc._bounds.solver import Solver
from boundcalc._language.graph import Node
from boundcalc._planning.cells.feasible import FeasibleSet
from boundcalc._planning.cells.form import with_numbers
from boundcalc._planning.cells.stratified import on_strata, stratum_pi
from boundcalc._planning.cells.tabulation import Tabulated, on_points
from boundcalc._planning.convex.certificate import certified_gap
from boundcalc._planning.convex.problem import CellOptimum
from boundcalc._planning.convex.variance import ClosedForm, relative_distance
from boundcalc._planning.routes.interface import DesignProblem, OptimizedDesign
from boundcalc._planning.routes.rule import ClosedFormRule
from boundcalc._planning.routes.ties import matched
from boundcalc._specification.strata import enumerate_strata


def has_rows(problem: DesignProblem) -> bool:
    return bool(problem.form) and problem.relevant() == [problem.spec.population.row]


def by_rows(problem: DesignProblem) -> Iterator[OptimizedDesign]:
    """One π for each row of a frame, written as the closed-form rule that reproduces them."""
    form, grid, limits = problem.form, problem.census.grid, problem.limits
    assert form
    table = on_points(form, limits, grid)
    space, best = problem.on_cells(table)
    if forced := problem.forced(space):
        pi = space.cells.upper if forced is limits.ceiling else space.cells.lower
        yield _certified(problem, with_numbers(forced, grid), table, space, replace(best, pi=pi))
        return
    variance, rule = table.variance, ClosedFormRule(form, limits.budgets, *problem.box(space))
    assert isinstance(variance, ClosedForm)
    sigma, spent = variance(best.pi).sigma, space.cells.spent(best.pi)
    lagrange = problem.goal.lagrange_weights(sigma, spent, best.multipliers)
    coefficients = rule.coefficients(lagrange, variance.coefficients(best.pi))
    node = with_numbers(rule.pi(coefficients.tolist()), grid)
    used = [*form.fields, *limits.costs, rule.floor, rule.ceiling]
    node, pi = matched(node, best.pi, table.weights, used, grid, problem.spec.population.levels)
    yield _certified(problem, node, table, space, replace(best, pi=pi))


def has_levels(problem: DesignProblem) -> bool:
    nodes = problem.relevant()
    rows_are_wasteful = problem.form and problem.spec.population.row in nodes  # a rule is shorter
    return all(map(has_few_values, nodes)) and not rows_are_wasteful


def by_levels(problem: DesignProblem) -> Iterator[OptimizedDesign]:
    """One π for each value of a discrete phase 1."""
    nodes, row = problem.relevant(), problem.spec.population.row
    columns = row.columns if row and row in nodes else ()
    yield best_in_strata(problem, [*columns, *[node for node in nodes if node is not row]])


def has_few_values(node: Node) -> bool:
    """Whether a part of phase 1 is a label, a variable with listed levels, or a frame's row."""
    law = getattr(node, "law", None)
    return law is None or bool(law.levels) or getattr(node, "is_frame", False)


def best_in_strata(problem: DesignProblem, nodes: Sequence[Node]) -> OptimizedDesign:
    """The best π that is a function of `nodes`."""
    strata = enumerate_strata(nodes, problem.spec.population)
    table = on_strata(problem.spec, problem.form, problem.limits, strata)
    space, best = problem.on_cells(table)
    return _certified(problem, stratum_pi(strata, best.pi), table, space, best)


def _certified(
    problem: DesignProblem, pi: Node, table: Tabulated, space: FeasibleSet, best: CellOptimum
) -> OptimizedDesign:
    bound = Solver(problem.spec, pi).solve() if problem.efficient else problem.bounds_under(pi)
    tangent, spent, allowance = table.variance(best.pi), space.cells.spent(best.pi), table.error
    gap = certified_gap(problem.goal, space.cells, best, tangent)
    if not problem.form:  # the table's error was measured at another π
        allowance += 2 * relative_distance(tangent.sigma, bound.sigma_sp)
    design = OptimizedDesign(bound, gap, allowance, spent, table, space, best)
    return design.with_overrun(problem.goal)

"""The ways to π* unit by unit, the neatest first. Each yields designs with their gaps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from boundcalc._bounds.solver import Solution as Bound
from boundcalc._bounds.solver import Solver
from boundcalc._language.graph import ONE
from boundcalc._planning.cells.feasible import OutOfReachError
from boundcalc._planning.cells.form import Form, of_gradients
from boundcalc._planning.cells.tabulation import on_points
from boundcalc._planning.convex.solver import FEASIBLE
from boundcalc._planning.routes.by_fibres import by_fibres
from boundcalc._planning.routes.by_rule import by_rule
from boundcalc._planning.routes.interface import DesignProblem, OptimizedDesign
from boundcalc._planning.routes.on_mesh import Mesher
from boundcalc._planning.routes.refinement import by_meshes
from boundcalc._planning.routes.rule import Rule

approximations = None


def applies(problem: DesignProblem) -> bool:
    return bool(problem.spec.model.restrictions) and not problem.spec.design.constant_in_strata


def designs(problem: DesignProblem) -> Iterator[OptimizedDesign]:
    form, bound = (problem.form, problem.census) if problem.form else _at_the_ceiling(problem)
    table = on_points(form, problem.limits, bound.grid)
    space, start = problem.on_cells(table)
    rule = Rule(form, problem.limits.budgets, *problem.box(space))
    if problem.forced(space):
        yield next(by_rule(replace(problem, form=form)))
        return
    in_fibres = by_fibres(problem, rule, (table, space, start))
    mesher = Mesher(problem.spec, problem.goal, rule, space, problem.limits.gap)
    yield from by_meshes(mesher, in_fibres)


def _at_the_ceiling(search: DesignProblem) -> tuple[Form, Bound]:
    """The estimator that is best there, which is enough to set the floor and check the limits."""
    ceiling, wanted = search.limits.ceiling, search.goal.limits
    bound = search.census if ceiling is ONE else Solver(search.spec, ceiling).solve()
    if wanted is not None and (np.diag(bound.sigma_sp) > wanted * (1 + FEASIBLE)).any():
        raise OutOfReachError(np.diag(bound.sigma_sp))
    gradients = [own.gradient for own in bound.influences]
    return of_gradients(gradients, bound.operator.phase1, search.pairs, bound.grid), bound

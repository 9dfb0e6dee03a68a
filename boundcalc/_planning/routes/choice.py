"""The one place where a route to π* is chosen, unit by unit. A design by strata needs none."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import prod

from boundcalc._bounds.tangent import conditions
from boundcalc._errors import NoAnswerError
from boundcalc._planning.convex.problem import Goal
from boundcalc._planning.routes import by_cells, by_rule
from boundcalc._planning.routes.interface import (
    SIEVE_GAP,
    DesignProblem,
    OptimizedDesign,
    Route,
)
from boundcalc._planning.routes.sieve import route as sieve

_OVERRUN = 1e-6  # a design further past its limits is the last resort, however precise
# Where the efficient gradient depends on π, the exact route solves a sparse system with a row for
# each cell, and for each node of a continuous phase-2 variable that the model conditions on.
_MOST_EXACT_UNKNOWNS, _NODES = 20_000, 20


def _has_few_cells(problem: DesignProblem) -> bool:
    """Whether phase 1 is discrete, and small enough to be solved for cell by cell."""
    if not by_cells.has_levels(problem):
        return False
    spec = problem.spec
    if problem.form or not _GENERAL.applies(problem):
        return True
    givens = [spec.population.phase1, *conditions(spec.model)]
    rows = spec.population.setting.rows
    variables = frozenset().union(*[given.variables for given in givens])
    sizes = [rows if v.is_frame else len(v.law.levels) or _NODES for v in variables]
    return spec.population.row not in variables or prod(sizes) <= _MOST_EXACT_UNKNOWNS


# The first that applies is taken.
_EXACT = (
    Route("rows", by_cells.has_rows, by_cells.by_rows),
    Route("levels", _has_few_cells, by_cells.by_levels),
    Route("closed-form rule", by_rule.has_form, by_rule.by_rule),
)
_GENERAL = Route("sieve", sieve.applies, sieve.by_sieve, False, SIEVE_GAP)


def find_design(problem: DesignProblem) -> OptimizedDesign:
    """The first design that closes its gap, or else the best that any route finds."""
    tried: list[OptimizedDesign] = []
    try:
        for route in _routes(problem, tried):
            aim = problem.aim(route.default_gap)
            for design in route.designs(problem):
                design = replace(design, route=route.name, certified=route.certified, aim=aim)
                if design.gap + design.allowance <= aim / 10 + 3 * design.bound.rel_error:
                    return design
                tried.append(design)
    except NoAnswerError:
        if not tried:
            raise
    return _best(problem.goal, tried)


def _routes(problem: DesignProblem, tried: list[OptimizedDesign]) -> Iterator[Route]:
    """An exact route if one applies; then the general one, if it could improve on `tried`."""
    if exact := next((route for route in _EXACT if route.applies(problem)), None):
        yield exact
    aim = problem.aim(_GENERAL.default_gap)
    if all(design.gap + design.allowance > aim for design in tried) and _GENERAL.applies(problem):
        yield _GENERAL


def _best(goal: Goal, tried: list[OptimizedDesign]) -> OptimizedDesign:
    """The design with the least objective. Each one's gap gives a lower bound for them all."""

    def objective(design: OptimizedDesign) -> float:
        return goal.objective(design.bound.sigma_sp, design.spent)

    feasible = [d for d in tried if d.allowance < max(_OVERRUN, d.bound.rel_error)] or tried
    best = min(feasible, key=lambda d: objective(d) * (1 + 2 * d.allowance + d.bound.rel_error))
    trusted = [d for d in tried if d.certified or not best.certified]
    least = max(objective(d) / (1 + d.gap + d.bound.rel_error) for d in trusted)
    return replace(best, gap=min(best.gap, max(objective(best) / least - 1, 0.0)))

"""What every route to π* is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds.solver import Solution, Solver
from boundcalc._language.graph import Node, Number, call
from boundcalc._planning.cells.feasible import FeasibleSet, feasible
from boundcalc._planning.cells.form import Form, closed_form
from boundcalc._planning.cells.tabulation import (
    Tabulated,
    box_nodes,
    needed_pairs,
    with_quadrature_for,
)
from boundcalc._planning.convex.problem import CellOptimum, Cells, Goal
from boundcalc._planning.convex.solver import FEASIBLE, solve, tolerance_for
from boundcalc._planning.convex.variance import Pairs, symmetric
from boundcalc._planning.options import Limits
from boundcalc._population.expectation import expect
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Reading
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

EXACT_GAP = 1e-8  # the default aim where digits are cheap: strata, rows and closed-form rules
SIEVE_GAP = 1e-3  # the default aim elsewhere; a guessed variance is off by far more


@dataclass(frozen=True, eq=False)
class DesignProblem:
    """Minimise the goal of `limits` over the designs of the study's kind.

    `census` is the solution for π = 1. `form` is Σ_sp as an explicit function of π, or None where
    the efficient gradient depends on π. Unless `efficient`, it is another estimator's variance,
    which then stands for Σ_sp throughout.
    """

    spec: Specification
    limits: Limits
    census: Solution
    form: Form | None
    efficient: bool = True

    @classmethod
    def of(cls, spec: Specification, limits: Limits, census: Solution) -> DesignProblem:
        """The problem for the efficient estimator."""
        pairs = needed_pairs(limits, len(spec.targets))
        return cls(spec, limits, census, closed_form(spec, census, pairs))

    @property
    def goal(self) -> Goal:
        return self.limits.goal

    @property
    def pairs(self) -> Pairs:
        """The entries of Σ_sp that the goal reads."""
        return needed_pairs(self.limits, len(self.spec.targets))

    def aim(self, default: float) -> float:
        """The gap at which a search may stop: the study's `gap`, or else the route's default."""
        return self.limits.gap if "gap" in (self.spec.tables.get("optimize") or {}) else default

    def relevant(self) -> list[Node]:
        """The parts of phase 1 on which π* can depend."""
        nodes = self.spec.population.phase1.nodes
        if self.form is None:
            return list(nodes)
        used = [*self.form.fields, *self.limits.costs, *box_nodes(self.limits).values()]
        variables = frozenset().union(*[node.variables for node in used])
        return [node for node in nodes if node.variables & variables]

    def on_cells(self, table: Tabulated) -> tuple[FeasibleSet, CellOptimum]:
        """The feasible set and the optimum over finitely many cells."""
        space = feasible(table, self.limits, counted=False)
        tolerance = tolerance_for(table.variance)
        return space, solve(self.goal, space.cells, table.variance, space.level, tolerance)

    def bounds_under(self, pi: Node) -> Solution:
        """The bounds, or the other estimator's variance, for selection with probability `pi`."""
        spec, form, census = with_quadrature_for(self.spec, pi), self.form, self.census
        if self.efficient or form is None:
            return Solver(spec, pi).solve()
        means = [expect(pi), *[expect(field / pi) for field in form.residual]]

        def read(grid: Grid) -> Reading[None]:
            values = grid.values(means)
            spread = np.sqrt(abs(values[1:][form.pairs[0] == form.pairs[1]]))
            return Reading(values, np.r_[values[0], np.outer(spread, spread)[form.pairs]], None)

        result = spec.population.quadrature.converge(read)
        sigma = form.constant + symmetric(len(form.constant), form.pairs, result.values[1:])
        return replace(
            census,
            operator=replace(census.operator, pi=pi),
            sigma_fp=sigma - census.sigma_F,
            fraction=float(result.values[0]),
            grid=result.grid,
            rel_error=census.rel_error + result.error,
        )

    def box(self, space: FeasibleSet) -> tuple[Node, Node]:
        """The floor and the ceiling of π, with the default floor where none is given."""
        floor, ceiling = self.limits.floor, self.limits.ceiling
        if floor is None:
            floor = Number.of(space.floor or 0)
            if space.cells.lower.min() < (space.floor or 0):
                floor = call("min", floor, ceiling)
        return floor, ceiling

    def forced(self, space: FeasibleSet) -> Node | None:
        """The ceiling if the budget pays for it, or the floor if that takes the whole budget."""
        goal, cells = self.goal, space.cells
        if goal.limits is not None or goal.phase1_cost:
            return None
        floor, ceiling = self.box(space)
        if _within(cells, cells.upper, goal.budgets * (1 + FEASIBLE)):
            return ceiling
        return None if _within(cells, cells.lower, goal.budgets * (1 - FEASIBLE)) else floor


def _within(cells: Cells, pi: Array, budgets: Array) -> bool:
    return bool((cells.spent(pi) <= budgets).all())


@dataclass(frozen=True, eq=False)
class OptimizedDesign:
    """A design, its bounds, and how far it may be from the optimum.

    The objective exceeds its minimum by at most `gap` + `allowance`, relatively. `gap` is the
    duality gap. `allowance` is what inexact integrals, and limits that are met only nearly, could
    add to it. `spent` is the use of each budget, for each unit of the population. `table`,
    `feasible` and `solution` are the problem over cells that the design came from.

    `find_design` fills in the last three fields from the route.
    """

    bound: Solution
    gap: float
    allowance: float
    spent: Array
    table: Tabulated
    feasible: FeasibleSet
    solution: CellOptimum
    route: str = ""
    certified: bool = True
    aim: float = EXACT_GAP

    def with_overrun(self, goal: Goal) -> OptimizedDesign:
        """Add to the allowance what the design gains by passing any of its limits."""
        excess = goal.excess(self.bound.sigma_sp, self.spent)
        overrun = float(np.maximum(self.solution.multipliers, 1) @ np.maximum(excess, 0))
        return replace(self, allowance=self.allowance + overrun)


@dataclass(frozen=True)
class Route:
    """One way to π*. `designs` yields ever better ones, for a problem to which it `applies`.

    Its gap is `certified` if theorem 3.14 bounds it over the whole class of designs.
    """

    name: str
    applies: Callable[[DesignProblem], bool]
    designs: Callable[[DesignProblem], Iterator[OptimizedDesign]]
    certified: bool = True
    default_gap: float = EXACT_GAP

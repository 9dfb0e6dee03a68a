"""The best design of a class, by the route that the study's phase 1 and model allow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from boundcalc._bounds.solver import Solution as Bound
from boundcalc._bounds.solver import Solver
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import Node, Number, call
from boundcalc._planning.cells.feasible import Feasible, feasible
from boundcalc._planning.cells.form import Form, closed_form, with_numbers
from boundcalc._planning.cells.stratified import on_strata, stratum_pi
from boundcalc._planning.cells.tabulation import (
    Tabulated,
    box_nodes,
    needed_pairs,
    on_points,
    steadied,
)
from boundcalc._planning.convex.certificate import certified_gap
from boundcalc._planning.convex.problem import CellOptimum, Cells, Goal
from boundcalc._planning.convex.solver import FEASIBLE, solve
from boundcalc._planning.convex.variance import ClosedForm, relative_distance
from boundcalc._planning.options import Limits
from boundcalc._planning.routes.continuous import Equations, gap_on_grid, worth_more
from boundcalc._planning.routes.rule import Rule
from boundcalc._planning.routes.ties import many_tie, matched
from boundcalc._population.conditioning import is_discrete
from boundcalc._specification.specification import Specification
from boundcalc._specification.strata import enumerate_strata
from boundcalc._types import Array

_CUTS = 16
_OVERRUN = 1e-6  # a design further past its limits is the last resort, however precise


@dataclass(frozen=True, eq=False)
class CertifiedDesign:
    """`error` is what inexact integrals and limits met only nearly add to the gap."""

    bound: Bound
    gap: float
    error: float
    spent: Array
    table: Tabulated
    feasible: Feasible
    solution: CellOptimum

    def with_overrun(self, goal: Goal) -> CertifiedDesign:
        excess = goal.excess(self.bound.sigma_sp, self.spent)
        overrun = float(np.maximum(self.solution.multipliers, 1) @ np.maximum(excess, 0))
        return replace(self, error=self.error + overrun)


class Search:
    def __init__(self, spec: Specification, limits: Limits, census: Bound) -> None:
        self.spec, self.limits, self.census, self.goal = spec, limits, census, limits.goal
        self.pairs = needed_pairs(limits, len(spec.targets))
        self.form = closed_form(spec, census, self.pairs)

    def run(self, approximations: Callable[[Search], Iterator[CertifiedDesign]]) -> CertifiedDesign:
        """`approximations` serves a phase 1 with too many values to be taken as strata."""
        spec, form, population = self.spec, self.form, self.spec.population
        if spec.design.constant_in_strata:
            return self._by_strata(spec.design.strata, counted=True)
        nodes = self._relevant()
        if form and list(nodes) == [population.row]:
            return self._by_rows(form)
        on_frame = population.row in nodes
        if all(map(_has_few_values, nodes)) and not (form and on_frame):
            columns = population.row.columns if population.row and on_frame else ()
            return self._by_strata([*columns, *[n for n in nodes if n is not population.row]])
        return self._best(approximations(self))

    def _best(self, attempts: Iterator[CertifiedDesign]) -> CertifiedDesign:
        """The first attempt that closes its gap, or the best, held against every lower bound."""
        tried: list[tuple[float, CertifiedDesign]] = []
        try:
            for found in attempts:
                if found.gap + found.error <= self.limits.gap / 10 + 3 * found.bound.rel_error:
                    return found
                tried.append((self.goal.objective(found.bound.sigma_sp, found.spent), found))
        except NoAnswerError:
            if not tried:
                raise
        least = max(value / (1 + found.gap + found.bound.rel_error) for value, found in tried)
        within = [pair for pair in tried if _within_limits(pair[1])] or tried
        value, best = min(within, key=lambda t: t[0] * (1 + 2 * t[1].error + t[1].bound.rel_error))
        return replace(best, gap=min(best.gap, max(value / least - 1, 0.0)))

    def _relevant(self) -> list[Node]:
        """What in phase 1 the best π can depend on."""
        nodes = self.spec.population.phase1.nodes
        if self.form is None:
            return list(nodes)
        used = [*self.form.fields, *self.limits.costs, *box_nodes(self.limits).values()]
        variables = frozenset().union(*[node.variables for node in used])
        return [node for node in nodes if node.variables & variables]

    def _solved(self, table: Tabulated, counted: bool = False) -> tuple[Feasible, CellOptimum]:
        found = feasible(table, self.limits, counted=counted)
        tolerance = 1e-13 if isinstance(table.variance, ClosedForm) else 1e-10
        return found, solve(self.goal, found.cells, table.variance, found.level, tolerance)

    def _certified(
        self, node: Node, table: Tabulated, space: Feasible, best: CellOptimum
    ) -> CertifiedDesign:
        bound = Solver(self.spec, node).solve()
        tangent, spent, error = table.variance(best.pi), space.cells.spent(best.pi), table.error
        gap = certified_gap(self.goal, space.cells, best, tangent)
        if not self.form:  # its error was measured at another π
            error += 2 * relative_distance(tangent.sigma, bound.sigma_sp)
        return CertifiedDesign(bound, gap, error, spent, table, space, best).with_overrun(self.goal)

    def _by_strata(
        self, nodes: list[Node] | tuple[Node, ...], counted: bool = False
    ) -> CertifiedDesign:
        strata = enumerate_strata(nodes, self.spec.population)
        table = on_strata(self.spec, self.form, self.limits, strata)
        space, best = self._solved(table, counted)
        return self._certified(stratum_pi(strata, best.pi), table, space, best)

    def rule_of(self, form: Form, space: Feasible) -> Rule:
        limits, floor = self.limits, self.limits.floor
        if floor is None:
            floor = Number.of(space.floor or 0)
            if space.cells.lower.min() < (space.floor or 0):
                floor = call("min", floor, limits.ceiling)
        return Rule(form, limits.budgets, floor, limits.ceiling)

    def edge(self, rule: Rule, cells: Cells) -> Node | None:
        """The ceiling if the budget pays for it, or the floor if that takes the whole budget."""
        goal = self.goal
        if goal.limits is not None or goal.phase1_cost:
            return None
        if (cells.spent(cells.upper) <= goal.budgets * (1 + FEASIBLE)).all():
            return rule.ceiling
        return (
            rule.floor
            if (cells.spent(cells.lower) >= goal.budgets * (1 - FEASIBLE)).any()
            else None
        )

    def priced(
        self, form: Form, near: Bound
    ) -> tuple[Tabulated, Feasible, CellOptimum, Rule, Array]:
        """The optimum over the nodes of a grid, and the coefficients of its rule."""
        table = on_points(form, self.limits, near.grid)
        space, best = self._solved(table)
        variance, rule = table.variance, self.rule_of(form, space)
        assert isinstance(variance, ClosedForm)
        sigma, spent = variance(best.pi).sigma, space.cells.spent(best.pi)
        prices = self.goal.prices(sigma, spent, best.multipliers)
        return table, space, best, rule, rule.coefficients(prices, variance.coefficients(best.pi))

    def _by_rows(self, form: Form) -> CertifiedDesign:
        grid = self.census.grid
        table, space, best, rule, numbers = self.priced(form, self.census)
        if edge := self.edge(rule, space.cells):
            pi = space.cells.upper if edge is rule.ceiling else space.cells.lower
            return self._certified(with_numbers(edge, grid), table, space, replace(best, pi=pi))
        node = with_numbers(rule.pi(numbers.tolist()), grid)
        used = [*form.fields, *self.limits.costs, rule.floor, rule.ceiling]
        node, pi = matched(node, best.pi, table.weights, used, grid, self.spec.population.levels)
        return self._certified(node, table, space, replace(best, pi=pi))

    def by_rule(self, form: Form, near: Bound) -> Iterator[CertifiedDesign]:
        """The rule itself; then, if units tie at its threshold, strata cut ever more finely."""
        grid = near.grid
        table = on_points(form, self.limits, grid)
        space, start = self._solved(table)
        cells, rule = space.cells, self.rule_of(form, space)
        assert isinstance(table.variance, ClosedForm)
        inside = np.minimum(start.pi - cells.lower, cells.upper - start.pi) > 1e-6 * start.pi
        box = is_discrete(rule.floor) and is_discrete(rule.ceiling)
        divisible = rule.is_threshold and box and form is self.form
        tied = divisible and many_tie(table.variance, inside)
        if edge := self.edge(rule, cells):
            yield self._judged(
                self._solved_at(with_numbers(edge, grid)), rule, (table, space, start)
            )
        if not tied:
            equations = Equations(rule, self.goal, cells, table.variance, start, grid)
            solver = Solver(steadied(self.spec, equations.pi), equations.pi)
            node, multipliers = equations.solve(solver.quadrature)
            priced = replace(start, multipliers=multipliers)
            bound = self._solved_at(with_numbers(node, grid))
            yield self._judged(bound, rule, (table, space, priced))
        if divisible:
            yield from self._by_cuts(rule)

    def _by_cuts(self, rule: Rule) -> Iterator[CertifiedDesign]:
        row = self.spec.population.row
        nodes = [node for node in self._relevant() if _has_few_values(node) and node is not row]
        nodes += [edge for edge in (rule.floor, rule.ceiling) if edge.variables]
        for _ in range(_CUTS):
            found = self._by_strata(nodes)
            bound, multipliers = found.bound, found.solution.multipliers
            cut = worth_more(
                rule, bound, self.goal.prices(bound.sigma_sp, found.spent, multipliers)
            )
            yield replace(found, gap=gap_on_grid(rule, self.goal, bound, multipliers, [cut])[0])
            nodes.append(with_numbers(cut, bound.grid))

    def _solved_at(self, pi: Node) -> Bound:
        return Solver(steadied(self.spec, pi), pi).solve()

    def _judged(
        self, bound: Bound, rule: Rule, grid_optimum: tuple[Tabulated, Feasible, CellOptimum]
    ) -> CertifiedDesign:
        """The gap in the whole class, at the multipliers of `grid_optimum`."""
        gap, spent = gap_on_grid(rule, self.goal, bound, grid_optimum[2].multipliers)
        return CertifiedDesign(bound, gap, 0.0, spent, *grid_optimum).with_overrun(self.goal)


def _within_limits(found: CertifiedDesign) -> bool:
    return found.error < max(_OVERRUN, found.bound.rel_error)


def _has_few_values(node: Node) -> bool:
    law = getattr(node, "law", None)
    return law is None or bool(law.levels) or getattr(node, "is_frame", False)

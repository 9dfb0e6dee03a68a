"""One design from one sieve, and its duality gap.

The convex problem over points is solved twice. Smoothed, it gives the coefficients of a design.
Unsmoothed, it gives those of a lower bound on every design's objective, by weak duality. Both are
then evaluated on fresh points.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.solver import Solution, Solver
from boundcalc._bounds.tangent import chains, conditions, iterates
from boundcalc._errors import NoAnswerError
from boundcalc._language.functions import less
from boundcalc._language.graph import ZERO, Node, total
from boundcalc._language.numerical import Numerical
from boundcalc._planning.cells.feasible import FeasibleSet, OutOfReachError, feasible
from boundcalc._planning.cells.form import with_numbers
from boundcalc._planning.cells.tabulation import Tabulated, box_nodes, with_quadrature_for
from boundcalc._planning.convex.problem import CellOptimum, LagrangeWeights
from boundcalc._planning.convex.solver import solve
from boundcalc._planning.convex.variance import Linearization, square_root
from boundcalc._planning.routes.interface import SIEVE_GAP, DesignProblem, OptimizedDesign
from boundcalc._planning.routes.sieve.bounds import STANDARD_ERRORS, SieveSolver
from boundcalc._planning.routes.sieve.expansion import Direction, Expansion
from boundcalc._planning.routes.sieve.formula import in_pieces
from boundcalc._planning.routes.sieve.fresh import FreshDesign, FreshProblem
from boundcalc._planning.routes.sieve.galerkin import QuadraticForm, SieveTooSmallError
from boundcalc._planning.routes.sieve.points import Points
from boundcalc._planning.routes.sieve.pointwise import pointwise_coefficient, pointwise_family
from boundcalc._planning.routes.sieve.unit_rule import Smoothing, UnitRule
from boundcalc._population.expectation import covariance, expect
from boundcalc._quadrature.refinement import ACCURACY
from boundcalc._types import Array

_TOLERANCE = 1e-5  # of the interior-point method; its error enters the gap
_LIGHT = 0.1  # of the mean weight: lighter points are settled only as far as they matter
_FORMULA_SHARE = 0.2  # of the gap aimed at, which may be spent on a short formula
_ITERATIVE_ACCURACY = 1e-5  # more digits would take longer than the search did
_ENOUGH_FOR_COSTS = 2**12  # points
_SHARPER = 16  # times less smoothing, for the basis function that serves the lower bound
_ROUNDING = 1e-20  # of Σ_sp: what is left of a variance that is 0


@dataclass(frozen=True, eq=False)
class SieveVariance:
    """Σ_sp as a function of the search's variable at each point."""

    form: QuadraticForm
    response: Array
    smoothing: Smoothing

    def __call__(self, q: Array) -> Linearization:
        return self.form.linearised(*self.smoothing.observed(q, self.response))


@dataclass(frozen=True, eq=False)
class PointOptimum:
    """The optimum over some points, with the saddle point and the Lagrangian's weights there."""

    optimum: CellOptimum
    coefficients: Array
    lagrange: LagrangeWeights


@dataclass(frozen=True, eq=False)
class Stage:
    """The best design for one size of the sieve.

    The `design`'s gap has two parts: the `duality_gap` in this sieve, and the `truncation`.

    No design's Lagrangian with the weights `lagrange` is below `least`.
    """

    problem: DesignProblem
    design: OptimizedDesign
    duality_gap: float
    truncation: float
    at_points: FreshDesign
    lagrange: LagrangeWeights
    least: float
    solver: SieveSolver
    expansion: Expansion

    def as_formula(self) -> OptimizedDesign | None:
        """The design as a broken line, if it varies along one variable only."""
        problem, design = self.problem, self.design
        loss, goal = problem.aim(SIEVE_GAP) * _FORMULA_SHARE, problem.goal
        pi = in_pieces(design.bound.operator.pi, self.at_points, problem.spec, loss)
        if pi is None:
            return None
        bound, spent, truncation = self._solved_exactly(pi) or self._solved_in_sieve(pi)
        unused = -design.solution.multipliers @ goal.excess(bound.sigma_sp, spent)
        gap = _lagrangian(self.lagrange, bound.sigma_sp, spent) + unused - self.least
        gap = _of_least(gap + truncation)
        return replace(design, bound=bound, gap=gap, spent=spent).with_overrun(goal)

    def _solved_exactly(self, pi: Node) -> tuple[Solution, Array, float] | None:
        """As `bounds` would, if that is cheap: with one continuous variable to condition on."""
        spec = self.problem.spec
        givens = [spec.population.phase1, *conditions(spec.model)]
        if len({v for given in givens for v in given.variables if not v.law.discrete}) > 1:
            return None
        is_iterative = iterates(chains(spec.model, DesignOperator()))
        accuracy = _ITERATIVE_ACCURACY if is_iterative else ACCURACY
        try:
            bound = Solver(with_quadrature_for(spec, pi), pi, accuracy=accuracy).solve()
        except NoAnswerError:
            return None
        return bound, _spent(self.problem, bound), 0.0

    def _solved_in_sieve(self, pi: Node) -> tuple[Solution, Array, float]:
        fresh = self.at_points.problem
        (selected,) = fresh.points.at([pi])
        coefficients = fresh.form.saddle_point(observed := selected * fresh.response)[0]
        values, uses = fresh.form.integrand(coefficients).at(observed), fresh.uses(selected)
        bound, errors = self.solver.bounds(
            self.expansion, fresh.points, pi, coefficients, values, np.vstack([selected, uses])
        )
        truncation = float(np.vdot(self.lagrange.variance, errors.from_s))
        return bound, uses @ fresh.points.weights, truncation


class SieveSearch:
    """The stages of one problem."""

    def __init__(self, problem: DesignProblem) -> None:
        self._problem, self._goal, limits = problem, problem.goal, problem.limits
        others = [*limits.costs, *box_nodes(limits).values()]
        self.solver = SieveSolver(problem.spec, problem.census, others)
        self._first: FeasibleSet | None = None

    def forced(self) -> OptimizedDesign | None:
        """The ceiling if the budget pays for it, or the floor if that takes the whole budget."""
        problem, points = self._problem, self.solver.fitting_points(_ENOUGH_FOR_COSTS)
        if self._goal.limits is not None or self._goal.phase1_cost:
            return None
        table, space = self._tabulated(Expansion(self.solver.sieve, 1, points), points)
        if (pi := problem.forced(space)) is None:
            return None
        bound = problem.bounds_under(with_numbers(pi, problem.census.grid))
        optimum = CellOptimum(points.at([pi])[0], np.zeros(self._goal.constrained.size))
        design = OptimizedDesign(bound, 0.0, 0.0, _spent(problem, bound), table, space, optimum)
        return design.with_overrun(self._goal)

    def stage(self, level: int, size: int, epsilon: float, effort: int = 1) -> Stage:
        """The design from the sieve at `level`, fitted on about `size` points.

        It is judged on `effort` times the usual number of fresh points.
        """
        problem, goal, solver = self._problem, self._goal, self.solver
        points = solver.fitting_points(size)
        expansion = Expansion(solver.sieve, level, points)
        table, space = self._tabulated(expansion, points)
        keeps_variance = goal.limits is not None
        smoothing = Smoothing(epsilon, 1.0 if keeps_variance else space.level, keeps_variance)
        primal = self._solved(table, space, smoothing)
        dual = self._solved(table, space, Smoothing())

        box, lagrange = problem.box(space), dual.lagrange
        fresh = FreshProblem(problem, expansion, solver.fresh_points(expansion, effort), box)
        binds = bool(primal.optimum.multipliers.any())
        chosen = fresh.design(smoothing, primal.coefficients, primal.lagrange, binds)
        directions = _weighted(expansion, primal.coefficients, primal.lagrange)
        has_neyman_part = chosen.integrand.weighted(primal.lagrange.variance).a.max() > _ROUNDING
        best_pi = partial(self._pi, primal.lagrange, box, has_neyman_part)
        pi = with_numbers(best_pi(chosen.rule, directions), problem.census.grid)
        self._fit_next_basis(directions, chosen.rule, best_pi)
        values, uses = chosen.integrand.at(fresh.response * chosen.pi), fresh.uses(chosen.pi)
        bound, errors = solver.bounds(
            expansion, fresh.points, pi, chosen.coefficients, values, np.vstack([chosen.pi, uses])
        )

        # More terms in u would lower the lower bound, and more in s would raise the design's Σ_sp.
        stiffness = 1 - less(box[0], pi) * less(pi, box[1]) * (1 - epsilon / 2)
        below = errors.from_rescaling(
            _weighted(expansion, chosen.coefficients, lagrange), stiffness
        )
        below += float(np.vdot(lagrange.variance, errors.from_u))
        truncation = below + float(np.vdot(lagrange.variance, errors.from_s))
        solver.sieve.adapt(level, errors.places)

        weights, standard_error = fresh.points.weights, fresh.points.standard_error
        reached = _lagrangian(lagrange, values, uses)
        least = fresh.least_lagrangian(dual.coefficients, lagrange)
        optimum = replace(primal.optimum, multipliers=dual.optimum.multipliers)
        unused = -optimum.multipliers @ goal.excess(bound.sigma_sp, spent := uses @ weights)
        duality_gap = max(float(weights @ (reached - least) + unused), 0.0)
        allowance = STANDARD_ERRORS * (standard_error(reached - least) + standard_error(reached))
        gap = _of_least(duality_gap + truncation)
        design = OptimizedDesign(bound, gap, float(allowance), spent, table, space, optimum)
        design, lower = design.with_overrun(goal), float(weights @ least) - below
        return Stage(
            problem, design, duality_gap, truncation, chosen, lagrange, lower, solver, expansion
        )

    def _tabulated(self, expansion: Expansion, points: Points) -> tuple[Tabulated, FeasibleSet]:
        """The first stage settles the default floor, so that all stages solve one problem."""
        problem, limits = self._problem, self._problem.limits
        if self._first:
            limits = replace(limits, floor=problem.box(self._first)[0])
        box, (response,) = box_nodes(limits), points.at([problem.spec.design.response])
        variance = SieveVariance(QuadraticForm(expansion, points), response, Smoothing())
        edges = dict(zip(box, points.at(list(box.values())), strict=True))
        table = Tabulated(points.weights, variance, points.at(limits.costs), edges)
        try:
            space = feasible(table, limits, counted=False)
        except OutOfReachError:  # the whole tangent space is known to reach it
            raise SieveTooSmallError from None
        self._first = self._first or space
        return table, replace(space, floor=self._first.floor)

    def _solved(self, table: Tabulated, space: FeasibleSet, smoothing: Smoothing) -> PointOptimum:
        assert isinstance(table.variance, SieveVariance)
        variance, cells = replace(table.variance, smoothing=smoothing), space.cells
        cells = replace(
            cells,
            weights=np.maximum(cells.weights, 1e-30),  # a listed level may be impossible
            lower=cells.lower ** (1 / smoothing.exponent),
            upper=cells.upper ** (1 / smoothing.exponent),
            light=_LIGHT / cells.weights.size,
        )
        with np.errstate(all="ignore"):
            optimum = solve(self._goal, cells, variance, space.level, _TOLERANCE)
        q = optimum.pi
        lagrange = self._goal.lagrange_weights(
            variance(q).sigma, cells.spent(q), optimum.multipliers
        )
        coefficients = variance.form.saddle_point(smoothing.observed(q, variance.response)[0])[0]
        return PointOptimum(replace(optimum, pi=q**smoothing.exponent), coefficients, lagrange)

    def _fit_next_basis(
        self,
        directions: list[Direction],
        rule: UnitRule,
        best_pi: Callable[[UnitRule, list[Direction]], Node],
    ) -> None:
        """Add pointwise solutions for the design and, nearly unsmoothed, for the lower bound."""
        sieve, response = self.solver.sieve, self._problem.spec.design.response
        family = pointwise_family(sieve.saddle, self.solver.variables)
        if family is None or len(directions) != 1:
            return

        def observed(epsilon: float, trial: Direction) -> Node:
            smoothing = replace(rule.smoothing, epsilon=epsilon)
            pi = best_pi(UnitRule(smoothing, rule.per_draw), [trial])
            if smoothing.keeps_variance:
                return response * pi
            return response * smoothing.anchor**epsilon * pi ** (1 - epsilon)

        sieve.extra[family] = [
            pointwise_coefficient(sieve.saddle, family, directions[0], partial(observed, epsilon))
            for epsilon in (rule.smoothing.epsilon, rule.smoothing.epsilon / _SHARPER)
        ]

    def _pi(
        self,
        lagrange: LagrangeWeights,
        box: tuple[Node, Node],
        has_neyman_part: bool,
        rule: UnitRule,
        directions: list[Direction],
    ) -> Node:
        """The rule's π at any unit. Without a Neyman part, Var(u|X) is only rounding error."""
        spec, budgets = self._problem.spec, self._problem.limits.budgets
        phase1, response = spec.population.phase1, spec.design.response
        a = total(covariance(each.u, each.u, phase1) for each in directions) / response
        b = total(covariance(each.s, each.s, phase1) for each in directions) * response
        multipliers = zip(budgets, lagrange.resources.tolist(), strict=True)
        cost = total(budget.cost * weight for budget, weight in multipliers if budget.cost)
        arguments = [a if has_neyman_part else ZERO, b, cost, *box]
        unlisted = {v for node in arguments for v in node.variables if not v.law.levels}
        return Numerical.of(replace(rule, is_scattered=len(unlisted) > 1), arguments)


def _spent(problem: DesignProblem, bound: Solution) -> Array:
    pi = bound.operator.pi
    return bound.grid.values([expect(budget.use(pi)) for budget in problem.limits.budgets])


def _weighted(
    expansion: Expansion, coefficients: Array, lagrange: LagrangeWeights
) -> list[Direction]:
    """Combinations of the targets whose variances add up to the Lagrangian's term in Σ_sp."""
    return [expansion.direction(c) for c in (coefficients @ square_root(lagrange.variance)).T]


def _lagrangian(lagrange: LagrangeWeights, sigma: Array, spent: Array) -> Array:
    """Linear in Σ_sp and in the budgets' use, on the scale of the objective's logarithm."""
    return np.tensordot(lagrange.variance, sigma, 2) + lagrange.resources @ spent


def _of_least(gap: float) -> float:
    """From a share of the design's objective to a share of the least one."""
    return max(float(gap / (1 - gap)), 0.0) if gap < 1 else np.inf

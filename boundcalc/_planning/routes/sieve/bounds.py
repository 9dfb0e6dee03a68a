"""The bounds under a design that has no formula, from the saddle point on fresh points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.solver import Influence, Solution
from boundcalc._language.graph import Node
from boundcalc._planning.routes.sieve.basis import TOP_LEVEL
from boundcalc._planning.routes.sieve.expansion import Expansion, Sieve
from boundcalc._planning.routes.sieve.galerkin import QuadraticForm, SieveTooSmallError
from boundcalc._planning.routes.sieve.points import Points, PointSource
from boundcalc._planning.routes.sieve.saddle import saddle_of
from boundcalc._planning.routes.sieve.truncation import Truncation
from boundcalc._population.expectation import expect
from boundcalc._population.variables import Variable
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Quadrature, Reading
from boundcalc._quadrature.rules import TOP_GAUSS_LEVEL
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

SIEVE = "sieve"
STANDARD_ERRORS = 5  # in a stated error; Student's t with 7 degrees passes it once in 600
_REPLICATES = range(1, 9)  # seeds; the points on which a design is chosen have seed 0
_SIZES = (24, 48, 80, 150, 320)  # the most coefficients in each stage after the first
_LARGEST = 600  # coefficients in the first, which cannot be made smaller
_FOR_THE_BASIS = 2**13  # points on which a basis is made orthonormal, where no design is fitted
_FRESH = 2**15, 2**18  # the fewest and the most fresh points
_ON_A_LINE = 2**14  # points that are enough to fit on, where one variable is sampled
_MOST_VALUES = 3e7  # of the basis at those points, which takes 240 MB
_FRESH_WORK = 6e8  # operations for tabulating them
_PILOT = 256  # points on which the rules for phase 2 are chosen
_INNER_ACCURACY = 5e-5  # of those rules
_WORST_SAMPLED = 0.05  # a relative error past which the points do not stand for the population
_TRUNCATION_AIM = 3e-4  # for the bounds of a given design


class SieveSolver:
    """Finds Σ_sp in ever larger sieves. `also` are the other functions of phase 1 that matter."""

    def __init__(self, spec: Specification, census: Solution, also: Sequence[Node]) -> None:
        self._spec, self._census, quadrature = spec, census, spec.population.quadrature
        self.sieve = Sieve(saddle_of(spec), quadrature.grid(), spec.population.levels)
        blocks = self.sieve.blocks(2)
        fixed, within = self.sieve.entries(blocks)
        diagonal = [node for (j, k), node in [*fixed.items(), *within.items()] if j == k]
        nodes = [*fixed.values(), *within.values(), *also, spec.design.response]
        nodes += [node for block in blocks for node in block.nodes]
        self.variables = frozenset().union(*[node.variables for node in nodes])
        self.grid, self._inner_error = _rules_for_phase2(quadrature, self.variables, diagonal)
        self.source = PointSource(self.variables, self.grid)
        self._fresh: dict[int, Points] = {}
        self._fitting: dict[int, Points] = {}

    def levels(self) -> list[int]:
        """Those of the sieve that are worth a stage, each with about twice the last one's terms."""
        sizes = {1: self.sieve.size(1)}
        if sizes[1] > _LARGEST:
            raise TooCostlyError
        while (level := max(sizes)) < TOP_LEVEL and sizes[level] <= _SIZES[-1]:
            sizes[level + 1] = self.sieve.size(level + 1)
        first_with = {size: level for level, size in reversed(sizes.items())}
        chosen = {max([n for n in first_with if n <= most], default=sizes[1]) for most in _SIZES}
        return [first_with[size] for size in sorted({sizes[1], *chosen})]

    def fitting_points(self, size: int) -> Points:
        points = self.source.sample(min(size, _ON_A_LINE) if self.source.is_a_line else size, [0])
        return self._fitting.setdefault(points.weights.size, points)

    def fresh_points(self, expansion: Expansion, effort: int = 1) -> Points:
        """Points that no design was fitted to, as many as are cheap; or the whole population."""
        if self.source.is_finite:
            everyone = self.source.everyone()
            return self._fitting.setdefault(everyone.weights.size, everyone)
        pilot, before = self.source.sample(4 * _PILOT, [0]), self.grid.work
        pilot.at([*expansion.fixed.values(), *expansion.within.values()])
        work = (self.grid.work - before) / pilot.weights.size + 30 * expansion.size
        wanted = min(effort * np.clip(_FRESH_WORK / work, *_FRESH), _MOST_VALUES / expansion.size)
        size = 2 ** int(np.log2(wanted))
        size = 4 * _ON_A_LINE if self.source.is_a_line else size
        if size not in self._fresh:
            self._fresh = {size: self.source.sample(size // len(_REPLICATES), _REPLICATES)}
        return self._fresh[size]

    def bounds(
        self,
        expansion: Expansion,
        points: Points,
        pi: Node,
        coefficients: Array,
        values: Array,
        uses: Array,
    ) -> tuple[Solution, Truncation]:
        """The solution under `pi`. At `points`, `values` is the integrand of Σ_sp, and `uses` has
        rows for π and for its use of any budgets."""
        spec, census = self._spec, self._census
        operator = DesignOperator(spec.population.phase1, pi, spec.design.response)
        directions = [expansion.direction(column) for column in coefficients.T]
        sigma, used = values @ points.weights, uses @ points.weights
        fraction, diagonal = float(used[0]), np.maximum(np.diag(sigma), 1e-300)
        noise = max(
            (points.standard_error(values) / np.sqrt(np.outer(diagonal, diagonal))).max(),
            (points.standard_error(uses) / used).max(),
        )
        unseen = self._unseen(expansion, points)
        if not STANDARD_ERRORS * noise + unseen < _WORST_SAMPLED:
            raise TooCostlyError
        truncation = Truncation(expansion.saddle, directions, operator, self.grid)
        error = (np.diag(truncation.from_u + truncation.from_s) / diagonal).max()
        error += STANDARD_ERRORS * noise + unseen / fraction + self._inner_error + census.rel_error
        influences = [
            Influence(known.full, direction.d(operator), direction.u + operator.m(direction.s))
            for known, direction in zip(census.influences, directions, strict=True)
        ]
        solution = replace(
            census,
            operator=operator,
            sigma_fp=sigma - census.sigma_F,
            fraction=fraction,
            influences=tuple(influences),
            basis=SIEVE,
            size=expansion.size - len(sigma),
            gaps=np.zeros(len(sigma)),
            history=tuple(np.array([[end, end]]) for end in np.diag(sigma)),
            grid=self._grid_for_results(),
            rel_error=float(error),
            quadrature=spec.population.quadrature.for_numerical_functions(),
        )
        return solution, truncation

    def _unseen(self, expansion: Expansion, points: Points) -> float:
        """The share of a mean square that lies in events too rare for any point to meet."""
        saddle, census = expansion.saddle, self._census
        squares = [family.function**2 for family in (*saddle.targets, *saddle.families)]
        squares = [f for f in squares if expect(f, saddle.phase1).variables <= self.variables]
        if points.replicates == 1 or not squares:
            return 0.0
        exact = census.grid.values([expect(f) for f in squares])
        seen = np.nan_to_num(points.at([expect(f, saddle.phase1) for f in squares]))
        missed = exact - seen @ points.weights - STANDARD_ERRORS * points.standard_error(seen)
        unseen = float((missed / np.where(exact > 0, exact, 1)).max()) - 10 * (
            census.rel_error + _INNER_ACCURACY
        )
        return max(unseen, 0.0)

    def _grid_for_results(self) -> Grid:
        """The census's grid, which evaluates φ^F, with this solver's rules for phase 2."""
        like, chosen = self._census.grid, self.grid.resolution
        resolution = replace(like.resolution, power=like.resolution.power or 16)
        for key in self.grid.refinable - self._spec.population.phase1.variables:
            gauss = resolution.gauss - {key} | chosen.gauss & {key}
            resolution = replace(resolution.with_level(key, chosen.level(key)), gauss=gauss)
        return Grid(like.setting, resolution, like.breakpoints, like.anchors)


def _rules_for_phase2(
    quadrature: Quadrature, variables: frozenset[Variable], nodes: Sequence[Node]
) -> tuple[Grid, float]:
    """The cheapest grid on which these functions of phase 1 are accurate, and their mean error."""
    pilot = PointSource(variables, quadrature.grid()).sample(_PILOT, [0])

    def read(grid: Grid) -> Reading[None]:
        values = np.nan_to_num(grid.at(nodes, pilot.values)) * pilot.weights
        largest = abs(values).max(1, keepdims=True, initial=1e-20 * abs(values).max())
        return Reading(values, largest, None)

    fine = quadrature.converge(read, _INNER_ACCURACY)
    sizes = abs(fine.values).sum(1) + 1e-20 * abs(fine.values).sum() + 1e-300
    gauss = frozenset(quadrature.variables) | quadrature.start.gauss
    for level in range(
        TOP_GAUSS_LEVEL if fine.grid.refinable and not fine.grid.resolution.power else 0
    ):
        grid = quadrature.grid(replace(quadrature.start, base=level, gauss=gauss))
        error = float((abs(read(grid).values - fine.values).sum(1) / sizes).max())
        if error <= _INNER_ACCURACY:
            return grid, fine.error + error
    return fine.grid, fine.error


def bounds_in_sieve(spec: Specification, census: Solution, pi: Node) -> Solution:
    """The bounds under any `pi`, to about three digits."""
    solver, solutions = SieveSolver(spec, census, [pi]), []
    for level in solver.levels():
        expansion = Expansion(solver.sieve, level, solver.fitting_points(_FOR_THE_BASIS))
        points = solver.fresh_points(expansion)
        selected, response = points.at([pi, spec.design.response])
        form, observed = QuadraticForm(expansion, points), selected * response
        try:
            coefficients = form.saddle_point(observed)[0]
        except SieveTooSmallError:
            continue
        values = form.integrand(coefficients).at(observed)
        solution, truncation = solver.bounds(
            expansion, points, pi, coefficients, values, selected[None]
        )
        solutions.append(solution)
        solver.sieve.adapt(level, truncation.places)
        error = np.diag(truncation.from_u + truncation.from_s)
        if (error <= _TRUNCATION_AIM * np.diag(solution.sigma_sp)).all():
            break
    if not solutions:
        raise SieveTooSmallError
    return min(solutions, key=lambda solution: solution.rel_error)

"""π* as the rule that the saddle's heights give, in any number of continuous variables."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.solver import Solver
from boundcalc._language.graph import Node, Number
from boundcalc._language.numerical import numerical_in
from boundcalc._planning.cells.feasible import Feasible
from boundcalc._planning.cells.form import with_numbers
from boundcalc._planning.cells.tabulation import Tabulated, on
from boundcalc._planning.convex.certificate import certified_gap
from boundcalc._planning.convex.problem import CellOptimum
from boundcalc._planning.convex.variance import relative_distance, symmetric
from boundcalc._planning.routes.continuous import cells_of, spent_by
from boundcalc._planning.routes.fibres import Lagrangian
from boundcalc._planning.routes.interface import DesignProblem, OptimizedDesign
from boundcalc._planning.routes.ladder import Ladder, Rung
from boundcalc._planning.routes.market import Market
from boundcalc._planning.routes.rule import Rule
from boundcalc._planning.routes.saddle import Saddle
from boundcalc._planning.routes.scattered import Scattered
from boundcalc._population.expectation import expect
from boundcalc._quadrature.common import anchors
from boundcalc._quadrature.refinement import ACCURACY, Quadrature
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

Start = tuple[Tabulated, Feasible, CellOptimum]
_DEGREES = (8, 14, 20)
_WORST_UNSEEN = 0.05


def by_fibres(search: DesignProblem, rule: Rule, start: Start) -> Iterator[OptimizedDesign]:
    """Where some heights are series, they get more terms for as long as that pays."""
    table, space, first = start
    sigma, spent = table.variance(first.pi).sigma, space.cells.spent(first.pi)
    level, before = float(space.cells.weights @ first.pi), 1.0
    for degree in _DEGREES:
        saddle = Saddle(search.spec, search.census.grid, degree)
        own = Lagrangian(saddle, rule, search.goal, level)
        with np.errstate(all="ignore"):
            ladder = _ladder(search, own, degree)
            market = Market(own, search.goal, ladder.rough, sigma, spent, first.multipliers)
            rung = ladder.climbed(market)
            if isinstance(ladder, Scattered):
                rung = replace(rung, doubt=max(rung.doubt, _unseen(search, own, market, rung)))
            found = _Design(search, own, market, rung).certified(table, space)
        yield found
        if not saddle.series or found.gap > before / 10:
            return
        before = found.gap


def _ladder(search: DesignProblem, own: Lagrangian, degree: int) -> Ladder:
    """Panels take minutes over three variables, or over two if many small jumps go unsought."""
    terms = own, _quadrature(search.spec).panelled(), search.limits.gap, degree
    fibres = (ladder := Ladder(*terms)).rough.heights.fibres
    most = 2 if fibres.moves or fibres.searched else 1
    return ladder if len(own.saddle.axes) <= most else Scattered(*terms)


def _unseen(search: DesignProblem, own: Lagrangian, market: Market, rung: Rung) -> float:
    """A rare event can escape every point. It shows in Σ_F, and counts for more in a sample."""
    unseen = _distance(own, market.census(rung.places), search.census.sigma_F) / own.level
    if not unseen < _WORST_UNSEEN:
        raise TooCostlyError
    return unseen


def _distance(own: Lagrangian, sigma: Array, true: Array) -> float:
    """In the entries that the criterion needs, which are all that `sigma` has."""
    return relative_distance(sigma, symmetric(len(true), own.pairs, true[own.pairs]))


def _quadrature(spec: Specification) -> Quadrature:
    """Common nodes spare a dimension to a variable that depends on a costly continuous one."""
    phase1 = spec.population.phase1
    common = {
        variable: others
        for variable, others in anchors([phase1]).items()
        if not variable.law.discrete
        if not all(parent.law.discrete for parent in variable.parents - phase1.variables)
    }
    return spec.population.quadrature.anchored(common)


class _Design:
    def __init__(self, search: DesignProblem, own: Lagrangian, market: Market, rung: Rung) -> None:
        self._search, self._own, self._market, self._rung = search, own, market, rung
        spec, census, offer = search.spec, search.census, rung.offer
        terms = self._terms(offer.point, offer.smoothing)
        pi = with_numbers(own.smoothed(terms).pi, census.grid)
        settled = census.grid if numerical_in(pi) else None
        quadrature = _quadrature(spec).panelled(rung.places.coarser(), settled)
        if not quadrature.start.power:  # room for the two grids that an error takes
            quadrature.budget = max(quadrature.budget, 20 * rung.places.work)
        accuracy = max(ACCURACY, search.limits.gap / 2, 10 * rung.change)
        self._solver = Solver(on(spec, quadrature), pi, accuracy=accuracy, known=self._d(terms))
        bound = self._solver.solve()
        self._bound = replace(
            bound, rel_error=max(bound.rel_error, float(rung.doubt)) + census.rel_error
        )

    def _terms(self, point: Array, smoothing: float) -> list[Node]:
        shared, places = self._market.shared(point, smoothing).tolist(), self._rung.places
        return places.heights.nodes(list(map(Number.of, shared)), places.edges)

    def _d(self, terms: list[Node]) -> list[Node]:
        operator = DesignOperator(self._own.saddle.phase1, self._own.smoothed(terms).pi)
        ds = [operator.m_inverse(u) + s for u, s in self._own.sums(terms)]
        return [with_numbers(d, self._search.census.grid) for d in ds]

    def certified(self, table: Tabulated, space: Feasible) -> OptimizedDesign:
        """Any function in the tangent space bounds every design's Σ_sp from below.

        At this design, it falls short by its distance from the true d. The rest of the gap is
        theorem 3.14's, with that function for d. It is least where the smoothing has all but gone.
        """
        goal, market, offer, bound = self._search.goal, self._market, self._rung.offer, self._bound
        smoothing = min(offer.smoothing, self._search.limits.gap / 10)
        point = market.predicted(offer, smoothing) if smoothing < offer.smoothing else offer.point
        ds, (sigma, spent, multipliers) = (
            self._d(self._terms(point, smoothing)),
            market.guesses(point),
        )
        if not self._own.saddle.projected:
            ds = list(map(self._solver.problem(bound.grid).tangent.efficient_gradient, ds))
        near = tuple(replace(true, d=d) for true, d in zip(bound.influences, ds, strict=True))
        cells, pi, tangent = cells_of(self._own.rule, replace(bound, influences=near))
        solution, used = CellOptimum(pi, multipliers), spent_by(self._own.rule, bound)
        # The prices are those of the guesses, since a tie would magnify the least change in them.
        gap = certified_gap(goal, cells, solution, replace(tangent, sigma=sigma), spent)
        gap += max(float(multipliers @ goal.excess(sigma, spent)), 0)
        missed = max(_distance(self._own, sigma, bound.sigma_sp), abs(used / spent - 1).max())
        gap += self._shortfall(ds, goal.prices(sigma, spent, multipliers).variance)
        # Only these objectives have prices whose ratios turn on what was guessed.
        mispriced = missed**2 if goal.is_determinant or goal.phase1_cost else 0
        # What is left of a budget is the design's loss, unless the integrals cannot tell it from 0.
        unspent = max(-float(multipliers @ goal.excess(bound.sigma_sp, used)), 0)
        unsure = min(unspent, bound.rel_error * float(multipliers.sum()))
        gap = float(gap * (1 + missed) ** 2 + mispriced + unspent - unsure)
        # The certificate's own integrals: an error in the heights can escape them, unless it only
        # rescales the prices.
        loose = self._rung.within if market.is_rigid else bound.rel_error
        gap += self._search.limits.gap / 100 + loose**2
        table, space = replace(table, weights=cells.weights), replace(space, cells=cells)
        return OptimizedDesign(bound, gap, unsure, used, table, space, solution).with_overrun(goal)

    def _shortfall(self, ds: list[Node], prices: Array) -> float:
        """Of the best multiple of `ds`, since a multiple favours the same design."""
        bound, pairs = self._bound, np.argwhere(prices).tolist()
        apart = [true.d - d for true, d in zip(bound.influences, ds, strict=True)]

        def inner(left: list[Node], right: list[Node]) -> float:
            products = [expect(left[j] * bound.operator.m(right[k])) for j, k in pairs]
            return float(prices[np.nonzero(prices)] @ bound.grid.values(products))

        along = inner(apart, ds) ** 2 / (inner(ds, ds) or 1)
        return abs(inner(apart, apart) - along) + float(np.diag(prices) @ bound.gaps)

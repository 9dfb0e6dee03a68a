"""π* over continuous covariates: the few unknowns of its rule are solved for by quadrature."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.optimize import root

from boundcalc._bounds.solver import Solution as Bound
from boundcalc._errors import NoAnswerError
from boundcalc._language.functions import less
from boundcalc._language.graph import ZERO, Node, Unknown, total
from boundcalc._planning.cells.tabulation import spread_of_d, tabulate_within_limits
from boundcalc._planning.convex.certificate import certified_gap
from boundcalc._planning.convex.problem import CellOptimum, Cells, Goal, LagrangeWeights, Resource
from boundcalc._planning.convex.variance import (
    ClosedForm,
    Linearization,
    MatrixField,
    folded,
    symmetric,
)
from boundcalc._planning.routes.rule import ClosedFormRule
from boundcalc._planning.routes.thresholds import thresholds_for
from boundcalc._population.expectation import expect
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Quadrature, Reading
from boundcalc._types import Array

_SOLVED = 1e-14  # a residual of the equations that is rounding error
_TRACE = 1e-9  # a loading this small, beside the largest, is 0
_TIED = 1e-10  # a gain this small, beside the threshold, is rounding error


class Equations:
    """The optimality conditions for a rule's coefficients, as a fixed point.

    The unknowns are Σ_sp, the outlay, the loadings of d and the multipliers. The rule that they
    give must reproduce the first three, and satisfy complementary slackness.
    """

    def __init__(
        self,
        rule: ClosedFormRule,
        goal: Goal,
        cells: Cells,
        variance: ClosedForm,
        start: CellOptimum,
        grid: Grid,
    ) -> None:
        self.rule, self.goal, form = rule, goal, rule.form
        sigma, loadings = variance(start.pi).sigma, variance.coefficients(start.pi)
        spent = cells.spent(start.pi)
        spread = np.sqrt(np.where(np.diag(sigma) > 0, np.diag(sigma), 1))
        sizes = np.broadcast_to(abs(loadings).max(0, initial=1e-300), loadings.shape)
        self._shape = loadings.shape
        self._scales = np.r_[np.outer(spread, spread)[form.pairs], spent, sizes.ravel()]
        self._unit = start.multipliers.max(initial=0) or 1.0
        state = np.r_[sigma[form.pairs], spent, loadings.ravel()]
        self.point = np.r_[state / self._scales, start.multipliers / self._unit]
        # A coefficient that no multiplier can move from 0 stays out of the formula.
        used = self._coefficients(np.r_[state / self._scales, start.multipliers + 1])
        used[used.size - loadings.size :] = 1
        self._leaves = [Unknown.of(f"`rule {k}`") for k in range(used.size)]
        self.pi = rule.pi([leaf if c else ZERO for leaf, c in zip(self._leaves, used, strict=True)])
        self._fields = form.fields
        self._moments = self._moments_of(self.pi)
        costs = [budget.cost for budget in rule.budgets if budget.cost]
        self._thresholds = (
            thresholds_for([*self._fields, *costs], grid) if rule.is_threshold else None
        )

    def _moments_of(self, pi: Node) -> list[Node]:
        fields, count = self._fields, len(self.rule.form.residual)
        uses = [expect(budget.use(pi)) for budget in self.rule.budgets]
        return uses + [expect(f / pi if k < count else f * pi) for k, f in enumerate(fields)]

    def _with_numbers(self, point: Array, grid: Grid) -> Node:
        pi = self.rule.pi(self._coefficients(point).tolist())
        return self._thresholds(pi, grid) if self._thresholds else pi

    def _split(self, point: Array) -> tuple[Array, Array, Array, Array]:
        form, count = self.rule.form, self._scales.size
        ends = np.cumsum([len(form.pairs[0]), len(self.rule.budgets)])
        sigma, spent, loadings = np.split(point[:count] * self._scales, ends)
        multipliers = np.maximum(point[count:], 0) * self._unit
        sigma = symmetric(len(form.constant), form.pairs, sigma)
        return sigma, spent, loadings.reshape(self._shape), multipliers

    def _coefficients(self, point: Array) -> Array:
        sigma, spent, loadings, multipliers = self._split(point)
        # A trace of a variable that π* does not depend on would tilt its threshold into a sliver.
        loadings = np.where(abs(loadings) < _TRACE * abs(loadings).max(0, initial=0), 0, loadings)
        return self.rule.coefficients(
            self.goal.lagrange_weights(sigma, spent, multipliers), loadings
        )

    def _reached(self, point: Array, grid: Grid) -> Array:
        """What the rule of `point` leads to, then its excess over each limit."""
        if self._thresholds:
            values = grid.values(self._moments_of(self._with_numbers(point, grid)))
        else:
            fixed = dict(zip(self._leaves, self._coefficients(point).tolist(), strict=True))
            values = grid.values(self._moments, fixed)
        spent, totals = np.split(values, [len(self.rule.budgets)])
        one = np.ones(1)
        variance = self.rule.form.on(one, totals[:, None])
        sigma = variance(one).sigma
        state = np.r_[sigma[self.rule.form.pairs], spent, variance.coefficients(one).ravel()]
        return np.r_[state / self._scales, self.goal.excess(sigma, spent)]

    def solve(self, quadrature: Quadrature) -> tuple[Node, Array]:
        """The rule and its multipliers, as near to a solution as could be got."""
        count, resolution = self._scales.size, None
        for _ in range(3):
            grid = quadrature.converge(
                lambda g: Reading(self._reached(self.point, g), 1.0, None)
            ).grid
            if grid.resolution == resolution:
                break
            resolution, best = grid.resolution, [np.inf]

            def residual(point: Array, grid: Grid = grid, best: list[float] = best) -> Array:
                reached = self._reached(point, grid)
                error = np.r_[(reached - point)[:count], np.minimum(point, -reached)[count:]]
                if (size := float(abs(error).max())) < best[0]:
                    best[0], self.point = size, point.copy()
                if size < _SOLVED or not np.isfinite(size):
                    raise StopIteration
                return error

            with (
                suppress(StopIteration, NoAnswerError, np.linalg.LinAlgError),
                np.errstate(all="ignore"),
            ):
                # Shifted, since the solver's difference steps vanish with the unknown.
                options = {"xtol": 1e-15, "factor": 0.05, "maxfev": 12 * (self.point.size + 4)}
                root(lambda x: residual(x - 2), self.point + 2, options=options)
        return self._with_numbers(self.point, grid), self._split(self.point)[3]


def gap_on_grid(
    rule: ClosedFormRule, goal: Goal, bound: Bound, multipliers: Array, split: Sequence[Node] = ()
) -> tuple[float, Array]:
    """The certified gap of a solved design in the whole class, and what the design uses."""
    cells, pi, tangent = cells_of(rule, bound, split)
    spent = spent_by(rule, bound)
    return certified_gap(goal, cells, CellOptimum(pi, multipliers), tangent, spent), spent


def cells_of(
    rule: ClosedFormRule, bound: Bound, split: Sequence[Node] = ()
) -> tuple[Cells, Array, Linearization]:
    """A solved design at the nodes of its grid, with π and Var(d|X) there."""
    pairs, budgets = rule.form.pairs, rule.budgets
    costs = [budget.cost or ZERO for budget in budgets]
    spread = _sensitivities(rule, bound)
    nodes = [bound.operator.pi, rule.floor, rule.ceiling, *costs, *spread, *split]
    weights, (pi, lower, upper, *rest) = tabulate_within_limits(nodes, bound.grid)
    resources = tuple(Resource(c, b.cost is None) for b, c in zip(budgets, rest, strict=False))
    cells = Cells(weights, lower, upper, resources)
    field = MatrixField(len(bound.values), pairs, np.array(rest[len(costs) :][: len(spread)]))
    return cells, pi, Linearization(bound.sigma_sp, field.inner)


def _sensitivities(rule: ClosedFormRule, bound: Bound) -> list[Node]:
    """−∂Σ/∂π at each point, for each entry of Σ that the goal reads."""
    if rule.form.scores:
        return spread_of_d(bound, rule.form.pairs)
    return [field / bound.operator.pi**2 for field in rule.form.residual]


def spent_by(rule: ClosedFormRule, bound: Bound) -> Array:
    uses = [expect(budget.use(bound.operator.pi)) for budget in rule.budgets]
    return np.array(
        [bound.fraction if u is expect(bound.operator.pi) else bound.grid.value(u) for u in uses]
    )


def above_threshold(rule: ClosedFormRule, bound: Bound, lagrange: LagrangeWeights) -> Node:
    """1 where a unit's Var(d|X) exceeds the threshold, multiplier × cost."""
    weights = folded(lagrange.variance, rule.form.pairs) / (lagrange.resources.max() or 1.0)
    spread = spread_of_d(bound, rule.form.pairs)
    shares = (lagrange.resources * (1 + _TIED) / (lagrange.resources.max() or 1.0)).tolist()
    threshold = total(
        b.cost * share for b, share in zip(rule.budgets, shares, strict=True) if b.cost
    )
    return less(
        threshold, total(w * field for w, field in zip(weights.tolist(), spread, strict=True))
    )

"""The design problem on points that the design was not fitted to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from boundcalc._language.graph import Node
from boundcalc._planning.convex.problem import LagrangeWeights
from boundcalc._planning.routes.interface import DesignProblem
from boundcalc._planning.routes.sieve.expansion import Expansion
from boundcalc._planning.routes.sieve.galerkin import Integrand, QuadraticForm
from boundcalc._planning.routes.sieve.points import Points
from boundcalc._planning.routes.sieve.unit_rule import WIDEST_SHIFT, Smoothing, UnitRule
from boundcalc._types import Array


@dataclass(frozen=True, eq=False)
class FreshDesign:
    """A `rule` at the points of a `problem`, with its saddle point and the integrand there.

    It `binds` if it was chosen to meet some limit exactly.
    """

    problem: FreshProblem
    rule: UnitRule
    log_rate: Array
    coefficients: Array
    integrand: Integrand
    binds: bool

    @property
    def pi(self) -> Array:
        return self.rule.pi(self.log_rate, self.problem.floor, self.problem.ceiling)

    def meeting_limits(self) -> FreshDesign:
        """The design shifted until its tightest limit is just met at these points."""
        problem = self.problem
        goal, weights = problem.goal, problem.points.weights

        def shifted(shift: float) -> FreshDesign:
            return replace(self, rule=replace(self.rule, shift=shift))

        def excess(shift: float) -> float:
            pi, sigma = shifted(shift).pi, np.zeros(())
            if goal.limits is not None:
                sigma = np.maximum(self.integrand.at(problem.response * pi) @ weights, 1e-300)
            return float(goal.excess(sigma, problem.uses(pi) @ weights).max(initial=-1))

        if not self.binds and excess(0.0) <= 0:
            return shifted(0.0)
        ends = {shift: excess(shift) for shift in (-WIDEST_SHIFT, WIDEST_SHIFT)}
        if np.prod(list(ends.values())) >= 0:
            return shifted(min(ends, key=lambda shift: abs(ends[shift])))
        return shifted(brentq(excess, *ends, xtol=1e-11))


class FreshProblem:
    """The quadratic form, the costs and the `box` of floor and ceiling, at fresh `points`."""

    def __init__(
        self, problem: DesignProblem, expansion: Expansion, points: Points, box: tuple[Node, Node]
    ) -> None:
        self.points, self.form, self.goal = points, QuadraticForm(expansion, points), problem.goal
        self.response, self.floor, self.ceiling = points.at([problem.spec.design.response, *box])
        self._costs = np.array(points.at(problem.limits.costs))
        self._counts_draws = np.array([budget.cost is None for budget in problem.limits.budgets])

    def uses(self, pi: Array) -> Array:
        """Of each budget, by budget and point."""
        uses = self._costs * pi
        if self._counts_draws.any():
            uses[self._counts_draws] = -np.log1p(-pi)
        return uses

    def design(
        self, smoothing: Smoothing, coefficients: Array, lagrange: LagrangeWeights, binds: bool
    ) -> FreshDesign:
        """The design that these coefficients and weights give, adjusted to meet its limits here."""
        integrand = self.form.integrand(coefficients)
        rule, log_rate = self._rule(smoothing, integrand, lagrange)
        design = FreshDesign(self, rule, log_rate, coefficients, integrand, binds).meeting_limits()
        coefficients = self.form.saddle_point(self.response * design.pi)[0]
        design = replace(
            design, coefficients=coefficients, integrand=self.form.integrand(coefficients)
        )
        return design if self.goal.limits is None else design.meeting_limits()

    def _rule(
        self, smoothing: Smoothing, integrand: Integrand, lagrange: LagrangeWeights
    ) -> tuple[UnitRule, Array]:
        """The best rule at these weights, and its log rate at each point."""
        rule = UnitRule(smoothing, float(lagrange.resources @ self._counts_draws))
        parts = integrand.weighted(lagrange.variance)
        cost = (lagrange.resources * ~self._counts_draws) @ self._costs
        a, b = parts.a / self.response, parts.b * self.response
        return rule, rule.log_rate(a, b, cost, self.floor, self.ceiling)

    def least_lagrangian(self, coefficients: Array, lagrange: LagrangeWeights) -> Array:
        """At each point, the least over π of the integrand of Σ_sp plus the weighted cost of π.

        Its mean is the dual function: no design has a lower Lagrangian.
        """
        integrand = self.form.integrand(coefficients)
        rule, log_rate = self._rule(Smoothing(), integrand, lagrange)
        pi = rule.pi(log_rate, self.floor, self.ceiling)
        variance = integrand.weighted(lagrange.variance).at(self.response * pi)
        return variance + lagrange.resources @ self.uses(pi)

"""How far Σ_sp in a sieve may be from Σ_sp itself.

At the true saddle point, the derivative in each family's coefficient vanishes at every value of its
conditions V. In a sieve it leaves a residual R(V). One Newton step at each V would change Σ_sp by
the Newton decrement E[R²/H], where H(V) is the curvature there. This is exact for one family that
is given part of phase 1, and an estimate otherwise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._language.graph import ZERO, Node, call, total
from boundcalc._planning.routes.sieve.expansion import Direction
from boundcalc._planning.routes.sieve.points import PointSource
from boundcalc._planning.routes.sieve.saddle import Saddle, SaddleFamily
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import NOTHING, expect
from boundcalc._quadrature.grid import Grid
from boundcalc._types import Array

_POINTS = 64, 512  # the fewest and most values of V; a digit or two of the mean is enough
_WORK = 1e8  # operations that they may take
_SEED = 50
_SAFETY = 2  # for what the estimate leaves out: several families act together
# The rules within each V must resolve the ramp of π. Their error can only raise the estimate.
_RULE_LEVEL, _SOBOL_POWER = 6, 11


class Truncation:
    """The Newton decrements of some `directions`, one for each target, under one design.

    `from_u` is how much lower more terms in u would make Σ_sp, and `from_s` how much higher more
    terms in s would; both are by target and target. `places` holds, for each condition, some of its
    values and the part of the decrements that lies at each.
    """

    def __init__(
        self, saddle: Saddle, directions: Sequence[Direction], operator: DesignOperator, grid: Grid
    ) -> None:
        self._saddle, self._directions, self._operator = saddle, directions, operator
        resolution = replace(grid.resolution, power=_SOBOL_POWER)
        for variable in operator.pi.variables:
            resolution = resolution.without_gauss(variable, _RULE_LEVEL)
        self._grid = Grid(grid.setting, resolution, grid.breakpoints, grid.anchors)
        self.places: dict[Node, tuple[Array, Array]] = {}
        self.from_u, self.from_s = np.zeros((2, len(directions), len(directions)))
        for family in saddle.families:
            if family.given != NOTHING:
                residuals = [direction.residual(family, operator) for direction in directions]
                decrement = self._decrement(family.given, residuals, self._curvature(family))
                (self.from_s if family.unknown else self.from_u)[:] += decrement

    def from_rescaling(self, directions: Sequence[Direction], stiffness: Node) -> float:
        """How much lower the total variance of `directions` would be if π could follow u.

        Where π lies between its limits it rises in step with u, so scaling both leaves only a
        share `stiffness` of the curvature. A small residual then hides a large gain.
        """
        saddle, gain = self._saddle, 0.0
        for family in saddle.families:
            seen = conditioning(filter(saddle.phase1.fixes, family.given.nodes))
            if family.unknown or seen == NOTHING or saddle.projected(family.function) is ZERO:
                continue
            residual = total(
                each.coefficients[family] * each.residual(family, self._operator)
                for each in directions
            )
            parts = [
                self._operator.split(each.parts[family], each.parts[family]) for each in directions
            ]
            curvature = total(a + b * stiffness / self._operator.observed_pi for a, b in parts)
            gain += self._decrement(seen, [residual], expect(curvature, seen)).item()
        return _SAFETY * gain

    def _decrement(self, given: Given, residuals: Sequence[Node], curvature: Node) -> Array:
        nodes = [curvature, *[expect(residual, given) for residual in residuals]]
        variables = frozenset().union(*[node.variables for node in (*nodes, *given.nodes)])
        source, before = PointSource(variables, self._grid), self._grid.work
        (points := source.sample(_POINTS[0], [_SEED])).at(nodes)
        affordable = points.weights.size * _WORK / (self._grid.work - before + 1)
        if affordable >= 2 * points.weights.size:
            points = source.sample(int(min(affordable, _POINTS[1])), [_SEED])
        h, *rows = points.at(nodes)
        known = np.isfinite(rows).all(0) & (h > 0)
        scaled = np.array(rows)[:, known] * np.sqrt(points.weights[known] / h[known])
        for node, x in zip(given.columns, points.at(given.columns), strict=True):
            earlier_x, earlier_parts = self.places.get(node, ([], []))
            self.places[node] = np.r_[earlier_x, x[known]], np.r_[earlier_parts, (scaled**2).sum(0)]
        return _SAFETY * scaled @ scaled.T

    def _curvature(self, family: SaddleFamily) -> Node:
        """A family that π does not enter is a Lagrange multiplier. Its curvature is the inverse of
        what it costs the other side to meet its constraint."""
        saddle, operator, given = self._saddle, self._operator, family.given
        p, passes_through_m = operator.observed_pi, saddle.phase1.includes(given)

        def in_u(f: Node) -> Node:
            return expect(f * operator.m_inverse(f) if passes_through_m else f**2 / p, given)

        def in_s(f: Node) -> Node:
            return expect(f * operator.m(f) if passes_through_m else f**2 * p, given)

        if family.unknown is None:
            if (u := saddle.projected(family.function)) is not ZERO:
                return in_u(u)
            return call("average", expect(family.function**2, given) ** 2, in_s(family.function))
        return in_s(family.function) + total(
            call("average", expect(rate**2, given) ** 2, in_u(rate * other.function))
            for other in saddle.families
            if (rate := other.rates.get(family.unknown))
        )

"""Judge claims by quadrature, at one setting of the parameters.

A formula φ of the observed data is an influence function if it uses phase 2 only where δ = 1, has
mean 0 and a finite variance, and its mean over the sampling, g, is a gradient of the target: the
projection of g on the tangent space is the full-data efficient influence function.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from boundcalc._bounds.solver import Problem, Solver
from boundcalc._errors import InputError
from boundcalc._language.graph import HALF, ZERO, Node, call
from boundcalc._population.expectation import covariance, expect
from boundcalc._population.variables import Column, ancestry
from boundcalc._quadrature.evaluator import DivergenceError
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Converged, Reading
from boundcalc._specification.specification import Specification
from boundcalc._symbolic.claims.declared import BOUNDS, Claim
from boundcalc._types import Array

TOLERANCE = 1e-7  # its square must lie above rounding error
_DOUBTFUL = 1e-6  # a mean square below this share of its scale may be a coarse grid's error
_MARGIN = 10  # a difference counts only if it is this many times the error of quadrature
_UNITS = 16  # drawn to find one that shows a claim's use of unseen data
# Of a score's variance; a counter-example needs rates that differ so much.
_VISIBLE_DIFFERENCE = 1e-3
Nodes = Callable[[Grid], list[Node]]


@dataclass(frozen=True)
class Finding:
    """A verdict at one setting. `failed` names the property that fails; `tolerance` is relative."""

    verdict: str
    reason: str
    tolerance: float = TOLERANCE
    efficiency: float | None = None
    failed: str | None = None


class Judge:
    """Solves a study that has numbers, and compares claims with the solution."""

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self.solver = Solver(spec, spec.design.required_pi())
        self.solution = self.solver.solve()

    def finding(self, claim: Claim) -> Finding:
        """The verdict on a claim of this study. One that is undefined is refused."""
        self.spec.validator.check(claim.checks)
        try:
            self.spec.validator.check_defined(f"[claims] {claim.name}", claim.gradient)
            return self._influence(claim) if claim.kind == "influence" else self._bound(claim)
        except DivergenceError as error:
            if claim.kind == "influence":
                reason = f"Its variance is infinite: it diverges {error.place}."
                return Finding("invalid", reason, failed="finite variance")
            reason = f"It is infinite: it diverges {error.place}."
            return Finding("different", reason, failed="equality")

    def _converged(self, nodes: Nodes, scale: float) -> Converged[None]:
        def read(grid: Grid) -> Reading[None]:
            values = grid.values(nodes(grid))
            return Reading(values, np.maximum(abs(values), scale), None)

        return self.solver.quadrature.converge(read)

    def _squares(self, nodes: Nodes, scale: float) -> Converged[None]:
        """Mean squares. A small one may be a coarse grid's error, so its root is refined too."""
        squares = self._converged(nodes, scale)
        shares = squares.values / (scale or 1.0)
        if not ((shares > self._tolerance(squares.error) ** 2) & (shares < _DOUBTFUL)).any():
            return squares
        roots = self._converged(lambda g: [call("abs", f) ** HALF for f in nodes(g)], scale**0.5)
        return replace(roots, values=roots.values**2)

    def _tolerance(self, error: float) -> float:
        return max(TOLERANCE, _MARGIN * (error + self.solution.rel_error))

    def _bound(self, claim: Claim) -> Finding:
        j, name = claim.target, BOUNDS[claim.kind]
        bounds = {key: float(getattr(self.solution, key)[j, j]) for key in BOUNDS}
        claimed = self._converged(lambda _: [claim.node], bounds["sigma_sp"])
        value, tolerance = float(claimed.values[0]), self._tolerance(claimed.error)
        near = [k for k, v in bounds.items() if abs(value - v) <= tolerance * bounds["sigma_sp"]]
        if claim.kind in near:
            return Finding("equal", f"It equals {name} = {bounds[claim.kind]:.7g}.", tolerance)
        digits = 7 if abs(value - bounds[claim.kind]) > 1e-5 * abs(value) else 11
        reason = f"It is {value:.{digits}g}, but {name} is {bounds[claim.kind]:.{digits}g}."
        reason += f" It matches {BOUNDS[near[0]]} there." if near else ""
        return Finding("different", reason, tolerance, failed="equality")

    def _influence(self, claim: Claim) -> Finding:
        """Each property is a mean square that must vanish. Its root is held to the tolerance."""
        j, phase1, p = claim.target, self.spec.population.phase1, claim.p
        bound, g = float(self.solution.sigma_sp[j, j]), claim.gradient
        square = p * claim.sampled**2 + (1 - p) * claim.unsampled**2
        unseen = (1 - p) * covariance(claim.unsampled, claim.unsampled, phase1)
        first = self._squares(lambda _: [expect(square), expect(unseen), expect(g) ** 2], bound)
        variance, unseen_part, squared_mean = first.values.tolist()
        tolerance = self._tolerance(first.error)
        scale = max(bound, variance) or 1.0
        if unseen_part > tolerance**2 * scale:
            reason = self._uses_unseen_data(claim, unseen_part)
            return Finding("invalid", reason, tolerance, failed="observed")
        if squared_mean > tolerance**2 * scale:
            reason = f"Its mean is {first.grid.value(expect(g)):.4g}, not 0."
            return Finding("invalid", reason, tolerance, failed="mean zero")

        @cache
        def error(problem: Problem) -> Node:
            return problem.tangent.efficient_gradient(g - expect(g) - problem.full[j])

        def squares(grid: Grid) -> list[Node]:
            # An iterated projection that gives the bound's digits gives half as many of the EIF's.
            problem = self.solver.problem(grid)
            return [expect(error(problem) ** 2), self._excess_variance(claim, problem)]

        second = self._squares(squares, scale)
        squared_error, excess = second.values.tolist()
        tolerance = self._tolerance(first.error + second.error)
        if squared_error > tolerance**2 * scale:
            problem = self.solver.problem(second.grid)
            reason = self._not_a_gradient(claim, problem.full[j], error(problem), second.grid)
            return Finding("invalid", reason, tolerance, failed="gradient")
        if not self.solver.closed_form:
            excess, tolerance = variance - bound, tolerance**0.5
        if excess <= tolerance**2 * scale:
            return Finding("efficient", f"Its variance is Σ_sp = {bound:.7g}.", tolerance, 1.0)
        reason = (
            f"It is a valid influence function, but its variance, {variance:.7g}, exceeds"
            f" Σ_sp = {bound:.7g} by {excess:.3g}."
        )
        return Finding("inefficient", reason, tolerance, min(bound / variance, 1.0))

    def _excess_variance(self, claim: Claim, problem: Problem) -> Node:
        """The mean square of the claim less the EIF, which is far sharper than two variances."""
        if not self.solver.closed_form:
            return ZERO
        d, p = problem.closed_form[claim.target].d, claim.p
        unsampled = (1 - p) * (claim.unsampled - expect(d, self.spec.population.phase1)) ** 2
        return expect(p * (claim.sampled - d) ** 2 + unsampled)

    def _not_a_gradient(self, claim: Claim, full: Node, error: Node, grid: Grid) -> str:
        """The counter-example is a tilt of the law that the model allows."""
        target = self.spec.targets[claim.target].name
        for score in (full, error):
            nodes = [expect(score * other) for other in (score, full, claim.gradient)]
            size, true, claimed = grid.values(nodes)
            if abs(true - claimed) > _VISIBLE_DIFFERENCE * size > 0:
                break
        true, claimed = true / size**0.5, claimed / size**0.5
        true, claimed = [x if abs(x) > 1e-9 * abs(true - claimed) else 0 for x in (true, claimed)]
        digits = 4 if abs(true - claimed) > 1e-2 * abs(true) else 10
        return (
            f"It is not a gradient of {target} under this model: along a change of the population"
            f" that the model allows, {target} moves at the rate {true:.{digits}g}, but the"
            f" formula's mean moves at {claimed:.{digits}g}."
        )

    @cached_property
    def _points(self) -> dict[str, Array]:
        variables = ancestry(self.spec.population.variables)
        return self.solution.grid.draw(variables, _UNITS, np.random.default_rng(0))

    def _uses_unseen_data(self, claim: Claim, square: float) -> str:
        """The counter-example is a unit at which the formula for δ = 0 is not one of phase 1."""
        population, f = self.spec.population, claim.unsampled
        hidden = sorted(v.name for v in f.variables - population.phase1.variables)
        reason = f"It uses {', '.join(hidden)} for a unit that is not sampled."
        shown = {n: leaf for n, leaf in population.named.items() if _depends_on(f, leaf)}
        try:
            nodes = [f, expect(f, population.phase1), call("lt", claim.p, 1), *shown.values()]
            value, mean, can_be_missed, *rows = self.solution.grid.at(nodes, self._points)
        except InputError:
            return reason
        gaps = abs(value - mean) * can_be_missed
        at = int(np.nanargmax(gaps))
        if not gaps[at] > 0:
            return f"{reason} That part has the mean square {square:.4g}."
        rounded = [float(f"{row[at]:.4g}") if row[at] % 1 else row[at] for row in rows]
        place = [
            f"{name} = {population.levels.label(node, value)}"
            for (name, node), value in zip(shown.items(), rounded, strict=True)
        ]
        return (
            f"{reason} At delta = 0, {', '.join(place)} it is {value[at]:.4g}, but it averages"
            f" {mean[at]:.4g} over units that look the same in phase 1."
        )


def _depends_on(f: Node, leaf: Node) -> bool:
    return leaf.opaque and not isinstance(leaf, Column) and leaf in ancestry(f.variables)

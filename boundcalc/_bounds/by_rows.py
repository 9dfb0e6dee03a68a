"""The projection equation on a frame, where every assumption is given the row.

Declared phase-1 covariates that every assumption is given serve as a row does.

The tangent space is N ⊕ span(s), where N holds the directions in which the unknowns stand still.
Multiplying by a function of the row passes through M and through the projection Π_N, so
Π_N M h = f is a small equation for each row. With R f for its solution, the efficient scores are
s̃ = s − R Π_N M s, and

    d = R Π_N φ^F + s̃ᵀ E[s̃ M s̃ᵀ]⁻¹ E[φ^F s̃].

No step waits for a sum over all the rows, so the passes over them are few and the cost is linear.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.galerkin import MAX_STEPS, Trial
from boundcalc._bounds.separable import Separable, SeparableBasis
from boundcalc._bounds.tangent import Tangent
from boundcalc._language.graph import ZERO, Node, call
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._quadrature.grid import Fixed, Grid
from boundcalc._specification.model import KnownLaw, Model, Moment
from boundcalc._specification.targets import Target

_TRIAL_UNITS = 64  # on which the number of steps is chosen; the bracket then judges it on all
_SETTLED = 10**8  # with the floor of a pivot, a row stops at 1e-15 of its first mean square
_STALLED = 3  # steps without progress, after which the grid's error is what is left


class RowEquation:
    """Π_N M h = Π_N f, less their means given the row, by conjugate gradients within each row."""

    def __init__(self, f: Node, solver: RowByRow) -> None:
        self._solver, self._scale = solver, expect(f**2, solver.given)
        self._steps = self._iterates(solver.centred_nuisance(f))
        self._iterated: list[tuple[Node, Node]] = []

    def solution(self, grid: Grid, accuracy: float, fixed: Fixed | None) -> Node:
        """After the fewest steps that leave a mean square of `accuracy` on some of the units."""
        variables = self._solver.given.variables
        units = grid.draw(variables, _TRIAL_UNITS, np.random.default_rng(0))
        best, least = 0, np.inf
        for step in range(MAX_STEPS):
            if step == len(self._iterated):
                self._iterated.append(next(self._steps))
            left, scale = grid.at([self._iterated[step][1], self._scale], units, fixed).sum(1)
            if left < least:
                best, least = step, left
            if left <= accuracy * scale or step >= best + _STALLED:
                break
        return self._iterated[best][0]

    def _iterates(self, residual: Node) -> Iterator[tuple[Node, Node]]:
        """Each h, with the mean square of its residual given the row."""
        solver, given = self._solver, self._solver.given
        h: Node = ZERO
        direction = inverse = h
        floor = _SETTLED * self._scale
        while True:
            new = solver.preconditioned(residual)
            square = expect(residual * new, given)
            yield h, square
            direction = new + square * inverse * direction
            image = solver.centred_nuisance(solver.operator.m(direction))
            length = square * call("pivot", expect(direction * image, given), floor)
            h, residual = h + length * direction, residual - length * image
            inverse = call("pivot", square, floor)


class RowByRow:
    """Solves for each of `targets`, whose φ^F are `full`. `given` is the row."""

    def __init__(
        self,
        model: Model,
        tangent: Tangent,
        operator: DesignOperator,
        given: Given,
        targets: Sequence[Target],
        full: Sequence[Node],
    ) -> None:
        self.operator, self.given = operator, given
        self._tangent, self._targets, self._full = tangent, targets, full
        self._arguments = _arguments_of_nuisance(model, operator.phase1)
        self._scores = Separable.of(tangent.scores, given)
        self._for_scores = [RowEquation(operator.m(u), self) for u in self._scores.residuals]
        self._for_targets = [RowEquation(target.influence, self) for target in targets]
        self._trials: dict[tuple[Node, ...], list[Trial]] = {}

    def centred_nuisance(self, f: Node) -> Node:
        """Π_N f, less its mean given the row."""
        return f - self._tangent.orthocomplement(f) - expect(f, self.given)

    def preconditioned(self, residual: Node) -> Node:
        """Close to R × residual.

        On the functions of V, Π M multiplies by E[p | V] and adds an operator of low rank. Dividing
        by the first leaves about one step for each level of the phase-1 outcome.
        """
        if self._arguments is None:
            return self.centred_nuisance(self.operator.m_inverse(residual))
        inverse = 1 / expect(self.operator.observed_pi, self._arguments)
        mean = expect(residual * inverse, self.given) / expect(inverse, self.given)
        return self.centred_nuisance((residual - mean) * inverse)

    def solve(self, grid: Grid, accuracy: float, fixed: Fixed | None) -> list[Trial]:
        """One trial for each target, with a bracket of about `accuracy`."""
        equations = [*self._for_scores, *self._for_targets]
        solutions = tuple(equation.solution(grid, accuracy, fixed) for equation in equations)
        if solutions not in self._trials:
            count = len(self._for_scores)
            self._trials[solutions] = self._from(solutions[:count], solutions[count:])
        return self._trials[solutions]

    def _from(self, for_scores: Sequence[Node], for_targets: Sequence[Node]) -> list[Trial]:
        tangent, m, given = self._tangent, self.operator.m, self.given
        efficient = plain = None
        if for_scores:
            pairs = zip(self._scores.residuals, for_scores, strict=True)
            residuals = tuple(u - expect(u, given) - h for u, h in pairs)
            efficient = SeparableBasis(
                replace(self._scores, residuals=residuals), lambda a, b: expect(a * m(b), given)
            )
            plain = SeparableBasis(self._scores, lambda a, b: expect(a * b, given))
        trials = []
        for target, phi, h in zip(self._targets, self._full, for_targets, strict=True):
            d = h + expect(target.influence, given)
            if efficient and plain:
                slopes = [target.slopes.get(theta, ZERO) for theta in tangent.unknowns]
                products = plain.plain_products(target.influence - m(h))
                rates = [a + b for a, b in zip(slopes, products, strict=True)]
                d += efficient.representer(efficient.carried(rates))
            residual = phi - tangent.efficient_gradient(m(d))
            lower = expect(expect(d * (phi + residual), given))
            gap = expect(self.operator.inner(residual, residual, given))
            trials.append(Trial(d, residual, lower, gap, lower))
        return trials


def _arguments_of_nuisance(model: Model, phase1: Given) -> Given | None:
    """V, if an assumption fixes the law of the rest of phase 1 given V. Then N is of V alone."""
    for restriction in model.restrictions:
        if isinstance(restriction, KnownLaw):
            whole = restriction.whole
        elif isinstance(restriction, Moment):
            outcomes = restriction.residual.variables - restriction.given.variables
            if [len(outcome.law.levels) for outcome in outcomes] != [2]:
                continue
            whole = restriction.given | Given(outcomes)
        else:
            continue
        if whole.includes(phase1) and not restriction.given.includes(phase1):
            return restriction.given
    return None

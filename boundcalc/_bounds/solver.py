"""From a specification and a π to the three bounds. It knows no target, model or design by name."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from boundcalc._bounds.bases import Basis
from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.galerkin import FixedBasis, Growth, Trial, judged
from boundcalc._bounds.tangent import Tangent, chains, conditions, iterates, nests_with
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE, Node
from boundcalc._population.backfitting import SWEEPS
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._population.variables import ancestry
from boundcalc._quadrature.common import anchors
from boundcalc._quadrature.evaluator import computing
from boundcalc._quadrature.grid import Fixed, Grid
from boundcalc._quadrature.refinement import (
    ACCURACY,
    Converged,
    NoConvergenceError,
    Quadrature,
    Reading,
)
from boundcalc._specification.model import Moment
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

CLOSED_FORM, ITERATION = "closed form", "iteration"  # where d needs no basis
_WORST_GAP = 1e-3
_FULL = (
    "Σ_F, the full-data bound,",
    "A moment that it needs does not exist, so no design can help.",
)
_DESIGN = ("Σ_sp, the bound under this design,", "π falls to 0 too fast there. Give it a floor.")
_IN_BASIS = (
    "The bracket for Σ_sp in this basis",
    "Drop any function that is undefined or has no variance. If π falls to 0, give it a floor.",
)
_SLOW = (
    "Or the iteration on the model is too slow, as where the arguments of its unknown functions,"
    " or the conditions of its assumptions, all but determine each other."
)
_BRACKET = ("The upper end of the bracket for Σ_sp", _DESIGN[1])


@dataclass(frozen=True)
class Influence:
    """One target's functions. `gradient` = M d + residual is what the observed data weight."""

    full: Node
    d: Node
    gradient: Node


@dataclass(frozen=True, eq=False)
class Solution:
    """`grid` evaluates the nodes in `influences`, at its own nodes or at any other point."""

    operator: DesignOperator
    values: Array
    sigma_F: Array
    sigma_fp: Array
    fraction: float
    influences: tuple[Influence, ...]
    basis: str
    size: int
    gaps: Array  # the width of the bracket above each diagonal entry of Σ_sp
    history: tuple[Array, ...]  # for each target, (lower, upper) as the basis grew
    grid: Grid
    rel_error: float = 0.0
    quadrature: Quadrature | None = None  # the source of finer grids for the same nodes

    @property
    def sigma_sp(self) -> Array:
        return self.sigma_F + self.sigma_fp


class Solver:
    """Solves the projection equation for selection by `pi`, with the study's response.

    `pi` may hold `Unknown` leaves, whose values `read` then takes as `fixed`.
    Where each target's d is `known` already, it is only judged, and no basis is grown.
    """

    def __init__(
        self,
        spec: Specification,
        pi: Node,
        basis: Basis | None = None,
        accuracy: float = ACCURACY,
        known: Sequence[Node] = (),
    ) -> None:
        self.spec, self.basis, self.accuracy, self._known = spec, basis, accuracy, known
        self.operator = DesignOperator(spec.population.phase1, pi, spec.design.response)
        nested = self.operator.observed_pi is ONE or nests_with(spec.model, self.operator.phase1)
        self.closed_form = nested and basis is None
        operators = [DesignOperator(), *[self.operator] * self.closed_form]
        self._crossed = any(iterates(chains(spec.model, operator)) for operator in operators)
        iterative = self._crossed or not (nested or known)
        common = anchors([self.operator.phase1, *conditions(spec.model)]) if iterative else {}
        self.quadrature = spec.population.quadrature.anchored(common)
        self._problems: dict[int | None, Problem] = {}

    def problem(self, grid: Grid | None = None) -> Problem:
        level = None
        if self._crossed:
            grid = grid or self.quadrature.grid()
            grid.refinable.add(SWEEPS)
            level = grid.resolution.level(SWEEPS)
        if level not in self._problems:
            self._problems[level] = Problem(self.spec, self.operator, level, self.basis)
        return self._problems[level]

    def solve(self, fixed: Fixed | None = None) -> Solution:
        self.spec.validator  # noqa: B018
        try:
            found = self._converged(fixed)
        except NoConvergenceError as error:
            if not self._crossed:
                raise
            raise NoAnswerError(f"{error} {_SLOW}") from None
        solution, size = found.detail, len(self.spec.targets)
        with computing(*_FULL):
            rounding = self.problem(found.grid).tangent.check(found.grid, self.spec.targets, fixed)
        values, full, finite = np.split(found.values[1:], [size, size + size**2])
        solution = replace(
            solution,
            fraction=float(found.values[0]),
            values=values,
            sigma_F=full.reshape(size, size),
            sigma_fp=finite[: size**2].reshape(size, size),
        )
        diagonal = np.diag(solution.sigma_sp)
        gap = float(
            np.max(solution.gaps / np.where(solution.gaps > 0, np.maximum(diagonal, 1e-300), 1))
        )
        if gap > (1e9 if self.basis else _WORST_GAP):
            raise NoAnswerError(
                "basis: it holds no part of d, so it says nothing about Σ_sp. Add functions."
                if self.basis
                else "The basis does not converge, so no accuracy can be stated for Σ_sp."
                " π varies too widely: give it a floor."
            )
        return replace(solution, rel_error=found.error + rounding + gap, quadrature=self.quadrature)

    def _converged(self, fixed: Fixed | None) -> Converged[Solution]:
        """A continuous surrogate is tried on common nodes first, which spare it a dimension."""
        read, phase1 = partial(self.read, fixed=fixed), self.operator.phase1
        found = []
        if self.quadrature.anchors:
            self._check_finite(fixed)
        elif _has_surrogate(phase1):
            common = self.quadrature.anchored(anchors([phase1]))
            first = common.grid()
            first.budget = common.budget = self.quadrature.budget
            with suppress(NoAnswerError):
                self._check_finite(fixed)
                read(first)
                found = [] if first.rough else [common.converge(read, self.accuracy)]
        if not found or found[0].error > 100 * self.accuracy:
            with suppress(*[NoAnswerError] * len(found)):
                found.append(self.quadrature.converge(read, self.accuracy))
        return min(found, key=lambda result: result.error)

    def _check_finite(self, fixed: Fixed | None) -> None:
        """Common nodes cannot tell divergence, so the first step is tried on ordinary ones."""
        if self._known:  # the design was chosen for its finite bound
            return
        if self._crossed:
            moments = [r.residual for r in self.spec.model.restrictions if isinstance(r, Moment)]
            starts = [*moments, *[target.influence for target in self.spec.targets]]
        else:
            starts = self.problem().full

        def settle(squares: list[Node]) -> None:
            def read(grid: Grid) -> Reading[None]:
                values = grid.values(squares, fixed)
                return Reading(values, abs(values), None)

            self.spec.population.quadrature.converge(read, 1e-2)

        with computing(*_FULL):
            settle([expect(f**2) for f in starts])
        if not fixed and self.spec.validator.ranges(self.operator.observed_pi).low > 0:
            return
        try:
            settle([expect(f**2 / self.operator.observed_pi) for f in starts])
        except NoAnswerError:
            with computing(*_BRACKET):
                settle([self.operator.inner(f, f) for f in starts])

    def read(self, grid: Grid, fixed: Fixed | None = None) -> Reading[Solution]:
        """The solution on one grid, with no estimate of the quadrature's error."""
        problem, targets = self.problem(grid), self.spec.targets
        full, size = problem.full, len(targets)
        with computing("A target's value", "The expectation that defines it does not exist."):
            values = grid.values([target.value for target in targets])
        with computing(*_FULL):
            sigma_F = grid.matrix(lambda j, k: expect(full[j] * full[k]), size)
        with computing(*(_IN_BASIS if self.basis else _DESIGN)):
            fraction = grid.value(expect(self.operator.pi), fixed)
            if self.closed_form:
                sigma_fp = grid.matrix(problem.finite_population, size, fixed)
                influences, count = problem.closed_form, size
                name = ITERATION if self._crossed else CLOSED_FORM
                ends = np.diag(sigma_F + sigma_fp)
                history = tuple(np.array([[end, end]]) for end in ends)
                gaps = np.zeros(size)
            else:
                trials, count, name = self._trials(problem, grid, fixed)
                last = [steps[-1] for steps in trials]
                sigma_fp = grid.matrix(lambda j, k: _entry(full, last, j, k), size, fixed) - sigma_F
                influences = tuple(
                    Influence(phi, t.d, self.operator.m(t.d) + t.residual)
                    for phi, t in zip(full, last, strict=True)
                )
                history = tuple(
                    np.array([grid.values([t.gained, t.gained + t.gap], fixed) for t in steps])
                    for steps in trials
                )
                gaps = np.maximum(grid.values([t.gap for t in last], fixed), 0)
                grid.store.rest()
        solution = Solution(
            self.operator,
            values,
            sigma_F,
            sigma_fp,
            fraction,
            influences,
            name,
            count,
            gaps,
            history,
            grid,
        )
        spread = np.sqrt(abs(np.diag(solution.sigma_sp)) + gaps)
        joint = np.outer(spread, spread).ravel()
        read = np.r_[fraction, values, sigma_F.ravel(), sigma_fp.ravel(), gaps]
        return Reading(
            read, np.r_[fraction, abs(values) + spread, joint, joint, spread**2], solution
        )

    def _trials(
        self, problem: Problem, grid: Grid, fixed: Fixed | None
    ) -> tuple[list[list[Trial]], int, str]:
        if self.basis:
            trials, rank = problem.fixed_basis.solve(grid, problem.full)
            return [[trial] for trial in trials], rank, self.basis.name
        if self._known:
            pairs = zip(problem.full, self._known, strict=True)
            return (
                [[judged(*pair, problem.tangent, self.operator)] for pair in pairs],
                1,
                "the design's own",
            )
        grown = [growth.until(grid, self.accuracy / 1000, fixed) for growth in problem.growths]
        return grown, max(map(len, grown)), "grown from the residual"


def _has_surrogate(phase1: Given) -> bool:
    """Whether a continuous phase-1 variable depends on a continuous one that is not seen."""
    seen = [v for v in phase1.variables if not v.law.discrete]
    return any(not v.law.discrete for v in ancestry(seen) - phase1.variables)


class Problem:
    """The nodes of a solution, each built when it is first needed."""

    def __init__(
        self, spec: Specification, operator: DesignOperator, level: int | None, basis: Basis | None
    ) -> None:
        self._spec, self.operator, self._level, self._basis = spec, operator, level, basis
        self.tangent = Tangent(spec.model, DesignOperator(), level)
        self.full = [self.tangent.efficient_gradient(t.influence, t.slopes) for t in spec.targets]

    @cached_property
    def closed_form(self) -> tuple[Influence, ...]:
        """The gradient that is shortest in the design's metric is M d."""
        observed = Tangent(self._spec.model, self.operator, self._level)
        gradients = [observed.efficient_gradient(t.influence, t.slopes) for t in self._spec.targets]
        pairs = zip(self.full, gradients, strict=True)
        return tuple(Influence(phi, self.operator.m_inverse(g), g) for phi, g in pairs)

    def finite_population(self, j: int, k: int) -> Node:
        """An entry of Σ_fp as a sum of squares, which a difference of two bounds is not."""
        a, b, phase1 = self.closed_form[j], self.closed_form[k], self.operator.phase1
        within = (a.gradient - expect(a.gradient, phase1)) * (
            b.gradient - expect(b.gradient, phase1)
        )
        sampling = expect((1 / self.operator.observed_pi - 1) * expect(within, phase1))
        return sampling + expect((a.gradient - a.full) * (b.gradient - b.full))

    @cached_property
    def growths(self) -> list[Growth]:
        return [Growth(phi, self.tangent, self.operator) for phi in self.full]

    @cached_property
    def fixed_basis(self) -> FixedBasis:
        assert self._basis
        return FixedBasis(self._basis.functions, self.tangent, self.operator)


def _entry(full: Sequence[Node], trials: Sequence[Trial], j: int, k: int) -> Node:
    """The variational form of Σ_sp, whose error is the product of the errors in d_j and d_k."""
    if j == k:
        return trials[j].lower
    return expect(full[j] * trials[k].d) + expect(trials[j].d * trials[k].residual)

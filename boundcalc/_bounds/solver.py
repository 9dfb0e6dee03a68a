"""From a specification and a π to the three bounds. It knows no target, model or design by name."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from boundcalc._bounds.bases import Basis
from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.galerkin import Trial
from boundcalc._bounds.problem import Influence, InfluencesOnDemand, Problem
from boundcalc._bounds.representatives import Representatives
from boundcalc._bounds.tangent import attainable_accuracy, chains, conditions, iterates, nests_with
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE, Node
from boundcalc._population.backfitting import SWEEPS
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._population.variables import ancestry
from boundcalc._quadrature.common import anchors
from boundcalc._quadrature.evaluator import computing
from boundcalc._quadrature.grid import Fixed, Grid
from boundcalc._quadrature.members import member_indices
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

__all__ = ["CLOSED_FORM", "ITERATION", "Influence", "Solution", "Solver"]

CLOSED_FORM, ITERATION = "closed form", "iteration"  # where d needs no basis
_BY_ROWS = "efficient scores, found row by row"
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


@dataclass(frozen=True, eq=False)
class Solution:
    """The bounds for independent units, with the functions that attain them.

    `grid` evaluates the nodes in `influences`, at its own nodes or at any other point. `templates`
    are the same functions for the `representatives`, where some of those stand for families.
    """

    operator: DesignOperator
    values: Array
    sigma_F: Array
    sigma_fp: Array
    fraction: float
    influences: Sequence[Influence]
    basis: str
    size: int
    gaps: Array  # the width of the bracket above each diagonal entry of Σ_sp
    history: tuple[Array, ...]  # for each target, (lower, upper) as the basis grew
    grid: Grid
    representatives: Representatives
    templates: Sequence[Influence] = ()
    rel_error: float = 0.0
    quadrature: Quadrature | None = None  # the source of finer grids for the same nodes

    @property
    def sigma_sp(self) -> Array:
        return self.sigma_F + self.sigma_fp

    @property
    def represented(self) -> Sequence[Influence]:
        """The functions of each target of `representatives.spec`."""
        return self.templates or self.influences


class Solver:
    """Solves the projection equation for selection by `pi`, with the study's response.

    `pi` may hold `Unknown` leaves, whose values `read` then takes as `fixed`.
    """

    def __init__(
        self,
        spec: Specification,
        pi: Node,
        basis: Basis | None = None,
        accuracy: float = ACCURACY,
    ) -> None:
        accuracy = max(accuracy, attainable_accuracy(spec.model))
        self.spec, self.basis, self.accuracy = spec, basis, accuracy
        self.operator = DesignOperator(spec.population.phase1, pi, spec.design.response)
        nested = self.operator.observed_pi is ONE or nests_with(spec.model, self.operator.phase1)
        self.closed_form = nested and basis is None
        operators = [DesignOperator(), *[self.operator] * self.closed_form]
        self._crossed = any(iterates(chains(spec.model, operator)) for operator in operators)
        iterative = self._crossed or not nested
        common = anchors([self.operator.phase1, *conditions(spec.model)]) if iterative else {}
        self.quadrature = spec.population.quadrature.anchored(common)
        # An iteration stops at a different step for each member of a family.
        self.representatives = Representatives(spec, self.closed_form and not self._crossed)
        self._problems: dict[int | None, Problem] = {}

    def problem(self, grid: Grid | None = None) -> Problem:
        level = None
        if self._crossed:
            grid = grid or self.quadrature.grid()
            grid.refinable.add(SWEEPS)
            level = grid.resolution.level(SWEEPS)
        if level not in self._problems:
            self._problems[level] = Problem(
                self.representatives.spec, self.operator, level, self.basis
            )
        return self._problems[level]

    def solve(self, fixed: Fixed | None = None) -> Solution:
        self.spec.validator  # noqa: B018
        try:
            converged = self._converged(fixed)
        except NoConvergenceError as error:
            if not self._crossed:
                raise
            raise NoAnswerError(f"{error} {_SLOW}") from None
        solution, representatives = converged.detail, self.representatives
        with computing(*_FULL):
            rounding = self._check_identified(converged.grid, fixed)
        if representatives.is_grouped and converged.grid.refinable:
            rounding += self._error_of_first_members(fixed)
        size = representatives.size
        values, entries, _ = np.split(converged.values[1:], [size, -size])
        sigma_F, sigma_fp = map(representatives.matrix, np.split(entries, 2))
        solution = replace(
            solution,
            fraction=float(converged.values[0]),
            values=values,
            sigma_F=sigma_F,
            sigma_fp=sigma_fp,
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
        return replace(
            solution, rel_error=converged.error + rounding + gap, quadrature=self.quadrature
        )

    def _check_identified(self, grid: Grid, fixed: Fixed | None) -> float:
        return self.problem(grid).tangent.check(grid, self.representatives.spec.targets, fixed)

    def _error_of_first_members(self, fixed: Fixed | None) -> float:
        """Solve for one member of each family alone, to test its integrals' tails and rounding.

        Those tests need an integral that is one number, which a template's is not.
        """
        families = [family for family in self.spec.families if family.domains]
        first = tuple(self.spec.targets[family.members[0]] for family in families)
        solver = Solver(replace(self.spec, targets=first), self.operator.pi, None, self.accuracy)
        return solver.solve(fixed).rel_error

    def _converged(self, fixed: Fixed | None) -> Converged[Solution]:
        """A continuous surrogate is tried on common nodes first, which spare it a dimension."""
        read, phase1 = partial(self.read, fixed=fixed), self.operator.phase1
        attempts = []
        if self.quadrature.anchors:
            self._check_finite(fixed)
        elif _has_surrogate(phase1):
            common = self.quadrature.anchored(anchors([phase1]), budget=self.quadrature.budget)
            first = common.grid()
            with suppress(NoAnswerError):
                self._check_finite(fixed)
                with first.limited_to(common.budget):
                    read(first)
                attempts = [] if first.rough else [common.converge_on_few_rows(read, self.accuracy)]
        if not attempts or attempts[0].error > 100 * self.accuracy:
            with suppress(*[NoAnswerError] * len(attempts)):
                attempts.append(self.quadrature.converge_on_few_rows(read, self.accuracy))
        return min(attempts, key=lambda result: result.error)

    def _check_finite(self, fixed: Fixed | None) -> None:
        """Common nodes cannot tell divergence, so the first step is tried on ordinary ones."""
        if self._crossed:
            moments = [r.residual for r in self.spec.model.restrictions if isinstance(r, Moment)]
            starts = [*moments, *[target.influence for target in self.spec.targets]]
        else:
            starts = self.problem().full

        def settle(squares: list[Node]) -> None:
            def read(grid: Grid) -> Reading[None]:
                parts = [grid.member_values(s, member_indices(s), fixed) for s in squares]
                values = np.concatenate(parts, axis=None)
                return Reading(values, abs(values), None)

            self.spec.population.quadrature.converge_on_few_rows(read, 1e-2)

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
        problem, representatives = self.problem(grid), self.representatives
        full, size, entries = problem.full, representatives.size, representatives.entries
        with computing("A target's value", "The expectation that defines it does not exist."):
            values = representatives.vector(grid, [t.value for t in representatives.spec.targets])
        with computing(*_FULL):
            full_data = entries(grid, problem.full_data)
        sigma_F = representatives.matrix(full_data)
        influences: Sequence[Influence]
        with computing(*(_IN_BASIS if self.basis else _DESIGN)):
            fraction = grid.value(expect(self.operator.pi), fixed)
            if self.closed_form:
                finite = entries(grid, problem.finite_population, fixed)
                influences, count = problem.closed_form, size
                name = ITERATION if self._crossed else CLOSED_FORM
                ends = representatives.matrix(full_data + finite).diagonal()
                history = tuple(np.repeat(ends, 2).reshape(size, 1, 2))
                gaps = np.zeros(size)
            else:
                trials, count, name = self._trials(problem, grid, fixed)
                last = [steps[-1] for steps in trials]
                finite = entries(grid, partial(_entry, full, last), fixed) - full_data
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
        templates: Sequence[Influence] = ()
        if representatives.is_grouped:
            templates, influences = influences, InfluencesOnDemand(self.spec, self.operator)
        solution = Solution(
            operator=self.operator,
            values=values,
            sigma_F=sigma_F,
            sigma_fp=representatives.matrix(finite),
            fraction=fraction,
            influences=influences,
            basis=name,
            size=count,
            gaps=gaps,
            history=history,
            grid=grid,
            representatives=representatives,
            templates=templates,
        )
        spread = np.sqrt(abs(solution.sigma_sp.diagonal()) + gaps)
        joint = representatives.scales(spread).ravel()
        read = np.r_[fraction, values, full_data.ravel(), finite.ravel(), gaps]
        return Reading(
            read, np.r_[fraction, abs(values) + spread, joint, joint, spread**2], solution
        )

    def _trials(
        self, problem: Problem, grid: Grid, fixed: Fixed | None
    ) -> tuple[list[list[Trial]], int, str]:
        if self.basis:
            trials, rank = problem.fixed_basis.solve(grid, problem.full)
            return [[trial] for trial in trials], rank, self.basis.name
        if problem.by_rows:
            trials = problem.by_rows.solve(grid, self.accuracy / 10, fixed)
            return [[trial] for trial in trials], len(problem.tangent.scores) + 1, _BY_ROWS
        grown = [growth.until(grid, self.accuracy / 1000, fixed) for growth in problem.growths]
        return grown, max(map(len, grown)), "grown from the residual"


def _has_surrogate(phase1: Given) -> bool:
    """Whether a continuous phase-1 variable depends on a continuous one that is not seen."""
    seen = [v for v in phase1.variables if not v.law.discrete]
    return any(not v.law.discrete for v in ancestry(seen) - phase1.variables)


def _entry(full: Sequence[Node], trials: Sequence[Trial], j: int, k: int) -> Node:
    """The variational form of Σ_sp, whose error is the product of the errors in d_j and d_k."""
    if j == k:
        return trials[j].lower
    return expect(full[j] * trials[k].d) + expect(trials[j].d * trials[k].residual)

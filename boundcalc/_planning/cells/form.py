"""Σ_sp as an explicit function of π, wherever the model's projection does not move with π."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from boundcalc._bounds.chain import Step
from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.solver import Solution
from boundcalc._bounds.tangent import Tangent, chains, iterates
from boundcalc._language.algebra import MEMO
from boundcalc._language.graph import ONE, Level, Node, Number, substitute, total, walk
from boundcalc._planning.convex.variance import ClosedForm, MatrixField, Pairs, entries, symmetric
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import covariance, expect
from boundcalc._population.integrals import Integral
from boundcalc._quadrature.grid import Grid
from boundcalc._specification.model import KnownLaw
from boundcalc._specification.shape_restrictions import ShapeRestriction
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

_NOTHING_LEFT = 1e-22  # a mean square this far below Σ_F is rounding error


@dataclass(frozen=True, eq=False)
class Form:
    """Σ(π) = constant + E[residual/π] + loadingsᵀ (prior + E[π × information])⁻¹ loadings.

    These are the nodes behind a `ClosedForm`. π is the probability of selection, so `residual` is
    already divided by the response. The information is response × Var(scores | X), for `scores`
    that are orthonormal with full data.
    """

    phase1: Given
    pairs: Pairs  # the entries of Σ_sp that the goal reads
    constant: Array
    residual: Sequence[Node]  # by pair; empty if there is none
    scores: Sequence[Node] = ()
    loadings: Array | None = None
    prior: Array | float = 0.0
    response: Node = ONE

    @property
    def fields(self) -> list[Node]:
        """The residual covariances, then the information, as functions of phase 1."""
        pairs = zip(*entries(len(self.scores)), strict=True)
        information = [covariance(self.scores[j], self.scores[k], self.phase1) for j, k in pairs]
        return [*self.residual, *[self.response * entry for entry in information]]

    def spread(self, coefficients: Sequence[Node]) -> Node:
        """response × the variance, given phase 1, of this combination of the scores."""
        d = total(e * c for e, c in zip(self.scores, coefficients, strict=True))
        return self.response * covariance(d, d, self.phase1)

    def on(self, weights: Array, values: Array) -> ClosedForm:
        """The variance over cells in which `fields` take these values."""
        count, size = len(self.residual), len(self.scores)
        residual = MatrixField(len(self.constant), self.pairs, values[:count]) if count else None
        information = MatrixField(size, entries(size), values[count:]) if size else None
        return ClosedForm(weights, self.constant, residual, information, self.loadings, self.prior)


def closed_form(spec: Specification, census: Solution, pairs: Pairs) -> Form | None:
    """None if the projection moves with π. `census` is the solution for π = 1."""
    steps, phase1, grid = chains(spec.model, DesignOperator()), spec.population.phase1, census.grid
    if iterates(steps) or not all(_is_free_of_pi(s, phase1) for c in steps for s in c.steps):
        return None
    tangent = Tangent(spec.model, DesignOperator(), rows=spec.population.setting.rows)
    free = [t.influence - tangent.orthocomplement(t.influence) for t in spec.targets]
    form = of_gradients(free, phase1, pairs, grid, spec.design.response)
    lengths = np.sqrt(grid.values(tangent.basis.weights)).tolist()
    scores = [
        e * length for e, length in zip(tangent.basis.vectors, lengths, strict=True) if length
    ]
    loadings = _loadings(scores, census)
    least = _NOTHING_LEFT * np.diag(census.sigma_F)
    if not scores or (loadings**2 <= least).all():
        return form
    left = grid.values([expect(covariance(u, u, phase1)) for u in free])
    residual = () if (left <= least).all() else form.residual
    prior = _between(scores, phase1, grid, entries(len(scores)))
    return Form(
        phase1, pairs, form.constant, residual, scores, loadings, prior, spec.design.response
    )


def of_gradients(
    gradients: Sequence[Node], phase1: Given, pairs: Pairs, grid: Grid, response: Node = ONE
) -> Form:
    """The variance of the estimators that weight these gradients, whatever π is."""
    residual = [
        covariance(gradients[j], gradients[k], phase1) / response
        for j, k in zip(*pairs, strict=True)
    ]
    return Form(phase1, pairs, _between(gradients, phase1, grid, pairs), residual)


def _loadings(scores: Sequence[Node], solution: Solution) -> Array:
    """By score and target."""
    fulls = [influence.full for influence in solution.influences]
    return np.array([solution.grid.values([expect(e * full) for full in fulls]) for e in scores])


def _between(functions: Sequence[Node], phase1: Given, grid: Grid, pairs: Pairs) -> Array:
    """Var(E[f | X]) for functions of mean 0."""
    means = [expect(f, phase1) for f in functions]
    products = [expect(means[j] * means[k]) for j, k in zip(*pairs, strict=True)]
    return symmetric(len(means), pairs, grid.values(products))


def _is_free_of_pi(step: Step, phase1: Given) -> bool:
    """Whether the step works within each value of phase 1, or on phase 1 alone."""
    if step.given.includes(phase1):
        return True
    if isinstance(step, KnownLaw | ShapeRestriction):
        return phase1.includes(step.whole)
    return phase1.includes(step.given) and phase1.fixes(step.residual)


def with_numbers(node: Node, grid: Grid) -> Node:
    """`node` with its parameters and constants as numbers, so that it no longer moves with them."""
    parts = walk(node, lambda part: bool(part.free) and not part.opaque)
    constants = [p for p in parts if not p.free and not isinstance(p, Level | Number)]
    values = grid.at(constants, {})[:, 0].tolist() if constants else []
    pairs = zip(constants, values, strict=True)
    return substitute(node, {p: Number.of(v) for p, v in pairs if np.isfinite(v)})


@lru_cache(MEMO)
def spelt_out(node: Node) -> Node:
    """A mean over a variable's few levels as their weighted sum, which the grammar can write."""
    sums = {}
    for part in walk(node):
        if isinstance(part, Integral) and part.variables and not part.surface:
            (variable, *others), inner = part.over, spelt_out(part.integrand)
            terms = (p * substitute(inner, {variable: x}) for x, p in variable.law.levels)
            if not others and variable.law.levels and variable not in (summed := total(terms)).free:
                sums[part] = summed
    return substitute(node, sums)

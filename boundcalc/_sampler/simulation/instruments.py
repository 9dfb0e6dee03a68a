"""Efficient influence functions, written as estimating equations in the model's unknowns.

An efficient influence function holds a multiple a(X) of each residual r(θ) that the model sets to
mean 0. Keeping these instruments a at their true values, and letting θ move in r, turns it into an
estimating function. For a regression, this gives least squares weighted by the true variances.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from boundcalc._bounds.solver import Solution
from boundcalc._errors import NoAnswerError
from boundcalc._language.functions import pivot
from boundcalc._language.graph import ONE, ZERO, Node, total
from boundcalc._population.backfitting import plus_multiple
from boundcalc._population.conditioning import Given
from boundcalc._population.expectation import expect
from boundcalc._sampler.estimation import equations
from boundcalc._sampler.estimation.equations import Residuals
from boundcalc._specification.model import KnownLaw, Model, Moment

# In standard errors: a slope this far from what it should be could not bias a simulation visibly.
_SLOPE_TOLERANCE = 1e-3


class _TrueResidual(NamedTuple):
    """A residual at the truth: it has mean 0 `given` these, and `slopes` in the unknowns."""

    node: Node
    given: Given
    slopes: list[Node]


def model_residuals(model: Model) -> Residuals:
    """The residuals of every assumption, as functions of the unknown parameters."""
    nodes: list[Node] = []
    with_nuisances = equations.moving_nuisances(model)
    for restriction in _with_residuals(model):
        if (declared := equations.declared_residuals(restriction, model)) is None:
            raise NoAnswerError("an assumption is no mean of a residual")
        nodes += map(with_nuisances, declared)
    return Residuals(nodes, model.parameters)


def _with_residuals(model: Model) -> list[Moment | KnownLaw]:
    """Independence and symmetry have none, so what they add to a function stays at the truth."""
    return [r for r in model.restrictions if isinstance(r, Moment | KnownLaw)]


def instruments_of(functions: Sequence[Node], model: Model, solution: Solution) -> list[list[Node]]:
    """By function and residual: the multiple of that residual which the function holds.

    The first `functions` are the influence functions of the unknowns, in order. The multiples come
    from Gram–Schmidt, starting with the residuals that are given the most.
    """
    residuals = _true_residuals(model)
    instruments: list[list[Node]] = [[ZERO] * len(residuals) for _ in functions]
    # Each with its condition, 1 ÷ its variance, and its coefficients on the residuals.
    orthogonal: list[tuple[Node, Given, Node, list[Node]]] = []
    fineness = [sum(r.given.includes(other.given) for other in residuals) for r in residuals]
    for k in sorted(range(len(residuals)), key=lambda k: -fineness[k]):
        residual, given, _ = residuals[k]
        coefficients: list[Node] = [ONE if i == k else ZERO for i in range(len(residuals))]
        u = residual
        for earlier, condition, weight, its_coefficients in orthogonal:
            share = expect(u * earlier, condition) * weight if condition.includes(given) else ZERO
            u -= share * earlier
            coefficients = plus_multiple(coefficients, -share, its_coefficients)
        weight = pivot(expect(u * u, given), expect(residual * residual, given))
        orthogonal.append((u, given, weight, coefficients))
        for j, function in enumerate(functions):
            share = expect(function * u, given) * weight
            instruments[j] = plus_multiple(instruments[j], share, coefficients)
    _check_slopes(functions, instruments, [r.slopes for r in residuals], solution)
    return instruments


def _true_residuals(model: Model) -> list[_TrueResidual]:
    """In the order of `model_residuals`."""
    residuals, unknowns = [], model.parameters
    for restriction in _with_residuals(model):
        if isinstance(restriction, Moment):
            slopes = [restriction.slopes.get(theta, ZERO) for theta in unknowns]
            residuals.append(_TrueResidual(restriction.residual, restriction.given, slopes))
            continue
        declared = equations.declared_residuals(restriction, model) or []
        for score, node in zip(restriction.scores.values(), declared, strict=True):
            slopes = [model.truth(equations.slope_of(node, theta)) for theta in unknowns]
            residuals.append(_TrueResidual(score, restriction.given, slopes))
    return residuals


def _check_slopes(
    functions: Sequence[Node],
    instruments: Sequence[Sequence[Node]],
    slopes: Sequence[Sequence[Node]],
    solution: Solution,
) -> None:
    """Each unknown's equation must fall at unit rate in that unknown, and be flat in the others."""
    count, grid = len(slopes[0]) if slopes else 0, solution.grid
    means = [
        expect(total(a * by_unknown[i] for a, by_unknown in zip(row, slopes, strict=True)))
        for row in instruments[:count]
        for i in range(count)
    ]
    jacobian = grid.values(means).reshape(count, count)
    deviations = np.sqrt(grid.values([expect(function**2) for function in functions[:count]]))
    gaps = abs(jacobian + np.eye(count)) * deviations
    allowed = (_SLOPE_TOLERANCE + 10 * solution.rel_error) * deviations[:, None]
    if not count or not (gaps <= allowed).all():
        raise NoAnswerError("the equations do not separate")

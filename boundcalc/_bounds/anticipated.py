"""Anticipated variances over the targets: for correlated units, and for other estimators."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from boundcalc._bounds.clustering import joint_ratio, pair_covariance
from boundcalc._bounds.conventional import Estimator
from boundcalc._bounds.design_variance import design_covariance
from boundcalc._bounds.representatives import Entry, Representatives
from boundcalc._bounds.solver import Solution
from boundcalc._language.graph import ONE, Node
from boundcalc._population.expectation import expect
from boundcalc._quadrature.evaluator import computing
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import ACCURACY, Quadrature, Reading
from boundcalc._specification.design import Design
from boundcalc._specification.specification import Specification
from boundcalc._types import Array


def matrices(
    quadrature: Quadrature,
    representatives: Representatives,
    entries: Sequence[Entry],
    accuracy: float,
    beside: Array | float = 0.0,
) -> tuple[list[Array], float]:
    """Matrices over the study's targets, from formulas for their representatives.

    The error is relative to the sum of the matrices' diagonals, plus `beside`.
    """

    def read(grid: Grid) -> Reading[None]:
        values = np.array([representatives.entries(grid, entry) for entry in entries])
        spread = np.sqrt(representatives.matrix(abs(values).sum(0)).diagonal() + beside)
        return Reading(values, representatives.scales(spread), None)

    converged = quadrature.converge_on_few_rows(read, accuracy)
    return list(map(representatives.matrix, converged.values)), converged.error


def within_psus(
    spec: Specification, design: Design, solution: Solution
) -> tuple[list[Array], float]:
    """What correlation within PSUs adds to Σ_F, Σ_sp and Σ_fp, and the error in that."""
    full = [influence.full for influence in solution.represented]
    gradients = [influence.gradient for influence in solution.represented]
    ratio = joint_ratio(design, spec.population)

    def of_census(j: int, k: int) -> Node:
        return pair_covariance(spec, design, full[j], full[k], ONE)

    def of_sample(j: int, k: int) -> Node:
        return pair_covariance(spec, design, gradients[j], gradients[k], ratio)

    def about_census(j: int, k: int) -> Node:
        sampling = pair_covariance(spec, design, gradients[j], gradients[k], ratio - 1)
        return sampling + _correlated_excess(spec, design, gradients, full, j, k)

    with computing("The covariance within PSUs", "A moment that it needs does not exist."):
        return matrices(
            solution.quadrature or spec.population.quadrature,
            solution.representatives,
            [of_census, of_sample, about_census],
            max(ACCURACY, min(solution.rel_error, 1e-4)),
            solution.sigma_sp.diagonal(),
        )


def estimator_entries(
    spec: Specification, design: Design, estimator: Estimator, full: Sequence[Node]
) -> list[Entry]:
    """The estimator's Σ_fp; then, with an icc, what its Σ_sp holds beyond Σ_F + Σ_fp.

    `full` are the efficient full-data influence functions, which define the census value.
    """
    terms, influences = estimator.terms, [estimator.full_data(j) for j in range(len(full))]

    def about_census(j: int, k: int) -> Node:
        excess = expect((influences[j] - full[j]) * (influences[k] - full[k]))
        sampling = design_covariance(spec, design, terms[j], terms[k])
        return sampling + excess + _correlated_excess(spec, design, influences, full, j, k)

    def with_census(j: int, k: int) -> Node:
        both = pair_covariance(spec, design, influences[j], influences[k], ONE)
        census = pair_covariance(spec, design, full[j], full[k], ONE)
        return both - census - _correlated_excess(spec, design, influences, full, j, k)

    return [about_census, *[with_census] * bool(spec.icc and spec.model.restrictions)]


def _correlated_excess(
    spec: Specification, design: Design, a: Sequence[Node], full: Sequence[Node], j: int, k: int
) -> Node | int:
    """The sum over pairs for a − full: an estimator's difference from the census value."""
    if not (spec.icc and spec.model.restrictions):
        return 0

    def pairs(first: Sequence[Node], second: Sequence[Node]) -> Node:
        return pair_covariance(spec, design, first[j], second[k], ONE)

    return pairs(a, a) - pairs(a, full) - pairs(full, a) + pairs(full, full)

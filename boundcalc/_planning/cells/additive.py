"""Variances that are sums over strata, and those sums for families of targets.

A family is tabulated once, with each unit's domain beside it, so the work does not grow with the
number of its members.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from boundcalc._bounds.conventional import greg_covariates
from boundcalc._language.graph import ZERO, Node
from boundcalc._planning.cells.tabulation import tabulate
from boundcalc._population.expectation import covariance, expect
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import Reading
from boundcalc._quadrature.scope import TooCostlyError
from boundcalc._specification.families import Family
from boundcalc._specification.specification import Specification
from boundcalc._specification.strata import Strata, enumerate_strata
from boundcalc._types import Array

Indices = NDArray[np.intp]
_MOST_WORK = 2e9  # members × cells × covariates in GREG's regressions: a few seconds
_MOST_ENTRIES = 1e8  # members × strata × covariates, where those regressions come from sums
_ACCURACY = 1e-10  # of the strata's sums, well within the gap of 1e-8 that is aimed at
_COLLINEAR = 1e-10  # a smaller singular value is that of a column which the others determine
_CONSTANT = 1e-12  # a standardised covariate that varies less within strata is constant in them


@dataclass(frozen=True, eq=False)
class AdditiveVariance:
    """The diagonal of Σ_fp is `at_census` + `by_stratum` · (1/π − 1), for π by stratum.

    `by_stratum` has a row for each target. `error` is that of its integrals, relatively.
    """

    by_stratum: sparse.csr_array
    at_census: Array
    error: float = 0.0

    def __call__(self, pi: Array) -> Array:
        return self.at_census + self.by_stratum @ (1 / pi - 1)


@dataclass(frozen=True, eq=False)
class _Cells:
    """The rows of a frame or the nodes of a grid, with a family's gradient g given phase 1."""

    weights: Array
    stratum: Indices
    member: Indices  # −1 outside every domain
    mean: Array
    variance: Array
    response: Array


def over_families(
    spec: Specification, families: Sequence[Family], strata: Strata, estimator: str, beside: Array
) -> AdditiveVariance:
    """For simple random samples in strata, nothing assumed, and families that have `influence`.

    Stratum h adds E[e²/response; h] (1/π_h − 1), and a census leaves E[e² (1/response − 1)]. The
    residual e is about E[φ | X], the stratum's mean or GREG's fit, by `estimator`. A target's
    error is relative to its sum plus `beside`.
    """
    order = np.argsort(np.concatenate([family.members for family in families]))

    def read(grid: Grid) -> Reading[AdditiveVariance]:
        parts = [_of_family(spec, family, strata, estimator, grid) for family in families]
        by_stratum = sparse.csr_array(sparse.vstack([part.by_stratum for part in parts]))[order]
        at_census = np.concatenate([part.at_census for part in parts])[order]
        # Two sums stand for the whole matrix in the test of convergence.
        totals = by_stratum @ np.c_[np.ones(len(strata.keys)), np.linspace(1, 2, len(strata.keys))]
        return Reading(
            totals, abs(totals) + beside[:, None], AdditiveVariance(by_stratum, at_census)
        )

    result = spec.population.quadrature.converge(read, _ACCURACY)
    return AdditiveVariance(result.detail.by_stratum, result.detail.at_census, result.error)


def _of_family(
    spec: Specification, family: Family, strata: Strata, estimator: str, grid: Grid
) -> AdditiveVariance:
    phase1, gradient = spec.population.phase1, family.influence
    assert gradient
    regressors: list[Node] = []
    if estimator == "greg":
        factor, columns = greg_covariates(spec)
        regressors = [_position(enumerate_strata(factor.nodes, spec.population)), *columns]
    moments = [expect(gradient, phase1), covariance(gradient, gradient, phase1)]
    nodes = [_position(strata), family.position, *moments, spec.design.response, *regressors]
    weights, (stratum, member, mean, variance, response, *table) = tabulate(nodes, grid)
    cells = _Cells(
        weights, stratum.astype(np.intp), member.astype(np.intp), mean, variance, response
    )
    shape = len(family.members), len(strata.keys)
    if estimator == "efficient":
        sums = [
            _sums(cells, variance * factor, shape) for factor in (1 / response, 1 / response - 1)
        ]
    elif estimator == "conventional":
        sums = _about_stratum_means(cells, shape)
    else:
        level = table[0].astype(np.intp)
        basis = _orthonormal(weights, level, table[1:])
        if _is_nested(cells.stratum, level):
            sums = _about_slopes(cells, basis, shape)
        else:
            sums = _member_by_member(cells, level, basis, shape)
    return AdditiveVariance(sums[0], sums[1].sum(axis=1))


def _position(strata: Strata) -> Node:
    return strata.position if strata.nodes else ZERO


def _is_nested(inner: Indices, outer: Indices) -> bool:
    level = np.zeros(inner.max() + 1)
    level[inner] = outer
    return bool((level[inner] == outer).all())


def _sums(cells: _Cells, values: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """E[values; member m and stratum h]."""
    inside = cells.member >= 0
    places = cells.member[inside], cells.stratum[inside]
    return sparse.csr_array(((cells.weights * values)[inside], places), shape)


def _about_stratum_means(cells: _Cells, shape: tuple[int, int]) -> list[sparse.csr_array]:
    """E[(1{m} g − μ_mh)² × factor; h] for the factors 1/response and 1/response − 1."""
    inside, count = cells.member >= 0, shape[1]
    pairs, pair = np.unique((cells.member * count + cells.stratum)[inside], return_inverse=True)
    member, stratum = np.divmod(pairs, count)
    shares = np.bincount(cells.stratum, cells.weights, count)[stratum]
    centre = np.bincount(pair, (cells.weights * cells.mean)[inside]) / shares
    squares = cells.variance[inside] + (cells.mean[inside] - centre[pair]) ** 2
    sums = []
    for factor in (1 / cells.response, 1 / cells.response - 1):
        weights = cells.weights * factor
        # The rest of the stratum has 0 for this member, which is μ from the mean.
        rest = np.bincount(cells.stratum, weights, count)[stratum] - np.bincount(
            pair, weights[inside]
        )
        totals = np.bincount(pair, weights[inside] * squares) + np.maximum(rest, 0) * centre**2
        sums.append(sparse.csr_array((totals, (member, stratum)), shape))
    return sums


def _centred(values: Array, weights: Array, groups: Indices) -> Array:
    totals = np.maximum(np.bincount(groups, weights), 1e-300)
    return values - (np.bincount(groups, weights * values) / totals)[groups]


def _orthonormal(weights: Array, level: Indices, columns: Sequence[Array]) -> Array:
    """Rows that span what the factor `level` leaves of the columns, each with mean square 1."""
    if not columns:
        return np.zeros((0, weights.size))
    lengths = [max(float(weights @ column**2), 1e-300) ** 0.5 for column in columns]
    design = np.array([_centred(c, weights, level) for c in columns]) / np.c_[lengths]
    left, singular, _ = np.linalg.svd(design * np.sqrt(weights), full_matrices=False)
    kept = singular > _COLLINEAR
    return (left[:, kept] / singular[kept]).T @ design


def _about_slopes(cells: _Cells, basis: Array, shape: tuple[int, int]) -> list[sparse.csr_array]:
    """The same sums for GREG's residuals, where its factor is constant in each stratum.

    With t and c for 1{m} g and the basis about their stratum means, the residual is t − βᵀc. The
    sums of its squares follow from those of t², t c and c cᵀ.
    """
    plain = _about_stratum_means(cells, shape)
    centred = [_centred(row, cells.weights, cells.stratum) for row in basis]
    if all(abs(row).max() < _CONSTANT for row in centred):
        return plain  # the covariates are constant in each stratum too
    if shape[0] * shape[1] * len(basis) > _MOST_ENTRIES:
        raise TooCostlyError
    slopes = np.array([_sums(cells, cells.mean * row, shape).sum(axis=1) for row in basis]).T
    centre = _sums(cells, cells.mean, shape) / np.bincount(cells.stratum, cells.weights, shape[1])
    sums = []
    for squares, factor in zip(plain, (1 / cells.response, 1 / cells.response - 1), strict=True):
        weights, total = cells.weights * factor, squares.toarray()
        for slope, c in zip(slopes.T, centred, strict=True) if factor.any() else ():
            cross = _sums(cells, factor * cells.mean * c, shape)
            cross -= centre * np.bincount(cells.stratum, weights * c, shape[1])
            gram = np.array(
                [np.bincount(cells.stratum, weights * c * d, shape[1]) for d in centred]
            )
            total += slope[:, None] * (slopes @ gram - 2 * cross.toarray())
        sums.append(sparse.csr_array(np.maximum(total, 0)))
    return sums


def _member_by_member(
    cells: _Cells, level: Indices, basis: Array, shape: tuple[int, int]
) -> list[sparse.csr_array]:
    """The same sums for any GREG, from each member's own residuals."""
    weights, sums = cells.weights, np.zeros((2, *shape))
    if shape[0] * weights.size * (len(basis) + 10) > _MOST_WORK:
        raise TooCostlyError
    factors = weights / cells.response, weights / cells.response - weights
    for m in range(shape[0]):
        inside = cells.member == m
        residual = _centred(cells.mean * inside, weights, level)
        residual -= (basis @ (weights * residual)) @ basis
        squares = cells.variance * inside + _centred(residual, weights, cells.stratum) ** 2
        sums[:, m] = [np.bincount(cells.stratum, f * squares, shape[1]) for f in factors]
    return [sparse.csr_array(part) for part in sums]

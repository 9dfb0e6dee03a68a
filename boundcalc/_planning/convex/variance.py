"""Σ_sp as a function of the inclusion probabilities of finitely many cells.

A cell is a stratum, a row of a frame or a quadrature node. Every array over cells is a density:
its expectation is its sum against the cells' weights.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from boundcalc._types import Array

Pairs = tuple[NDArray[np.intp], NDArray[np.intp]]
Inverse = Callable[[Array], Array]  # of each row
_SINGULAR = 1e-14  # smaller eigenvalues are rounding error


def entries(size: int, diagonal: bool = False) -> Pairs:
    """The rows and columns that determine a symmetric matrix, or only its diagonal."""
    if diagonal:
        return np.arange(size), np.arange(size)
    rows, columns = np.triu_indices(size)
    return rows, columns


def symmetric(size: int, pairs: Pairs, values: Array) -> Array:
    matrix = np.zeros((size, size))
    matrix[pairs] = matrix[pairs[::-1]] = values
    return matrix


def relative_distance(a: Array, b: Array) -> float:
    """The largest difference between two covariance matrices, on the scale of correlations."""
    spread = np.sqrt(np.diag(b))
    return float(np.max(abs(a - b) / np.maximum(np.outer(spread, spread), 1e-300)))


def folded(matrix: Array, pairs: Pairs) -> Array:
    """The coefficients of a symmetric matrix's `pairs` in its inner product with `matrix`."""
    rows, columns = pairs
    mirrored = np.where(rows == columns, 0.0, matrix[..., columns, rows])
    return matrix[..., rows, columns] + mirrored


@dataclass(frozen=True)
class MatrixField:
    """A symmetric matrix in every cell. Entries outside `pairs` count as 0."""

    size: int
    pairs: Pairs
    values: Array  # pairs × cells

    def total(self, weights: Array) -> Array:
        return symmetric(self.size, self.pairs, self.values @ weights)

    def inner(self, matrix: Array) -> Array:
        """tr(matrixᵀ · field) in each cell; leading axes of `matrix` carry over."""
        return folded(matrix, self.pairs) @ self.values


@dataclass(frozen=True)
class Curvature:
    """The Hessian diag(diagonal) + Σ signs[r] · factors[r] factors[r]ᵀ, and perhaps a sparse part.

    Given a diagonal, `coupled` inverts its sum with that part. An infinite entry pins its cell.
    """

    diagonal: Array
    factors: Array
    signs: Array
    coupled: Callable[[Array], Inverse] | None = None

    def plus(self, factors: Array, sign: float) -> "Curvature":
        signs = np.append(self.signs, np.full(len(factors), sign))
        return replace(self, factors=np.vstack([self.factors, factors]), signs=signs)

    def inverse(self, extra: Array, free: slice | Array) -> Inverse:
        """Over the `free` cells, of all but the factors, with `extra` added to the diagonal."""
        shifted = self.diagonal[free] + extra
        if self.coupled is None:
            return partial(np.multiply, 1 / shifted)
        diagonal = np.full(self.diagonal.size, np.inf)
        diagonal[free] = shifted
        solve = self.coupled(diagonal)

        def inverse(rows: Array) -> Array:
            whole = np.zeros((len(rows), diagonal.size))
            whole[:, free] = rows
            return solve(whole)[:, free]

        return inverse


@dataclass(frozen=True)
class Linearization:
    """Σ_sp at one π, and its derivatives after contraction with a matrix W of weights."""

    sigma: Array
    sensitivity: Callable[[Array], Array]  # tr(W Var(d|X)), the negative of the derivative
    curvature: Callable[[Array], Curvature] | None = None


Variance = Callable[[Array], Linearization]


@dataclass(frozen=True)
class ClosedForm:
    """Σ_sp(π) = constant + E[residual/π] + loadingsᵀ (prior + E[π·information])⁻¹ loadings.

    The second term is all there is when nothing is assumed, the third when a regression on
    phase-1 variables is. `prior` is the information that phase 1 holds by itself.
    """

    weights: Array
    constant: Array
    residual: MatrixField | None = None
    information: MatrixField | None = None
    loadings: Array | None = None
    prior: Array | float = 0.0

    def coefficients(self, pi: Array) -> Array:
        """The coefficients of d on the scores."""
        if self.information is None or self.loadings is None:
            return np.zeros((0, len(self.constant)))
        total = self.prior + self.information.total(self.weights * pi)
        return np.linalg.solve(total, self.loadings)

    def __call__(self, pi: Array) -> Linearization:
        residual, information = self.residual, self.information
        coefficients = self.coefficients(pi)
        sigma = self.constant
        if residual is not None:
            sigma = sigma + residual.total(self.weights / pi)
        if self.loadings is not None:
            sigma = sigma + self.loadings.T @ coefficients

        def sensitivity(matrix: Array) -> Array:
            total = np.zeros(pi.shape) if residual is None else residual.inner(matrix) / (pi * pi)
            if information is not None:
                total += information.inner(coefficients @ matrix @ coefficients.T)
            return total

        def curvature(matrix: Array) -> Curvature:
            diagonal = np.zeros(pi.shape)
            factors = np.zeros((0, pi.size))
            if residual is not None:
                diagonal = 2 * residual.inner(matrix) / (pi * pi * pi)
            if information is not None:
                total = self.prior + information.total(self.weights * pi)
                left = np.linalg.inv(np.linalg.cholesky(total))
                right = coefficients @ square_root(2 * matrix)
                products = np.einsum("ra,bs->rsab", left, right)
                factors = information.inner(products.reshape(-1, *left.shape))
            return Curvature(diagonal, factors, np.ones(len(factors)))

        return Linearization(sigma, sensitivity, curvature)


def square_root(matrix: Array) -> Array:
    """R with R Rᵀ = matrix, which is positive semidefinite, and no column of zeros."""
    used = np.diag(matrix) > 0
    scale = np.sqrt(np.diag(matrix)[used])
    values, vectors = np.linalg.eigh(matrix[np.ix_(used, used)] / np.outer(scale, scale))
    kept = values > _SINGULAR
    root = np.zeros((len(matrix), int(kept.sum())))
    root[used] = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return root

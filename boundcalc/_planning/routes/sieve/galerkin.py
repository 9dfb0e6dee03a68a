"""The saddle's quadratic form on points: Σ_sp, and its derivatives in π, by linear algebra.

With p = π × response, the form's value at coefficients c is E[fixed + a/p − b p], where `fixed`, a
and b are quadratic in c. Then Var(d|X) = a/p² + b.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundcalc._errors import NoAnswerError
from boundcalc._planning.convex.variance import Curvature, Linearization, square_root
from boundcalc._planning.routes.sieve.expansion import Entries, Expansion
from boundcalc._planning.routes.sieve.points import Points
from boundcalc._types import Array

_SINGULAR = 1e-11  # an eigenvalue this small, after scaling, is a direction that repeats others
_INCONSISTENT = 1e-5  # a relative residual above this means that the equations have no solution
_NEGLIGIBLE_MASS = 1e-9  # of points so far out that their integrals underflow


class SieveTooSmallError(NoAnswerError):
    def __init__(self) -> None:
        super().__init__("[optimize]: no gradient of the target is a short series in phase 1.")


@dataclass(frozen=True, eq=False)
class Integrand:
    """`fixed`, `a` and `b` at some coefficients, each by target, target and point."""

    fixed: Array
    a: Array
    b: Array

    def at(self, observed: Array) -> Array:
        return self.fixed + self.a / observed - self.b * observed

    def weighted(self, matrix: Array) -> Integrand:
        """The trace of `matrix` times each part."""
        return Integrand(*[np.tensordot(matrix, part, 2) for part in (self.fixed, self.a, self.b)])


class QuadraticForm:
    """One expansion, tabulated on one set of points."""

    def __init__(self, expansion: Expansion, points: Points) -> None:
        self.weights, self._slices = points.weights, expansion.slices
        self._targets, self._size = len(expansion.saddle.targets), expansion.size
        self._is_score = [block.is_score for block in expansion.blocks]
        bases = {nodes: basis.at(points.at(nodes)) for nodes, basis in expansion.bases.items()}
        bases[()] = np.ones((1, self.weights.size))
        pairs = zip(expansion.blocks, self._slices, strict=True)
        self._bases = [bases[block.nodes][: at.stop - at.start] for block, at in pairs]
        points.at([*expansion.fixed.values(), *expansion.within.values()])
        self._fixed = _tabulated(expansion.fixed, points)
        self._within = _tabulated(expansion.within, points)
        self._fixed_matrix = self._matrix(self._fixed, self.weights, self.weights)

    def _matrix(self, entries: dict[tuple[int, int], Array], for_u: Array, for_s: Array) -> Array:
        matrix = np.zeros((self._size, self._size))
        for (j, k), entry in entries.items():
            weights = entry * (for_s if self._is_score[j] else for_u)
            block = (self._bases[j] * weights) @ self._bases[k].T
            matrix[self._slices[j], self._slices[k]] = block
            matrix[self._slices[k], self._slices[j]] = block.T
        return matrix

    def saddle_point(self, observed: Array) -> tuple[Array, Array, Array]:
        """The coefficients, a column for each target; and R and signs with A⁻¹ = Rᵀ diag(signs) R.

        A is the form's matrix in the free coefficients. It is indefinite, and may be singular.
        """
        weights, count = self.weights, self._targets
        matrix = self._matrix(self._within, weights / observed, -weights * observed)
        matrix += self._fixed_matrix
        system, right = matrix[count:, count:], -matrix[count:, :count]
        scale = _equilibrating(system)
        values, vectors = np.linalg.eigh(system * np.outer(scale, scale))
        kept = abs(values) > _SINGULAR
        left_over = np.linalg.norm(vectors[:, ~kept].T @ (scale[:, None] * right), axis=0)
        if (left_over > _INCONSISTENT * np.linalg.norm(scale[:, None] * right, axis=0)).any():
            raise SieveTooSmallError
        root = (vectors[:, kept] / np.sqrt(abs(values[kept]))).T * scale
        signs = np.sign(values[kept])
        return np.vstack([np.eye(count), root.T @ (signs[:, None] * (root @ right))]), root, signs

    def integrand(self, coefficients: Array) -> Integrand:
        values = self._values(coefficients)
        fixed = np.einsum("bjn,bkn->jkn", values, _times(self._fixed, values))
        return Integrand(fixed, *self._a_and_b(values, _times(self._within, values)))

    def _values(self, coefficients: Array) -> Array:
        """Each block's function of phase 1, by block, target and point."""
        pairs = zip(self._slices, self._bases, strict=True)
        return np.array([coefficients[at].T @ basis for at, basis in pairs])

    def _a_and_b(self, values: Array, covariances: Array) -> tuple[Array, Array]:
        first = self._is_score.count(False)
        parts = slice(first), slice(first, None)
        a, b = (np.einsum("bjn,bkn->jkn", values[at], covariances[at]) for at in parts)
        return a, b

    def linearised(self, observed: Array, slope: Array, bend: Array) -> Linearization:
        """Σ_sp and its derivatives in a variable q, given p(q) and its first two derivatives."""
        coefficients, root, signs = self.saddle_point(observed)
        values = self._values(coefficients)
        covariances = _times(self._within, values)
        a, b = self._a_and_b(values, covariances)
        sigma = coefficients.T @ self._fixed_matrix @ coefficients
        sigma += (a / observed - b * observed) @ self.weights
        var_d = a / observed**2 + b

        def sensitivity(matrix: Array) -> Array:
            return np.tensordot(matrix, var_d, 2) * slope

        def curvature(matrix: Array) -> Curvature:
            diagonal = 2 * np.tensordot(matrix, a, 2) * slope**2 / observed**3
            diagonal -= np.tensordot(matrix, var_d, 2) * bend
            # The saddle point moves with p, which adds −2 Gᵀ A⁻¹ G; G is the mixed derivative.
            factors = []
            for column in square_root(2 * matrix).T:
                rows = [
                    basis * (column @ covariance * (slope if is_score else slope / observed**2))
                    for basis, covariance, is_score in zip(
                        self._bases, covariances, self._is_score, strict=True
                    )
                ]
                factors.append(root @ np.vstack(rows)[self._targets :])
            stacked = np.vstack(factors or [np.zeros((0, slope.size))])
            return Curvature(np.maximum(diagonal, 0), stacked, np.tile(-signs, len(factors)))

        return Linearization(sigma, sensitivity, curvature)


def _tabulated(entries: Entries, points: Points) -> dict[tuple[int, int], Array]:
    table = dict(zip(entries, points.at(list(entries.values())), strict=True))
    for at, values in table.items():
        if (lost := ~np.isfinite(values)).any():
            if points.weights @ lost > _NEGLIGIBLE_MASS:
                raise NoAnswerError("[optimize]: the model cannot be worked out for every unit.")
            table[at] = np.where(lost, 0.0, values)
    return table


def _times(entries: dict[tuple[int, int], Array], values: Array) -> Array:
    """The symmetric matrix `entries` times `values`, at each point."""
    product = np.zeros(values.shape)
    for (j, k), entry in entries.items():
        product[j] += entry * values[k]
        if j != k:
            product[k] += entry * values[j]
    return product


def _equilibrating(matrix: Array) -> Array:
    """Ruiz's symmetric scaling, which gives each row a largest entry near 1."""
    scale = np.ones(len(matrix))
    for _ in range(8):
        largest = (abs(matrix) * scale).max(1, initial=0) * scale
        scale /= np.sqrt(np.where(largest > 0, largest, 1))
    return scale

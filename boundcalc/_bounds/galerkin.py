"""The projection equation Π M d = φ^F, solved in a finite basis inside the tangent space."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from boundcalc._bounds.design_operator import DesignOperator
from boundcalc._bounds.tangent import Tangent
from boundcalc._language.graph import ZERO, Node, total
from boundcalc._population.expectation import expect
from boundcalc._population.law import TwoMoments
from boundcalc._population.variables import ancestry
from boundcalc._quadrature.grid import Fixed, Grid
from boundcalc._types import Array

MAX_STEPS = 80  # conjugate gradients need about √(largest π ÷ least π) steps for each digit
_REOPENED = 1e4  # a gap this many times its least shows the grid's error, and not slow progress
_DEPENDENT = 1e-9  # a singular value below this, of functions scaled to 1, is no new direction
_DEPENDENT_SQUARE = 1e-13  # likewise for an eigenvalue of the Gram matrix, which has fewer digits


@dataclass(frozen=True)
class Trial:
    """A d in the tangent space, with its residual φ^F − Π M d.

    For any such d, Σ_sp lies between `lower` and `lower` + `gap`. `gained` is `lower` as the
    steps' own coefficients give it, which costs no integral but trusts them.
    """

    d: Node
    residual: Node
    lower: Node
    gap: Node
    gained: Node


def _trial(
    full: Node, d: Node, residual: Node, operator: DesignOperator, gained: Node | None = None
) -> Trial:
    lower = expect(d * (full + residual))
    return Trial(d, residual, lower, operator.inner(residual, residual), gained or lower)


class Growth:
    """The basis grown by Π M⁻¹ × residual. This is preconditioned conjugate gradients."""

    def __init__(self, full: Node, tangent: Tangent, operator: DesignOperator) -> None:
        self._steps = self._grow(full, tangent, operator)
        self._trials: list[Trial] = []

    def until(self, grid: Grid, accuracy: float, fixed: Fixed | None = None) -> list[Trial]:
        """The trials up to the first whose bracket is narrow enough on this grid.

        Where the grid's own error opens the bracket again, they end at its narrowest.
        """
        best, least = 1, np.inf
        for size in range(1, MAX_STEPS + 1):
            if size > len(self._trials):
                self._trials.append(next(self._steps))
            trial = self._trials[size - 1]
            lower, gap = grid.values([trial.gained, trial.gap], fixed)
            if gap < least:
                best, least = size, gap
            if gap <= accuracy * lower or gap > _REOPENED * least:
                break
        return self._trials[:best]

    @staticmethod
    def _grow(full: Node, tangent: Tangent, operator: DesignOperator) -> Iterator[Trial]:
        d: Node = ZERO
        residual, direction, gained, before = full, d, d, None
        while True:
            gap = operator.inner(residual, residual)
            new = tangent.efficient_gradient(operator.m_inverse(residual))
            direction = new + gap / before * direction if before else new
            image = tangent.efficient_gradient(operator.m(direction))
            length = gap / expect(direction * image)
            d, residual, before = d + length * direction, residual - length * image, gap
            gained += length * gap
            yield _trial(full, d, residual, operator, gained)


class FixedBasis:
    """Galerkin's method: d = Σ c h over the projected functions h, with E[h M hᵀ] c = E[h φ^F]."""

    def __init__(
        self, functions: Sequence[Node], tangent: Tangent, operator: DesignOperator
    ) -> None:
        self.tangent, self.operator = tangent, operator
        self._centred = [f - expect(f) for f in functions]
        self._projected = [tangent.efficient_gradient(f) for f in self._centred]

    def solve(self, grid: Grid, full: Sequence[Node]) -> tuple[list[Trial], int]:
        """One trial for each target, and the number of independent functions."""
        whitening, right = self._system(grid, full)
        trials = []
        for phi, row in zip(full, right @ whitening @ whitening.T, strict=True):
            d = total(c * h for c, h in zip(row.tolist(), self._projected, strict=True))
            residual = phi - self.tangent.efficient_gradient(self.operator.m(d))
            trials.append(_trial(phi, d, residual, self.operator))
        return trials, whitening.shape[1]

    def _system(self, grid: Grid, full: Sequence[Node]) -> tuple[Array, Array]:
        """W for which Wᵀ E[h M hᵀ] W = I, and E[φ^F hᵀ]."""
        basis, pi = self._projected, self.operator.observed_pi
        scale = np.sqrt(grid.values([expect(f**2) for f in self._centred]))
        scale[scale == 0] = 1
        if any(
            isinstance(v.law, TwoMoments)
            for v in ancestry(total(basis).variables | total(full).variables)
        ):
            gram = grid.matrix(
                lambda j, k: expect(basis[j] * self.operator.m(basis[k])), len(basis)
            )
            squares, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
            singular = np.sqrt(np.where(squares > _DEPENDENT_SQUARE, squares, 0))
            right = np.array([grid.values([expect(phi * h) for h in basis]) for phi in full])
        else:
            # A square root of the Gram matrix keeps the digits that forming it would lose.
            between = [expect(h, self.operator.phase1) for h in basis]
            weights, table = grid.tabulate([pi, *basis, *between, *full])
            (share,), h, mean, phi = np.split(table, [1, 1 + len(basis), 1 + 2 * len(basis)])
            root = np.hstack([(h - mean) * np.sqrt(weights * share), mean * np.sqrt(weights)])
            _, singular, rows = np.linalg.svd(
                np.linalg.qr((root / scale[:, None]).T, mode="r"), full_matrices=False
            )
            vectors, right = rows.T, (phi * weights) @ h.T
        kept = singular > _DEPENDENT
        return vectors[:, kept] / singular[kept] / scale[:, None], right

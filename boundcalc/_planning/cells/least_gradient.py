"""Σ_sp on a finite population under any model, with its Hessian in π, by sparse elimination.

Σ_sp is the least E[g M⁻¹g] = E[g²] + E[(1/p − 1) Var(g|X)] over gradients g, with p = π × response.
That is jointly convex in g and π, so one symmetric system gives the Newton step in both.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from boundcalc._errors import NoAnswerError
from boundcalc._planning.cells.atoms import DiscretizedModel
from boundcalc._planning.convex.variance import (
    Curvature,
    Inverse,
    Linearization,
    MatrixField,
    entries,
    square_root,
)
from boundcalc._types import Array

_RIDGE = 1e-8  # for assumptions that repeat one another, and unknowns that nothing identifies
_REFINEMENTS, _SETTLED = 8, 1e-9  # steps of iterative refinement, and a change that ends them


class LeastGradient:
    """Σ_sp as a function of π by stratum. Unless `stratum` says otherwise, each cell is one."""

    def __init__(self, atoms: DiscretizedModel, stratum: Array | None = None) -> None:
        self._atoms, count = atoms, atoms.weights.size
        self._stratum = np.arange(count) if stratum is None else stratum
        self._stratum_of = self._stratum[atoms.cell]  # by coordinate
        self._response = atoms.response[atoms.cell, None]
        self.weights = np.bincount(self._stratum, atoms.weights)
        self._spans = np.bincount(self._stratum, atoms.spans[:count])
        self._means = (atoms.constants.T @ atoms.orthocomplement).tocsr()

    def __call__(self, pi: Array) -> Linearization:
        system, gradients = self._least(pi[self._stratum] * self._atoms.response)
        centred, pairs = self._centred(gradients), entries(gradients.shape[1])
        within = centred / np.sqrt(self._response)
        products = (within[:, j] * within[:, k] for j, k in zip(*pairs, strict=True))
        spread = np.array([np.bincount(self._stratum_of, row) for row in products]) / self.weights
        field = MatrixField(gradients.shape[1], pairs, spread)

        def sensitivity(matrix: Array) -> Array:
            return field.inner(matrix) / (pi * pi)

        def curvature(matrix: Array) -> Curvature:
            moved = (
                centred
                / self._response
                @ square_root(2 * matrix)
                / (pi * pi)[self._stratum_of, None]
            )
            coupled = partial(self._inverse, system, moved)
            return Curvature(2 * sensitivity(matrix) / pi, np.zeros((0, pi.size)), pi[:0], coupled)

        between = gradients - centred
        sigma = between.T @ between + field.total(self.weights / pi)
        return Linearization(sigma, sensitivity, curvature)

    def _least(self, pi: Array) -> tuple[sparse.csr_array, Array]:
        """The system at this p by cell, and the gradients that solve it."""
        atoms, odds = self._atoms, np.maximum(1 / pi - 1, 0)
        exact, gradients = self._system(pi, odds), atoms.influences
        counts = [pi.size, atoms.orthocomplement.shape[1], atoms.constraints.shape[0]]
        system = exact + sparse.diags_array(np.repeat([0, _RIDGE, -_RIDGE * pi.min()], counts))
        solve = _factorised(system, atoms.spans)
        pull = atoms.orthocomplement.T @ (
            gradients + odds[atoms.cell, None] * self._centred(gradients)
        )
        right = np.vstack([np.zeros((pi.size, pull.shape[1])), -pull, atoms.rates])
        unknowns, free = solve(right), slice(pi.size, pi.size + counts[1])
        for _ in range(
            _REFINEMENTS
        ):  # takes out the ridge's bias, and the rounding that it lets in
            unknowns += (step := solve(right - exact @ unknowns))
            if (abs(step[free]).max(0) <= _SETTLED * abs(unknowns[free]).max(0)).all():
                break
        return system, gradients + atoms.orthocomplement @ unknowns[free]

    def _centred(self, functions: Array) -> Array:
        constants = self._atoms.constants
        return functions - constants @ (constants.T @ functions)

    def _system(self, pi: Array, odds: Array) -> sparse.csr_array:
        """In the cells' means, the coefficients and the constraints. The means keep it sparse."""
        atoms = self._atoms
        gram = (
            atoms.orthocomplement.T @ sparse.diags_array(1 / pi[atoms.cell]) @ atoms.orthocomplement
        )
        means = sparse.diags_array(np.sqrt(odds)) @ self._means
        blocks = [
            [sparse.eye_array(pi.size), means, None],
            [means.T, gram, atoms.constraints.T],
            [None, atoms.constraints, None],
        ]
        return sparse.block_array(blocks, format="csr")

    def _inverse(self, system: sparse.csr_array, moved: Array, diagonal: Array) -> Inverse:
        """`moved` holds, for each target, how π changes the pull on its gradient."""
        atoms, count, copies = self._atoms, diagonal.size, moved.shape[1]
        root, scale = np.sqrt(self.weights), 1 / np.sqrt(diagonal)
        places, blocks = (np.arange(self._stratum_of.size), self._stratum_of), []
        for column in moved.T:
            by_stratum = sparse.coo_array((column * (scale / root)[self._stratum_of], places))
            blocks += [
                sparse.csr_array((atoms.weights.size, count)),
                atoms.orthocomplement.T @ by_stratum,
            ]
            blocks.append(sparse.csr_array((atoms.constraints.shape[0], count)))
        coupling = sparse.vstack(blocks or [sparse.csr_array((0, count))])
        others = sparse.kron(sparse.eye_array(copies), system, format="csr")
        joint = sparse.block_array([[sparse.eye_array(count), coupling.T], [coupling, others]])
        solve = _factorised(joint, np.r_[self._spans, np.tile(atoms.spans, copies)])

        def inverse(rows: Array) -> Array:
            right = np.vstack([(rows * root * scale).T, np.zeros((others.shape[0], len(rows)))])
            return solve(right)[:count].T * scale / root

        return inverse


def _factorised(matrix: sparse.sparray, spans: Array) -> Callable[[Array], Array]:
    """What spans few atoms goes first. That makes little fill, and puts each constraint after its
    unknowns, so no pivot need be sought."""
    order = np.argsort(spans, kind="stable")
    ordered = sparse.csc_array(matrix)[:, order][order]
    try:
        factors = splu(
            ordered,
            "NATURAL",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        raise NoAnswerError("the projection on the grid is singular.") from None

    def solve(right: Array) -> Array:
        solution = np.empty(right.shape)
        solution[order] = factors.solve(right[order])
        return solution

    return solve

"""The nodes of a grid as a finite population, and the model as sparse linear algebra on it.

An atom is one value of all that phase 1 and the model condition on. What still varies within it is
known by its covariances alone. So a function is a vector: each atom's mean, then a few coordinates
for the rest, all times the root of the atom's weight.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from boundcalc._bounds.tangent import conditions
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import ONE, ZERO, Node, Unknown
from boundcalc._language.tables import distinct
from boundcalc._planning.convex.variance import entries
from boundcalc._population.conditioning import Given, conditioning
from boundcalc._population.expectation import NOTHING, covariance, expect
from boundcalc._population.variables import ancestry
from boundcalc._specification.model import Moment, Restriction
from boundcalc._specification.specification import Specification
from boundcalc._specification.unknowns import domain
from boundcalc._types import Array

Tabulate = Callable[[Sequence[Node]], tuple[Array, Array]]  # weights, and a row for each node
_DEPENDENT = 1e-11


@dataclass(frozen=True)
class Directions:
    """The functions `residual` × a(given). For each unknown, E[a × slope] is tied to a value."""

    residual: Node
    given: Given
    slopes: Mapping[Unknown | Restriction, Node]


@dataclass(frozen=True, eq=False)
class DiscretizedModel:
    """The targets' gradients are `influences` + `forbidden` a, for each a with `ties` a = `rates`.

    A cell is one value of phase 1. `spans` counts the atoms under each cell, each entry of a and
    each tie, in that order.
    """

    weights: Array  # by cell
    cell: Array  # by coordinate
    constants: sparse.csr_array  # a column of length 1 for each cell
    influences: Array
    forbidden: sparse.csr_array
    ties: sparse.csr_array
    rates: Array
    spans: Array
    size: int
    values: Mapping[Node, Array]  # by cell


def atoms_of(spec: Specification, tabulate: Tabulate, wanted: Sequence[Node]) -> DiscretizedModel:
    """`values` will hold phase 1 itself, and the functions of it that are `wanted`."""
    phase1, targets, model = spec.population.phase1, spec.targets, spec.model
    sets = [directions(restriction) for restriction in model.restrictions]
    functions = [*[target.influence for target in targets], *[own.residual for own in sets]]
    rates = [target.slopes.get(theta, ZERO) for theta in model.parameters for target in targets]
    means = [*wanted, *rates, *[slope for own in sets for slope in own.slopes.values()]]
    table = _Table([phase1, *conditions(model)], functions, means, tabulate)
    cell, places = table.position(phase1), [table.position(own.given) for own in sets]
    blocks = [_split(table.vector(own.residual), at) for own, at in zip(sets, places, strict=True)]
    forbidden, lengths = _unit_columns(sparse.hstack(blocks))

    def tie(key: Unknown | Restriction, row: Array) -> sparse.csr_array:
        slopes = (table.mean(own.slopes[key]) if key in own.slopes else 0 for own in sets)
        parts = [(table.weights * s, (row, at)) for s, at in zip(slopes, places, strict=True)]
        return sparse.hstack(list(map(sparse.coo_array, parts))) @ sparse.diags_array(1 / lengths)

    dense = np.array([tie(theta, table.position(NOTHING)).toarray() for theta in model.parameters])
    own_rates = np.reshape([table.mean(rate)[0] for rate in rates], (-1, len(targets)))
    dense, own_rates = _orthonormal(dense.reshape(-1, lengths.size), own_rates)
    keys = dict.fromkeys(key for own in sets for key in own.slopes if key not in model.parameters)
    rows = {k: table.position(domain(k) if isinstance(k, Unknown) else k.given) for k in keys}
    local = [_unit_columns(tie(key, row).T)[0].T for key, row in rows.items()]
    ties = sparse.vstack([*local, sparse.csr_array(dense)], format="csr")
    spans = [np.bincount(at) for at in (cell, *places, *rows.values())]
    first, influences = np.unique(cell, return_index=True)[1], functions[: len(targets)]
    return DiscretizedModel(
        np.bincount(cell, table.weights),
        np.resize(cell, forbidden.shape[0]),
        _unit_columns(_split(table.vector(ONE), cell))[0],
        np.column_stack([table.vector(f) for f in influences]),
        forbidden,
        ties,
        np.vstack([np.zeros((ties.shape[0] - len(dense), len(targets))), own_rates]),
        np.concatenate([*spans, np.full(len(dense), cell.size)]),
        cell.size,
        {node: table.mean(node)[first] for node in (*phase1.columns, *wanted)},
    )


class _Table:
    """By atom: what is given, `functions` as vectors, and the `means` of some others."""

    def __init__(
        self, givens: list[Given], functions: list[Node], means: list[Node], tabulate: Tabulate
    ) -> None:
        keys = [column for given in givens for column in given.columns]
        self._atom = atom = conditioning(ancestry(v for key in keys for v in key.variables))
        varying = [f for f in dict.fromkeys(functions) if not atom.fixes(f)]
        pairs = zip(*entries(len(varying)), strict=True)
        spread = [covariance(varying[j], varying[k], atom) for j, k in pairs]
        nodes = [*spread, *map(self._averaged, (ONE, *keys, *functions, *means))]
        self.weights, rows = tabulate(nodes)
        if not np.isfinite(rows).all():
            raise NoAnswerError("the model cannot be worked out at every node of the grid.")
        self._rows = dict(zip(nodes, rows, strict=True))
        within = _coordinates(rows[: len(spread)], len(varying))
        self._within = dict(zip(varying, within, strict=True))

    def _averaged(self, f: Node) -> Node:
        return f if self._atom.fixes(f) else expect(f, self._atom)

    def mean(self, f: Node) -> Array:
        return self._rows[self._averaged(f)]

    def vector(self, f: Node) -> Array:
        rest = self._within.get(f, np.zeros((len(self._within), self.weights.size)))
        return (np.vstack([self.mean(f), rest]) * np.sqrt(self.weights)).ravel()

    def position(self, given: Given) -> Array:
        return distinct([self.mean(column) for column in given.columns or [ONE]])[1]


def directions(restriction: Restriction) -> Directions:
    """A known law forbids any function of its variables whose mean is 0 given its conditions. It
    holds that mean at 0 as an unknown function would."""
    slopes: dict[Unknown | Restriction, Node]
    if isinstance(restriction, Moment):
        slopes = {theta: -slope for theta, slope in restriction.slopes.items()}
        return Directions(restriction.residual, restriction.given, slopes)
    slopes = {restriction: ONE}
    return Directions(ONE, restriction.whole, slopes | dict(restriction.scores))


def _coordinates(covariances: Array, count: int) -> Array:
    """By function, coordinate and atom: vectors whose inner products are these covariances."""
    rows, columns = entries(count)
    matrices = np.zeros((covariances.shape[1], count, count))
    matrices[:, rows, columns] = matrices[:, columns, rows] = covariances.T
    scale = np.sqrt(np.maximum(np.einsum("ajj->aj", matrices), 1e-300))
    squares, vectors = np.linalg.eigh(matrices / scale[:, :, None] / scale[:, None])
    lengths = np.sqrt(np.where(squares > 1e-14, squares, 0))
    return np.transpose(scale[:, :, None] * vectors * lengths[:, None], (1, 2, 0))


def _orthonormal(ties: Array, rates: Array) -> tuple[Array, Array]:
    """The same equations, without the loss of digits that collinear regressors would bring."""
    lengths = np.maximum(np.linalg.norm(ties, axis=1, keepdims=True), 1e-300)
    left, singular, right = np.linalg.svd(ties / lengths, full_matrices=False)
    kept = singular > _DEPENDENT
    return right[kept], left.T[kept] @ (rates / lengths) / singular[kept, None]


def _split(vector: Array, position: Array) -> sparse.coo_array:
    """A column for each position, which holds the coordinates of the atoms that have it."""
    return sparse.coo_array((vector, (np.arange(vector.size), np.resize(position, vector.size))))


def _unit_columns(matrix: sparse.sparray) -> tuple[sparse.csr_array, Array]:
    """The columns divided by their lengths, and those lengths. One of zeros counts as infinite."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    lengths = np.sqrt(matrix.multiply(matrix).sum(axis=0))
    lengths[lengths == 0] = np.inf
    return matrix @ sparse.diags_array(1 / lengths), lengths

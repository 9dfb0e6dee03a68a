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
from boundcalc._specification.model import KnownLaw, Moment, Restriction
from boundcalc._specification.specification import Specification
from boundcalc._specification.unknowns import domain
from boundcalc._types import Array

Tabulate = Callable[[Sequence[Node]], tuple[Array, Array]]  # weights, and a row for each node
_DEPENDENT = 1e-11  # a constraint with a smaller singular value repeats the others
_NO_VARIANCE = 1e-14  # an eigenvalue of a correlation matrix that is only rounding error


@dataclass(frozen=True)
class Directions:
    """The functions `residual` × a(given), which one restriction lets a gradient add.

    For each unknown, E[a × slope] must make up the target's own slope in it.
    """

    residual: Node
    given: Given
    slopes: Mapping[Unknown | Restriction, Node]


@dataclass(frozen=True, eq=False)
class DiscretizedModel:
    """The targets' gradients: `influences` + `orthocomplement` a, with `constraints` a = `rates`.

    A cell is one value of phase 1. `spans` counts the atoms under each cell, each entry of a and
    each constraint, in that order.
    """

    weights: Array  # by cell
    cell: Array  # by coordinate
    constants: sparse.csr_array  # a column of length 1 for each cell
    influences: Array
    orthocomplement: sparse.csr_array
    constraints: sparse.csr_array
    rates: Array
    spans: Array
    response: Array  # by cell
    values: Mapping[Node, Array]  # by cell


def discretized(
    spec: Specification, tabulate: Tabulate, wanted: Sequence[Node]
) -> DiscretizedModel:
    """The model on the nodes that `tabulate` uses. `values` will hold phase 1 itself, and the
    functions of it that are `wanted`."""
    phase1, targets, model = spec.population.phase1, spec.targets, spec.model
    families = [directions(restriction) for restriction in model.restrictions]
    influences, response = [target.influence for target in targets], spec.design.response
    rates = [target.slopes.get(theta, ZERO) for theta in model.parameters for target in targets]
    slopes = [slope for family in families for slope in family.slopes.values()]
    table = _AtomTable(
        [phase1, *conditions(model)],
        [*influences, *[family.residual for family in families]],
        [*wanted, response, *rates, *slopes],
        tabulate,
    )
    cell, places = table.position(phase1), [table.position(family.given) for family in families]
    blocks = [_split(table.vector(f.residual), at) for f, at in zip(families, places, strict=True)]
    orthocomplement, lengths = _unit_columns(sparse.hstack(blocks))

    def constraint(unknown: Unknown | Restriction, row: Array) -> sparse.csr_array:
        """E[a × slope], with a `row` for each value of the unknown's arguments."""
        means = (table.mean(f.slopes[unknown]) if unknown in f.slopes else 0 for f in families)
        parts = [(table.weights * m, (row, at)) for m, at in zip(means, places, strict=True)]
        return sparse.hstack(list(map(sparse.coo_array, parts))) @ sparse.diags_array(1 / lengths)

    everywhere = table.position(NOTHING)
    dense, target_rates = _orthonormal(
        np.reshape(
            [constraint(t, everywhere).toarray() for t in model.parameters], (-1, lengths.size)
        ),
        np.reshape([table.mean(rate)[0] for rate in rates], (-1, len(targets))),
    )
    functions = dict.fromkeys(k for f in families for k in f.slopes if k not in model.parameters)
    rows = {k: table.position(domain(k) if isinstance(k, Unknown) else k.given) for k in functions}
    local = [_unit_columns(constraint(key, row).T)[0].T for key, row in rows.items()]
    constraints = sparse.vstack([*local, sparse.csr_array(dense)], format="csr")
    spans = [np.bincount(at) for at in (cell, *places, *rows.values())]
    first = np.unique(cell, return_index=True)[1]
    return DiscretizedModel(
        weights=np.bincount(cell, table.weights),
        cell=np.resize(cell, orthocomplement.shape[0]),
        constants=_unit_columns(_split(table.vector(ONE), cell))[0],
        influences=np.column_stack([table.vector(f) for f in influences]),
        orthocomplement=orthocomplement,
        constraints=constraints,
        rates=np.vstack(
            [np.zeros((constraints.shape[0] - len(dense), len(targets))), target_rates]
        ),
        spans=np.concatenate([*spans, np.full(len(dense), cell.size)]),
        response=table.mean(response)[first],
        values={node: table.mean(node)[first] for node in (*phase1.columns, *wanted)},
    )


class _AtomTable:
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
    if not isinstance(restriction, KnownLaw):
        raise NoAnswerError(
            f"[optimize]: π cannot be chosen unit by unit under {restriction.text}. Cut phase 1"
            ' into strata and use kind = "stratified".'
        )
    slopes = {restriction: ONE}
    return Directions(ONE, restriction.whole, slopes | dict(restriction.scores))


def _coordinates(covariances: Array, count: int) -> Array:
    """By function, coordinate and atom: vectors whose inner products are these covariances."""
    rows, columns = entries(count)
    matrices = np.zeros((covariances.shape[1], count, count))
    matrices[:, rows, columns] = matrices[:, columns, rows] = covariances.T
    scale = np.sqrt(np.maximum(np.einsum("ajj->aj", matrices), 1e-300))
    squares, vectors = np.linalg.eigh(matrices / scale[:, :, None] / scale[:, None])
    lengths = np.sqrt(np.where(squares > _NO_VARIANCE, squares, 0))
    return np.transpose(scale[:, :, None] * vectors * lengths[:, None], (1, 2, 0))


def _orthonormal(constraints: Array, rates: Array) -> tuple[Array, Array]:
    """The same equations, without the loss of digits that collinear regressors would bring."""
    lengths = np.maximum(np.linalg.norm(constraints, axis=1, keepdims=True), 1e-300)
    left, singular, right = np.linalg.svd(constraints / lengths, full_matrices=False)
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

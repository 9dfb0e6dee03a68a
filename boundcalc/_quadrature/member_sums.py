"""The mean of f(row, m) over a frame for every member m of a family, by grouped sums.

The cost is that of a few passes over the rows, however many members there are. The same holds for
f(row, m, m′), which gives the covariances of two families. `member_expansion` has the algebra.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from boundcalc._language.graph import Node
from boundcalc._population.integrals import GroupMean, Integral
from boundcalc._quadrature.integration import Integrator
from boundcalc._quadrature.member_expansion import (
    LocalMean,
    Monomial,
    NotSeparableError,
    Polynomial,
    Varying,
    at_row_leaves,
    expanded,
    positions,
)
from boundcalc._quadrature.members import MemberIndex, member_indices
from boundcalc._quadrature.partitions import Partition, on_rows, partition
from boundcalc._quadrature.scope import Scope, trimmed
from boundcalc._types import Array

Sparse = Any  # a SciPy CSR array, with a row for each cell and a column for each member
_VALUES_AT_ONCE = 1 << 24  # numbers held for the rows of one pass, which bounds the memory


def is_by_member(node: Integral, scope: Scope) -> bool:
    """Whether `node` is a mean over the frame that is wanted for many members at once."""
    if len(node.over) > 1 or not node.over[0].is_frame:
        return False
    return any(scope.bindings[index].values.size > 1 for index in member_indices(node))


def grouped_integral(grid: Integrator, node: Integral, scope: Scope) -> Array:
    """The value of such a mean, in the shape of `scope`."""
    by_shape = {
        scope.bindings[index].shape: index
        for index in member_indices(node)
        if scope.bindings[index].values.size > 1
    }
    shapes = {leaf: trimmed(np.asarray(b.values)).shape for leaf, b in scope.bindings.items()}
    if not set(shapes.values()) <= {(), *by_shape}:
        raise NotSeparableError
    leaves = frozenset((leaf, by_shape[shape]) for leaf, shape in shapes.items() if shape)
    sums = _MemberSums(grid, scope, Varying(node.over[0], node.free, leaves))
    indices = [by_shape[shape] for shape in sorted(by_shape, key=len, reverse=True)]
    if len(indices) == 1:
        return sums.vector(node.integrand, *indices).reshape(scope.shape)
    return sums.matrix(node.integrand, *indices).reshape(scope.shape)


class _MemberSums:
    """The sums of one integral. Members are counted in the order in which `scope` binds them."""

    def __init__(self, grid: Integrator, scope: Scope, varying: Varying) -> None:
        self._grid, self._scope, self._varying = grid, scope, varying

    def vector(self, f: Node, index: MemberIndex) -> Array:
        """E f(row, m), for each m."""
        return self._by_cell(f, index, frozenset(), whole=True).toarray()[0]

    def _by_cell(
        self, f: Node, index: MemberIndex, labels: frozenset[Node], whole: bool = False
    ) -> Sparse:
        """The weighted sum of f(row, m) over each cell of `labels`.

        Unless `whole`, the terms A(m) × Σ b(row) are left out: they fill every entry.
        """
        tested = positions(f, self._varying)
        cells, count = self._partition(labels), self._count(index)
        result = sparse.csr_array((len(cells.row), count))
        if tested:
            for _, b in self._terms(expanded(f, self._varying, frozenset([index])), tested):
                result += self._by_domain(b, labels, index, tested)[0]
        for monomial, b in self._terms(expanded(f, self._varying, frozenset()), tested):
            finer = labels.union(*[mean.labels for mean in monomial.means])
            inside, totals = self._by_domain(b, finer, index, tested)
            if monomial.means:
                part = self._product([self._factor(mean) for mean in monomial.means], finer).tocoo()
                # A cell that lies within the domain has exactly nothing outside it.
                values = part.data * (totals[part.row] - _entries(inside, part.row, part.col))
                rows = cells.cell[self._partition(finer).row][part.row]
            else:
                part = (sparse.coo_array(totals - inside.toarray()) if whole else -inside).tocoo()
                values, rows = part.data, part.row
            constant = self._constant(monomial.constant, [index])[part.col]
            result += sparse.csr_array((_times(values, constant), (rows, part.col)), result.shape)
        return result

    def _by_domain(
        self, b: Array, labels: frozenset[Node], index: MemberIndex, tested: dict[MemberIndex, Node]
    ) -> tuple[Sparse, Array]:
        """The sums of `b` over the part of each cell in each domain, and over each whole cell."""
        cells = self._partition(labels)
        shape = (len(cells.row), self._count(index))
        if not tested:
            return sparse.csr_array(shape), cells.sums(b)
        pieces = self._partition(labels | {tested[index]})
        sums, cell = pieces.sums(b), cells.cell[pieces.row]
        member = self._members(index, tested[index], pieces.row)
        kept = member >= 0
        inside = sparse.csr_array((sums[kept], (cell[kept], member[kept])), shape)
        return inside, np.bincount(cell, sums, shape[0])

    def matrix(self, f: Node, first: MemberIndex, second: MemberIndex) -> Array:
        """E f(row, m, m′), for each m and m′."""
        result = np.zeros((self._count(first), self._count(second)))
        tested = positions(f, self._varying)
        for inside in _subsets(tested):
            polynomial = dict(expanded(f, self._varying, inside))
            for monomial in [m for m in polynomial if any(map(self._is_joint, m.means))]:
                if tested or len(monomial.means) > 1:
                    raise NotSeparableError
                # E[b E[g | group]] = E[E[b | group] g], which needs no mean for each pair.
                (mean,), factor = monomial.means, polynomial.pop(monomial)
                weight = GroupMean.of(factor, mean.labels) if factor.variables else factor
                part = self.matrix(weight * mean.inner, first, second)
                result += _times(part, self._constant(monomial.constant, [first, second]))
            for monomial, b in self._terms(polynomial, tested):
                constant = self._constant(monomial.constant, [first, second])
                # The rows outside a domain are all the rows, less those inside it.
                for removed in _subsets(tested.keys() - inside):
                    within = {index: tested[index] for index in inside | removed}
                    part = self._cross_sums(b, monomial, within, [first, second])
                    result += (-1) ** len(removed) * _times(part, constant)
        return result

    def _is_joint(self, mean: GroupMean) -> bool:
        return len(self._varying.indices(mean)) > 1

    def _cross_sums(
        self,
        b: Array,
        monomial: Monomial,
        within: dict[MemberIndex, Node],
        indices: Sequence[MemberIndex],
    ) -> Array:
        """Uᵀ diag(b) V, where U and V are the products of each member's means and indicator."""
        labels = frozenset(within.values()).union(*[mean.labels for mean in monomial.means])
        sums, sides = self._partition(labels).sums(b), []
        for index in indices:
            means = [mean for mean in monomial.means if index in self._varying.indices(mean)]
            factors = [self._factor(mean) for mean in means]
            if index in within:
                factors.append(self._indicator(index, within[index]))
            ones = sparse.csr_array(np.ones((len(sums), 1)))
            sides.append(self._product(factors, labels) if factors else ones)
        return (sides[0].T @ sides[1].multiply(sums[:, None])).toarray()

    def _product(
        self, factors: Sequence[tuple[Partition, Sparse]], labels: frozenset[Node]
    ) -> Sparse:
        """The entrywise product of sparse factors, on cells that refine those of each."""
        rows = self._partition(labels).row
        spread = [(table, cells.cell[rows]) for cells, table in factors]
        spread.sort(key=lambda pair: np.diff(pair[0].indptr)[pair[1]].sum())  # the sparsest leads
        product = spread[0][0][spread[0][1]].tocoo()
        for table, cell in spread[1:]:
            product.data = product.data * _entries(table, cell[product.row], product.col)
        return product.tocsr()

    def _indicator(self, index: MemberIndex, position: Node) -> tuple[Partition, Sparse]:
        cells = self._partition(frozenset([position]))
        member = self._members(index, position, cells.row)
        kept = np.flatnonzero(member >= 0)
        shape = (len(member), self._count(index))
        return cells, sparse.csr_array((np.ones(len(kept)), (kept, member[kept])), shape)

    def _factor(self, mean: GroupMean) -> tuple[Partition, Sparse]:
        """A `LocalMean`, for each of its groups and each member."""
        labels = frozenset(mean.labels)
        cells = self._partition(labels)
        key = self._scope.key(mean.free - {self._varying.row})
        store = self._grid.store
        shelf = store.shelf(key)
        if (table := shelf.get((mean, key))) is None:
            (index,) = self._varying.indices(mean)
            shares = cells.sums(self._weighted(np.ones(len(cells.cell))))
            table = self._by_cell(mean.inner, index, labels).multiply(1 / shares[:, None]).tocsr()
            store.keep(shelf, (mean, key), table, table.nnz, dear=True)
        return cells, table

    def _terms(
        self, polynomial: Polynomial, tested: dict[MemberIndex, Node]
    ) -> Iterator[tuple[Monomial, Array]]:
        """Each monomial, with its coefficient on every row, times the row's weight."""
        terms = list(polynomial.items())
        step = max(1, _VALUES_AT_ONCE // self._grid.setting.rows)
        for start in range(0, len(terms), step):
            monomials, nodes = zip(*terms[start : start + step], strict=True)
            yield from zip(monomials, self._weighted(self._on_rows(nodes, tested)), strict=True)

    def _weighted(self, values: Array) -> Array:
        weights = self._grid.setting.row_weights
        values *= 1 / values.shape[-1] if weights is None else weights
        return values

    def _on_rows(self, nodes: Sequence[Node], tested: dict[MemberIndex, Node]) -> Array:
        varying, leaves = self._varying, {leaf for node in nodes for leaf in at_row_leaves(node)}
        gathered = {leaf: self._at_row(leaf.args[0], tested) for leaf in leaves}
        common = self._scope.only(varying.outer.difference(leaf for leaf, _ in varying.leaves))
        return on_rows(self._grid, varying.row, nodes, common, gathered)

    def _at_row(self, node: Node, tested: dict[MemberIndex, Node]) -> tuple[Array, Partition]:
        """`node` at the member of a row's domain: its values on cells where it is constant.

        A row in no domain gets some value, which no sum then uses.
        """
        indices = sorted(self._varying.indices(node), key=self._axis)
        labels = node.labels if isinstance(node, GroupMean) else ()
        pieces = self._partition(frozenset([*labels, *[tested[index] for index in indices]]))
        members = [np.maximum(self._members(k, tested[k], pieces.row), 0) for k in indices]
        if not labels:
            return self._constant(node, indices)[tuple(members)], pieces
        if not isinstance(node, LocalMean):
            raise NotSeparableError
        cells, table = self._factor(node)
        return _entries(table, cells.cell[pieces.row], members[0]), pieces

    def _constant(self, node: Node, indices: Sequence[MemberIndex]) -> Array:
        """A node that is free of the row, with an axis for each of `indices`."""
        scope = self._scope.only(frozenset(indices))
        values = np.broadcast_to(trimmed(self._grid.evaluate(node, self._scope)), scope.shape)
        return values.reshape([self._count(index) for index in indices])

    def _axis(self, index: MemberIndex) -> int:
        return -len(self._scope.bindings[index].shape)

    def _count(self, index: MemberIndex) -> int:
        return int(self._scope.bindings[index].values.size)

    def _members(self, index: MemberIndex, position: Node, rows: Array) -> Array:
        """For each of these rows, its member's place among those that are wanted, or −1."""

        cells = self._partition(frozenset([position]))
        places = np.full(index.size + 1, -1)
        wanted = self._scope.bindings[index].values.ravel().astype(np.intp)
        places[wanted] = np.arange(len(wanted))
        return places[cells.keys[:, 0].astype(np.intp)][cells.cell[rows]]

    def _partition(self, labels: frozenset[Node]) -> Partition:
        return partition(self._grid, self._varying.row, labels)


def _subsets(indices: Iterable[MemberIndex]) -> list[frozenset[MemberIndex]]:
    ordered = sorted(indices, key=lambda index: index.name)
    sizes = range(len(ordered) + 1)
    return [frozenset(chosen) for size in sizes for chosen in itertools.combinations(ordered, size)]


def _entries(table: Sparse, rows: Array, columns: Array) -> Array:
    """table[rows[k], columns[k]] for each k."""
    if not len(rows):
        return np.zeros(0)
    table.sum_duplicates()  # this also sorts each row, so that it can be searched
    return np.asarray(table[rows, columns]).ravel()


def _times(sums: Array, constant: Array) -> Array:
    """A product in which an empty sum is 0 whatever the constant, as in the graph."""
    return np.where(sums == 0, 0.0, sums * constant)

"""Many means, and Gram matrices, from a table of the functions at the points of one rule.

With p functions this takes p columns and one matrix product, where p² integrals would each make
their own pass over the units.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from boundcalc._language.functions import PIVOT_FLOOR
from boundcalc._language.graph import ZERO, Node
from boundcalc._population.expectation import tensor_size
from boundcalc._population.integrals import Integral
from boundcalc._population.matrices import Element, GramFactor, JointMeans
from boundcalc._population.variables import Variable
from boundcalc._quadrature.evaluator import DivergenceError
from boundcalc._quadrature.integration import BLOCK, Integrator
from boundcalc._quadrature.scope import Scope, TooCostlyError
from boundcalc._quadrature.sobol import point_blocks, with_own_rules
from boundcalc._types import Array

Part = tuple[Scope, Array]  # some points of a rule, and their weights
MAX_TENSOR = 40_000  # points of a first tensor rule, past which refining it costs more than Sobol's
_RESOLVED = 1e-13  # a pivot this far below the terms that it is summed from is their rounding
_WELL_CONDITIONED = 1e-3  # a least eigenvalue of the correlations at which one pass is enough
_MOST_PASSES = 4  # each gains about 13 digits of the condition number
_POINTS_AT_ONCE = 2048  # whose table stays in the processor's cache
_NEGLIGIBLE_WEIGHT = 1e-12  # of the points at which a function may overflow
_PRODUCTS_AN_OPERATION = 16  # a matrix product is this much quicker than elementwise arithmetic


def element(grid: Integrator, node: Element, scope: Scope) -> Array:
    return grid.evaluate(node.args[0], scope)[node.data]


def joint_means(grid: Integrator, node: JointMeans, scope: Scope) -> Array:
    means = np.zeros(len(node.functions))
    for weights, table in _tables(grid, node.functions, _rule(grid, node, scope)):
        means += table @ weights
    return means


def gram_factor(grid: Integrator, node: GramFactor, scope: Scope) -> Array:
    """Gram–Schmidt on the Gram matrix, repeated on its own result where that has lost digits."""
    size = node.size
    if not grid.resolution.power:
        _check_tensor(grid, node.over)
    if _may_diverge(grid, node) and not np.isfinite(grid.evaluate(node.trace, scope)):
        return np.full((size + 3, size), np.nan)
    transform: Array | None = None
    for _ in range(_MOST_PASSES):
        gram, gross = _gram(grid, node, scope, transform)
        if not np.isfinite(gram).all():
            return np.full((size + 3, size), np.nan)
        if transform is None:
            squares = gram.diagonal().copy()
        live = gram.diagonal() > np.maximum(PIVOT_FLOOR * squares, _RESOLVED * gross)
        step, pivots = _eliminated(gram, live)
        transform = step if transform is None else step @ transform
        scale = np.sqrt(gram.diagonal()[live])
        correlations = gram[np.ix_(live, live)] / np.outer(scale, scale)
        if np.linalg.eigvalsh(correlations).min(initial=1) > _WELL_CONDITIONED:
            break
    inverse = np.where(live & (pivots > 0), 1 / pivots, 0.0)
    magnified = np.maximum(squares * inverse, (gross * inverse) ** 2)
    assert transform is not None
    return np.vstack([transform, inverse, squares, magnified])


def _may_diverge(grid: Integrator, node: GramFactor) -> bool:
    """A table cannot see past its last points. Plain Sobol points leave that to the probes."""
    looks_at_tails = not grid.resolution.power or grid.resolution.probe is not None
    endless = any(not (v.is_frame or v.law.levels) for v in node.over)
    return looks_at_tails and endless


def _eliminated(gram: Array, live: Array) -> tuple[Array, Array]:
    """T and the diagonal of T G Tᵀ. No function is reduced by one that rounding hides."""
    transform, rest = np.eye(len(gram)), gram.copy()
    for k in np.flatnonzero(live):
        if rest[k, k] > _RESOLVED * gram[k, k]:
            shares = rest[k + 1 :, k] / rest[k, k]
            transform[k + 1 :] -= np.outer(shares, transform[k])
            rest[k + 1 :, k + 1 :] -= np.outer(shares, rest[k, k + 1 :])
    return transform, rest.diagonal()


def _gram(
    grid: Integrator, node: GramFactor, scope: Scope, transform: Array | None
) -> tuple[Array, Array]:
    """T G Tᵀ, and what its diagonal would be if the terms of different t did not cancel."""
    size, count = node.size, len(node.weights)
    gram, gross = np.zeros((size, size)), np.zeros(size)
    used = [[k for k, c in enumerate(row) if c is not ZERO] for row in node.coefficients]
    columns = [c for row in node.coefficients for c in row if c is not ZERO]
    splits = np.cumsum([count, *map(len, used[:-1])])
    pairs = list(zip(*np.tril_indices(len(used)), strict=True))
    for weights, table in _tables(grid, [*node.weights, *columns], _rule(grid, node, scope)):
        w, *blocks = np.split(table, splits)
        places = used
        if transform is not None:
            blocks = [transform[:, at] @ block for at, block in zip(used, blocks, strict=True)]
            places = [list(range(size))] * len(blocks)
        for w_st, (s, t) in zip(w, pairs, strict=True):
            term = (blocks[s] * (w_st * weights)) @ blocks[t].T
            grid.charge(term.size * weights.size / _PRODUCTS_AN_OPERATION)
            gram[np.ix_(places[s], places[t])] += term
            if s == t:
                gross[places[s]] += term.diagonal()
            else:
                gram[np.ix_(places[t], places[s])] += term.T
    return (gram + gram.T) / 2, gross


def _tables(
    grid: Integrator, functions: Sequence[Node], parts: Iterator[Part]
) -> Iterator[tuple[Array, Array]]:
    """For a few points at a time: their weights, and a row of values for each function."""
    for scope, weights in parts:
        arrays = [weights, *[grid.evaluate(function, scope) for function in functions]]
        flat = [array.reshape(-1) for array in np.broadcast_arrays(*arrays)]
        grid.charge(len(flat) * flat[0].size)
        for start in range(0, flat[0].size, _POINTS_AT_ONCE):
            table = np.array([row[start : start + _POINTS_AT_ONCE] for row in flat])
            if not np.isfinite(table.sum()):
                lost = ~np.isfinite(table).all(0)
                if np.nansum(table[0, lost]) < _NEGLIGIBLE_WEIGHT:
                    table[:, lost] = 0
                elif grid.trouble is None:
                    grid.trouble = DivergenceError(None, "where its integrand overflows")
            yield table[0], table[1:]


def _check_tensor(grid: Integrator, over: Sequence[Variable]) -> None:
    if tensor_size(over, 11) > MAX_TENSOR:
        grid.wide.update(over)
        raise TooCostlyError


def _rule(grid: Integrator, node: JointMeans, scope: Scope) -> Iterator[Part]:
    """A tensor rule where that is small, else Sobol points; in parts that fit in memory."""
    over, whole = node.over, (scope, np.ones(()))
    if not grid.resolution.power or tensor_size(over, 11) <= MAX_TENSOR:
        _check_tensor(grid, over)
        yield from _crossed(grid, node.bundle, over, whole)
        return
    grid.wide.update(over)
    before, sampled, after = with_own_rules(grid, node.bundle, over)
    first = Integral.of(node.bundle, [*sampled, *after])
    for outer, weights in _crossed(grid, first, before, whole):
        for points in point_blocks(grid, sampled, outer):
            shares = np.full(points.bindings[sampled[0]].shape, 2.0**-grid.resolution.power)
            yield from _crossed(grid, node.bundle, after, (points, weights * shares))


def _crossed(
    grid: Integrator, integrand: Node, variables: Sequence[Variable], part: Part
) -> Iterator[Part]:
    """The points of `part`, each with every point of the variables' own rules."""
    scope, weights = part
    if not variables:
        yield part
        return
    variable, *others = variables
    rest = Integral.of(integrand, others).nested()
    cuts = () if variable.law.discrete else grid.cuts(rest, variable)
    width = grid.width(variable) * (1 + len(cuts))
    parts = [part]
    if scope.size > 1 and scope.size * width > 2 * BLOCK:
        axis, blocks = grid.store.blocks(scope, BLOCK // width)
        scopes, spread = list(blocks), np.broadcast_to(weights, scope.shape)
        ends = np.cumsum([block.shape[axis] for block in scopes[:-1]], dtype=int)
        parts = list(zip(scopes, np.split(spread, ends, axis), strict=True))
    for scope, weights in parts:
        for binding, rule in grid.bound_axes(variable, cuts, scope, grid.axis_for(variable, scope)):
            extended = scope.plus({variable: binding}), weights * rule.weights
            yield from _crossed(grid, integrand, others, extended)

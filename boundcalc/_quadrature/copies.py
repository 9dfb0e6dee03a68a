"""Integrals over an independent copy of the unit, without a sum over pairs.

h(L) = E[k(L, L′) | L] is wanted at every point of the grid for L. Three methods spare that product
of two grids: a closed form for one variable, a sort for the rows of a frame, and interpolation
where h depends on L through one number.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from boundcalc._language.algebra import MEMO
from boundcalc._language.graph import Node, Sum, Unknown, combine
from boundcalc._population.exact import by_partial_means
from boundcalc._population.expectation import expect
from boundcalc._population.integrals import Integral
from boundcalc._population.substitution import replaced
from boundcalc._population.variables import Variable
from boundcalc._quadrature.integration import Integrator
from boundcalc._quadrature.interpolation import TOLERANCE, Interpolant
from boundcalc._quadrature.pair_sums import PairTerm, SortedSums, pair_terms
from boundcalc._quadrature.scope import Scope
from boundcalc._types import Array

_ARGUMENT = Unknown.of("`argument of a pair's mean`")
_FEW_POINTS = 600  # about what the panels of an interpolant take


def over_copy(grid: Integrator, node: Integral, scope: Scope) -> Array | None:
    """The value of `node` by a quicker method than its rule, or None if none applies."""
    variable = node.over[0]
    if not variable.unit:
        return None
    alone = len(node.over) == 1 and not node.surface
    if alone and (formula := by_partial_means(node.integrand, variable)) is not None:
        return grid.evaluate(formula, scope)
    if alone and variable.is_frame and (sums := _by_sorting(grid, node, scope)) is not None:
        return sums
    if scope.size > _FEW_POINTS and node.variables:
        return _by_interpolation(grid, node, scope)
    return None


@lru_cache(MEMO)
def _terms(node: Integral) -> list[PairTerm] | None:
    return pair_terms(node.integrand, frozenset(node.over), expect)


def _by_sorting(grid: Integrator, node: Integral, scope: Scope) -> Array | None:
    if (terms := _terms(node)) is None:
        return None
    total = np.zeros(())
    for term in terms:
        if (sums := _sorted_sums(grid, node.over[0], term)) is None:
            return None
        thresholds = [grid.evaluate(step.threshold, scope) for step in term.steps]
        below = sums.below([step.relation for step in term.steps], thresholds)
        total = total + np.where(below == 0, 0, grid.evaluate(term.outer, scope) * below)
        grid.charge(20 * below.size)
    return total


def _sorted_sums(grid: Integrator, row: Variable, term: PairTerm) -> SortedSums | None:
    """None if some row has no finite value, which the plain sum will name or forgive."""
    nodes = (term.inner, *[step.key for step in term.steps])
    if (key := (SortedSums, nodes)) not in grid.store.lasting:
        setting = grid.setting
        rows = Scope({row: grid.store.binding("frame", (), dict(setting.columns))})
        inner, *keys = [np.broadcast_to(grid.evaluate(n, rows), setting.rows) for n in nodes]
        shares = 1 / setting.rows if setting.row_weights is None else setting.row_weights
        finite = np.isfinite([inner, *keys]).all()
        grid.store.lasting[key] = SortedSums(keys, inner * shares) if finite else None
    return grid.store.lasting[key]


def _by_interpolation(grid: Integrator, node: Integral, scope: Scope) -> Array | None:
    if (form := _in_one_argument(node)) is None:
        return None
    function, argument = form
    if function.free != {_ARGUMENT}:
        return None
    values = grid.evaluate(argument, scope)
    points, places = np.unique(values, return_inverse=True)

    def exact(x: Array) -> Array:
        return np.broadcast_to(grid.evaluate(function, Scope({}).trying(_ARGUMENT, x)), x.shape)

    if len(points) <= _FEW_POINTS:
        return exact(points)[places].reshape(values.shape)
    if (key := (Interpolant, form)) not in grid.store.lasting:
        typical = grid.breakpoints.pilot(grid, argument)
        if not len(typical := typical[np.isfinite(typical)]):
            return None
        # A normal variable that is far above 0 for its spread has points below 0 all the same.
        unbounded = any(not v.law.discrete and not v.law.support[0] for v in argument.variables)
        positive = typical[0] > 0 and not unbounded
        grid.store.lasting[key] = Interpolant(typical, bool(positive))
    grid.rounding = max(grid.rounding, TOLERANCE)
    return grid.store.lasting[key](exact, points)[places].reshape(values.shape)


@lru_cache(MEMO)
def _in_one_argument(node: Integral) -> tuple[Node, Node] | None:
    """`node` as a function of _ARGUMENT alone, and the function of the other units to put there."""
    outer, arguments = node.free, set[Node]()
    only = next(iter(outer))
    if len(outer) == 1 and isinstance(only, Variable) and not only.is_frame:
        return replaced(node, {only: _ARGUMENT}), only

    @lru_cache(None)
    def rewritten(f: Node) -> Node:
        if f.free.isdisjoint(outer):
            return f
        if f.free <= outer and f is not node:
            arguments.add(f)
            return _ARGUMENT
        if isinstance(f, Sum):
            apart = [term for term in f.terms if term[0].free and term[0].free <= outer]
            terms = [(rewritten(t), c) for t, c in f.terms if (t, c) not in apart]
            terms += [(rewritten(combine(apart) / scale), scale) for _, scale in apart[:1]]
            return combine(terms, f.constant)
        if f.opaque and not isinstance(f, Integral):
            return f
        return f.rebuilt([rewritten(arg) for arg in f.args])

    function = rewritten(node)
    if len(arguments) != 1:
        return None
    return function, arguments.pop()

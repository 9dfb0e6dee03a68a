"""Integrals over an independent copy of the unit, without a sum over pairs.

h(L) = E[k(L, L′) | L] is wanted at every point of the grid for L. Three methods spare that product
of two grids: a closed form for one variable, a sort for the rows of a frame, and interpolation
where h depends on L through one number.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from boundcalc._language.algebra import MEMO, coefficients
from boundcalc._language.functions import exp
from boundcalc._language.graph import HALF, Call, Node, Product, Sum, Unknown, combine, multiply
from boundcalc._population.continuous import Normal
from boundcalc._population.exact import by_partial_means
from boundcalc._population.expectation import expect
from boundcalc._population.integrals import Integral
from boundcalc._population.variables import Column, Variable
from boundcalc._quadrature.integration import BLOCK, Integrator
from boundcalc._quadrature.interpolation import TOLERANCE, Interpolant
from boundcalc._quadrature.pair_sums import PairTerm, SortedSums, pair_terms
from boundcalc._quadrature.scope import Binding, Scope
from boundcalc._types import Array

_ARGUMENT = Unknown.of("`argument of a pair's mean`")
_FEW_POINTS = 600  # about what the panels of an interpolant take
_SHARED: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()  # by a study's breakpoints


class _OneArgument(NamedTuple):
    """An integral is `function`, where `leaf` takes the value of `argument`.

    `members` holds the open number of a family's member, if it depends on one.
    """

    function: Node
    leaf: Node
    argument: Node
    members: tuple[Node, ...]


def over_copy(grid: Integrator, node: Integral, scope: Scope) -> Array | None:
    """The value of `node` by a quicker method than its rule, or None if none applies."""
    variable = node.over[0]
    if not variable.unit:
        return None
    alone = len(node.over) == 1 and not node.surface
    if alone and (formula := by_partial_means(node.integrand, variable)) is not None:
        return grid.evaluate(formula, scope)
    if alone and (kernel := _normal_kernel(node.integrand, variable)) is not None:
        curvature, formula = kernel
        if (grid.evaluate(curvature, scope) <= 0).all():
            return grid.evaluate(formula, scope)
    if alone and variable.is_frame and (sums := _by_sorting(grid, node, scope)) is not None:
        return sums
    if scope.size > _FEW_POINTS and node.variables:
        return _by_interpolation(grid, node, scope)
    return None


@lru_cache(MEMO)
def _normal_kernel(f: Node, variable: Variable) -> tuple[Node, Node] | None:
    """c and the mean of f = exp(a + b u + c u²), where u is a normal variable less its mean.

    With the variance v and d = 1 − 2 c v, that mean is exp(a + b² v/(2 d))/√d, if d > 0.
    """
    law = variable.law
    if not (isinstance(law, Normal) and isinstance(f, Call) and f.name == "exp"):
        return None
    if len(terms := coefficients(f.args[0], variable, law.mean) or ()) != 3:
        return None
    a, b, c = terms
    d = 1 - 2 * c * law.variance
    return c, exp(a + b**2 * law.variance / (2 * d)) / d**HALF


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
    """One interpolant for each member of a family, or just one."""
    if (form := _in_one_argument(node)) is None:
        return None
    x = grid.evaluate(form.argument, scope)
    direct = len(np.unique(x)) <= _FEW_POINTS
    if not form.members:
        return _at_points(grid, form, 0, x, direct)
    x, members = np.broadcast_arrays(x, grid.evaluate(form.members[0], scope))
    values = np.empty(x.shape)
    for member in np.unique(members):
        within = members == member
        values[within] = _at_points(grid, form, member, x[within], direct)
    return values


def _at_points(
    grid: Integrator, form: _OneArgument, member: float, x: Array, direct: bool
) -> Array:
    fixed = Scope({index: Binding.passing(member) for index in form.members})
    exact = partial(_exactly, grid, form, fixed)
    points, places = np.unique(x, return_inverse=True)
    if direct:
        return exact(points)[places].reshape(x.shape)
    # With no quadrature in it, the function is the same on every grid of a study.
    same = _is_exact(form.function)
    tables = _SHARED.setdefault(grid.breakpoints, {}) if same else grid.store.lasting
    if (form, member) not in tables:
        typical = grid.breakpoints.pilot(grid, form.argument)
        typical = typical[np.isfinite(typical)]
        # A normal variable that is far above 0 for its spread has points below 0 all the same.
        laws = [variable.law for variable in form.argument.variables]
        positive = (typical > 0).all() and all(law.discrete or law.support[0] for law in laws)
        tables[form, member] = Interpolant(typical if len(typical) else np.ones(1), bool(positive))
    grid.rounding = max(grid.rounding, TOLERANCE)
    return tables[form, member](exact, points)[places].reshape(x.shape)


def _exactly(grid: Integrator, form: _OneArgument, fixed: Scope, x: Array) -> Array:
    """The integral at the points x, so few at a time that none is interpolated."""
    function, leaf = form.function, form.leaf
    if isinstance(function, Integral) and function.over[0].is_frame and len(function.over) == 1:
        return _over_rows(grid, function, fixed.trying(leaf, x[:, None]))
    parts = np.split(x, range(_FEW_POINTS, len(x), _FEW_POINTS))
    return np.concatenate(
        [np.broadcast_to(grid.evaluate(function, fixed.trying(leaf, p)), p.shape) for p in parts]
    )


def _over_rows(grid: Integrator, node: Integral, scope: Scope) -> Array:
    """A sum over the rows that count: those outside a domain are left out before any pair."""
    row, setting, f = node.over[0], grid.setting, node.integrand
    spread = frozenset(leaf for leaf, binding in scope.bindings.items() if binding.shape)
    factors = f.factors if isinstance(f, Product) else [(f, 1)]
    alone = multiply(factor for factor in factors if spread.isdisjoint(factor[0].free))
    shares = 1 / setting.rows if setting.row_weights is None else setting.row_weights
    every = scope.plus({row: grid.store.binding("frame", (), dict(setting.columns))})
    weights = np.broadcast_to(shares * grid.evaluate(alone, every), setting.rows)
    kept, total = np.flatnonzero(weights), np.zeros(scope.size)
    step = max(1, BLOCK // scope.size)
    for rows in np.split(kept, range(step, len(kept), step)) if len(kept) else ():
        columns = {name: column[rows] for name, column in setting.columns.items()}
        pairs = scope.plus({row: Binding.passing_rows(columns, len(rows))})
        total += np.broadcast_to(grid.evaluate(f / alone, pairs), pairs.shape) @ weights[rows]
    return total


@lru_cache(MEMO)
def _is_exact(node: Node) -> bool:
    """Whether `node` has no integral but sums over the frame and closed forms."""
    if isinstance(node, Integral) and len(node.over) == 1 and not node.surface:
        if node.over[0].is_frame or node.over[0].law.levels:
            return _is_exact(node.integrand) and all(map(_is_exact, node.over[0].args))
        formula = by_partial_means(node.integrand, node.over[0]) if node.over[0].unit else None
        return formula is not None and _is_exact(formula)
    if isinstance(node, Variable | Column) or not node.args:
        return True
    return not node.opaque and all(map(_is_exact, node.args))


def _is_member(leaf: Node) -> bool:
    """Whether it is the open number of a family's member, or that number at a unit's row."""
    return any(part.indexes_members for part in (leaf, *leaf.args)) and not leaf.variables


@lru_cache(MEMO)
def _in_one_argument(node: Integral) -> _OneArgument | None:
    """`node` as a function of one number, if it depends on the other units through one."""
    members = tuple(leaf for leaf in node.free if _is_member(leaf))
    outer, arguments = node.free.difference(members), set[Node]()
    if len(members) > 1:
        return None
    if len(outer) == 1 and isinstance(only := next(iter(outer)), Variable) and not only.is_frame:
        return _OneArgument(node, only, only, members)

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
        is_integral = isinstance(f, Integral) and all(outer.isdisjoint(v.law.free) for v in f.over)
        if f.opaque and not is_integral:
            return f
        return f.rebuilt([rewritten(arg) for arg in f.args])

    function = rewritten(node)
    if len(arguments) != 1 or function.free != {_ARGUMENT, *members}:
        return None
    return _OneArgument(function, _ARGUMENT, arguments.pop(), members)

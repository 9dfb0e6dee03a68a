"""A population at one resolution: the numbers that nodes stand for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.graph import Node, Unknown, call
from boundcalc._language.numerical import outer_variables
from boundcalc._language.tables import LevelTable, distinct
from boundcalc._population.integrals import (
    At,
    ByLevel,
    GroupMean,
    Integral,
    LeastSquares,
    Root,
    Solved,
    level,
)
from boundcalc._population.matrices import Element, GramFactor, JointMeans
from boundcalc._population.variables import Variable, ancestry, in_order
from boundcalc._quadrature.axes import MAX_NODES
from boundcalc._quadrature.copies import over_copy
from boundcalc._quadrature.draws import draw_scope
from boundcalc._quadrature.evaluator import DivergenceError
from boundcalc._quadrature.gram import element, gram_factor, joint_means
from boundcalc._quadrature.integration import Integrator
from boundcalc._quadrature.member_expansion import NotSeparableError
from boundcalc._quadrature.member_sums import grouped_integral, is_by_member
from boundcalc._quadrature.members import AtMember, MemberIndex, member_indices
from boundcalc._quadrature.rounding import rounding_error, shake
from boundcalc._quadrature.scope import Binding, Scope, TooCostlyError, along, reaching, trimmed
from boundcalc._quadrature.sobol import integrate_many, sampled_scope
from boundcalc._quadrature.solvers import by_normal_equations, by_rows, crossing, least_squares
from boundcalc._types import Array

Fixed = Mapping[Unknown, float]
Method = TypeVar("Method", bound=Callable[..., Any])
_POINTS_AT_ONCE = 1 << 15
_FEW_LEVELS = 64
_MOVING_CUTS = 3e-11  # allowed for rounding in breakpoints that move with other variables


def _entry(method: Method) -> Method:
    """Infinities are judged where they are summed, so NumPy need not warn of them."""

    @wraps(method)
    def quiet(grid: Grid, *args: Any, **options: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return method(grid, *args, **options)
        finally:
            grid.store.forget_passing()

    return cast(Method, quiet)


class Grid(Integrator):
    """`fixed` gives values to `Unknown` leaves, so that one graph serves for many values."""

    def value(self, node: Node, fixed: Fixed | None = None) -> float:
        return float(self.values([node], fixed)[0])

    @_entry
    def values(self, nodes: Sequence[Node], fixed: Fixed | None = None) -> Array:
        """Nodes that depend on no variable. One that is not finite is refused with its cause."""
        scope = _scope(fixed)
        numbers = np.empty(len(nodes))
        for position, node in enumerate(nodes):
            numbers[position] = self.evaluate(node, scope)
            if not np.isfinite(numbers[position]):
                raise self.trouble or DivergenceError(None, "through a division by 0")
        return numbers

    @_entry
    def member_values(
        self, node: Node, indices: Sequence[MemberIndex], fixed: Fixed | None = None
    ) -> Array:
        """A node that depends on no variable, for every member: one axis for each of `indices`."""
        values = self._for_members(node, indices, _scope(fixed))
        if not np.isfinite(values).all():
            raise self.trouble or DivergenceError(None, "through a division by 0")
        return values

    def _for_members(self, node: Node, indices: Sequence[MemberIndex], scope: Scope) -> Array:
        shape = [index.size for index in indices]
        numbers = {
            index: self.store.binding((index, axis), (), along(np.arange(0.0, index.size), axis))
            for axis, index in enumerate(indices, -len(indices))
        }
        with suppress(NotSeparableError):
            return np.broadcast_to(self.evaluate(node, scope.plus(numbers)), shape).copy()
        first, *others = indices
        return np.array(
            [self._for_members(node, others, scope.trying(first, m)) for m in range(first.size)]
        )

    def matrix(
        self, entry: Callable[[int, int], Node], size: int, fixed: Fixed | None = None
    ) -> Array:
        """A symmetric matrix from its lower triangle."""
        rows, columns = np.tril_indices(size)
        matrix = np.empty((size, size))
        nodes = [entry(j, k) for j, k in zip(rows.tolist(), columns.tolist(), strict=True)]
        matrix[rows, columns] = matrix[columns, rows] = self.values(nodes, fixed)
        return matrix

    @_entry
    def at(
        self, nodes: Sequence[Node], points: Mapping[str, ArrayLike], fixed: Fixed | None = None
    ) -> Array:
        """One row of values for each node, at points given by variable and column names."""
        arrays = {name: np.asarray(values, dtype=float) for name, values in points.items()}
        size = max([values.size for values in arrays.values()], default=1)
        leaves = in_order(frozenset().union(*[node.variables for node in nodes]))
        values_at = np.empty((len(nodes), size))
        for start in range(0, size, _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            block = {k: v[part] if v.size > 1 else v.reshape(()) for k, v in arrays.items()}
            count = min(_POINTS_AT_ONCE, size - start)
            try:
                scope = _scope(fixed).plus({v: _at(v, block, count) for v in leaves})
                for row, node in zip(values_at, nodes, strict=True):
                    row[part] = self.evaluate(node, scope)
            except KeyError as missing:
                raise InputError(f"a value of {missing} is needed at each point.") from None
            self.store.forget_passing()
        return values_at

    @_entry
    def draw(
        self,
        variables: Iterable[Variable],
        size: int,
        rng: np.random.Generator,
        rows: Array | None = None,
    ) -> dict[str, Array]:
        """Points for `at`, drawn from the declared laws. `rows` fixes the rows of the frame."""
        points: dict[str, Array] = {}
        for variable, binding in draw_scope(self, variables, size, rng, rows).bindings.items():
            points |= binding.values if variable.is_frame else {variable.name: binding.values}
        return points

    @_entry
    def tabulate(
        self, nodes: Sequence[Node], fixed: Fixed | None = None, splits: Sequence[Node] = ()
    ) -> tuple[Array, Array]:
        """Weights, and a row of values for each node, on a joint rule split at their breakpoints
        and at those of `splits`.

        A frame alone comes row by row, in order. Otherwise points of no weight are left out.
        """
        bundle = call("bundle", *nodes, *splits)
        first = ancestry(outer_variables(bundle) & bundle.variables)
        variables = in_order(first) + in_order(ancestry(bundle.variables) - first)
        for variable in variables:
            variable.full_law()
        if [variable.is_frame for variable in variables] == [True]:
            values, weights = self.at(nodes, self.setting.columns, fixed), self.setting.row_weights
            return np.full(
                values.shape[1], 1 / values.shape[1]
            ) if weights is None else weights, values
        if self.resolution.power:
            scope = sampled_scope(self, variables, _scope(fixed))
            parts = [(scope, np.full(scope.shape, 1 / scope.size))]
        else:
            parts = self.joint_rule(bundle, variables, _scope(fixed))
        tables = []
        for scope, weights in parts:
            kept = np.broadcast_to(weights, scope.shape) > 0
            arrays = [weights, *[self.evaluate(node, scope) for node in nodes]]
            tables.append(
                [np.broadcast_to(trimmed(np.asarray(a)), kept.shape)[kept] for a in arrays]
            )
        table = np.concatenate(tables, axis=1)
        return table[0], table[1:]

    def joint_rule(
        self, integrand: Node, variables: Sequence[Variable], outside: Scope
    ) -> list[tuple[Scope, Array]]:
        """Nodes and weights for `variables`, the outermost first. A long frame comes in parts."""
        parts = [(outside, np.ones(()))]
        for position, variable in enumerate(variables):
            rest = Integral.of(integrand, variables[position + 1 :]).nested()
            parts = [piece for part in parts for piece in self._extended(*part, variable, rest)]
            if sum(scope.size for scope, _ in parts) > MAX_NODES:
                raise TooCostlyError
        return parts

    def _extended(
        self, scope: Scope, weights: Array, variable: Variable, integrand: Node
    ) -> list[tuple[Scope, Array]]:
        cuts = () if variable.law.discrete else self.cuts(integrand, variable)
        return [
            (scope.plus({variable: binding}), weights * rule.weights)
            for binding, rule in self.bound_axes(variable, cuts, scope, scope.free_axis())
        ]

    def _integral(self, node: Integral, scope: Scope) -> Array:
        if (value := over_copy(self, node, scope)) is not None:
            return value
        if is_by_member(node, scope):
            with suppress(NotSeparableError):  # every row then meets every member
                value = grouped_integral(self, node, scope)
                plain = all(leaf.indexes_members for leaf in node.free)
                return value * shake(node, 0.0) if self.resolution.shaken and plain else value
        # An iterative solver's start has been judged on an ordinary grid.
        if not self.anchors and (place := self.breakpoints.far_tails.divergence(self, node)):
            self.trouble = DivergenceError(None, place)
            return np.array(np.nan)
        if len(node.over) > 1:
            return integrate_many(self, node, scope)
        if self.anchors:
            return self.integrate(node, scope)
        value, known = self.integrate(node, scope), self.breakpoints.rounding
        outermost = all(isinstance(leaf, Variable) and leaf.law.levels for leaf in node.free)
        if outermost and not node.over[0].law.discrete:
            if node not in known:
                known[node] = rounding_error(self, node, scope) if scope.size <= _FEW_LEVELS else 0
            self.rounding = max(self.rounding, known[node])
        elif not node.over[0].law.discrete and self.cuts(node.integrand, node.over[0]):
            self.rounding = max(self.rounding, _MOVING_CUTS)
        if self.resolution.shaken and not node.free:
            return value * shake(node, known.get(node, 0.0))
        return value

    def _by_level(self, node: ByLevel, scope: Scope) -> Array:
        labels = np.broadcast_arrays(*[self.evaluate(label, scope) for label in node.labels])
        levels, position = distinct([label.ravel() for label in labels])
        outer = scope.only(node.inner.free & node.free)
        axis = -1 - len(scope.shape) if outer.size > 1 else -1
        bindings = {
            level(k): self.store.binding((levels.tobytes(), k, axis), (), along(column, axis))
            for k, column in enumerate(levels.T)
        }
        table = reaching(self.evaluate(node.inner, outer.plus(bindings)), axis)
        position = position.reshape(labels[0].shape) * (table.shape[axis] > 1)
        if axis == -1:
            return table.ravel()[position]
        return np.take_along_axis(table, reaching(position, axis), 0)[0]

    def _group_mean(self, node: GroupMean, scope: Scope) -> Array:
        (row,) = node.variables
        members = scope.only(node.free - {row})
        if members.size > 1:
            raise NotSeparableError
        key = members.key(node.free - {row})
        shelf = self.store.shelf(key)
        if (table := shelf.get((node, "table", key))) is None:
            columns, weights = dict(self.setting.columns), self.setting.row_weights
            rows = members.plus({row: self.store.binding("frame", (), columns)})
            arrays = np.broadcast_arrays(*[self.evaluate(arg, rows) for arg in node.args])
            f, *labels = [array.ravel() for array in arrays]
            levels, position = distinct(labels)
            means = np.bincount(position, f if weights is None else f * weights)
            table = LevelTable(levels, means / np.bincount(position, weights))
            shelf[node, "table", key] = table
        return table.at([self.evaluate(label, scope) for label in node.labels])

    def _at_member(self, node: AtMember, scope: Scope) -> Array:
        indices = member_indices(node.inner)
        values = self._for_members(node.inner, indices, scope.only(node.inner.free - set(indices)))
        return np.append(values, 0.0)[self.evaluate(node.labels[0], scope).astype(np.intp)]

    def _at_value(self, node: At, scope: Scope) -> Array:
        inner, variable, value = node.args
        # Nodes that are taken at the same value share their integrals.
        values = np.asarray(self.evaluate(value, scope), dtype=float)
        binding = self.store.binding(("at", value), scope.key(value.free), values)
        return self.evaluate(inner, scope.plus({variable: binding}))

    def _root(self, node: Root, scope: Scope) -> Array:
        equation, unknown = node.args
        root = crossing(lambda x: self.evaluate(equation, scope.trying(unknown, x)))
        if np.isnan(root).all():
            self.trouble = NoAnswerError(
                "a quantile or an unknown function is not pinned down: its equation has no root,"
                " or jumps past it at an atom of the law. It is not identified as a smooth target."
            )
        return root

    def _fit(self, node: LeastSquares, scope: Scope) -> Array:
        def at(point: Array, parts: Sequence[Node]) -> Array:
            trial = scope.plus(dict(zip(node.unknowns, map(Binding.passing, point), strict=True)))
            return np.array([self.evaluate(part, trial) for part in parts], dtype=float)

        start = np.array([self.evaluate(part, scope) for part in node.start], dtype=float)
        size = len(start)
        starts = [start, start + 1, start + 0.01, *np.random.default_rng(0).normal(size=(4, size))]
        if not node.rows:
            return least_squares(lambda x: by_normal_equations(at(x, node.system), size), starts)
        lengths = np.linalg.norm(at(start, node.rows).reshape(-1, 1 + size)[:, 1:], axis=1)
        units = np.where(np.isfinite(lengths) & (lengths > 0), lengths, 1)[:, None]
        return least_squares(
            lambda x: by_rows(at(x, node.rows).reshape(-1, 1 + size) / units), starts
        )

    def _solved(self, node: Solved, scope: Scope) -> Array:
        return self.evaluate(node.args[0], scope)[node.data[1]]

    binders: ClassVar = {
        Integral: _integral,
        ByLevel: _by_level,
        GroupMean: _group_mean,
        AtMember: _at_member,
        At: _at_value,
        Root: _root,
        LeastSquares: _fit,
        Solved: _solved,
        JointMeans: joint_means,
        GramFactor: gram_factor,
        Element: element,
    }


def _scope(fixed: Fixed | None) -> Scope:
    return Scope({leaf: Binding.passing(value) for leaf, value in (fixed or {}).items()})


def _at(variable: Variable, points: dict[str, Array], size: int) -> Binding:
    if variable.is_frame:
        return Binding.passing_rows({k: np.broadcast_to(v, size) for k, v in points.items()}, size)
    return Binding.passing(points[variable.name])

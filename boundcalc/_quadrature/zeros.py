"""Where, along one variable, the cuts of an integrand fall."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from boundcalc._language.graph import Node, walk
from boundcalc._language.numerical import numerical_in
from boundcalc._population.integrals import At, Root
from boundcalc._population.law import Law
from boundcalc._population.variables import Variable
from boundcalc._quadrature.breakpoints import Cut, slope_between_jumps
from boundcalc._quadrature.draws import quantiles
from boundcalc._quadrature.evaluator import Evaluator
from boundcalc._quadrature.scope import Scope, TooCostlyError, along, reaching, span, stacked
from boundcalc._quadrature.solvers import Residual, narrow
from boundcalc._types import Array

_FEW_ZEROS = 8
_MAX_ZEROS = 1000
_DEAR_TOLERANCES = (1e-7, 1e-4)  # of a step of the mesh; a numerical function is continuous


def locate(
    grid: Evaluator, cuts: Sequence[Cut], variable: Variable, law: Law, scope: Scope, axis: int
) -> list[list[Array]]:
    """For each cut, arrays that hold its zeros along `axis`, padded with NaN."""
    found = [[grid.evaluate(root, scope) for root in cut.roots or ()] for cut in cuts]
    if any(cut.roots is None for cut in cuts):
        least = 700 if scope.size < 16 else 40
        if any(_dear(cut.g, variable) for cut in cuts):
            least = 40 if scope.size < 16 else 12
        mesh = _mesh(grid, law, scope, axis, least, grid.resolution.level(variable))
        # Cuts come innermost first, and a narrow band lies around a zero of something inside it.
        searched = [(position, cut) for position, cut in enumerate(cuts) if cut.roots is None]
        # Turning points that were themselves searched for come in no such order.
        implicit = [
            (k, cut)
            for k, cut in searched
            if _holds_root(cut.g, variable) and not _dear(cut.g, variable)
        ]
        for group in [
            *_grouped(searched, variable, grid.resolution.panels),
            *[[pair] for pair in implicit[:-1]],
        ]:
            known, gs = [point for points in found for point in points], [c.g for _, c in group]
            slopes = dict.fromkeys(slope_between_jumps(g, variable) for g in gs)
            if turning := [slope for slope in slopes if variable in slope.free]:
                known += _search(
                    grid, turning, variable, scope, axis, mesh, known, 1e-5 * grid.resolution.panels
                )
            rough = _DEAR_TOLERANCES[all(cut.graded for _, cut in group)]
            tolerance = rough if _dear(gs[0], variable) else 0
            zeros = _search(grid, gs, variable, scope, axis, mesh, known, tolerance)
            for (position, _), points in zip(group, zeros, strict=True):
                found[position] = [points]
    return found


def _dear(g: Node, variable: Variable) -> frozenset[tuple[Node, ...]]:
    """The arguments of the numerical functions that a search along `variable` would call."""
    calls = [part.args for part in numerical_in(g) if variable in part.variables]
    held = {leaf for arguments in calls for leaf in arguments}
    pins = [n.args[1:] for n in walk(g) if isinstance(n, At) and n.args[1] in held] if calls else []
    return frozenset([*calls, *pins])


def _grouped(
    cuts: list[tuple[int, Cut]], variable: Variable, hasty: bool
) -> Iterable[list[tuple[int, Cut]]]:
    """Those that need the same numerical functions are searched for together."""
    groups: dict[object, list[tuple[int, Cut]]] = {}
    for position, cut in cuts:
        groups.setdefault(
            _dear(cut.g, variable)
            or (
                None
                if hasty and not numerical_in(cut.g) and not cut.g.free <= cut.g.variables
                else position
            ),
            [],
        ).append((position, cut))
    return groups.values()


def _holds_root(g: Node, variable: Variable) -> bool:
    return any(isinstance(part, Root) and variable in part.free for part in walk(g))


def _mesh(grid: Evaluator, law: Law, scope: Scope, axis: int, least: int, level: int) -> Array:
    """Even in probability and even in normal scores. It changes with the level."""
    count = int(least * 1.3**level)
    middle = (np.arange(count) + 0.5) / count
    scores = np.linspace(-12, 12, count // 2)
    u, s = np.r_[middle, special.ndtr(scores)], np.r_[1 - middle, special.ndtr(-scores)]
    return quantiles(grid, law, scope, along(u, axis), along(s, axis))


def _search(
    grid: Evaluator,
    gs: list[Node],
    variable: Variable,
    scope: Scope,
    axis: int,
    mesh: Array,
    known: list[Array],
    tolerance: float,
) -> list[Array]:
    def residuals(x: Array) -> list[Array]:
        at = scope.trying(variable, x)
        return list(np.broadcast_arrays(x, *[reaching(grid.evaluate(g, at), axis) for g in gs]))

    low, high = mesh.min(axis, keepdims=True), mesh.max(axis, keepdims=True)
    # Either side of a known point too, since g may jump there.
    beside = [point * (1 + shift) + 1e-300 * shift for point in known for shift in (-1e-14, 1e-14)]
    points = stacked([mesh, *beside], axis)
    points = np.sort(np.where((points >= low) & (points <= high), points, high), axis)
    points, *rows = residuals(points)
    brackets = [
        _brackets(points, row, axis, lambda x, k=k: residuals(x)[k + 1])  # type: ignore[misc]
        for k, row in enumerate(rows)
    ]
    ends = np.cumsum([bracket.shape[axis] for bracket in brackets])[:-1]

    def residual(x: Array) -> Array:
        parts = [np.split(row, ends, axis)[k] for k, row in enumerate(residuals(x)[1:])]
        return np.concatenate(parts, axis)

    a, b, fa, fb, real = np.concatenate(brackets, axis)
    zeros = narrow(residual, a, b, fa, fb, tolerance)[0]
    return np.split(np.where(real, zeros, np.nan), ends, axis)


def _brackets(points: Array, values: Array, axis: int, residual: Residual) -> Array:
    """The ends of each change of sign, the values there, and whether it is one or a spare place."""
    before, after = span(values, axis, 0, -1), span(values, axis, 1, None)
    changes = ((before > 0) != (after > 0)) & ~np.isnan(before) & ~np.isnan(after)
    if changes.sum(axis).max() > _FEW_ZEROS:
        # Where g is 0 but for rounding, the least step changes it wholly.
        nudged = residual(span(points, axis, 0, -1) + 1e-4 * np.diff(points, axis=axis))
        wild = (abs(nudged - before) > 0.1 * (abs(before) + abs(after))).sum(axis, keepdims=True)
        changes &= wild < np.maximum(changes.sum(axis, keepdims=True) / 4, _FEW_ZEROS / 2)
    count = max(1, int(changes.sum(axis).max()))
    if count > _MAX_ZEROS:
        raise TooCostlyError
    first = span(np.argsort(~changes, axis, kind="stable"), axis, 0, count)
    ends = [np.take_along_axis(x, first + k, axis) for x in (points, values) for k in (0, 1)]
    return np.array([*ends, np.take_along_axis(changes, first, axis)])

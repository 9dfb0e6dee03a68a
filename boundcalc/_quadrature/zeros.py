"""The zeros, along one variable, of the functions g at which an integrand jumps or bends.

They become the edges of the quadrature's panels. A zero with no formula is bracketed by a change of
sign on a mesh, and then found by Chandrupatla's method.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from boundcalc._language.graph import Node, walk
from boundcalc._population.integrals import Root
from boundcalc._population.law import Law
from boundcalc._population.variables import Variable
from boundcalc._quadrature.breakpoints import Cut, slope_between_jumps
from boundcalc._quadrature.draws import quantiles
from boundcalc._quadrature.evaluator import Evaluator
from boundcalc._quadrature.scope import Scope, TooCostlyError, along, reaching, span, stacked
from boundcalc._quadrature.solvers import Residual, narrow
from boundcalc._types import Array

_FEW_ZEROS = 8  # more changes of sign than this may be rounding error, and are tested
_MAX_ZEROS = 1000  # each costs a panel of the rule
_BESIDE = 1e-14  # a relative step that is just enough to cross a jump
_NUDGE = 1e-4  # of the mesh's spacing; a smooth function hardly changes over it


def locate(
    grid: Evaluator, cuts: Sequence[Cut], variable: Variable, law: Law, scope: Scope, axis: int
) -> list[list[Array]]:
    """For each cut, arrays that hold its zeros along `axis`, padded with NaN."""
    zeros = [[grid.evaluate(root, scope) for root in cut.roots or ()] for cut in cuts]
    if any(cut.roots is None for cut in cuts):
        least = 700 if scope.size < 16 else 40
        mesh = _mesh(grid, law, scope, axis, least, grid.resolution.level(variable))
        # Cuts come innermost first, and a narrow band lies around a zero of something inside it.
        searched = [(position, cut) for position, cut in enumerate(cuts) if cut.roots is None]
        # Turning points that were themselves searched for come in no such order.
        implicit = [(position, cut) for position, cut in searched if _holds_root(cut.g, variable)]
        for position, cut in [*searched, *implicit[:-1]]:
            known = [point for points in zeros for point in points]
            if variable in (slope := slope_between_jumps(cut.g, variable)).free:
                known.append(_search(grid, slope, variable, scope, axis, mesh, known))
            zeros[position] = [_search(grid, cut.g, variable, scope, axis, mesh, known)]
    return zeros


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
    g: Node,
    variable: Variable,
    scope: Scope,
    axis: int,
    mesh: Array,
    known: list[Array],
) -> Array:
    """The zeros of g that a change of sign on `mesh`, or beside a `known` point, gives away."""

    def residual(x: Array) -> Array:
        values = reaching(grid.evaluate(g, scope.trying(variable, x)), axis)
        return np.broadcast_arrays(x, values)[1]

    low, high = mesh.min(axis, keepdims=True), mesh.max(axis, keepdims=True)
    # Either side of a known point too, since g may jump there.
    beside = [
        point * (1 + shift) + 1e-300 * shift for point in known for shift in (-_BESIDE, _BESIDE)
    ]
    points = stacked([mesh, *beside], axis)
    points = np.sort(np.where((points >= low) & (points <= high), points, high), axis)
    points, values = np.broadcast_arrays(points, residual(points))
    a, b, fa, fb, real = _brackets(points, values, axis, residual)
    return np.where(real, narrow(residual, a, b, fa, fb)[0], np.nan)


def _brackets(points: Array, values: Array, axis: int, residual: Residual) -> Array:
    """The ends of each change of sign, the values there, and whether it is one or a spare place."""
    before, after = span(values, axis, 0, -1), span(values, axis, 1, None)
    changes = ((before > 0) != (after > 0)) & ~np.isnan(before) & ~np.isnan(after)
    if changes.sum(axis).max() > _FEW_ZEROS:
        # Where g is 0 but for rounding, the least step changes it wholly.
        nudged = residual(span(points, axis, 0, -1) + _NUDGE * np.diff(points, axis=axis))
        erratic = (abs(nudged - before) > 0.1 * (abs(before) + abs(after))).sum(axis, keepdims=True)
        changes &= erratic < np.maximum(changes.sum(axis, keepdims=True) / 4, _FEW_ZEROS / 2)
    count = max(1, int(changes.sum(axis).max()))
    if count > _MAX_ZEROS:
        raise TooCostlyError
    first = span(np.argsort(~changes, axis, kind="stable"), axis, 0, count)
    ends = [np.take_along_axis(x, first + k, axis) for x in (points, values) for k in (0, 1)]
    return np.array([*ends, np.take_along_axis(changes, first, axis)])

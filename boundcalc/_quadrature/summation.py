"""The quadrature sum Σ wᵢ f(xᵢ) along one axis, plus the tails beyond its outermost points.

Near each end of a panel, f is fitted by constant + scale × p^−α, where p is the probability left
beyond the point. That is integrated exactly if α < 1. Otherwise the integral is infinite.
"""

from itertools import pairwise

import numpy as np

from boundcalc._population.variables import Variable
from boundcalc._quadrature import rules
from boundcalc._quadrature.axes import Axis, Ends
from boundcalc._quadrature.evaluator import DivergenceError, Evaluator
from boundcalc._quadrature.scope import Scope, along, reaching, span
from boundcalc._types import Array

_DIVERGENT = 1 - 1e-4  # an integrand like p^−α has no integral from α = 1 on
_FEW_ZIGZAGS = 6  # an integrand that turns more often than this is taken for rounding error
_ROUNDING = 1e-16  # a part that is this share of the sum cannot change it
_NEGLIGIBLE_MASS = 1e-12  # the probability of overflowing points that may be left out
_NEGLIGIBLE_BORDER = 1e-13  # the share of the sum that their neighbours may then hold
_LEAST_EXPONENT = 1e-7  # stands for α = 0, a logarithm, where the power law's formula is 0/0


def weighted_sum(
    grid: Evaluator,
    f: Array,
    rule: Axis,
    axis: int,
    variable: Variable,
    scope: Scope,
    lenient: bool,
) -> Array:
    """Σ weights × f along `axis`, plus the tails past the rule's ends.

    NaN where the integral is infinite, with the cause left in `grid.trouble`.
    """
    terms = reaching(f * rule.weights, axis)
    total = terms.sum(axis, keepdims=True)
    if not np.isfinite(total.sum()):
        total = _without_overflow(grid, terms, rule, axis, variable)
    f = reaching(f, axis)
    if rule.ends and f.shape[axis] > 1 and not grid.resolution.horizon:
        for side in (0, 1):
            total = total + _past_end(
                grid, f, terms, total, rule.ends, side, axis, variable, scope, lenient
            )
    return total


def _without_overflow(
    grid: Evaluator, terms: Array, rule: Axis, axis: int, variable: Variable
) -> Array:
    """Points that overflow are left out only where they and their neighbours weigh nothing."""
    weights = np.broadcast_to(rule.weights, terms.shape)
    lost = ~np.isfinite(terms) & (weights != 0)
    terms = np.where(np.isfinite(terms), terms, 0)
    beside = np.roll(lost, 1, axis) | np.roll(lost, -1, axis)
    lost_mass = np.where(lost, weights, 0).sum(axis, keepdims=True)
    border = (abs(terms) * beside).sum(axis, keepdims=True)
    harmless = (lost_mass < _NEGLIGIBLE_MASS) & (
        border <= _NEGLIGIBLE_BORDER * abs(terms).sum(axis, keepdims=True)
    )
    if not harmless.all() and (grid.trouble is None or not (lost_mass[~harmless] > 0.9).all()):
        worst = np.unravel_index(np.argmax(np.where(lost & ~harmless, weights, -1)), terms.shape)
        if variable.is_frame:
            at = {k: np.broadcast_to(v, terms.shape)[worst] for k, v in rule.values.items()}
            place = "at " + ", ".join(f"{name} = {value:.6g}" for name, value in at.items())
        else:
            place = f"near {variable.name} = {np.broadcast_to(rule.values, terms.shape)[worst]:.6g}"
        grid.trouble = DivergenceError(variable, place)
    return np.where(harmless, terms.sum(axis, keepdims=True), np.nan)


def _past_end(
    grid: Evaluator,
    f: Array,
    terms: Array,
    total: Array,
    ends: Ends,
    side: int,
    axis: int,
    variable: Variable,
    scope: Scope,
    lenient: bool,
) -> Array | float:
    """Fit a power law to the probes at one end of every panel, and integrate it."""
    count = f.shape[axis] // (ends.edges.shape[axis] - 1)

    def probe(k: int) -> Array:
        start = count - 1 - k if side else k
        return span(f, axis, start, None, count)

    near, cut = probe(0), ends.cuts[side]
    # Differences, so that a constant beside the power law does not blur its exponent.
    rises = [probe(k) - probe(k + 1) for k in range(rules.PROBES - 1)]
    tail_size = abs(rises[0]) * cut
    if not (tail_size > _ROUNDING * abs(total)).any():
        return 0.0
    size = np.nansum(abs(np.where(np.isfinite(terms), terms, 0)), axis, keepdims=True)
    matters = np.isfinite(tail_size) & (tail_size * ends.mass > _ROUNDING * size)
    outer, inner = [np.log(a / b) / np.log(rules.PROBE_RATIO) for a, b in pairwise(rises)]
    # A rise that flattens towards the end is the side of a peak.
    steep = (outer >= _DIVERGENT) & (inner >= 0.9) & (inner < outer + 0.5)
    # Given parents far out, a rare event can still be rising at the end of a tail, to no effect.
    edges = np.delete(ends.edges, side - 1, axis)
    least = np.where(np.isinf(edges), max(size.max(), 1e-60), size)
    steep = steep & np.isfinite(tail_size) & (tail_size > _ROUNDING * least)
    diverges = steep & matters
    if (remote := steep & ~matters & (abs(outer - inner) < 0.01) & (ends.mass > 0)).any():
        # Far out, a pole counts unless the integrand changes sign there. Then a linear π or
        # variance has left its range, where the study's checks have found that no unit lies.
        across = np.roll(
            span(f, axis, count - 1 - side * (count - 1), None, count), 1 - 2 * side, axis
        )
        diverges = diverges | remote & np.isfinite(edges) & (near * across > 0)
    fits = matters & (outer < _DIVERGENT) & (abs(outer - inner) < 0.2)
    added = np.zeros(fits.shape)
    parts = (cut, outer, inner, near * ends.mass, rises[0] * ends.mass)
    added[fits] = _continued(ends.level, *[np.broadcast_to(a, fits.shape)[fits] for a in parts])
    if diverges.any() and not lenient:
        diverges = diverges & ~_is_noise(f, np.where(diverges, abs(rises[0]), 0), axis, count)
        if diverges.any():
            added[diverges] = np.nan
            grid.trouble = DivergenceError(variable, _place(variable, edges, diverges, scope))
    return added.sum(axis, keepdims=True)


def _is_noise(f: Array, rises: Array, axis: int, count: int) -> Array:
    """Where f is 0 but for rounding, its probes can rise like a pole. So it does all along."""
    # True poles zigzag too, but only at the probes that flank each panel of `count` points.
    place = along(np.arange(f.shape[axis] - 1) % count, axis)
    inner = (place >= rules.PROBES) & (place < count - rules.PROBES - 1)
    steps = np.where(inner, np.diff(f, axis=axis), 0)
    signs = np.sign(steps) * (abs(steps) > rises.max(axis, keepdims=True) / rules.PROBE_RATIO**2)
    zigzags = span(signs, axis, 0, -1) * span(signs, axis, 1, None) < 0
    return zigzags.sum(axis, keepdims=True) > _FEW_ZIGZAGS


def _place(variable: Variable, edges: Array, diverges: Array, scope: Scope) -> str:
    """An edge that moves with other variables is given at a middle value of them."""
    divergent_edges = np.broadcast_to(edges, diverges.shape)[diverges]
    moving = {
        other.name: binding.values
        for other, binding in scope.bindings.items()
        if isinstance(other, Variable) and not other.is_frame and np.isfinite(divergent_edges).all()
        if any(
            a > 1 and b > 1 for a, b in zip(binding.shape[::-1], edges.shape[::-1], strict=False)
        )
    }
    at = len(divergent_edges) // 2 if moving else 0
    edge = divergent_edges[at]
    goal = f"{edge + 0.0:.6g}" if np.isfinite(edge) else "+∞" if edge > 0 else "−∞"
    others = [
        f"{name} = {np.broadcast_arrays(values, diverges)[0][diverges][at]:.6g}"
        for name, values in moving.items()
    ]
    moves = f" where {', '.join(others)}, among other places"
    return f"as {variable.name} → {goal}" + moves * bool(moving and np.ptp(divergent_edges))


def _continued(
    level: int, cut: Array, outer: Array, inner: Array, near: Array, rise: Array
) -> Array:
    """What constant + scale × (p/cut)^−α adds past the cut. `outer` and `inner` estimate α."""
    exponent = np.where(abs(outer) < _LEAST_EXPONENT, _LEAST_EXPONENT, outer)
    weight, left_out = rules.beyond_cut(level, cut, exponent)
    extra = weight * rise / -np.expm1(-exponent * np.log(rules.PROBE_RATIO))
    # Every other level errs by as much as the exponent is in doubt, so that refinement shows it.
    doubt = 0 if level % 2 else abs(outer - inner) / (1 - exponent)
    return extra * (1 + np.minimum(doubt, 1)) + near * left_out

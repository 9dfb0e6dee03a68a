"""Roots and least squares for functions that are evaluated on whole arrays."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from boundcalc._types import Array

Residual = Callable[[Array], Array]
_EPS = np.finfo(float).eps
_JUMP = 1e-6  # a sign change by more than this share of the bracket's rise is a jump, not a root
_SINGULAR = 1e-15  # relative; smaller singular values are rounding error
_SOLVED = 1e-18  # of the first sum of squares; no other start need be tried
_ROUNDING_LEVEL = 1e-26  # of the same; a step that fails here fails by rounding
_EXACT = 1e-40  # of the same; no further step is tried
_FIRST_DAMPING = 1e-4  # after a Gauss–Newton step has failed
_LEAST_DAMPING = 1e-6  # below it the plain Gauss–Newton step is taken
_MOST_DAMPING = 1e12  # above it the steps are too short to matter


def narrow(
    f: Residual, a: Array, b: Array, fa: Array, fb: Array, tolerance: float = 0.0
) -> tuple[Array, Array]:
    """Chandrupatla's method on brackets [a, b]: the roots, and how far f jumps across each.

    SciPy's version drops converged entries, which would break the layout of a grid.
    """
    a, b, fa, fb = np.broadcast_arrays(a, b, fa, fb)
    negligible = _EPS * np.minimum(abs(fa), abs(fb))
    floor = (_EPS**2 + tolerance) * abs(b - a)
    step: Array = np.full(a.shape, 0.5)
    done = ~(np.sign(fa) * np.sign(fb) < 0)
    sided = np.zeros(a.shape, dtype=bool)
    for _ in range(300):
        if done.all():
            break
        x = np.where(done, a, a + step * (b - a))
        fx = np.where(done, fa, f(x))
        kept = done | (np.sign(fx) == np.sign(fa))
        c, fc = np.where(kept, a, b), np.where(kept, fa, fb)
        b, fb = np.where(kept, b, a), np.where(kept, fb, fa)
        a, fa = x, fx
        limit = (_EPS * abs(a) + floor) / abs(b - a)
        done = done | (limit > 0.5) | ~(abs(fa) > negligible)
        share, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
        guess = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (
            fc - fb
        )
        trusted = (rise**2 < share) & ((1 - rise) ** 2 < 1 - share)
        # At a kink only the secant from one side is any good. It takes turns with bisection.
        secant = fa / (fc - fa) * (a - c) / (b - a)
        sided = ~trusted & ~sided & (secant > 0) & (secant < 1)
        step = np.clip(np.where(trusted, guess, np.where(sided, secant, 0.5)), limit, 1 - limit)
    best = np.minimum(abs(fa), abs(fb))
    root = np.where(abs(fa) <= abs(fb), a, b)
    return np.where(np.isnan(best), np.nan, root), np.where(best > negligible, abs(fb - fa), 0.0)


def crossing(f: Residual) -> Array:
    """Where a monotone f changes sign; NaN if it never does, or does so by a jump."""
    fa = fb = start = np.asarray(f(np.zeros(())))
    a, b = np.zeros(start.shape), np.zeros(start.shape)
    inner = {1: (a, fa), -1: (a, fa)}
    bracketed = start == 0
    for reach in [*(4.0 ** np.arange(16)), *(10.0 ** np.arange(10, 300, 8))]:
        for side, (x, fx) in inner.items():
            if not bracketed.all():
                outer = np.broadcast_to(f(np.array(side * reach)), start.shape)
                new = ~bracketed & (np.sign(outer) * np.sign(fx) <= 0)
                a, fa = np.where(new, x, a), np.where(new, fx, fa)
                b, fb = np.where(new, side * reach, b), np.where(new, outer, fb)
                bracketed = bracketed | new
                inner[side] = (np.array(side * reach), outer)
    root, jump = narrow(f, a, b, fa, fb)
    return np.where(bracketed & (jump <= _JUMP * abs(fb - fa)), root, np.nan)


class Local(NamedTuple):
    """A sum of squares at one point, and the Gauss–Newton step from there for a given damping."""

    objective: float
    step: Callable[[float], Array]


def by_normal_equations(state: Array, size: int) -> Local:
    """The Gauss–Newton step, from (JᵀJ + damping) step = −Jᵀr with JᵀJ scaled to a unit diagonal.

    `state` holds the objective, half its gradient, and the normal matrix.
    """
    gradient, normal = state[1 : 1 + size], state[1 + size :].reshape(size, size)
    scale = np.sqrt(np.where(np.diag(normal) > 0, np.diag(normal), 1))

    def step(damping: float) -> Array:
        scaled = normal / np.outer(scale, scale) + damping * np.eye(size)
        return np.linalg.lstsq(scaled, -gradient / scale, rcond=_SINGULAR)[0] / scale

    return Local(state[0] if np.isfinite(state).all() else np.inf, step)


def by_rows(rows: Array) -> Local:
    """Each row holds an equation's value and its slopes. This spares squaring their condition."""
    values, slopes = rows[:, 0], rows[:, 1:]
    lengths = np.linalg.norm(slopes, axis=0)
    scale, size = np.where(lengths > 0, lengths, 1), len(lengths)

    def step(damping: float) -> Array:
        scaled = np.vstack([slopes / scale, np.sqrt(damping) * np.eye(size)])
        return np.linalg.lstsq(scaled, np.r_[-values, np.zeros(size)], rcond=_SINGULAR)[0] / scale

    return Local(float(values @ values) if np.isfinite(rows).all() else np.inf, step)


def least_squares(local: Callable[[Array], Local], starts: Sequence[Array]) -> Array:
    """Levenberg–Marquardt.

    A solution has objective 0, so the search ends with the first start that comes near it.
    """
    best, least = starts[0], np.inf
    for start in starts:
        point, first, reached = _descend(local, start)
        if reached < least:
            best, least = point, reached
        if reached <= _SOLVED * first < np.inf:
            break
    return best


def _descend(local: Callable[[Array], Local], point: Array) -> tuple[Array, float, float]:
    here, damping = local(point), 0.0
    first = here.objective
    for _ in range(200):
        if first == np.inf or damping > _MOST_DAMPING:
            break
        step = here.step(damping)
        if (abs(step) <= _EPS * abs(point)).all() or here.objective <= _EXACT * first:
            break
        trial = local(point + step)
        if trial.objective < here.objective:
            point, here, damping = (
                point + step,
                trial,
                damping / 10 if damping > _LEAST_DAMPING else 0.0,
            )
        elif here.objective <= _ROUNDING_LEVEL * first:
            break
        else:
            damping = max(10 * damping, _FIRST_DAMPING)
    return point, first, here.objective

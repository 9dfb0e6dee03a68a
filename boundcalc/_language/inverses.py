"""Quantile functions that are checked against their distribution functions.

A library's inverse can be wrong where its forward function is right: SciPy 1.17's `betaincinv` is
at a shape of exactly 1000, and its `stdtrit` far in a heavy tail.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from boundcalc._types import Array

_AGREEMENT = 1e-11  # between a probability and the tail at its quantile, relative
_NEIGHBOURS = 1e-13  # or else the true quantile must lie this close, relative
_LEAST = 1e-280  # nearer to underflow, the forward function has lost its digits too


@dataclass(frozen=True)
class CheckedInverse:
    """The x in [0, `highest`] with `tail`(*shapes, x) = p. `rises` says which way the tail runs.

    `inverse` proposes x. Where the tail disagrees, x is found again by bisection.
    """

    inverse: Callable[..., Array]
    tail: Callable[..., Array]
    rises: bool
    highest: float = np.inf

    def __call__(self, *args: Array) -> Array:
        *shapes, p = np.broadcast_arrays(*args)
        x = np.array(self.inverse(*shapes, p), dtype=float)
        possible = (p > _LEAST) & (p < 1) & np.all([shape > 0 for shape in shapes], axis=0)
        doubtful = possible & ~(abs(self.tail(*shapes, x) - p) <= _AGREEMENT * p)
        if doubtful.any():
            x[doubtful] = self._corrected([a[doubtful] for a in shapes], p[doubtful], x[doubtful])
        return x

    def _is_past(self, shapes: list[Array], p: Array, x: Array) -> Array:
        tail = self.tail(*shapes, np.clip(x, 0, self.highest))
        return tail >= p if self.rises else tail <= p

    def _corrected(self, shapes: list[Array], p: Array, x: Array) -> Array:
        margin = _NEIGHBOURS * x + _LEAST
        wrong = self._is_past(shapes, p, x - margin) | ~self._is_past(shapes, p, x + margin)
        if not wrong.any():
            return x
        shapes, p = [shape[wrong] for shape in shapes], p[wrong]
        # Positive floats are ordered as their bit patterns are, so 63 halvings find any of them.
        low, high = np.zeros(len(p), np.int64), np.full(len(p), self.highest).view(np.int64)
        for _ in range(63):
            middle = low + (high - low) // 2
            past = self._is_past(shapes, p, middle.view(float))
            low, high = np.where(past, low, middle), np.where(past, middle, high)
        x[wrong] = high.view(float)
        return x

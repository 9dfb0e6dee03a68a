"""A costly function of one number, by Chebyshev interpolation on panels halved as needed.

The panels are fixed by the function alone, so a value does not depend on what was asked before.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from boundcalc._types import Array

TOLERANCE = 1e-11  # of a value, relative to the largest on its panel
_NEGLIGIBLE = 1e-14  # an error this small beside a typical value passes, in a far tail
_ROUGH = 1e-3  # but not from a logarithm that is off by more than this
_MAX_DEPTH = 30  # halvings; points in a panel that still fails are computed one by one
_MANY_PANELS = 100  # at one depth; a smooth function needs a few dozen in all
# These points include both ends of a panel, so that no step can hide beside an edge.
_POINTS = chebyshev.chebpts2(17)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))


class _Panel(NamedTuple):
    """Chebyshev coefficients of the function, or with a `sign`, of the logarithm of its size."""

    coefficients: Array
    sign: float = 0.0


class Interpolant:
    """A piecewise Chebyshev approximation to a function of one number.

    `typical` holds ordered values of the argument. If `positive`, panels are on its logarithm.

    Panels are even in t = asinh((x − median) ÷ spread), which reaches any tail in few of them.
    """

    def __init__(self, typical: Array, positive: bool) -> None:
        self._positive = positive
        low, self._centre, high = np.quantile(self._straight(typical), [0.1, 0.5, 0.9])
        self._spread = (high - low) / 2 or 1.0
        self._size: float | None = None
        self._panels: dict[tuple[int, int], _Panel | None] = {}  # None: it has to be halved

    def _straight(self, x: Array) -> Array:
        return np.log(x) if self._positive else x

    def _argument(self, t: Array) -> Array:
        x = self._centre + self._spread * np.sinh(t)
        return np.exp(x) if self._positive else x

    def __call__(self, function: Callable[[Array], Array], x: Array) -> Array:
        """`function` at the increasing values x. It must be the same function at every call."""
        if self._size is None:
            self._size = float(np.nanmax(abs(function(self._argument(_POINTS))), initial=0))
        t = np.arcsinh((self._straight(x) - self._centre) / self._spread)
        values, pending = np.empty(len(x)), np.flatnonzero(np.isfinite(t))
        direct = [np.flatnonzero(~np.isfinite(t))]
        for depth in range(_MAX_DEPTH):
            scaled = t[pending] * 2.0**depth
            places, counts = np.unique(np.floor(scaled).astype(np.int64), return_counts=True)
            if not len(pending) or len(places) > max(_MANY_PANELS, len(x) // len(_POINTS)):
                break  # it has so many kinks that panels would cost more than they save
            self._fit(function, depth, places.tolist())
            panels = [self._panels[depth, place] for place in places.tolist()]
            fits = np.repeat([panel is not None for panel in panels], counts)
            if kept := [panel for panel in panels if panel is not None]:
                counts = counts[[panel is not None for panel in panels]]
                values[pending[fits]] = _on_panels(kept, counts, 2 * (scaled[fits] % 1) - 1)
            pending = pending[~fits]
        if len(rest := np.concatenate([*direct, pending])):
            values[rest] = function(x[rest])
        return values

    def _fit(self, function: Callable[[Array], Array], depth: int, places: list[int]) -> None:
        if new := [place for place in places if (depth, place) not in self._panels]:
            t = (np.array(new)[:, None] + (1 + _POINTS) / 2) / 2.0**depth
            rows = function(self._argument(t).ravel()).reshape(t.shape)
            for place, row in zip(new, rows, strict=True):
                self._panels[depth, place] = _fitted(row, _NEGLIGIBLE * (self._size or 0.0))


def _on_panels(panels: list[_Panel], counts: Array, z: Array) -> Array:
    """Clenshaw's recurrence, at places z in [−1, 1] of which `counts` lie in each panel."""
    coefficients = np.transpose([panel.coefficients for panel in panels])
    twice, first, second = 2 * z, np.zeros(len(z)), np.zeros(len(z))
    for row in coefficients[:0:-1]:
        first, second = np.repeat(row, counts) + twice * first - second, first
    fitted = np.repeat(coefficients[0], counts) + z * first - second
    signs = np.repeat([panel.sign for panel in panels], counts)
    return np.where(signs != 0, signs * np.exp(fitted), fitted)


def _fitted(values: Array, negligible: float) -> _Panel | None:
    """A panel through `values`, or None if its last coefficients show that it is too wide."""
    if not np.isfinite(values).all():
        return None
    largest = abs(values).max()
    if (values > 0).all() or (values < 0).all():
        # A tail probability keeps its digits, and its sign, in the logarithm.
        coefficients = _TO_COEFFICIENTS @ np.log(abs(values))
        error = abs(coefficients[-3:]).sum()
        if error <= TOLERANCE or (error <= _ROUGH and error * largest <= negligible):
            return _Panel(coefficients, float(np.sign(values[0])))
        if largest > negligible and abs(values).min() < _ROUGH * largest:
            return None
    coefficients = _TO_COEFFICIENTS @ values
    if abs(coefficients[-3:]).sum() <= max(TOLERANCE * largest, negligible):
        return _Panel(coefficients)
    return None

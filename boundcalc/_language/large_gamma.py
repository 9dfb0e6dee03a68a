"""The gamma law's tails and quantiles at a large shape, where SciPy's lower tail loses digits.

These are Temme's uniform expansions (NIST DLMF 8.12; Temme 1992, Math. Comp. 58, 755–764).
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from boundcalc._types import Array

_LARGE = 1e5  # from this shape on, the terms below give full precision
_C0 = (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515, -571 / 261273600)
_C1 = (-1 / 540, -1 / 288, 1 / 378, -77 / 77760)
_SHIFT1 = (-1 / 3, 1 / 36, 1 / 1620, -7 / 6480, 5 / 18144, -11 / 382725)
_SHIFT2 = (-7 / 405, -7 / 2592, 533 / 204120)
_EXCESS = (0, 1, 1 / 3, 1 / 36, -1 / 270, 1 / 4320, 1 / 17010, -139 / 5443200, 1 / 204120)
_ETA_SQUARED = 2 * (-1.0) ** np.arange(24) / np.arange(2, 26)  # 2(m − log(1 + m))/m²


def _tail(shape: Array, x: Array, side: int) -> Array:
    excess = np.clip((x - shape) / shape, -0.2, 0.2)  # further out, the tail underflows
    eta = excess * np.sqrt(polyval(excess, _ETA_SQUARED))
    z = eta * np.sqrt(shape)
    series = polyval(eta, _C0) + polyval(eta, _C1) / shape
    return special.ndtr(-side * z) + side * series * np.exp(-z * z / 2) / np.sqrt(2 * np.pi * shape)


def _quantile(shape: Array, tail: Array, side: int) -> Array:
    eta = -side * np.maximum(special.ndtri(tail), -40) / np.sqrt(shape)
    eta = eta + (polyval(eta, _SHIFT1) + polyval(eta, _SHIFT2) / shape) / shape
    return shape + shape * polyval(eta, _EXCESS)


def _by_shape(
    usual: Callable[..., Array], large: Callable[[Array, Array, int], Array], side: int
) -> Callable[[Array, Array], Array]:
    def values(shape: Array, x: Array) -> Array:
        is_large = shape > _LARGE
        if not np.any(is_large):
            return usual(shape, x)
        return np.where(is_large, large(shape, x, side), usual(np.where(is_large, 1, shape), x))

    return values


below = _by_shape(special.gammainc, _tail, -1)
above = _by_shape(special.gammaincc, _tail, 1)
from_below = _by_shape(special.gammaincinv, _quantile, -1)
from_above = _by_shape(special.gammainccinv, _quantile, 1)

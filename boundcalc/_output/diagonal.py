"""A covariance matrix of which only the variances were computed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from boundcalc._errors import NoAnswerError
from boundcalc._types import Array

MOST_COVARYING = 100  # the most targets whose covariances are computed: 4,950 pairs


class Diagonal:
    """The diagonal of a matrix over more targets than have their covariances computed.

    `m.diagonal()`, `np.diag(m)`, `m[j, j]`, sums and multiples work as for an array. Anything
    that needs a covariance is refused. In JSON it is null.
    """

    __array_ufunc__ = None  # so that NumPy leaves arithmetic to the methods here
    ndim = 2

    def __init__(self, variances: ArrayLike) -> None:
        self._variances = np.array(variances, dtype=np.float64)
        self._variances.flags.writeable = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self)

    def diagonal(self) -> Array:
        return self._variances

    def trace(self) -> float:
        return float(self._variances.sum())

    def __len__(self) -> int:
        return len(self._variances)

    def __getitem__(self, index: Any) -> Any:
        is_pair = isinstance(index, tuple) and len(index) == 2
        if not is_pair or isinstance(index[0], slice) or not np.array_equal(*index):
            self._refuse()
        return self._variances[index[0]]

    def __add__(self, other: Any) -> Diagonal:
        return Diagonal(self._variances + (other.diagonal() if np.ndim(other) else other))

    def __mul__(self, factor: float) -> Diagonal:
        if np.ndim(factor):
            self._refuse()
        return Diagonal(self._variances * factor)

    def __sub__(self, other: Any) -> Diagonal:
        return self + other * -1

    def __rsub__(self, other: Any) -> Diagonal:
        return self * -1 + other

    def __truediv__(self, divisor: float) -> Diagonal:
        return self * (1 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__

    def __array_function__(
        self, function: Callable[..., Any], types: Any, args: Any, options: Any
    ) -> Any:
        if len(args) == 1 and not options:
            if function in (np.diag, np.diagonal):
                return self._variances
            if function is np.trace:
                return self.trace()
            if function is np.ndim:
                return self.ndim
            if function is np.shape:
                return self.shape
        self._refuse()

    def __array__(self, *args: Any, **options: Any) -> Array:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise NoAnswerError(
            f"This needs the covariances of {len(self):,} targets, and past {MOST_COVARYING}"
            " targets only their variances are computed. Use .diagonal(), or fewer targets; a"
            " difference between two domains can be a target of its own."
        )

    def __repr__(self) -> str:
        return f"Diagonal({self._variances!r})"

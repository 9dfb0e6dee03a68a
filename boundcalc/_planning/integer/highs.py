"""Programs in zeros and ones, solved by SciPy's HiGHS."""

import ctypes
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, milp

from boundcalc._types import Array

_MOST_NODES = 500  # of branch and bound; a count, so that the answer does not depend on speed
_ONE_AT_A_TIME = threading.Lock()


def best_binary(
    costs: Array, constraints: Sequence[LinearConstraint], gap: float
) -> OptimizeResult:
    """Minimise costs · x over x in {0, 1}, until the relative `gap` or a fixed amount of work."""
    with _without_c_output():
        return milp(
            costs,
            constraints=constraints,
            integrality=np.ones(costs.size),
            bounds=Bounds(0, 1),
            options={"node_limit": _MOST_NODES, "mip_rel_gap": gap},
        )


@contextmanager
def _without_c_output() -> Iterator[None]:
    """Some releases of HiGHS print a debugging line past Python, which would spoil JSON output."""
    with _ONE_AT_A_TIME, open(os.devnull, "wb") as nowhere:
        try:
            saved = os.dup(1)
        except OSError:  # there is no standard output to spoil
            yield
            return
        _flush_c_output()
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            _flush_c_output()
            os.dup2(saved, 1)
            os.close(saved)


def _flush_c_output() -> None:
    with suppress(OSError, AttributeError):
        ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)

"""One side of a comparison, timed in a process of its own."""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context
from typing import Any


@dataclass(frozen=True)
class Timing:
    """`capped` says that the work was stopped unfinished. `value` is what the sides must share."""

    seconds: float
    value: Any = None
    megabytes: float = 0.0
    capped: bool = False


Side = Callable[[], Timing | None]  # None where it cannot run on this machine


@dataclass(frozen=True)
class Row:
    """Our `work` beside a baseline. Their values agree to `rtol`, if that is set."""

    work: str
    beside: str
    ours: Side
    theirs: Side
    rtol: float | None = None


def timed(work: Callable[[], Any], repeats: int = 1) -> Timing:
    """The quickest of several runs. Use one where the first run would leave a cache behind."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = work()
        timings.append(Timing(time.perf_counter() - start, value))
    return min(timings, key=lambda timing: timing.seconds)


def isolated(side: Side) -> Timing | None:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_memory, side).result()


def _with_memory(side: Side) -> Timing | None:
    timing = side()
    whose = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = max(resource.getrusage(who).ru_maxrss for who in whose)
    return timing and replace(timing, megabytes=peak / (1e6 if sys.platform == "darwin" else 1e3))

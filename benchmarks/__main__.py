"""Print the table of docs/performance.md."""

import os
import platform
import re
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np

from benchmarks import bounds, domains, planning, reading, regressions, sampling
from benchmarks.measure import Row, Timing, isolated

_COLUMNS = ("work", "beside", "ours", "theirs", "ratio", "peak MB, ours / theirs")
_QUICK = 1.0  # seconds; a side that takes less is run in two processes
_LIBRARIES = ("NumPy", "SciPy", "pandas", "SymPy", "CVXPY")


def best(row: Row) -> tuple[Timing | None, Timing | None]:
    """The sides take turns, so that a change in the machine's speed falls on both."""
    sides = (row.ours, row.theirs)
    runs = [[first] if (first := isolated(side)) else [] for side in sides]
    for side, timings in zip(sides, runs, strict=True):
        if timings and timings[0].seconds < _QUICK and (again := isolated(side)):
            timings.append(again)
    ours, theirs = [min(run, key=lambda t: t.seconds, default=None) for run in runs]
    return ours, theirs


def cells(row: Row) -> list[str]:
    ours, theirs = best(row)
    assert ours
    if theirs is None:
        return [row.work, row.beside, _time(ours), "not installed", "", ""]
    if row.rtol and not theirs.capped:
        np.testing.assert_allclose(ours.value, theirs.value, rtol=row.rtol, err_msg=row.work)
    ratio = "over " * theirs.capped + _ratio(ours.seconds / theirs.seconds)
    memory = f"{ours.megabytes:,.0f} / {theirs.megabytes:,.0f}"
    return [row.work, row.beside, _time(ours), _time(theirs), ratio, memory]


def _time(timing: Timing) -> str:
    seconds = timing.seconds
    shown = f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"
    return "over " * timing.capped + shown


def _ratio(ratio: float) -> str:
    times = float(f"{max(ratio, 1 / ratio):.3g}")
    return f"{times:,g}× {'faster' if ratio < 1 else 'the time'}"


def _machine() -> str:
    """A sentence on the hardware and the libraries."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = [f"Python {platform.python_version()}"]
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions.append(f"{library} {version(library)}")
    processor = named[1].strip() if named else platform.processor()
    return f"Measured on {os.cpu_count()} cores ({processor}), with {', '.join(versions)}."


def main(words: list[str]) -> None:
    print(_machine(), end="\n\n")
    print(f"| {' | '.join(_COLUMNS)} |\n{'|---' * len(_COLUMNS)}|")
    for row in (
        *bounds.ROWS,
        *regressions.ROWS,
        *domains.ROWS,
        *reading.ROWS,
        *planning.ROWS,
        *sampling.ROWS,
    ):
        if not words or any(word.casefold() in row.work.casefold() for word in words):
            print(f"| {' | '.join(cells(row))} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

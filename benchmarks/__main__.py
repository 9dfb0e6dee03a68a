"""Print the table of docs/performance.md."""

import sys

import numpy as np

from benchmarks import bounds, domains, planning, sampling
from benchmarks.measure import Row, Timing, isolated

_COLUMNS = ("work", "beside", "ours", "theirs", "ratio", "goal", "met", "peak MB, ours / theirs")
_QUICK = 10.0  # seconds; a side that takes less is run in three processes


def best(row: Row) -> tuple[Timing | None, Timing | None]:
    """The sides take turns, so that a change in the machine's speed falls on both."""
    sides = (row.ours, row.theirs)
    runs = [[first] if (first := isolated(side)) else [] for side in sides]
    for _ in range(2):
        for side, found in zip(sides, runs, strict=True):
            if found and found[0].seconds < _QUICK and (again := isolated(side)):
                found.append(again)
    ours, theirs = [min(found, key=lambda t: t.seconds, default=None) for found in runs]
    return ours, theirs


def cells(row: Row) -> list[str]:
    ours, theirs = best(row)
    assert ours
    goal = _ratio(row.goal) + (f", {row.megabytes:,.0f} MB" if row.megabytes else "")
    if theirs is None:
        return [row.work, row.beside, _time(ours), "not installed", "", goal, "", ""]
    if row.rtol and not theirs.capped:
        np.testing.assert_allclose(ours.value, theirs.value, rtol=row.rtol, err_msg=row.work)
    ratio = ours.seconds / theirs.seconds
    met = ratio <= row.goal and ours.megabytes <= (row.megabytes or np.inf)
    found = [_time(ours), _time(theirs), "over " * theirs.capped + _ratio(ratio), goal]
    memory = f"{ours.megabytes:,.0f} / {theirs.megabytes:,.0f}"
    return [row.work, row.beside, *found, "yes" if met else "**no**", memory]


def _time(timing: Timing) -> str:
    seconds = timing.seconds
    shown = f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"
    return "over " * timing.capped + shown


def _ratio(ratio: float) -> str:
    times = float(f"{max(ratio, 1 / ratio):.3g}")
    return f"{times:,g}× {'faster' if ratio < 1 else 'the time'}"


def main(words: list[str]) -> None:
    print(f"| {' | '.join(_COLUMNS)} |\n{'|---' * len(_COLUMNS)}|")
    for row in (*bounds.ROWS, *domains.ROWS, *planning.ROWS, *sampling.ROWS):
        if not words or any(word.casefold() in row.work.casefold() for word in words):
            print(f"| {' | '.join(cells(row))} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])

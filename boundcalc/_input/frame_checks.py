"""Gaps, counts and ids of a frame. Each InputError gives the cause, without the file's name."""

import unicodedata
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from boundcalc._errors import InputError
from boundcalc._input.column import FrameColumn

Rows = NDArray[np.int64]
_FEW_TERMS = 6  # a small whole number is too often the sum of fewer by chance


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_rows(rows: Rows) -> str:
    listed = ", ".join(map(str, rows[:5].tolist()))
    return f"row {listed}" if len(rows) == 1 else f"rows {listed}{', …' if len(rows) > 5 else ''}"


def describe_gaps(name: str, rows: Rows) -> str:
    return f"column '{name}' has {counted(len(rows), 'gap')} ({first_rows(rows)})"


def check_counts(name: str, column: FrameColumn, rows: Rows) -> None:
    if column.levels is not None:
        raise InputError(f"the count column '{name}' must hold numbers, but {column.why_text}.")
    negative = column.values < 0
    if negative.any():
        raise InputError(f"the count column '{name}' is negative in {first_rows(rows[negative])}.")
    if np.nansum(np.minimum(column.values, 1e19)) > 1e18:
        raise InputError(f"the count column '{name}' adds up to more than 10^18 units.")


def fill_with_median(
    name: str, column: FrameColumn, counts: NDArray[np.float64] | None, rows: Rows
) -> tuple[FrameColumn, str]:
    """The column with its median over units in each gap, and a note that says so."""
    gaps = np.isnan(column.values)
    described = describe_gaps(name, rows[gaps])
    if column.levels is not None:
        raise InputError(
            f"{described}, and text has no median ({column.why_text}). "
            'Fill them in, or set missing = "drop".'
        )
    if gaps.all():
        raise InputError(f"column '{name}' is empty, so it has no median.")
    known = column.values[~gaps]
    if counts is None:
        median = float(np.median(known))
    else:
        order = np.argsort(known)
        reached = np.cumsum(counts[~gaps][order])
        half = reached[-1] / 2
        middle = [np.searchsorted(reached, half, "left"), np.searchsorted(reached, half, "right")]
        median = float(known[order[middle]].mean())
    filled = replace(column, values=np.where(gaps, median, column.values))
    return filled, f"{described}, filled with its median, {median:.7g}."


def lookalike_levels(name: str, column: FrameColumn) -> list[str]:
    """A note if two levels may be one, typed in two ways."""
    seen: dict[str, str] = {}
    for level in column.levels or ():
        key = "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if seen.setdefault(key, level) != level:
            return [f"{seen[key]!r:.60} and {level!r:.60} are different levels of '{name}'."]
    return []


def check_ids(name: str, ids: np.ndarray, rows: Rows) -> None:
    """Ids that differ only in outer spaces count as the same."""
    hashes = np.empty(len(ids), dtype=np.int64)
    for start in range(0, len(ids), 65_536):
        part = slice(start, start + 65_536)
        hashes[part] = list(map(hash, map(str.strip, ids[part].tolist())))
    gaps = [i for i in np.flatnonzero(hashes == hash("")).tolist() if not ids[i].strip()]
    if gaps:
        raise InputError(f"the id {describe_gaps(name, rows[gaps])}. Give every row an id.")
    ordered = np.sort(hashes)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    seen: dict[str, int] = {}
    for i in np.flatnonzero(np.isin(hashes, repeated)) if repeated.size else ():
        label = ids[i].strip()
        if label in seen:
            raise InputError(
                f"the id column '{name}' has {counted(repeated.size, 'duplicate')}: "
                f"{label!r:.60} is in rows {seen[label]} and {rows[i]}. "
                "Give each row its own id, or leave out the key id."
            )
        seen[label] = int(rows[i])


def last_sums_the_others(column: FrameColumn, tolerance: float) -> bool:
    """Whether the last value is the sum of the others, to a share `tolerance` of it."""
    others, last = column.values[:-1], column.values[-1]
    if column.levels is not None or (np.nan_to_num(others) != 0).sum() < 2:
        return False
    return bool(last != 0 and abs(last - np.nansum(others)) <= tolerance * abs(last))


def inner_total(column: FrameColumn) -> tuple[int, str] | None:
    """A row before the last that sums all the others or those above it, and which of the two."""
    if column.levels is not None or (column.values < 0).any():
        return None
    values = np.nan_to_num(column.values)
    with np.errstate(over="ignore", invalid="ignore"):
        running, terms = np.cumsum(values), np.cumsum(values > 0)
        for sums, count, words in (
            (running, terms, "the rows above"),
            (running[-1], terms[-1], "all the other rows"),
        ):
            is_sum = (abs(sums - 2 * values) < 1e-9 * values) & (count > _FEW_TERMS)
            if is_sum[:-1].any():
                return int(np.argmax(is_sum)), words
    return None

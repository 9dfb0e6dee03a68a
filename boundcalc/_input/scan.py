"""Passes through a table, each of which keeps only the columns asked for."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from boundcalc._errors import InputError
from boundcalc._input.column import AmbiguousNumbers, FrameColumn, LevelBuilder, NumberBuilder
from boundcalc._input.numerals import Notation
from boundcalc._input.reader import ParsedNumbers, Reader
from boundcalc._input.units import unit_of
from boundcalc._progress import note_progress

if TYPE_CHECKING:
    import pandas as pd

# Sixteen bytes for a short text, where a Python string takes about seventy.
_COMPACT: Any = np.dtypes.StringDType
# These read as numbers, but would not be written back as given: +49301234, TRUE, 12E3.
_NOT_PLAIN = re.compile(r"^ *(\+|[TFWV][a-z]{3}|\d+E\d+ *$)", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class Scan:
    rows: NDArray[np.int64]
    columns: dict[int, FrameColumn]  # with NaN for a gap
    ids: np.ndarray | None


def scan(
    reader: Reader,
    columns: Sequence[int],
    notations: list[Notation],
    text: Collection[int],
    *,
    id_column: int | None = None,
    numbers_only: bool = False,
) -> Scan:
    """The `columns` of a table, as numbers or levels.

    `text` are read as levels. With `numbers_only`, other than plain numbers are left out.
    """
    levels = {j: LevelBuilder("it is listed under the key text") for j in columns if j in text}
    numbers = {j: NumberBuilder(reader.names[j], notations, reader) for j in columns}
    numbers = {j: builder for j, builder in numbers.items() if j not in text}
    rows: list[NDArray[np.int64]] = []
    ids: list[np.ndarray] = []
    id_columns = [] if id_column is None else [id_column]
    for batch in reader.batches([*columns, *id_columns], as_text={*text, *id_columns}):
        if id_columns:
            ids.append(np.array(batch.cells[-1], dtype=_COMPACT()))
        for j, cells in zip(columns, batch.cells, strict=False):
            if numbers_only and isinstance(cells, ParsedNumbers):
                cells = cells.texts()
            if numbers_only and isinstance(cells, list) and _formatted(cells):
                numbers.pop(j, None)
            if j in numbers and not numbers[j].why_text:
                numbers[j].add(cells, batch.rows)
                if numbers[j].why_text and not rows and not numbers_only:
                    levels[j] = LevelBuilder(numbers.pop(j).why_text)
            if j in levels:
                levels[j].add(cells)
        rows.append(batch.rows)
        note_progress(f"reading row {batch.rows[-1]:,}")
    if not rows:
        raise InputError("it has no rows of data under its header.")
    finished = {j: levels.pop(j).finish() for j in list(levels)}
    for j, builder in numbers.items():
        try:
            if column := builder.finish():
                finished[j] = column
        except AmbiguousNumbers:
            if not numbers_only:
                raise
    # A column that turned out to be text only after its first batch is read again.
    late = {j: LevelBuilder(numbers[j].why_text) for j in numbers if j not in finished}
    if late and not numbers_only:
        for batch in reader.batches(list(late), as_text=late):
            for late_builder, cells in zip(late.values(), batch.cells, strict=True):
                late_builder.add(cells)
        finished |= {j: late_builder.finish() for j, late_builder in late.items()}
    return Scan(np.concatenate(rows), finished, np.concatenate(ids) if ids else None)


def _formatted(cells: list[str]) -> bool:
    return bool(_NOT_PLAIN.search("\n".join(cells)) or unit_of(list(map(str.strip, cells))))


def _scan_text(reader: Reader, columns: Sequence[int], kept: NDArray[np.bool_]) -> list[np.ndarray]:
    """The cells of the kept rows exactly as given."""
    arrays: list[np.ndarray] = [np.empty(kept.sum(), _COMPACT()) for _ in columns]
    read = written = 0
    for batch in reader.batches(columns, as_text=columns) if columns else ():
        wanted = np.flatnonzero(kept[read : read + len(batch.rows)]).tolist()
        for array, cells in zip(arrays, batch.cells, strict=True):
            assert isinstance(cells, list)
            chosen = cells if len(wanted) == len(cells) else [cells[i] for i in wanted]
            array[written : written + len(wanted)] = chosen
        read, written = read + len(batch.rows), written + len(wanted)
    return arrays


def whole_table(
    reader: Reader, notations: list[Notation], text: Collection[int], kept: NDArray[np.bool_]
) -> "pd.DataFrame":
    """Numbers are parsed, so that the table means the same in whatever format it is saved."""
    import pandas as pd

    everything = range(len(reader.names))
    candidates = [j for j in everything if j not in text]
    numeric_columns = scan(reader, candidates, notations, (), numbers_only=True).columns
    series = {}
    for j in list(numeric_columns):
        values = numeric_columns.pop(j).values[kept]
        known = values[~np.isnan(values)]
        series[j] = pd.Series(values)
        if (np.abs(known) < 2**53).all() and (known == np.round(known)).all():
            series[j] = series[j].astype("int64" if len(known) == len(values) else "Int64")
    rest = [j for j in everything if j not in series]
    for j, cells in zip(rest, _scan_text(reader, rest, kept), strict=True):
        series[j] = pd.Series([cell or None for cell in cells.tolist()])
    return pd.DataFrame({j: series[j] for j in everything}).set_axis(reader.names, axis="columns")

"""Which unit of the frame each row of a sample is."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input.frame import Frame
from boundcalc._sampler.estimation.reading.sample_file import SampleFile, as_texts
from boundcalc._sampler.groups import Groups, Indices
from boundcalc._sampler.selection.sample import LINE

_WHOLE_WITH_POINT = re.compile(r"([+-]?\d+)\.0*")  # as a column of floats is saved
_COPY_TOLERANCE = 1e-6  # a spreadsheet may round a number that it saves


def matched_units(file: SampleFile, frame: Frame, row_of_unit: Indices) -> Indices:
    """By the frame's id; else by `frame_row`; else by the columns that the two tables share."""
    name = frame.source.id
    if file.contents is frame:
        rows = np.flatnonzero(file.kept)
    elif name and file.has(file.name_for(name)):
        rows = _rows_by_id(file, frame, file.name_for(name))
    elif file.has("frame_row"):
        rows = _rows_by_number(file, frame)
    else:
        rows = _rows_by_columns(file, frame)
    return _units_of(file, frame, rows, row_of_unit)


def _rows_by_id(file: SampleFile, frame: Frame, name: str) -> Indices:
    import pandas as pd

    assert frame.ids is not None
    known, wanted = [text.strip() for text in frame.ids.tolist()], file.texts(name).tolist()
    rows = np.asarray(pd.Index(known).get_indexer(wanted), np.intp)
    if (rows < 0).any():
        by_spelling: dict[str, int] = {}
        for row, text in enumerate(map(_plain_id, known)):
            by_spelling[text] = -1 if text in by_spelling else row  # two ids: neither is meant
        for k in np.flatnonzero(rows < 0):
            rows[k] = by_spelling.get(_plain_id(wanted[k]), -1)
    if (lost := np.flatnonzero(rows < 0)).size:
        first = wanted[lost[0]]
        padded = any(text.lstrip("0") == _plain_id(first) != text for text in known)
        advice = "It has lost its leading zeros: keep ids as text" if padded else "Correct them"
        raise InputError(
            f"[sample]: {len(lost):,} of its ids are not in the frame, such as {first!r:.60} in"
            f" row {file.row_numbers[lost[0]]}. {advice}."
        )
    return rows


def _plain_id(text: str) -> str:
    whole = _WHOLE_WITH_POINT.fullmatch(text)
    return whole[1] if whole else unicodedata.normalize("NFC", text)


def _rows_by_number(file: SampleFile, frame: Frame) -> Indices:
    numbers = file.numbers("frame_row")
    rows = np.minimum(np.searchsorted(frame.source_rows, numbers), frame.rows - 1)
    moved = (frame.source_rows[rows] != numbers) | _differs(file, frame, rows)
    if moved.any():
        raise InputError(
            f"[sample]: its row {file.row_numbers[moved][0]} does not match the frame's row"
            " that frame_row names. Use the frame as it was at the draw, or set [frame] id."
        )
    return rows


def _differs(file: SampleFile, frame: Frame, rows: Indices) -> np.ndarray:
    """For each row of the file, whether its copy of a column of the frame disagrees with it."""
    differs = np.zeros(len(rows), bool)
    for name, column in frame.columns.items():
        if not file.has(file.name_for(name)):
            continue
        copy = file.with_gaps(file.name_for(name))
        given = ~np.isnan(copy.values)
        if column.levels is None and copy.levels is None:
            close = np.isclose(copy.values, column.values[rows], rtol=_COPY_TOLERANCE)
            differs |= given & ~close
        elif column.levels is not None and copy.levels is not None and given.all():
            differs |= as_texts(copy) != as_texts(column)[rows]
    return differs


def _rows_by_columns(file: SampleFile, frame: Frame) -> Indices:
    """A cohort that repeats the frame row by row; or areas, which their labels tell apart."""
    import pandas as pd

    shared = [name for name in frame.columns if file.has(name)]
    if frame.counts is None and file.contents.rows == frame.rows and not frame.source.id:
        rows = np.flatnonzero(file.kept)
        if len(shared) == len(frame.columns) and not _differs(file, frame, rows).any():
            return rows
    if frame.counts is not None and shared:
        known = pd.MultiIndex.from_arrays([as_texts(frame.columns[name]) for name in shared])
        if known.is_unique:
            rows = known.get_indexer(pd.MultiIndex.from_arrays(list(map(file.texts, shared))))
            for k in np.flatnonzero(rows < 0):
                raise InputError(
                    f"[sample]: no row of the frame has the {', '.join(shared)} of its row"
                    f" {file.row_numbers[k]}. Correct that row."
                )
            return np.asarray(rows, np.intp)
    way = f"Add the column '{frame.source.id}'" if frame.source.id else "Set [frame] id"
    raise InputError(f"[sample]: nothing links its rows to those of the frame. {way}.")


def _units_of(file: SampleFile, frame: Frame, rows: Indices, row_of_unit: Indices) -> Indices:
    """A row that stands for several units gives them by their line numbers, or else in turn."""
    repeats = Groups.by(rows)
    line = np.empty(len(rows), np.intp)
    line[repeats.order] = np.arange(len(rows)) - np.repeat(repeats.starts, repeats.sizes)
    counts = np.ones(len(rows)) if frame.counts is None else frame.counts[rows]
    is_frames_column = frame.source.resolve(LINE) and not file.has(f"{LINE}_frame")
    if frame.counts is not None and file.has(LINE) and not is_frames_column:
        given = file.numbers(LINE)
        for k in np.flatnonzero((given < 1) | (given > counts) | (given != np.rint(given))):
            raise InputError(
                f"[sample]: its row {file.row_numbers[k]} has line {given[k]:g}, but the frame"
                f" counts {counts[k]:,.0f} units there. Lines are whole numbers from 1 to that."
            )
        line = given.astype(np.intp) - 1
    units = np.searchsorted(row_of_unit, rows) + np.minimum(line, counts - 1).astype(np.intp)
    same = Groups.by(units)
    for group in np.flatnonzero(same.sizes > 1):
        one, other = file.row_numbers[same.codes == group][:2]
        raise InputError(
            f"[sample]: rows {one} and {other} are the same unit. Remove the duplicate."
        )
    return units

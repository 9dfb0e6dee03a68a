"""The table that holds a sample, column by column."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input.column import FrameColumn
from boundcalc._input.frame import Frame, open_frame
from boundcalc._input.frame_checks import describe_gaps
from boundcalc._input.frame_options import READING_KEYS
from boundcalc._input.section import Section
from boundcalc._sampler.groups import Floats
from boundcalc._sampler.selection.sample import COLUMNS, LINE

if TYPE_CHECKING:
    import pandas as pd


class SampleFile:
    """The rows of `contents` that are `kept`. It is `drawn` if it has the columns of `draw`."""

    def __init__(self, contents: Frame) -> None:
        self.contents, self.kept = contents, np.ones(contents.rows, bool)
        self.drawn = self.has("frame_row") and self.has("sample_size")
        self._columns: dict[str, FrameColumn] = {}

    @classmethod
    def open(cls, sample: Any, folder: Path, frame: Frame) -> SampleFile:
        """`sample` is a path, a DataFrame, or a table of `file` and the keys that read it."""
        keys = dict(sample) if isinstance(sample, Mapping) else {"file": sample}
        Section("sample", keys, ("file", *READING_KEYS))
        source = open_frame(keys, folder, "sample")
        labels = ["psu", "stratum"]
        if name := frame.source.id:
            labels += [name, f"{name}_frame"]
        text = [label for label in labels if source.resolve(label)]
        return cls(open_frame(keys | {"text": text}, folder, "sample").load([]))

    def only(self, kept: np.ndarray) -> SampleFile:
        part = copy.copy(self)
        part.kept = kept
        return part

    @property
    def row_numbers(self) -> np.ndarray:
        """As a spreadsheet numbers them."""
        return self.contents.source_rows[self.kept]

    @cached_property
    def _whole_table(self) -> pd.DataFrame:
        return self.contents.table()

    def table(self) -> pd.DataFrame:
        return self._whole_table[self.kept].reset_index(drop=True)

    def has(self, name: str) -> bool:
        return self.contents.source.resolve(name) is not None

    def name_for(self, column: str) -> str:
        """What the file calls a column of the frame, which `draw` renames if it needs the name."""
        is_taken = self.drawn and column.strip().casefold() in (*COLUMNS, LINE)
        return f"{column}_frame" if is_taken and self.has(f"{column}_frame") else column

    def with_gaps(self, name: str) -> FrameColumn:
        if not self.has(name):
            raise InputError(f"[sample]: it has no column '{name}'. Add that column.")
        if name not in self._columns:
            self._columns[name] = self.contents.with_gaps(name)
        return self._columns[name].take(self.kept)

    def column(self, name: str) -> FrameColumn:
        column = self.with_gaps(name)
        if (gaps := np.isnan(column.values)).any():
            where = describe_gaps(name, self.row_numbers[gaps])
            raise InputError(f"[sample]: {where}. Fill them in.")
        return column

    def numbers(self, name: str) -> Floats:
        if (column := self.column(name)).levels is not None:
            raise InputError(f"[sample]: column '{name}' must hold numbers, but {column.why_text}.")
        return column.values

    def probabilities(self, name: str) -> Floats:
        values = self.numbers(name)
        if not ((values > 0) & (values <= 1)).all():
            raise InputError(f"[sample]: column '{name}' must lie above 0 and be at most 1.")
        return values

    def texts(self, name: str) -> np.ndarray:
        return as_texts(self.column(name))


def as_texts(column: FrameColumn) -> np.ndarray:
    """A column with no gaps as text; a whole number has no decimal point."""
    if column.levels is None:
        levels, codes = np.unique(column.values, return_inverse=True)
        return np.array([f"{level + 0.0:.15g}" for level in levels.tolist()])[codes]
    return np.array(column.levels)[column.values.astype(np.intp)]

"""The regular body of a large CSV file, parsed by pandas.

The careful reader finds the header, and reads the last rows and anything irregular. Between them,
a block of lines is given to pandas once its bytes show that both would read it alike: every line
has the header's number of cells, quotes are well formed, and no row is blank.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from boundcalc._input.reader import Cells, ParsedNumbers

if TYPE_CHECKING:
    import pandas as pd

Positions = NDArray[np.int64]
_NEWLINE, _QUOTE, _ZERO = b'\n"0'
_LONGEST_CELL = 131_072  # the csv module's limit, which the careful reader reports
_GAPS = ["", "NA", "N/A", "NaN", "nan", "NULL", "."]
_NO_NUMBER_STARTS = np.isin(np.arange(256), list(b' \t"+'))
_PANDAS_DIGITS = 17  # its fast parser drops digits after these, and counts leading zeros


@dataclass(frozen=True)
class Dialect:
    encoding: str
    separator: str
    decimal: str
    header: Sequence[str]


class LineBlock:
    """Whole lines, of which cell (i, j) ends just before the byte `ends[i, j]`."""

    def __init__(self, data: bytes, ends: Positions, dialect: Dialect) -> None:
        self.data, self.ends, self.dialect = data, ends, dialect

    def starts(self, j: int) -> Positions:
        return self.ends[:, j - 1] + 1 if j else np.concatenate([[0], self.ends[:-1, -1] + 1])

    @property
    def rows(self) -> int:
        return len(self.ends)

    def first(self, rows: int) -> LineBlock:
        return LineBlock(self.data[: self.ends[rows - 1, -1] + 1], self.ends[:rows], self.dialect)

    def columns(self, places: Sequence[int], numeric: Collection[int]) -> list[Cells]:
        """The cells at these places in a row. Those of `numeric` come parsed, if they are plain."""
        numeric = [j for j in numeric if self._starts_like_a_number(j)]
        try:
            table = self._parsed(places, numeric)
        except ValueError:  # a cell that is no number, which the careful code will name
            table, numeric = self._parsed(places, []), []
        return [
            self._numbers(j, table[j].to_numpy(copy=True)) if j in numeric else table[j].tolist()
            for j in places
        ]

    def _parsed(self, places: Sequence[int], numeric: Collection[int]) -> pd.DataFrame:
        import pandas as pd

        with warnings.catch_warnings(action="ignore"):
            return pd.read_csv(
                io.BytesIO(self.data),
                sep=self.dialect.separator,
                decimal=self.dialect.decimal,
                encoding=self.dialect.encoding,
                header=None,
                usecols=sorted({*places}) or [0],
                dtype={j: np.float64 if j in numeric else object for j in places},
                na_values=dict.fromkeys(numeric, _GAPS),
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
            )

    def _starts_like_a_number(self, j: int) -> bool:
        """False if some cell is padded, quoted, or a code with a leading zero, such as 007."""
        raw, starts = np.frombuffer(self.data, np.uint8), self.starts(j)
        first = raw[starts]
        if _NO_NUMBER_STARTS[first].any():
            return False
        starts = starts + (first == ord("-"))
        zeros = starts[raw[starts] == _ZERO]
        return not ((raw[zeros + 1] >= _ZERO) & (raw[zeros + 1] <= _ZERO + 9)).any()

    def _numbers(self, j: int, values: NDArray[np.float64]) -> Cells:
        if (abs(values) >= 2**53).any():  # infinite, or a whole number that may not be exact
            return self._texts(j)
        starts, ends = self.starts(j), self.ends[:, j]
        mark = self.dialect.decimal.encode()
        for i in np.flatnonzero((ends - starts > _PANDAS_DIGITS) & (abs(values) < 1e-3)).tolist():
            values[i] = float(self.data[starts[i] : ends[i]].replace(mark, b"."))
        return ParsedNumbers(values, self.dialect.decimal, lambda: self._texts(j))

    def _texts(self, j: int) -> list[str]:
        return self._parsed([j], [])[j].tolist()


def regular_block(data: bytes, dialect: Dialect) -> LineBlock | None:
    """The whole lines at the start of `data`; None if any of them needs the careful reader."""
    data = data[: data.rfind(b"\n") + 1]
    if not data or b"\0" in data or b"\x1a" in data or data.startswith(b"\xef\xbb\xbf"):
        return None
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        return None
    raw, separator = np.frombuffer(data, np.uint8), ord(dialect.separator)
    is_newline = raw == _NEWLINE
    ends = np.flatnonzero((raw == separator) | is_newline)
    if b'"' in data:
        quotes = np.flatnonzero(raw == _QUOTE)
        if not _well_quoted(raw, quotes, separator):
            return None
        inside = np.searchsorted(quotes, ends) % 2 == 1
        if (raw[ends[inside]] == _NEWLINE).any():
            return None
        ends = ends[~inside]
    width = len(dialect.header)
    lines = ends[width - 1 :: width]
    if ends.size != width * np.count_nonzero(is_newline) or not is_newline[lines].all():
        return None
    if np.diff(lines, prepend=0).max() >= _LONGEST_CELL:
        return None
    block = LineBlock(data, ends.reshape(-1, width), dialect)
    return None if _has_blank_row(block, raw) or _may_repeat_header(block, raw) else block


def _well_quoted(raw: NDArray[np.uint8], quotes: Positions, separator: int) -> bool:
    """Whether each quote opens a cell, closes one, or is doubled within one."""
    if quotes.size % 2:
        return False
    # Before the first byte comes, by wrapping round, the last line's end.
    opens = np.isin(raw[quotes[::2] - 1], [separator, _NEWLINE, _QUOTE])
    closes = np.isin(raw[quotes[1::2] + 1], [separator, _NEWLINE, _QUOTE, ord("\r")])
    return bool(opens.all() and closes.all())


def _first_bytes(block: LineBlock, raw: NDArray[np.uint8], j: int) -> Positions:
    """Where the text of each cell of column j starts, after any quote."""
    starts = block.starts(j)
    return starts + (raw[starts] == _QUOTE)


def _has_blank_row(block: LineBlock, raw: NDArray[np.uint8]) -> bool:
    dialect, doubtful = block.dialect, np.ones(block.rows, dtype=bool)
    for j in range(len(dialect.header)):
        first = raw[_first_bytes(block, raw, j)]
        doubtful &= (first <= _QUOTE) | (first == ord(dialect.separator)) | (first > 127)
        if not doubtful.any():
            return False
    for start, end in zip(block.starts(0)[doubtful], block.ends[doubtful, -1], strict=True):
        line = block.data[start:end].decode(dialect.encoding)
        if not line.replace('"', "").replace(dialect.separator, "").strip():
            return True
    return False


def _may_repeat_header(block: LineBlock, raw: NDArray[np.uint8]) -> bool:
    rows = np.arange(block.rows)
    for j, name in enumerate(block.dialect.header):
        starts = _first_bytes(block, raw, j)[rows]
        for k, byte in enumerate(name.partition('"')[0].encode(block.dialect.encoding)):
            alike = (raw[starts + k] == byte) | (raw[starts] == ord(" "))
            rows, starts = rows[alike], starts[alike]
            if not rows.size:
                return False
            if starts[-1] + k + 1 >= raw.size:
                return True
    return True

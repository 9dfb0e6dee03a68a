"""What a reader of any format offers, and the part shared by formats that come as rows of cells."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from boundcalc._errors import InputError
from boundcalc._input import layout
from boundcalc._input.frame_options import ReadOptions
from boundcalc._input.numerals import shown_decimal

_CELLS_AT_ONCE = 4_000  # larger batches cost more in garbage collection than they save
_FOOTER_ROWS = 50  # rows held back, since the last of a file may be notes or totals


@dataclass(frozen=True)
class ParsedNumbers:
    """Plain numerals that were read with this decimal mark. `texts()` gives them as written."""

    values: NDArray[np.float64]
    decimal: str
    texts: Callable[[], list[str]]


Cells = list[str] | NDArray[np.float64] | ParsedNumbers


@dataclass(frozen=True)
class RowBatch:
    rows: NDArray[np.int64]  # numbered as in a spreadsheet
    cells: list[Cells]  # for each column asked for


class Reader(ABC):
    """A table read a batch at a time. Its InputErrors give the cause, without the file's name."""

    names: list[str]
    notes: list[str]
    decimal: str | None = None  # the mark that the table shows in its first rows
    usual_decimal: str | None = "."  # the mark that goes with its format
    has_stored_numbers = True
    has_merged_header = False
    # If the last row lacks the label that others have: its number, and a column that it may sum.
    unlabelled_last: tuple[int, int] | None = None

    @abstractmethod
    def batches(
        self, columns: Sequence[int], as_text: Collection[int] = ()
    ) -> Iterator[RowBatch]: ...

    def check_used(self, columns: Sequence[int]) -> None:  # noqa: B027
        """Refuse columns that a study uses, if the format shows them to be unsound."""

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


class RowReader(Reader):
    """A table with a header to be found, and perhaps titles, empty rows and footnotes."""

    has_separators = False

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.notes = []
        self._first_short_row = 0

    @abstractmethod
    def _rows(self) -> Generator[list[str], None, None]: ...

    def _sample(self) -> list[list[str]]:
        count = (self.options.header_row or 0) + layout.SAMPLE_ROWS
        with closing(self._rows()) as rows:
            return list(islice(rows, min(count, self.options.last_row or count, 100_000)))

    def _header_among(self, sample: Sequence[layout.Row]) -> int | None:
        if self.options.header_row is None:
            return layout.find_header(sample)
        at = self.options.header_row - 1
        return at if at < len(sample) and layout.filled(sample[at]) else None

    def _header_span(self, sample: Sequence[layout.Row], at: int) -> tuple[int, int]:
        """The first and the last row of the header that was found in row `at`."""
        if self.options.header_row is not None:
            return at, at
        if layout.continues_header(sample, at + 1):
            return at, at + 1
        return (at - 1, at) if layout.continues_header(sample, at) else (at, at)

    def _read_header(self) -> None:
        sample = self._sample()
        at = self._header_among(sample)
        if at is None:
            row = self.options.header_row
            raise InputError(f"header_row is {row}, an empty row." if row else "it is empty.")
        top, bottom = self._header_span(sample, at)
        header, body = sample[at], sample[bottom + 1 :]
        if top < bottom:
            header, self.has_merged_header = layout.joined_header(sample[top : bottom + 1]), True
            self.note(
                f"the header spans rows {top + 1} to {bottom + 1}, as merged cells do. A column's"
                " name is its parts joined by spaces."
            )
        named = layout.filled(header)
        if self.options.header_row is None:
            if all(layout.is_numeral(header[j]) for j in named):
                raise InputError(
                    f"row {at + 1} holds numbers where the columns' names should be. Add a row "
                    f"of names, or set header_row = {at + 1} if these are the names."
                )
            if any(layout.is_numeral(header[j]) for j in named):
                self.note(f"row {at + 1} is taken as the header, although it holds numbers.")
            if any(map(layout.filled, sample[:top])):
                self.note(f"row {at + 1} is the header, and the rows above it are skipped.")
        in_use = {j for row in body for j in layout.filled(row) if j < len(header)}
        self._header, self._header_row = header, bottom + 1
        self._places = sorted({*named, *in_use})
        self.names = [" ".join(header[j].split()) or f"column {j + 1}" for j in self._places]
        self.decimal = shown_decimal([row for row in body if len(layout.filled(row)) > 1])

    def batches(self, columns: Sequence[int], as_text: Collection[int] = ()) -> Iterator[RowBatch]:
        with closing(self._rows()) as rows:
            yield from self._batches(
                columns, islice(rows, self._header_row, None), self._header_row + 1
            )

    def _batches(
        self, columns: Sequence[int], source: Iterator[list[str]], start: int
    ) -> Iterator[RowBatch]:
        """The rest of the table, from rows of which the first has the number `start`."""
        getters = [itemgetter(self._places[j]) for j in columns]
        for first, rows in self._data_rows(source, start):
            numbers = np.arange(first, first + len(rows), dtype=np.int64)
            if not self._is_regular(rows):
                kept = [i for i, row in enumerate(rows) if self._mend(row, first + i)]
                numbers, rows = numbers[kept], [rows[i] for i in kept]
            if rows:
                yield RowBatch(numbers, [list(map(getter, rows)) for getter in getters])

    def _data_rows(
        self, source: Iterator[list[str]], first: int
    ) -> Iterator[tuple[int, list[list[str]]]]:
        """Runs of rows, each with the number of its first. The last is held back for its footer."""
        size = max(_FOOTER_ROWS, _CELLS_AT_ONCE // len(self._header))
        last = self.options.last_row
        held: list[list[str]] = []
        rows = islice(source, last and max(min(last, 2**62) - first + 1, 0))
        while more := list(islice(rows, size)):
            is_blank = not any(map(layout.filled, more))
            held += [[]] * len(more) if is_blank else more
            # Empty rows at the end must not push the footer out of sight.
            if len(held) > size + _FOOTER_ROWS and not is_blank:
                end = len(held) - next(i for i, r in enumerate(more[::-1]) if layout.filled(r))
                ready = max(0, end - _FOOTER_ROWS)
                yield first, held[:ready]
                first, held = first + ready, held[ready:]
        yield first, held if last else self._without_footer(first, held)

    def _without_footer(self, first: int, rows: list[list[str]]) -> list[list[str]]:
        used = [i for i, row in enumerate(rows) if layout.filled(row)]
        left, width = self._places[0], len(self._places)
        if width > 1:
            end = len(used)
            while end > 1 and layout.is_footnote(rows[used[end - 1]][left:], width, True):
                end -= 1
            # A lone cell straight under the table may be a unit with gaps: that stays.
            while end < len(used):
                apart = used[end] > used[end - 1] + 1
                if layout.is_footnote(rows[used[end]][left:], width, apart):
                    self.note(f"the footnote from row {first + used[end]} on is skipped.")
                    break
                end += 1
            used = used[:end]
        if len(used) > 1 and (label := layout.total_label(rows[used[-1]], rows[: used[-1]])):
            row = first + used[-1]
            raise InputError(
                f"row {row}, '{label}', looks like a row of totals. Set last_row = {row - 1} to "
                f"leave it out, or last_row = {row} to keep it."
            )
        if len(used) > 2:
            place = layout.largest_unlabelled(rows[used[-1]], [rows[i] for i in used[:-1]])
            if place in self._places:
                self.unlabelled_last = first + used[-1], self._places.index(place)
        return rows[: used[-1] + 1] if used else []

    def _is_regular(self, rows: list[list[str]]) -> bool:
        return (
            set(map(len, rows)) == {len(self._header)}
            and (
                all(map(str.strip, map(itemgetter(0), rows)))
                or all(map(str.strip, map("".join, rows)))
            )
            and self._header not in rows
        )

    def _mend(self, row: list[str], number: int) -> bool:
        """Pad a short row. False for a row that is not data."""
        width, single = len(self._header), len(self._places) == 1
        if not "".join(row).strip():
            if single and self.has_separators and row == [""]:
                row += [""] * (width - 1)
                return True  # written as "", which is a gap
            if single:
                self.note("empty rows within its single column are skipped, not taken as gaps.")
            return False
        if self.has_separators and "".join(row[width:]).strip():
            raise InputError(
                f"row {number} has {len(row)} cells, but the header in row {self._header_row} has "
                f"{width}. Put quotes around a cell that holds the separator, or set separator, "
                "header_row or last_row."
            )
        if self.has_separators and len(row) <= self._places[-1]:
            self._first_short_row = self._first_short_row or number
            self.note(
                f"rows with fewer cells than the header (first, row {self._first_short_row}) "
                "are taken to lack their last cells."
            )
        row += [""] * (width - len(row))
        if not single and row[:width] == self._header:
            self.note("rows that repeat the header are skipped.")
            return False
        return True

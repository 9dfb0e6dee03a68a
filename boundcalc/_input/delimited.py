"""CSV, TSV and their kin."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing
from itertools import chain, islice

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input import layout
from boundcalc._input.bulk import Dialect, regular_block
from boundcalc._input.decoding import detect_encoding
from boundcalc._input.frame_options import ReadOptions
from boundcalc._input.numerals import COMMA, POINT
from boundcalc._input.packing import TableFile
from boundcalc._input.reader import RowBatch, RowReader
from boundcalc._output.spreadsheet import FORMULA

# In order of preference: the later ones are likelier to occur within a cell.
_SEPARATORS = ("\t", ";", "|", ",")
_BLOCK = 1 << 19  # bytes parsed at once; up to 8 times as many in a file where that is little
_LEAST_BULK = 1 << 18  # below this many bytes, importing pandas costs more than it saves
_HELD_BACK = 60  # rows left for the next block, so that the careful reader sees any footer
_NO_SEPARATOR = "\x1f"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
# The apostrophe that keeps a spreadsheet from taking text for a formula.
_GUARD = re.compile(rf"^'(?={FORMULA.pattern})")


class DelimitedReader(RowReader):
    """Reads a text file whose cells are separated by commas, tabs or the like."""

    has_separators = True
    has_stored_numbers = False
    _strict: bool | None

    def __init__(self, source: TableFile, options: ReadOptions) -> None:
        super().__init__(options)
        self._source = source
        self._encoding = self._find_encoding()
        with source.open() as raw, io.TextIOWrapper(raw, self._encoding, "replace") as file:
            declared = _DECLARATION.fullmatch(file.readline(100).lstrip("\ufeff"))
        self._has_declaration = declared is not None
        given = options.separator or (declared[1] if declared and declared[1] != '"' else None)
        self._separator = given or self._find_separator()
        self._try_quotes()
        self.usual_decimal = {",": ".", ";": ","}.get(self._separator)
        self._read_header()
        self.names = [_GUARD.sub("", name) for name in self.names]

    def batches(self, columns: Sequence[int], as_text: Collection[int] = ()) -> Iterator[RowBatch]:
        for batch in self._bulk_then_rest(columns, as_text):
            for cells in batch.cells:
                if isinstance(cells, list) and "'" in "".join(cells):
                    cells[:] = [_GUARD.sub("", cell) for cell in cells]
            yield batch

    def _bulk_then_rest(
        self, columns: Sequence[int], as_text: Collection[int]
    ) -> Iterator[RowBatch]:
        """Regular blocks go to pandas. From the first that is not, the rows are read one by one."""
        places, first, offset = [self._places[j] for j in columns], self._header_row + 1, 0
        if (dialect := self._dialect()) is not None:
            numeric = self._numeric_places(dialect) - {self._places[j] for j in as_text}
            with self._source.open() as file:
                size = _BLOCK * min(1 + self._source.path.stat().st_size // (24 * _BLOCK), 8)
                head = b"".join(islice(file, self._header_row))
                data = file.read(size) if head.count(b"\r") == head.count(b"\r\n") else b""
                end = len(head)
                while len(data) >= _LEAST_BULK and (block := regular_block(data, dialect)):
                    rows = min(block.rows - _HELD_BACK, (self.options.last_row or 2**62) - first)
                    if rows < 1:
                        break
                    block = block.first(rows)
                    cells = block.columns(places, numeric & {*places})
                    yield RowBatch(np.arange(first, first + rows, dtype=np.int64), cells)
                    first, offset = first + rows, (end := end + len(block.data))
                    data = data[len(block.data) :] + file.read(size)
        if not offset:
            yield from super().batches(columns)
            return
        with closing(self._rows(offset, first)) as rest:
            yield from self._batches(columns, rest, first)

    def _dialect(self) -> Dialect | None:
        """None if the bytes alone cannot show where the cells end."""
        encoding = codecs.lookup(self._encoding).name.removesuffix("-sig")
        bytewise = encoding in ("utf-8", "ascii") or encoding.startswith(("cp125", "iso8859"))
        if not (bytewise and self._strict) or self._separator == " ":
            return None
        if any("\n" in cell or "\r" in cell for row in self._sample() for cell in row):
            return None
        decimal = self.options.decimal or self.decimal or self.usual_decimal or "."
        return Dialect(
            encoding, self._separator, "." if decimal == self._separator else decimal, self._header
        )

    def _numeric_places(self, dialect: Dialect) -> set[int]:
        """The columns whose first rows are numbers."""
        body = [row for row in self._sample()[self._header_row :] if len(row) == len(self._header)]
        notation = POINT if dialect.decimal == "." else COMMA
        return {j for j in self._places if not isinstance(notation.read([r[j] for r in body]), int)}

    def _find_encoding(self) -> str:
        if self.options.encoding:
            return self.options.encoding
        with self._source.open() as file:
            try:
                encoding = detect_encoding(file)
            except InputError as error:
                raise InputError(f"{error} If you know its encoding, set encoding.") from None
        if encoding.guessed:
            self.note(f"it is not UTF-8, and is read as {encoding.name}; encoding sets another.")
        return encoding.name

    def _find_separator(self) -> str:
        scores = {}
        for separator in _SEPARATORS:
            self._separator, self._strict = separator, None
            scores[separator] = self._fit(self._sample())
        best = max(scores, key=lambda separator: scores[separator])
        return best if scores[best][0] else _NO_SEPARATOR

    def _fit(self, sample: list[list[str]]) -> tuple[int, int]:
        """How many rows from the header on are split, and how many into equally many cells."""
        at = self._header_among(sample)
        if at is None or len(sample[at]) < 2:
            return 0, 0
        header = sample[at]
        lengths = [len(row) for row in sample[at:] if layout.filled(row)]
        split = Counter(length for length in lengths if length > 1)
        # A single column with decimal commas splits too, but its name does not.
        is_numbers = all(layout.is_numeral(header[j]) for j in layout.filled(header))
        if is_numbers and any(map(layout.filled, sample[:at])) and self._separator == ",":
            return 0, 0
        if split.total() < min(2, len(lengths)) or 4 * split.total() < len(lengths):
            return 0, 0
        return split.total(), split[len(header)]

    def _try_quotes(self) -> None:
        """Be strict about quotes, unless the file pads them, as in `"a" ,`."""
        self._strict = True
        try:
            self._sample()
        except InputError:
            self._strict = False

    def _rows(self, offset: int = 0, start: int = 1) -> Generator[list[str], None, None]:
        """The rows from the byte `offset`, where the row numbered `start` begins.

        While `_strict` is None the separator is only being tried, and quotes are not checked.
        """
        number = start - 1
        try:
            with self._source.open() as raw:
                raw.seek(offset)
                file = io.TextIOWrapper(raw, self._encoding, newline="")
                first = file.readline().lstrip("\ufeff")
                lines = chain(["\n" if self._has_declaration and not offset else first], file)
                rows = csv.reader(
                    lines,
                    delimiter=self._separator,
                    skipinitialspace=self._separator != _NO_SEPARATOR,
                    strict=bool(self._strict),
                )
                lenient = self._strict is False  # then a line break in a cell means a stray quote
                for number, row in enumerate(rows, start):
                    if lenient and rows.line_num != number:
                        raise InputError(_bad_quote(number))
                    yield [] if row == ["\x1a"] else row
        except UnicodeError:
            raise InputError(
                f"it is not valid {self._encoding}. Set encoding, or save it again as UTF-8."
            ) from None
        except csv.Error:
            if self._strict is not None:
                raise InputError(_bad_quote(number + 1)) from None


def _bad_quote(row: int) -> str:
    return (
        f"row {row} has a quote that is not closed at the end of its cell, or a cell that is too "
        'long. Within a quoted cell, write a quote as "".'
    )

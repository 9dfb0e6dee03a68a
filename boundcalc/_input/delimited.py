"""CSV, TSV and their kin."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Generator, Iterator, Sequence
from itertools import chain
from pathlib import Path

from boundcalc._errors import InputError
from boundcalc._input import layout
from boundcalc._input.decoding import detect_encoding
from boundcalc._input.frame_options import ReadOptions
from boundcalc._input.reader import Batch, RowReader
from boundcalc._output.spreadsheet import FORMULA

# In order of preference: the later ones are likelier to occur within a cell.
_SEPARATORS = ("\t", ";", "|", ",")
_NO_SEPARATOR = "\x1f"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
# The apostrophe that keeps a spreadsheet from taking text for a formula.
_GUARD = re.compile(rf"^'(?={FORMULA.pattern})")


class DelimitedReader(RowReader):
    has_separators = True
    has_stored_numbers = False
    _strict: bool | None

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(options)
        self._path = path
        self._encoding = self._find_encoding()
        with open(path, encoding=self._encoding, errors="replace") as file:
            declared = _DECLARATION.fullmatch(file.readline(100).lstrip("\ufeff"))
        self._has_declaration = declared is not None
        given = options.separator or (declared[1] if declared and declared[1] != '"' else None)
        self._separator = given or self._find_separator()
        self._try_quotes()
        self.usual_decimal = {",": ".", ";": ","}.get(self._separator)
        self._read_header()
        self.names = [_GUARD.sub("", name) for name in self.names]

    def batches(self, columns: Sequence[int], as_text: Collection[int] = ()) -> Iterator[Batch]:
        for batch in super().batches(columns):
            for cells in batch.cells:
                if isinstance(cells, list) and "'" in "".join(cells):
                    cells[:] = [_GUARD.sub("", cell) for cell in cells]
            yield batch

    def _find_encoding(self) -> str:
        if self.options.encoding:
            return self.options.encoding
        with open(self._path, "rb") as file:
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

    def _rows(self) -> Generator[list[str], None, None]:
        """While `_strict` is None the separator is only being tried, and quotes are not checked."""
        number = 0
        try:
            with open(self._path, encoding=self._encoding, newline="") as file:
                first = file.readline().lstrip("\ufeff")
                lines = chain(["\n" if self._has_declaration else first], file)
                rows = csv.reader(
                    lines,
                    delimiter=self._separator,
                    skipinitialspace=self._separator != _NO_SEPARATOR,
                    strict=bool(self._strict),
                )
                lenient = self._strict is False  # then a line break in a cell means a stray quote
                for number, row in enumerate(rows, 1):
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

"""Excel workbooks."""

import re
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, time
from io import StringIO
from itertools import islice
from typing import Any

from boundcalc._errors import InputError, suggestion
from boundcalc._input import layout
from boundcalc._input.frame_options import ReadOptions
from boundcalc._input.numerals import Stored
from boundcalc._input.packing import TableFile
from boundcalc._input.reader import RowReader
from boundcalc._input.typed_tables import needs_extra

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="[A-Z]+(\d+):[A-Z]+(\d+)"')
# A formula with no value after it. One whose result is text may have saved an empty text.
_UNSAVED = re.compile(
    rb'<c r="([A-Z]+)(\d+)"(?![^>]*t="str")[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)'
    rb"(?:<v ?/>|<v></v>)?</c>"
)


class _SheetReader(RowReader):
    """A table on one sheet of several."""

    usual_decimal = None
    _merged_rows: Sequence[tuple[int, int]] = ()  # each merged range's first and last, from 0

    def _header_span(self, sample: Sequence[layout.Row], at: int) -> tuple[int, int]:
        spans = [(top, bottom) for top, bottom in self._merged_rows if top <= at <= bottom]
        top, bottom = min([at, *[s[0] for s in spans]]), max([at, *[s[1] for s in spans]])
        if top < bottom < len(sample) - 1:
            return top, bottom
        return super()._header_span(sample, at)

    def _choose(
        self, titles: list[str], visible: list[str], rows: Callable[[str], Iterator[list[str]]]
    ) -> str:
        wanted = self.options.sheet
        if wanted is not None:
            for title in titles:
                if title.strip().casefold() == str(wanted).strip().casefold():
                    return title
            if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
                return titles[int(wanted) - 1]
            raise InputError(f"it has no sheet '{wanted}'. {suggestion(str(wanted), titles)}")
        sizes = {
            title: [len(layout.filled(row)) for row in islice(rows(title), 100)]
            for title in visible or titles
        }
        tables = [title for title, size in sizes.items() if sum(n > 1 for n in size) > 1]
        tables = tables or [title for title, size in sizes.items() if any(size)] or titles[:1]
        if len(tables) > 1:
            raise InputError(
                f"several sheets hold a table: {', '.join(tables)}. "
                f'Choose one, as in sheet = "{tables[0]}".'
            )
        if len(titles) > 1:
            self.note(f"the table is read from the sheet '{tables[0]}'.")
        return tables[0]


class WorkbookReader(_SheetReader):
    """An .xlsx workbook."""

    def __init__(self, source: TableFile, options: ReadOptions) -> None:
        super().__init__(options)
        self._source = source
        with self._open() as book:
            titles = [sheet.title for sheet in book.worksheets]
            visible = [title for title in titles if book[title].sheet_state == "visible"]
            self._sheet = self._choose(titles, visible, lambda title: _texts(book[title]))
            # Read row by row, openpyxl shows neither merged cells nor formulas beside values.
            with book[self._sheet]._get_source() as part:
                xml = part.read()
        self._merged_rows = [(int(a) - 1, int(b) - 1) for a, b in _MERGED.findall(xml)]
        self._unsaved = [(column.decode(), int(row)) for column, row in _UNSAVED.findall(xml)]
        self._read_header()

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from openpyxl import load_workbook

        # Given a path, openpyxl would go by its ending.
        with self._source.seekable() as file:
            try:
                with warnings.catch_warnings(action="ignore"):
                    book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
                yield book
            except (InputError, MemoryError):
                raise
            except Exception as error:  # a damaged workbook can raise nearly anything
                raise InputError(
                    f"it is not a sound .xlsx workbook ({error!s:.100}). Save it as .xlsx or CSV."
                ) from None

    def check_used(self, columns: Sequence[int]) -> None:
        from openpyxl.utils import get_column_letter

        names = {get_column_letter(self._places[j] + 1): self.names[j] for j in columns}
        for letter, row in self._unsaved:
            if letter in names and self._header_row < row <= (self.options.last_row or row):
                raise InputError(
                    f"cell {letter}{row}, in column '{names[letter]}', is a formula with no saved"
                    " value. Open the workbook in a spreadsheet program and save it, so that its"
                    " formulas are worked out."
                )

    def _rows(self) -> Generator[list[str], None, None]:
        with self._open() as book:
            yield from _texts(book[self._sheet])


class OldWorkbookReader(_SheetReader):
    """An .xls workbook, which is small enough to hold whole."""

    def __init__(self, source: TableFile, options: ReadOptions) -> None:
        super().__init__(options)
        with source.open() as file:
            data = file.read()
        if "EncryptedPackage".encode("utf-16-le") in data:
            raise InputError("it is a password-protected workbook. Save it without a password.")
        xlrd = needs_extra("xlrd", "An old Excel workbook (.xls)", "xls")
        try:
            book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=StringIO())
            sheets = {sheet.name: sheet for sheet in book.sheets()}
            visible = [title for title, sheet in sheets.items() if not sheet.visibility]
            title = self._choose(list(sheets), visible, lambda t: _old_texts(sheets[t], xlrd))
            self._cells = list(_old_texts(sheets[title], xlrd))
        except (InputError, MemoryError):
            raise
        except Exception as error:  # as for .xlsx
            raise InputError(
                f"it is an old Excel workbook that is damaged or has a password ({error!s:.100})."
                " Save it as .xlsx or CSV."
            ) from None
        self._merged_rows = [(top, end - 1) for top, end, *_ in sheets[title].merged_cells]
        self._read_header()

    def _rows(self) -> Generator[list[str], None, None]:
        yield from map(list, self._cells)


def _old_texts(sheet: Any, xlrd: Any) -> Iterator[list[str]]:
    book = sheet.book
    values = {
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_DATE: lambda days: xlrd.xldate_as_datetime(days, book.datemode),
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }
    for row in sheet.get_rows():
        yield [
            _text(
                values[cell.ctype](cell.value) if cell.ctype in values else cell.value,
                book.format_map[book.xf_list[cell.xf_index].format_key].format_str,
            )
            for cell in row
        ]


def _texts(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs record them wrongly
    for row in sheet.iter_rows():
        yield [_text(cell.value, cell.number_format) for cell in row]


def _text(value: Any, number_format: str | None) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if abs(value) < 2**53 and value == int(value):
            # A format such as 00000 shows a code with its leading zeros.
            padded = value >= 0 and re.fullmatch("0+", number_format or "")
            return Stored(str(int(value)).zfill(len(padded[0]) if padded else 0))
        return Stored(value)
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    return str(value)

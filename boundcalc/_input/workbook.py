"""Excel workbooks."""

import re
import warnings
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from datetime import datetime, time
from itertools import islice
from pathlib import Path
from typing import Any

from boundcalc._errors import InputError, suggestion
from boundcalc._input import layout
from boundcalc._input.frame_options import ReadOptions
from boundcalc._input.numerals import Stored
from boundcalc._input.reader import RowReader


class WorkbookReader(RowReader):
    usual_decimal = None

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(options)
        self._path = path
        with self._open() as book:
            self._sheet = self._choose(book.worksheets)
        self._read_header()

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from openpyxl import load_workbook

        # Given a path, openpyxl would go by its ending.
        with open(self._path, "rb") as file:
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

    def _choose(self, sheets: list[Any]) -> str:
        titles = [sheet.title for sheet in sheets]
        wanted = self.options.sheet
        if wanted is not None:
            for title in titles:
                if title.strip().casefold() == str(wanted).strip().casefold():
                    return title
            if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
                return titles[int(wanted) - 1]
            raise InputError(f"it has no sheet '{wanted}'. {suggestion(str(wanted), titles)}")
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        sizes = {
            sheet.title: [len(layout.filled(row)) for row in islice(_texts(sheet), 100)]
            for sheet in shown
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

    def _rows(self) -> Generator[list[str], None, None]:
        with self._open() as book:
            yield from _texts(book[self._sheet])


def _texts(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs record them wrongly
    for row in sheet.iter_rows():
        yield [_text(cell) for cell in row]


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if abs(value) < 2**53 and value == int(value):
            # A format such as 00000 shows a code with its leading zeros.
            padded = value >= 0 and re.fullmatch("0+", cell.number_format or "")
            return Stored(str(int(value)).zfill(len(padded[0]) if padded else 0))
        return Stored(value)
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    return str(value)

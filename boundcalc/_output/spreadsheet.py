"""A table as CSV, TSV, Excel or Parquet, in which no text is taken for a formula."""

import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from boundcalc._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Text that already has apostrophes in front gains one more, so that reading can undo it exactly.
FORMULA = re.compile(r"'*\s*[=+\-@]")
_NUMBER = re.compile(r"[+-](\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n]|^\s|\s$')
_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_CHARACTERS = 1_048_576, 16_384, 32_767
_TOO_LARGE = "the table is too large for an Excel sheet. Use .csv or .parquet."
_PROSE_WIDTH, _NUMBER_WIDTH = 110, 12  # of a column, in characters


def delimited(table: "pd.DataFrame", separator: str) -> str:
    # A lone gap is quoted, since an empty line would be skipped.
    return "".join((separator.join(map(_field, row)) or '""') + "\n" for row in _rows(table))


def workbook(table: "pd.DataFrame") -> bytes:
    if len(table) >= _EXCEL_ROWS or table.shape[1] > _EXCEL_COLUMNS:
        raise InputError(_TOO_LARGE)
    return sheets_as_workbook({"Sheet": _rows(table)})


def sheets_as_workbook(
    sheets: Mapping[str, Iterable[Sequence[Any]]], *, for_reading: bool = False
) -> bytes:
    """A sheet for each name, from its rows. `for_reading` fits the columns and wraps sentences."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for i, row in enumerate(rows, 1):
            if i > _EXCEL_ROWS:
                raise InputError(_TOO_LARGE)
            for j, value in enumerate(row, 1):
                if value is None:
                    continue
                if not _fits_excel(value):
                    value = str(value)
                    if len(value) > _EXCEL_CHARACTERS or ILLEGAL_CHARACTERS_RE.search(value):
                        raise InputError(
                            f"Excel cannot hold the text {value!r:.40} in row {i}. "
                            "Use .csv or .parquet."
                        )
                cell = sheet.cell(i, j, value)
                if isinstance(value, str):
                    cell.data_type = "s"
                    cell.quotePrefix = bool(FORMULA.match(value))  # still text after an edit
        if for_reading:
            _lay_out(sheet)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _lay_out(sheet: Any) -> None:
    """Wide enough columns and a bold header for a table; one wide column for a sheet of words."""
    from openpyxl.styles import Alignment, Font

    if sheet.max_column == 1:
        sheet.column_dimensions["A"].width = _PROSE_WIDTH
        for cell in sheet["A"]:
            cell.alignment = Alignment(wrap_text=True, vertical="top")
        return
    sheet.freeze_panes = "A2"
    for column in sheet.columns:
        column[0].font = Font(bold=True)
        # A sentence under the table runs on over its empty neighbours.
        lengths = [len(c.value) for c in column if isinstance(c.value, str)]
        widest = max([n for n in lengths if n < _PROSE_WIDTH / 2] + [_NUMBER_WIDTH])
        sheet.column_dimensions[column[0].column_letter].width = widest + 2


def parquet(table: "pd.DataFrame") -> bytes:
    try:
        import pyarrow
    except ImportError:
        raise InputError("Parquet needs pyarrow: pip install 'boundcalc[parquet]'.") from None
    try:
        return _with_index(table).rename(columns=str).to_parquet(index=False)
    except (pyarrow.ArrowException, ValueError, OverflowError) as error:
        raise InputError(f"Parquet cannot hold this table ({error}). Use .csv.") from None


def _with_index(table: "pd.DataFrame") -> "pd.DataFrame":
    """An index that has a name or holds labels is data; row numbers are not."""
    named = [name for name in table.index.names if name is not None]
    labelled = not named and len(table) > 0 and table.index.dtype.kind not in "iu"
    if labelled or any(name not in table.columns for name in named):
        return table.reset_index(allow_duplicates=True)
    return table


def _rows(table: "pd.DataFrame") -> Iterator[list[Any]]:
    """The header, then each row, with None for a gap."""
    table = _with_index(table)
    yield [str(name) for name in table.columns]
    for start in range(0, len(table), 10_000):
        part = table.iloc[start : start + 10_000]
        cells = part.astype(object).to_numpy(copy=True)
        cells[part.isna().to_numpy(dtype=bool)] = None
        yield from cells.tolist()


def _field(value: Any) -> str:
    text = "" if value is None else str(value)
    if isinstance(value, int | float):
        return text
    if FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _fits_excel(value: Any) -> bool:
    if isinstance(value, int):
        return abs(value) < 10**15  # Excel keeps 15 digits
    return isinstance(value, float) and math.isfinite(value)

"""A plan or an optimum as an Excel workbook."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path

from boundcalc._errors import InputError
from boundcalc._output.document import Block, Bullets, Cell, Paragraph, Spelled, Table
from boundcalc._output.files import write_whole
from boundcalc._output.spreadsheet import sheets_as_workbook

_LONGEST_NAME = 31  # of a sheet, in Excel


def write_workbook(path: Path, sections: Mapping[str, list[Block]], inputs: Iterable[Path]) -> None:
    """A sheet for each section. Its tables come first, with every digit, and then its words."""
    if path.suffix.lower() != ".xlsx":
        raise InputError(f"Cannot write {path}: a workbook's name must end in .xlsx.")
    sheets = {name[:_LONGEST_NAME]: _rows(blocks) for name, blocks in sections.items() if blocks}
    try:
        data = sheets_as_workbook(sheets, for_reading=True)
    except InputError as error:
        raise InputError(f"Cannot write {path}: {error}") from None
    write_whole(path, data, inputs=inputs)


def _rows(blocks: list[Block]) -> list[list[Cell]]:
    rows: list[list[Cell]] = []
    for block in sorted(blocks, key=lambda block: not isinstance(block, Table)):
        if isinstance(block, Table):
            rows.append(list(block.columns))
            rows += [[float(c) if isinstance(c, Spelled) else c for c in row] for row in block.rows]
            rows.append([])
        elif isinstance(block, Paragraph):
            rows.append([block.text])
        elif isinstance(block, Bullets):
            rows += [[item] for item in block.items]
    return rows

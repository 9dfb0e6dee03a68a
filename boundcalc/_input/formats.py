"""Finds a frame's file and picks its reader by what the file holds, whatever its ending."""

import os
from pathlib import Path

from boundcalc._errors import InputError, suggestion
from boundcalc._input.delimited import DelimitedReader
from boundcalc._input.frame_options import ReadOptions
from boundcalc._input.reader import Reader
from boundcalc._input.typed_tables import ParquetReader
from boundcalc._input.workbook import WorkbookReader

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "compressed, or an R data file",
    b"$FL2": "an SPSS file",
    b"<stata_dta>": "a Stata file",
    b"%PDF-": "a PDF",
}


def locate(file: str | os.PathLike[str], folder: Path) -> Path:
    spelled = os.path.expanduser(file)
    path = folder / spelled
    # A study written on Windows should run elsewhere too.
    for candidate in (path, folder / spelled.replace("\\", "/")):
        if os.path.isfile(candidate):
            return candidate.absolute()
    if os.path.exists(path):
        raise InputError(f"{path} is not a file.")
    beside = sorted(os.listdir(path.parent)) if os.access(path.parent, os.R_OK | os.X_OK) else []
    raise InputError(f"{path} does not exist. {suggestion(path.name, beside) if beside else ''}")


def open_reader(path: Path, options: ReadOptions) -> Reader:
    with open(path, "rb") as file:
        head = file.read(16)
    for mark, kind in _UNREAD.items():
        if head.startswith(mark):
            raise InputError(f"it is {kind}. Save the table as CSV, .xlsx or Parquet.")
    if head.startswith(b"PK\x03\x04"):
        return WorkbookReader(path, options)
    if head.startswith(b"PAR1") and not head[4:5].decode("latin-1").isprintable():
        refuse_row_keys(options, "a Parquet file")
        return ParquetReader(path)
    return DelimitedReader(path, options)


def refuse_row_keys(options: ReadOptions, kind: str) -> None:
    if options.header_row or options.last_row:
        raise InputError(f"header_row and last_row do not apply to {kind}. Leave them out.")

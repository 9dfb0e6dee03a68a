"""Finds a frame's file and picks its reader by what the file holds, whatever its ending."""

import os
from pathlib import Path

from boundcalc._errors import InputError, suggestion
from boundcalc._input.delimited import DelimitedReader
from boundcalc._input.frame_options import ReadOptions
from boundcalc._input.packing import unpacked
from boundcalc._input.reader import Reader
from boundcalc._input.statistical_files import read_statistical, statistical_format
from boundcalc._input.typed_tables import ParquetReader
from boundcalc._input.workbook import OldWorkbookReader, WorkbookReader

EXAMPLE_DATA = Path(__file__).parents[1] / "_examples" / "data"
_EXAMPLE = "example:"  # before the name of a table that comes with the starter studies
_OLE = b"\xd0\xcf\x11\xe0"  # the container of old Excel workbooks, and of encrypted new ones
_UNREAD = {
    (b"RDX", b"RDA", b"X\n\0\0"): "an R data file",
    (b"%PDF-",): "a PDF",
    (b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd"): "packed by 7-Zip, RAR or Zstandard",
    (b"SQLite format 3",): "a database",
}


def locate(file: str | os.PathLike[str], folder: Path) -> Path:
    """The path of a file that a study in `folder` names. It is an error if there is none."""
    spelled = os.path.expanduser(file)
    if spelled.startswith(_EXAMPLE) and not os.path.exists(folder / spelled):
        folder, spelled = EXAMPLE_DATA, spelled.removeprefix(_EXAMPLE)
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
    """The reader for the format that the file holds."""
    source = unpacked(path)
    head = source.head(512)
    for marks, kind in _UNREAD.items():
        if head.startswith(marks):
            raise InputError(f"it is {kind}. Save the table as CSV, .xlsx or Parquet.")
    if head[257:263] in (b"ustar\0", b"ustar "):
        raise InputError("it is a tar archive. Unpack the table first.")
    if head.startswith(b"PK\x03\x04"):
        return WorkbookReader(source, options)
    if head.startswith(_OLE):
        return OldWorkbookReader(source, options)
    if head.startswith(b"PAR1") and not head[4:5].decode("latin-1").isprintable():
        refuse_row_keys(options, "a Parquet file")
        return ParquetReader(source)
    if statistical := statistical_format(head):
        refuse_row_keys(options, f"a {statistical[0]} file")
        return read_statistical(source, *statistical)
    return DelimitedReader(source, options)


def refuse_row_keys(options: ReadOptions, kind: str) -> None:
    if options.header_row or options.last_row:
        raise InputError(f"header_row and last_row do not apply to {kind}. Leave them out.")

"""A file's bytes, from inside a gzip, bzip2, xz or zip file if need be."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

from boundcalc._errors import InputError

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh91AY&SY": bz2, b"\xfd7zXZ\0": lzma}
_TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".xls", ".dta", ".sav", ".sas7bdat", ".xpt", ".parquet")
# What a damaged, encrypted or unusually compressed archive raises, besides OSError.
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class TableFile:
    """A file that holds a table, perhaps compressed.

    `mark` names a compressed stream by its first bytes; `member` is a file in a zip archive.
    """

    path: Path
    mark: bytes = b""
    member: str | None = None

    @property
    def is_packed(self) -> bool:
        return bool(self.mark or self.member)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        try:
            if self.member is not None:
                with zipfile.ZipFile(self.path) as archive, _member(archive, self.member) as file:
                    yield file
            else:
                with (_STREAMS[self.mark].open if self.mark else open)(self.path, "rb") as file:
                    yield file
        except _DAMAGE as error:
            raise InputError(f"it cannot be unpacked ({error!s:.100}). Copy it again.") from None

    def head(self, count: int) -> bytes:
        with self.open() as file:
            return file.read(count)

    @contextmanager
    def seekable(self) -> Iterator[BinaryIO]:
        """For a reader that jumps about, which a compressed stream can do only slowly."""
        with self.open() as file:
            yield io.BytesIO(file.read()) if self.is_packed else file


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    try:
        return archive.open(name)
    except (RuntimeError, NotImplementedError):
        raise InputError("it has a password, or an unusual compression. Unpack it first.") from None


def unpacked(path: Path) -> TableFile:
    """The table in the file at `path`. A workbook is a zip archive too, and stays as it is."""
    head = TableFile(path).head(16)
    head = b"BZh9" + head[4:] if head.startswith(b"BZh") else head  # the digit is a block size
    for mark in _STREAMS:
        if head.startswith(mark):
            return TableFile(path, mark)
    if not head.startswith(b"PK\x03\x04") or not zipfile.is_zipfile(path):
        return TableFile(path)
    try:
        with zipfile.ZipFile(path) as archive:
            names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    except _DAMAGE:
        return TableFile(path)
    if "[Content_Types].xml" in names:
        return TableFile(path)
    if "mimetype" in names:
        raise InputError("it is an OpenDocument file. Save the table as .xlsx or CSV.")
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    tables = [name for name in names if name.lower().endswith(_TABLE_ENDINGS)] or names
    if len(tables) != 1:
        held = f"several files: {', '.join(tables[:10])}" if tables else "no file"
        raise InputError(f"it is a zip archive that holds {held}. Unpack the table first.")
    return TableFile(path, member=tables[0])

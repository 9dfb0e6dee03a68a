"""Output files, written whole or not at all, and never over an input."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from boundcalc._errors import InputError
from boundcalc._output.spreadsheet import delimited, parquet, workbook

if TYPE_CHECKING:
    import pandas as pd

TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".parquet")


def write_whole(path: str | Path, data: str | bytes, *, inputs: Iterable[Path] = ()) -> None:
    """Write `data`, text as UTF-8. After a failure, what was at `path` is still there."""
    with _writing(path, inputs) as target:
        _replace(target, data.encode() if isinstance(data, str) else data)


def check_writable(path: str | Path, *, inputs: Iterable[Path] = ()) -> None:
    """Refuse a path before long work, as `write_whole` would after it."""
    with _writing(path, inputs):
        pass


@contextlib.contextmanager
def _writing(path: str | Path, inputs: Iterable[Path]) -> Iterator[Path]:
    try:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        _check_target(path, target, inputs)
        yield target
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {cause}.") from None


def write_table(
    path: str | Path, dataframe: "pd.DataFrame", *, inputs: Iterable[Path] = ()
) -> None:
    """Write a table in the format that the ending of `path` names."""
    try:
        data = _encode(dataframe, Path(path).suffix.lower())
    except (InputError, UnicodeError) as error:
        raise InputError(f"Cannot write {path}: {error}") from None
    write_whole(path, data, inputs=inputs)


def _encode(table: "pd.DataFrame", ending: str) -> bytes:
    if ending not in TABLE_ENDINGS:
        raise InputError(f"its ending names no format. Use one of {', '.join(TABLE_ENDINGS)}.")
    if ending == ".xlsx":
        return workbook(table)
    if ending == ".parquet":
        return parquet(table)
    return csv_bytes(delimited(table, "," if ending == ".csv" else "\t"))


def csv_bytes(text: str) -> bytes:
    # Without a byte-order mark, Excel reads accents in the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _check_target(path: str | Path, target: Path, inputs: Iterable[Path]) -> None:
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if not target.exists():
        return
    if not target.is_file():
        kind = "a folder" if target.is_dir() else "not an ordinary file"
        raise InputError(f"Cannot write {path}: it is {kind}. Name a file.")
    for source in inputs:
        if os.path.exists(source) and target.samefile(source):
            raise InputError(
                f"Cannot write {path}: that would overwrite the input {source}. "
                "Choose another name."
            )
    if not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()

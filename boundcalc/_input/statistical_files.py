"""Stata, SAS, SPSS and Feather files, each read whole by its library."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from boundcalc._errors import InputError
from boundcalc._input.packing import TableFile
from boundcalc._input.typed_tables import DataFrameReader, from_arrow, needs_extra

if TYPE_CHECKING:
    import pandas as pd

ValueLabels = Mapping[str, Mapping[Any, str]]  # by column, the text that each code stands for
Loader = Callable[[BinaryIO], tuple["pd.DataFrame", ValueLabels]]
_XPORT_ZERO = 1e-78  # pandas reads the zero of IBM's floating point as 5.4e-79


def _stata(file: BinaryIO) -> tuple[pd.DataFrame, ValueLabels]:
    from pandas.io.stata import StataReader

    with StataReader(file, convert_categoricals=False) as reader:
        table, sets = reader.read(), reader.value_labels()
        # pandas has no public way to ask which set of labels a column uses.
        names = getattr(reader, "_lbllist", table.columns)
    pairs = zip(table.columns, names, strict=False)
    return table, {column: sets[name] for column, name in pairs if name in sets}


def _sas(file: BinaryIO) -> tuple[pd.DataFrame, ValueLabels]:
    import pandas as pd

    return pd.read_sas(file, format="sas7bdat", encoding="infer"), {}


def _xport(file: BinaryIO) -> tuple[pd.DataFrame, ValueLabels]:
    import pandas as pd

    table = pd.read_sas(file, format="xport", encoding="latin-1")
    for name in table.select_dtypes("number"):
        table[name] = table[name].mask(table[name].abs() < _XPORT_ZERO, 0.0)
    return table, {}


def _spss(file: BinaryIO) -> tuple[pd.DataFrame, ValueLabels]:
    pyreadstat = needs_extra("pyreadstat", "SPSS", "spss")
    with tempfile.TemporaryDirectory() as folder:  # its older releases read paths only
        (copy := Path(folder, "table.sav")).write_bytes(file.read())
        table, about = pyreadstat.read_sav(str(copy))
    return table, about.variable_value_labels


def _feather(file: BinaryIO) -> tuple[pd.DataFrame, ValueLabels]:
    return from_arrow(needs_extra("pyarrow.feather", "Feather", "parquet").read_table(file)), {}


def statistical_format(head: bytes) -> tuple[str, Loader] | None:
    """The name and the loader of the format that starts with these bytes."""
    # Before version 13, a Stata file starts with its release, its byte order, and a 1.
    old_stata = len(head) > 3 and 102 <= head[0] <= 115 and head[1] in (1, 2) and head[2] == 1
    if old_stata or head.startswith(b"<stata_dta>"):
        return "Stata", _stata
    if head.startswith(bytes(12) + b"\xc2\xea\x81\x60"):
        return "SAS", _sas
    if head.startswith(b"HEADER RECORD*******"):
        return "SAS transport", _xport
    if head.startswith((b"$FL2", b"$FL3")):
        return "SPSS", _spss
    if head.startswith((b"ARROW1\0", b"FEA1\0")):
        return "Feather", _feather
    return None


def read_statistical(file: TableFile, name: str, load: Loader) -> DataFrameReader:
    """A reader over the table that `load` reads whole. `name` is the format's, for errors."""
    with file.seekable() as stream, warnings.catch_warnings(action="ignore"):
        try:
            table, labels = load(stream)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a damaged file can raise nearly anything
            raise InputError(
                f"it is not a {name} file that can be read ({error!s:.100}). Save it as CSV."
            ) from None
    return DataFrameReader(table, labels)

"""Tables whose columns already have types: pandas DataFrames and Parquet files."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input.numerals import Stored
from boundcalc._input.reader import Batch, Cells, Reader

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 65_536


class DataFrameReader(Reader):
    def __init__(self, table: "pd.DataFrame") -> None:
        named = [name for name in table.index.names if name is not None and name not in table]
        self.table = (table.reset_index(named) if named else table).copy(deep=True)
        self.names = [" ".join(str(name).split()) for name in self.table.columns]
        self.notes = []

    def batches(self, columns: Sequence[int], as_text: Collection[int] = ()) -> Iterator[Batch]:
        for start in range(0, len(self.table), _ROWS_AT_ONCE):
            part = self.table.iloc[start : start + _ROWS_AT_ONCE]
            rows = np.arange(start + 1, start + 1 + len(part), dtype=np.int64)
            yield Batch(rows, [_cells(part.iloc[:, j], j in as_text) for j in columns])


class ParquetReader(Reader):
    def __init__(self, path: Path) -> None:
        self._path = path
        with self._open() as file:
            fields = file.schema_arrow.names
        self._fields = [name for name in fields if not name.startswith("__index_level_")]
        self.names = [" ".join(name.split()) for name in self._fields]
        self.notes = []

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            import pyarrow.parquet
        except ImportError:
            raise InputError("Parquet needs pyarrow: pip install 'boundcalc[parquet]'.") from None
        try:
            with open(self._path, "rb") as file:
                yield pyarrow.parquet.ParquetFile(file)
        except (pyarrow.ArrowException, OSError) as error:
            raise InputError(f"it is not a sound Parquet file ({error!s:.100}).") from None

    def batches(self, columns: Sequence[int], as_text: Collection[int] = ()) -> Iterator[Batch]:
        fields, start = [self._fields[j] for j in columns], 1
        with self._open() as file:
            wanted = list(dict.fromkeys(fields)) or self._fields[:1]
            for part in file.iter_batches(_ROWS_AT_ONCE, columns=wanted):
                if len(set(part.schema.names)) < part.num_columns:
                    raise InputError("two of its columns have the same name. Rename one.")
                series = [part[name].to_pandas(integer_object_nulls=True) for name in fields]
                rows = np.arange(start, start + part.num_rows, dtype=np.int64)
                pairs = zip(columns, series, strict=True)
                yield Batch(rows, [_cells(column, j in as_text) for j, column in pairs])
                start += part.num_rows


def _cells(column: "pd.Series", as_text: bool) -> Cells:
    if not as_text and column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        limit = np.inf if column.dtype.kind == "f" else 2**53
        if not (np.abs(values) >= limit).any():
            return values
    pairs = zip(column.astype(object).tolist(), column.isna().tolist(), strict=True)
    return ["" if is_gap else _text(value) for value, is_gap in pairs]


def _text(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return Stored(int(value))
    if isinstance(value, int | float | Decimal | np.number):
        return Stored(value)
    return str(value)

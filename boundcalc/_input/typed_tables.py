"""Tables whose columns already have types: pandas, polars and Arrow tables, and Parquet."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input.numerals import Stored
from boundcalc._input.packing import TableFile
from boundcalc._input.reader import Cells, Reader, RowBatch

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 65_536  # bounds the memory that one batch takes


def needs_extra(module: str, format: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(f"{format} needs {package}: pip install 'boundcalc[{extra}]'.") from None


def as_dataframe(table: object) -> "pd.DataFrame | None":
    """A pandas, polars or Arrow table as a pandas one; None for anything else."""
    import pandas as pd

    library, kind = type(table).__module__.partition(".")[0], type(table).__name__
    given: Any = table
    if library == "polars" and kind in ("DataFrame", "LazyFrame"):
        columns = given.lazy().collect().iter_columns()
        # Through NumPy, whole numbers with gaps would lose their last digits.
        return pd.DataFrame(
            {
                column.name: pd.Series(column.to_list(), dtype=object)
                if column.dtype.is_integer() and column.null_count()
                else column.to_numpy()
                for column in columns
            }
        )
    if library == "pyarrow" and kind in ("Table", "RecordBatch"):
        return from_arrow(given)
    return table if isinstance(table, pd.DataFrame) else None


def from_arrow(table: Any) -> "pd.DataFrame":
    return table.to_pandas(integer_object_nulls=True)


class DataFrameReader(Reader):
    """Reads a pandas table.

    `labels` gives, by column, the text that each code stands for, as Stata and SPSS store it.
    """

    def __init__(
        self, table: "pd.DataFrame", labels: Mapping[str, Mapping[Any, str]] | None = None
    ) -> None:
        named = [name for name in table.index.names if name is not None and name not in table]
        self.table = (table.reset_index(named) if named else table).copy(deep=True)
        self.names = [" ".join(str(name).split()) for name in self.table.columns]
        self.notes = []
        self.labels = {self.names.index(k): v for k, v in (labels or {}).items() if k in self.names}

    def use_labels(self, columns: Collection[int]) -> None:
        """Put the labels of these columns in place of their codes."""
        for j in self.labels.keys() & columns:
            labels = self.labels.pop(j)
            self.table.isetitem(j, self.table.iloc[:, j].map(lambda v, by=labels: by.get(v, v)))

    def check_used(self, columns: Sequence[int]) -> None:
        for j in self.labels.keys() & columns:
            self.note(
                f"column '{self.names[j]}' is read as its codes. For its value labels, list it"
                " under the key text."
            )

    def batches(self, columns: Sequence[int], as_text: Collection[int] = ()) -> Iterator[RowBatch]:
        for start in range(0, len(self.table), _ROWS_AT_ONCE):
            part = self.table.iloc[start : start + _ROWS_AT_ONCE]
            rows = np.arange(start + 1, start + 1 + len(part), dtype=np.int64)
            yield RowBatch(rows, [_cells(part.iloc[:, j], j in as_text) for j in columns])


class ParquetReader(Reader):
    """Reads a Parquet file."""

    def __init__(self, source: TableFile) -> None:
        self._source = source
        with self._open() as file:
            fields = file.schema_arrow.names
            indices = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        # pandas stores an index of evenly spaced numbers by its start and step alone.
        self._ranges = {
            str(index["name"]): (index["start"], index["step"])
            for index in indices
            if isinstance(index, dict) and index.get("name") not in (None, *fields)
        }
        fields = [*self._ranges, *fields]
        self._fields = [name for name in fields if not name.startswith("__index_level_")]
        self.names = [" ".join(name.split()) for name in self._fields]
        self.notes = []

    @contextmanager
    def _open(self) -> Iterator[Any]:
        parquet = needs_extra("pyarrow.parquet", "Parquet", "parquet")
        pyarrow = import_module("pyarrow")
        try:
            with self._source.seekable() as file:
                yield parquet.ParquetFile(file)
        except (pyarrow.ArrowException, OSError) as error:
            raise InputError(f"it is not a sound Parquet file ({error!s:.100}).") from None

    def batches(self, columns: Sequence[int], as_text: Collection[int] = ()) -> Iterator[RowBatch]:
        import pandas as pd

        fields, start = [self._fields[j] for j in columns], 1
        with self._open() as file:
            wanted = [name for name in dict.fromkeys(fields) if name not in self._ranges]
            wanted = wanted or self._fields[-1:]
            for part in file.iter_batches(_ROWS_AT_ONCE, columns=wanted):
                if len(set(part.schema.names)) < part.num_columns:
                    raise InputError("two of its columns have the same name. Rename one.")
                rows = np.arange(start, start + part.num_rows, dtype=np.int64)
                series = [
                    pd.Series(self._ranges[name][0] + self._ranges[name][1] * (rows - 1))
                    if name in self._ranges
                    else from_arrow(part[name])
                    for name in fields
                ]
                pairs = zip(columns, series, strict=True)
                yield RowBatch(rows, [_cells(column, j in as_text) for j, column in pairs])
                start += part.num_rows


def _as_printed(column: "pd.Series") -> "pd.Series":
    """Single precision as the shortest decimals that it stands for, so that its 0.3 is 0.3."""
    import pandas as pd

    dtype = column.dtype.categories.dtype if column.dtype == "category" else column.dtype
    if dtype.kind != "f" or dtype.itemsize >= 8:
        return column
    stored = column.astype("float64").to_numpy().astype(f"f{dtype.itemsize}")
    values, places = np.unique(stored, return_inverse=True)
    printed = np.where(values == np.rint(values), values, values.astype(str).astype(np.float64))
    return pd.Series(printed[places])


def _cells(column: "pd.Series", as_text: bool) -> Cells:
    column = _as_printed(column)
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

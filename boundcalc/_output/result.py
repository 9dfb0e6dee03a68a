"""What every result can do: print, display in Jupyter, and export."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from boundcalc._output.console import console_text
from boundcalc._output.diagonal import Diagonal
from boundcalc._output.document import Block, Table
from boundcalc._output.files import csv_bytes, write_whole
from boundcalc._output.render import render
from boundcalc._output.spreadsheet import delimited
from boundcalc._recursion import recursing_methods

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


class Result(ABC):
    """The base of results, which are frozen dataclasses declared with repr=False, eq=False."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        recursing_methods(cls)

    @property
    def _exit_status(self) -> int:
        return 0

    @abstractmethod
    def _blocks(self) -> list[Block]: ...

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The result in plain Python values, as `--json` prints it."""

    def to_frame(self) -> "pd.DataFrame":
        """The result's main table."""
        import pandas as pd

        if (table := self._main_table()) is None:
            return pd.DataFrame()
        return pd.DataFrame([list(row) for row in table.rows], columns=list(table.columns))

    def _main_table(self) -> Table | None:
        return next((block for block in self._blocks() if isinstance(block, Table)), None)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The main table as CSV, with every digit. With a `path`, it is written there too."""
        text = delimited(self.to_frame(), ",")
        if path is not None:
            write_whole(Path(path), csv_bytes(text), inputs=self._input_files())
        return text

    def _input_files(self) -> Sequence[Path]:
        """The files of the study that gave this result, which no export may replace."""
        return vars(self).get("_study_files", ())

    def to_markdown(self) -> str:
        """The printed result as Markdown, with pipe tables."""
        return render(self._blocks(), "markdown")

    def to_latex(self, *, standalone: bool = False) -> str:
        """A fragment for amsmath, amssymb, booktabs and longtable, or else a whole document."""
        return render(self._blocks(), "latex", standalone=standalone)

    def __str__(self) -> str:
        return console_text(self._blocks())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return render(self._blocks(), "html")


class FrozenMapping(Mapping[str, T]):
    """A read-only dictionary that, unlike a mapping proxy, can be pickled."""

    def __init__(self, items: Mapping[str, T]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> T:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)

    def copy(self) -> dict[str, T]:
        return dict(self._items)


def frozen(array: ArrayLike) -> NDArray[np.float64]:
    """A read-only copy."""
    if isinstance(array, Diagonal):
        return cast(NDArray[np.float64], array)
    copy = np.array(array, dtype=np.float64)
    copy.flags.writeable = False
    return copy


def jsonable(value: Any) -> Any:
    """`value` in the types that JSON has; a number that is not finite becomes None."""
    if isinstance(value, Diagonal):
        return None
    if isinstance(value, np.floating):
        value = float(value)
    elif isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [jsonable(item) for item in value]
    return str(value) if isinstance(value, PurePath) else value

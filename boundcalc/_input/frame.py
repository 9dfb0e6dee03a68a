"""A frame: a table whose rows are the population's units, or stand for several of them."""

import os
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from boundcalc._errors import InputError, suggestion
from boundcalc._input import frame_checks as checks
from boundcalc._input.column import FrameColumn
from boundcalc._input.formats import locate, open_reader, refuse_row_keys
from boundcalc._input.frame_options import READING_KEYS, read_options
from boundcalc._input.numerals import notations
from boundcalc._input.reader import Reader
from boundcalc._input.scan import Scan, scan, whole_table
from boundcalc._input.section import Section, describe
from boundcalc._input.typed_tables import DataFrameReader, as_dataframe

if TYPE_CHECKING:
    import pandas as pd

_KEYS = ("file", "id", "count", "missing", "text", *READING_KEYS)
_ROUNDED_TOTAL = 0.005  # a published total may be this far from the sum of rounded rows
_FEW_ROWS = 4  # among so few, one is the others' sum by chance: 1, 2, 3, 6


def open_frame(
    table: "Mapping[str, Any] | pd.DataFrame | str | Path", folder: Path, label: str = "frame"
) -> "FrameSource":
    """Read the header of the table that a `[frame]` section, a path or a DataFrame gives."""
    keys = table if isinstance(table, Mapping) else {"file": table}
    return FrameSource(Section(label, keys, _KEYS), Path(folder))


class FrameSource:
    """A table whose names are known and whose rows are read when `load` asks for them."""

    def __init__(self, section: Section, folder: Path) -> None:
        self.label = section.name
        self.path: Path | None = None
        self.missing = section.choice("missing", ("refuse", "median", "drop"), "refuse")
        self._where = "the DataFrame"
        self._stamp: tuple[int, int] | None = None
        self._loaded: dict[frozenset[str], Frame] = {}
        self._has_last_row = "last_row" in section
        self._reader = self._open(section, folder)
        self.names = tuple(self._reader.names)
        self.id, self.count = (
            self._named(section, key, section.text(key)) if key in section else None
            for key in ("id", "count")
        )
        self._text = {
            self.names.index(self._named(section, "text", name)) for name in section.items("text")
        }
        if isinstance(self._reader, DataFrameReader):
            self._reader.use_labels(self._text)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_loaded": {}}

    def resolve(self, name: str) -> str | None:
        """The header that `name` means: exactly, or else regardless of case and spaces."""
        matches = [header for header in self.names if header == name]
        matches = matches or [header for header in self.names if _folded(header) == _folded(name)]
        if len(matches) > 1:
            way_out = "Spell it exactly." if len(set(matches)) > 1 else "Rename one of them."
            listed = " and ".join(f"'{header}'" for header in matches[:5])
            raise self._error(f"'{name}' is ambiguous: it has columns {listed}. {way_out}")
        parts = [header for header in self.names if _folded(header).startswith(f"{_folded(name)} ")]
        if not matches and parts and self._reader.has_merged_header:
            listed = ", ".join(f"`{header}`" for header in parts[:5])
            raise self._error(
                f"'{name}' is a merged cell of the header, above {listed}. Name one of them."
            )
        return matches[0] if matches else None

    def load(self, used: Sequence[str]) -> "Frame":
        """The frame with the columns `used`, which it keys by their headers."""
        names = list(dict.fromkeys(map(self._require, used)))
        key = frozenset(names)
        if key not in self._loaded:
            with self._reading():
                self._loaded = {key: self._build(names), **dict(list(self._loaded.items())[:3])}
        return self._loaded[key]

    def _open(self, section: Section, folder: Path) -> Reader:
        options, file = read_options(section), section.get("file")
        self._notations = notations(options.decimal, options.thousands)
        if isinstance(file, str | os.PathLike):
            try:
                self.path = locate(file, folder)
            except (OSError, ValueError) as error:
                raise section.error("file", str(error).strip()) from None
            self._where = self.path.name
            with self._reading():
                return open_reader(self.path, options)
        if file is None:
            raise section.error("file", 'it is missing. Name the table, as in file = "frame.csv".')
        if (table := as_dataframe(file)) is None:
            raise section.error("file", f"expected a path or a DataFrame, found {describe(file)}.")
        with self._reading():
            refuse_row_keys(options, "a DataFrame")
            return DataFrameReader(table)

    def _named(self, section: Section, key: str, name: object) -> str:
        header = self.resolve(str(name))
        if header is None:
            raise section.error(key, f"{self._where} has {self._no_column(str(name))}")
        return header

    def _require(self, name: str) -> str:
        header = self.resolve(name)
        if header is None:
            raise self._error(f"it has {self._no_column(name)}")
        return header

    def _no_column(self, name: str) -> str:
        return f"no column '{name}'. {suggestion(name, self.names)}"

    def _error(self, cause: str) -> InputError:
        return InputError(f"[{self.label}] {self._where}: {cause}")

    def _note(self, text: str) -> str:
        return f"In {self._where}, {text}"

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Name the table in any refusal, and make sure that every pass sees the same file."""
        try:
            self._check_unchanged()
            yield
            self._check_unchanged()
        except InputError as error:
            raise self._error(str(error)) from None
        except OSError as error:
            raise self._error(f"it cannot be read: {error.strerror or error}.") from None
        except UnicodeError:
            raise self._error("it holds text that is not valid in its encoding.") from None
        except MemoryError:
            raise self._error("it does not fit in memory. Group its rows, with count.") from None

    def _check_unchanged(self) -> None:
        if self.path is not None:
            status = self.path.stat()
            stamp = status.st_size, status.st_mtime_ns
            if self._stamp not in (None, stamp):
                raise InputError("it has changed since the study was read. Read the study again.")
            self._stamp = stamp

    def _scan(
        self, names: Sequence[str], with_ids: bool = False
    ) -> tuple[Scan, dict[str, FrameColumn]]:
        places = {name: self.names.index(name) for name in names}
        id_column = self.names.index(self.id) if with_ids and self.id is not None else None
        self._reader.check_used(list(places.values()))
        scanned = scan(
            self._reader, list(places.values()), self._notations, self._text, id_column=id_column
        )
        return scanned, {name: scanned.columns.pop(j) for name, j in places.items()}

    def _build(self, names: list[str]) -> "Frame":
        scanned, columns = self._scan([*names, *filter(None, [self.count])], with_ids=True)
        rows, ids = scanned.rows, scanned.ids
        totals = self._row_of_totals(rows, columns)
        kept, notes = self._rows_to_keep(rows, columns)
        notes += totals or self._inner_totals(rows, columns)
        rows = rows if kept.all() else rows[kept]
        for name in columns:
            columns[name] = columns[name].take(kept)
        counts = None
        if self.count is not None:
            self._refuse_gaps(self.count, columns[self.count], rows, 'set missing = "drop"')
            counts = columns[self.count].values
            if (counts != np.round(counts)).any():
                notes.append(
                    f"the counts in '{self.count}' are not all whole. They add up to "
                    f"{counts.sum():.10g}, which is rounded for the population size."
                )
        for name in names:
            columns[name] = self._without_gaps(name, columns[name], counts, rows, notes)
            notes += checks.lookalike_levels(name, columns[name])
        if self.id is not None and ids is not None:
            ids = ids if kept.all() else ids[kept]
            checks.check_ids(self.id, ids, rows)
        size = len(rows) if counts is None else round(float(counts.sum()))
        if size < 1:
            raise InputError(f"the counts in '{self.count}' add up to less than one unit.")
        for column in columns.values():
            column.values.flags.writeable = False
        return Frame(
            source=self,
            size=size,
            counts=counts,
            columns={name: columns[name] for name in names},
            ids=ids,
            notes=[self._note(note) for note in (*self._reader.notes, *notes)],
            source_rows=rows,
            _kept=kept,
        )

    def _row_of_totals(self, rows: NDArray[np.int64], columns: dict[str, FrameColumn]) -> list[str]:
        """A last row that sums the others is refused if it has no label, and else gets a note."""
        if self._has_last_row:
            return []
        last, unlabelled = int(rows[-1]), self._reader.unlabelled_last
        is_unlabelled = unlabelled is not None and unlabelled[0] == last
        if unlabelled and is_unlabelled and self.names[unlabelled[1]] not in columns:
            with suppress(InputError):  # an unused column may hold anything
                columns = columns | self._scan([self.names[unlabelled[1]]])[1]
        tolerance = _ROUNDED_TOTAL if is_unlabelled else 1e-9
        summed = [n for n, c in columns.items() if checks.last_sums_the_others(c, tolerance)]
        if summed and is_unlabelled:
            raise InputError(
                f"row {last} has no label, and its '{summed[0]}' is the sum of the rows above, so"
                f" it looks like a row of totals. Set last_row = {last - 1} to leave it out, or"
                f" last_row = {last} to keep it."
            )
        if not summed or len(rows) <= _FEW_ROWS:
            return []
        return [
            f"'{summed[0]}' in the last row, {last}, is the sum of the rows above. It counts as a"
            " unit; if it is a row of totals, leave it out."
        ]

    def _inner_totals(self, rows: NDArray[np.int64], columns: dict[str, FrameColumn]) -> list[str]:
        """A note on a total at the top of the table, a subtotal, or a total with rows below it."""
        for name, column in columns.items():
            if total := checks.inner_total(column):
                return [
                    f"'{name}' in row {rows[total[0]]} is the sum of {total[1]}. It counts as a"
                    " unit; if it is a total or a subtotal, delete such rows from the table."
                ]
        return []

    def _rows_to_keep(
        self, rows: NDArray[np.int64], columns: dict[str, FrameColumn]
    ) -> tuple[NDArray[np.bool_], list[str]]:
        kept, notes = np.ones(len(rows), dtype=bool), []
        if self.count is not None:
            checks.check_counts(self.count, columns[self.count], rows)
            kept = columns[self.count].values != 0
            if not kept.all():
                notes.append(f"a count of 0 leaves out {checks.first_rows(rows[~kept])}.")
        if self.missing == "drop":
            gaps = {name: np.isnan(column.values) & kept for name, column in columns.items()}
            causes = [checks.describe_gaps(name, rows[at]) for name, at in gaps.items() if at.any()]
            if causes:
                dropped = np.logical_or.reduce(list(gaps.values()))
                kept &= ~dropped
                number = checks.counted(int(dropped.sum()), "row")
                notes.append(f"gaps drop {number} from the population: {'; '.join(causes)}.")
        if not kept.any():
            raise InputError(f"no row is left, as {' Also, '.join(notes)}")
        return kept, notes

    def _without_gaps(
        self,
        name: str,
        column: FrameColumn,
        counts: NDArray[np.float64] | None,
        rows: NDArray[np.int64],
        notes: list[str],
    ) -> FrameColumn:
        if self.missing == "median" and np.isnan(column.values).any():
            column, note = checks.fill_with_median(name, column, counts, rows)
            notes.append(note)
        ways = '"median" or "drop"' if column.levels is None else '"drop"'
        # Under "drop" only a column asked for later has gaps, and by then the rows are fixed.
        way_out = "remove those rows" if self.missing == "drop" else f"set missing = {ways}"
        self._refuse_gaps(name, column, rows, way_out)
        return column

    @staticmethod
    def _refuse_gaps(name: str, column: FrameColumn, rows: NDArray[np.int64], way_out: str) -> None:
        gaps = np.isnan(column.values)
        if gaps.any():
            raise InputError(
                f"{checks.describe_gaps(name, rows[gaps])}. Fill them in, or {way_out}."
            )


@dataclass(frozen=True, eq=False, repr=False)
class Frame:
    """The rows of a table that make up the population, with the columns that a study uses."""

    source: FrameSource
    size: int
    counts: NDArray[np.float64] | None
    columns: dict[str, FrameColumn]
    ids: np.ndarray | None  # of str
    notes: list[str]
    source_rows: NDArray[np.int64]
    _kept: NDArray[np.bool_]
    _extras: dict[str, FrameColumn] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return len(self.source_rows)

    def __repr__(self) -> str:
        return f"<Frame of {checks.counted(self.rows, 'row')}: {', '.join(self.columns)}>"

    def extra(self, name: str) -> FrameColumn:
        """One more column for the same rows. Filling its gaps adds to `notes`."""
        source, name = self.source, self.source._require(name)
        if name not in self.columns and name not in self._extras:
            with source._reading():
                column = source._scan([name])[1][name].take(self._kept)
                notes = list(source._reader.notes)
                column = source._without_gaps(name, column, self.counts, self.source_rows, notes)
            column.values.flags.writeable = False
            self._extras[name] = column
            self.notes.extend(n for n in map(source._note, notes) if n not in self.notes)
        return self.columns.get(name) or self._extras[name]

    def with_gaps(self, name: str) -> FrameColumn:
        """One more column for the same rows, with NaN where a cell is blank."""
        source, name = self.source, self.source._require(name)
        with source._reading():
            column = source._scan([name])[1][name].take(self._kept)
        notes = map(source._note, source._reader.notes)
        self.notes.extend(note for note in notes if note not in self.notes)
        return column

    def table(self) -> "pd.DataFrame":
        """Every column for the kept rows, gaps unfilled: numbers as numbers, the rest as given."""
        source = self.source
        if isinstance(source._reader, DataFrameReader):
            table = source._reader.table[self._kept].reset_index(drop=True)
            table.columns = list(source.names)
            return (
                table if self.ids is None else table.assign(**{str(source.id): self.ids.tolist()})
            )
        text = source._text | {j for j, name in enumerate(source.names) if name == source.id}
        with source._reading():
            return whole_table(source._reader, source._notations, text, self._kept)


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())

"""A real sample, as its user receives it."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._output.document import Block, Bullets, Heading, Paragraph, Table
from boundcalc._output.files import write_table
from boundcalc._output.result import Result, jsonable

if TYPE_CHECKING:
    import pandas as pd

# Stored samples hold these. Their names and meanings must never change.
COLUMNS = ("pi", "weight", "stratum", "psu", "psu_pi", "frame_row", "design", "sample_size")
LINE = "line"  # one more, where the frame has a count
_MOST_SHOWN = 30  # rows of a printed table


@dataclass(frozen=True)
class SampledStratum:
    """`n` of its `size` units were selected, in `psus` PSUs (None without clusters)."""

    stratum: str
    size: int
    n: int
    psus: int | None


@dataclass(frozen=True)
class BalanceRow:
    """A variable's `total` in the frame, and its Horvitz–Thompson `estimate` from the sample.

    `se_unbalanced` is that estimate's standard error under rejective sampling with the same π.
    """

    variable: str
    total: float
    estimate: float
    se_unbalanced: float


@dataclass(frozen=True, repr=False, eq=False)
class Sample(Result):
    """`n` units selected from a frame of `size`, by `Study.draw`.

    Attributes:
        seed: what draws this sample again.
        psus: the number of PSUs that hold its units; None without clusters.
        certainty: the units that had to be selected (π = 1), by id or else by row of the frame.
            With clusters, the PSUs that had to be.
        balance: for each variable that the design balances, spreads or sorts on, how near the
            weighted sample comes to the frame's total.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"id": range(100), "x": range(100)})
    >>> study = Study(frame={"file": frame, "id": "id"}, phase2={"Y": "Normal(x, 1)"},
    ...               target={"mu": "E[Y]"}, design={"kind": "srswor", "n": 20})
    >>> sample = study.draw(seed=1)
    >>> sample.n, sample.size
    (20, 100)
    """

    size: int
    n: int
    seed: int
    notes: tuple[str, ...]
    psus: int | None
    certainty: tuple[str, ...]
    balance: tuple[BalanceRow, ...]
    _n_responding: float | None
    _title: str
    _table: pd.DataFrame
    _strata: tuple[SampledStratum, ...]
    _inputs: tuple[Path, ...]

    def to_frame(self) -> pd.DataFrame:
        """One row for each selected unit: the frame's columns, then `pi`, `weight` and the rest."""
        return self._table.copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame()` to `path`, which ends in .csv, .tsv, .xlsx or .parquet."""
        write_table(Path(path), self._table, inputs=self._inputs)

    def to_dict(self) -> dict[str, Any]:
        keys = ("size", "n", "seed", "notes", "psus", "certainty")
        strata = [{k: v for k, v in asdict(row).items() if v is not None} for row in self._strata]
        return jsonable(
            {key: getattr(self, key) for key in keys}
            | {"n_responding": self._n_responding, "balance": list(map(asdict, self.balance))}
            | {"strata": strata, "columns": list(self._table.columns)}
        )

    def _blocks(self) -> list[Block]:
        return [
            *([Heading(self._title)] if self._title else []),
            Paragraph(self._summary()),
            *self._strata_blocks(),
            *self._certainty_blocks(),
            *self._balance_blocks(),
            Bullets(self.notes),
        ]

    def _summary(self) -> str:
        where = f" in {self.psus:,} PSU{'s' * (self.psus != 1)}" if self.psus else ""
        words = f"Selected {self.n:,} of {self.size:,} units{where}, with seed {self.seed}."
        if self._n_responding is not None:
            words += f" About {self._n_responding:,.0f} are expected to respond."
        return words

    def _strata_blocks(self) -> list[Block]:
        width = 4 if self.psus else 3
        rows = [(row.stratum, row.size, row.n, row.psus)[:width] for row in self._strata]
        table = Table(["stratum", "units", "selected", "PSUs"][:width], rows[:_MOST_SHOWN])
        if len(rows) <= _MOST_SHOWN:
            return [table]
        return [table, Paragraph(f"These are the first {_MOST_SHOWN} of {len(rows):,} strata.")]

    def _certainty_blocks(self) -> list[Block]:
        if not self.certainty or self.n == self.size:
            return []
        named = ", ".join(self.certainty[:_MOST_SHOWN])
        if (more := len(self.certainty) - _MOST_SHOWN) > 0:
            named += f" and {more:,} more, which have {'psu_pi' if self.psus else 'pi'} = 1"
        return [Paragraph(f"{'PSUs' if self.psus else 'Units'} taken with certainty: {named}.")]

    def _balance_blocks(self) -> list[Block]:
        if not self.balance:
            return []
        columns = ["variable", "frame's total", "weighted total", "difference", "SE if unbalanced"]
        rows = [[row.variable, *_balance_cells(row)] for row in self.balance[:_MOST_SHOWN]]
        words = (
            "The weighted totals are the sample's estimates of the frame's. The last column is the"
            " usual difference for a sample with the same probabilities that ignores these"
            " variables."
        )
        if len(self.balance) > _MOST_SHOWN:
            words += f" These are the first {_MOST_SHOWN} of {len(self.balance):,}."
        return [Table(columns, rows), Paragraph(words)]


def _balance_cells(row: BalanceRow) -> list[str]:
    """Differences are percentages, unless the total is too near 0 for that to mean anything."""
    size = max(abs(row.total), row.se_unbalanced, 1e-300)
    places = int(np.clip(4 - np.floor(np.log10(size)), 0, 12))
    totals = [f"{value:,.{places}f}" for value in (row.total, row.estimate)]
    difference = row.estimate - row.total
    if abs(row.total) <= row.se_unbalanced:
        return [*totals, f"{difference:+,.{places}f}", f"{row.se_unbalanced:,.{places}f}"]
    return [*totals, f"{difference / size:+.2%}", f"{row.se_unbalanced / size:.2%}"]

"""Estimates from a real sample, as their user receives them."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from boundcalc._output.cells import Numeral
from boundcalc._output.document import Block, Bullets, Cell, Heading, Paragraph, Table
from boundcalc._output.files import write_table
from boundcalc._output.result import Result, jsonable

if TYPE_CHECKING:
    import pandas as pd

WEIGHT_COLUMN = "calibrated_weight"
_CENTRES = {"fp": "this population's own value", "sp": "the superpopulation's value"}
_ROUNDING = 1e-9  # of an estimate; a smaller difference or standard error is rounding error


@dataclass(frozen=True)
class EstimateRow:
    """One estimator of one target, with its standard error and interval about each centre.

    A number that the sample cannot give is NaN, and a note says why. `se_plug_in` is the sp
    standard error of feasible GLS if its fitted variances are right. `rmse` is the weighted root
    mean square of what a regression leaves unpredicted, for a mean.

    `n` counts the responding units in the target's domain. The coefficient of variation `cv`, the
    design effect `deff` and the degrees of freedom `df` are those of `se_fp`. `interval` names the
    intervals' method. One row of each target is `recommended`.
    """

    target: str
    estimator: str
    estimate: float
    se_sp: float = math.nan
    lower_sp: float = math.nan
    upper_sp: float = math.nan
    se_fp: float = math.nan
    lower_fp: float = math.nan
    upper_fp: float = math.nan
    se_plug_in: float | None = None
    rmse: float | None = None
    n: int = 0
    cv: float = math.nan
    deff: float = math.nan
    df: float = math.nan
    interval: str | None = None
    recommended: bool = False


@dataclass(frozen=True, repr=False, eq=False)
class Estimates(Result):
    """What `Study.estimate` gives: estimates from `n` responding units of a population of `size`.

    `rows` holds every estimator of every target, and `recommended` one row for each target.
    `n_selected` counts the nonrespondents too, and is None if the sample does not list them.
    `level` is that of the intervals, and `seed` that of the folds.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"id": range(100), "x": range(100)})
    >>> study = Study(frame={"file": frame, "id": "id"}, phase2={"Y": "Normal(x, 1)"},
    ...               target={"mu": "E[Y]"}, design={"kind": "srswor", "n": 20})
    >>> sample = study.draw(seed=1).to_frame()
    >>> sample["Y"] = sample["x"] + sample["x"] % 2  # the fieldwork
    >>> row = study.estimate(sample).recommended["mu"]
    >>> round(row.estimate), row.lower_fp < row.estimate < row.upper_fp
    (50, True)
    """

    size: int
    n: int
    n_selected: int | None
    level: float
    seed: int
    rows: tuple[EstimateRow, ...]
    notes: tuple[str, ...]
    _title: str
    _details: frozenset[str]  # the notes that concern only rows that are not recommended
    _centres: Mapping[str, str]
    _table: pd.DataFrame
    _inputs: tuple[Path, ...]
    _all_rows: bool = False

    @property
    def recommended(self) -> dict[str, EstimateRow]:
        """The row to publish, by the name of its target."""
        return {row.target: row for row in self.rows if row.recommended}

    @property
    def weighted_sample(self) -> pd.DataFrame:
        """The sample's rows and columns, with `calibrated_weight` added; a nonrespondent's is 0."""
        return self._table.copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store `weighted_sample` at `path`, as .csv, .tsv, .xlsx or .parquet."""
        write_table(Path(path), self._table, inputs=self._inputs)

    def _weight_caveats(self) -> list[str]:
        """What someone who stores the weights should know of them."""
        caveats, greg = [], {row.target: row for row in self.rows if row.estimator == "GREG"}
        if any(
            abs(row.estimate - greg[name].estimate) > _ROUNDING * abs(row.estimate)
            for name, row in self.recommended.items()
            if name in greg
        ):
            caveats.append("The stored weights give the GREG rows, not all the recommended ones.")
        if negative := int((self._table[WEIGHT_COLUMN] < 0).sum()):
            caveats.append(
                f"{negative:,} of the stored weights are negative. Fewer or less skewed covariates"
                " would avoid that."
            )
        return caveats

    def to_frame(self) -> pd.DataFrame:
        """Every row, with every digit."""
        import pandas as pd

        return pd.DataFrame([vars(row) for row in self.rows])

    def to_dict(self) -> dict[str, Any]:
        keys = ("size", "n", "n_selected", "level", "seed", "notes")
        summary = {"targets": list(self.recommended)} | {key: getattr(self, key) for key in keys}
        return jsonable(summary | {"rows": [vars(row) for row in self.rows]})

    def _blocks(self) -> list[Block]:
        sampled = f"{self.n:,} of {self.size:,} units"
        if self.n_selected not in (None, self.n):
            sampled = (
                f"{self.n:,} respondents, of {self.n_selected:,} units selected from {self.size:,}"
            )
        table, words = self._every_row() if self._all_rows else self._recommended_rows()
        return [
            *([Heading(self._title)] if self._title else []),
            table,
            Paragraph(f"From {sampled}. Intervals are {100 * self.level:g}%, about {words}"),
            Bullets([n for n in self.notes if self._all_rows or n not in self._details]),
        ]

    def _recommended_rows(self) -> tuple[Table, str]:
        columns = ["target", "estimate", "SE", "CV", "lower", "upper", "deff", "n", "estimator"]
        cells: list[list[Cell]] = []
        for row in self.recommended.values():
            estimate, se, lower, upper = _figures(row, self._centres[row.target])
            cv = getattr(row, f"se_{self._centres[row.target]}") / (abs(row.estimate) or math.nan)
            cells.append(
                [
                    *(row.target, estimate, se, _numeral(cv, ",.1%" if cv >= 1e-3 else ".2%")),
                    *(
                        lower,
                        upper,
                        _numeral(row.deff, ",.2f"),
                        _numeral(row.n, ","),
                        row.estimator,
                    ),
                ]
            )
        centres = list(dict.fromkeys(self._centres.values()))
        words = _CENTRES[centres[0]]
        if len(centres) > 1:
            words = f"{_CENTRES['fp']}, or for a model's unknowns {_CENTRES['sp']}"
        words += (
            ". The design effect (deff) is the variance over that of a simple random sample of n."
            " For every estimator, add --all or all_rows=True."
        )
        return Table(columns, cells), words

    def _every_row(self) -> tuple[Table, str]:
        columns = ["target", "estimator", "centre", "estimate", "SE", "lower", "upper"]
        if any(row.se_plug_in is not None for row in self.rows):
            columns.append("plug-in SE")
        cells: list[list[Cell]] = []
        for row in self.rows:
            for centre in ("sp", "fp"):
                plug_in = row.se_plug_in if centre == "sp" and row.se_plug_in else math.nan
                name = row.estimator + " *" * row.recommended
                figures = [*_figures(row, centre), _numeral(plug_in, _format(plug_in))]
                cells.append([row.target, name, centre, *figures][: len(columns)])
        words = f"{_CENTRES['sp']} (sp) or {_CENTRES['fp']} (fp). A * marks the recommended rows."
        return Table(columns, cells, keys=3), words


def _figures(row: EstimateRow, centre: str) -> list[Cell]:
    """The estimate, its standard error and its interval, to the error's third digit."""
    se, lower, upper = (getattr(row, f"{key}_{centre}") for key in ("se", "lower", "upper"))
    sizes = (se, (upper - lower) / 4, abs(row.estimate) / 100)
    is_real = [size for size in sizes if size > _ROUNDING * abs(row.estimate)]
    style = _format(is_real[0] if is_real else math.nan)
    return [_numeral(value, style) for value in (row.estimate, se, lower, upper)]


def _format(error: float) -> str:
    if not 1e-7 < error < 1e15:
        return ".4g"
    return f",.{max(0, 2 - math.floor(math.log10(error)))}f"


def _numeral(value: float, style: str) -> Cell:
    return (
        None
        if math.isnan(value)
        else Numeral(format(value + 0, "z" * isinstance(value, float) + style))
    )

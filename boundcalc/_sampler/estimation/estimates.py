"""Estimates from a real sample, as their user receives them."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from boundcalc._output.document import Block, Bullets, Heading, Paragraph, Table
from boundcalc._output.result import Result, jsonable

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class EstimateRow:
    """One estimator of one target, with its standard error and interval about each centre.

    `se_plug_in` is the sp standard error of feasible GLS if its fitted variances are right.
    `rmse` is the weighted root mean square of what a regression leaves unpredicted, for a mean.
    """

    target: str
    estimator: str
    estimate: float
    se_sp: float
    lower_sp: float
    upper_sp: float
    se_fp: float
    lower_fp: float
    upper_fp: float
    se_plug_in: float | None
    rmse: float | None


@dataclass(frozen=True, repr=False, eq=False)
class Estimates(Result):
    """From a sample of `n` units out of `size`. `seed` is that of the folds."""

    size: int
    n: int
    level: float
    seed: int
    rows: tuple[EstimateRow, ...]
    notes: tuple[str, ...]
    _title: str

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(list(self.rows))

    def to_dict(self) -> dict[str, Any]:
        found = {key: getattr(self, key) for key in ("size", "n", "level", "seed", "notes")}
        targets = list(dict.fromkeys(row.target for row in self.rows))
        return jsonable({"targets": targets, **found, "rows": list(map(asdict, self.rows))})

    def _blocks(self) -> list[Block]:
        columns = ["target", "estimator", "centre", "estimate", "SE", "lower", "upper"]
        cells = [
            [row.target, row.estimator, centre, row.estimate]
            + [getattr(row, f"{key}_{centre}") for key in ("se", "lower", "upper")]
            + ([row.se_plug_in if centre == "sp" else None])
            for row in self.rows
            for centre in ("sp", "fp")
        ]
        if any(row.se_plug_in is not None for row in self.rows):
            columns.append("plug-in SE")
        words = (
            f"{self.n:,} of {self.size:,} units. Intervals are {100 * self.level:g}%, about the"
            " superpopulation value (sp) or this population's own census value (fp)."
        )
        return [
            *([Heading(self._title)] if self._title else []),
            Table(columns, [row[: len(columns)] for row in cells], 6),
            Paragraph(words),
            Bullets(self.notes),
        ]

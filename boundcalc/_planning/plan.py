"""The least sample that is precise enough, as its user receives it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._bounds.result import Bounds
from boundcalc._bounds.summary import study_blocks
from boundcalc._output.document import Block, Bullets, Cell, Heading, Paragraph, Table
from boundcalc._output.result import Result, jsonable
from boundcalc._planning.allocation import Allocation
from boundcalc._planning.chosen import design_table, formula_of, frame_with_pi
from boundcalc._planning.optimum import design_blocks
from boundcalc._planning.sizing.sample_size import Sized, Sizer, whole_above
from boundcalc._types import Array

if TYPE_CHECKING:
    import pandas as pd

_WITHOUT_SIZE = ("targets", "values", "sigma_F", "rel_error", "notes", "study")
_OWN = ("n", "n_real", "cost", "cost_real", "centre", "se_wanted", "se_achieved", "gap")


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """`n`, `cost` and `se_achieved` are those of the whole numbers, where there are strata.

    With no cost declared, a unit costs 1; with replacement, a draw does. `gap` bounds the relative
    excess of `cost_real` over the least cost, and is None if the declared design was only scaled.
    """

    targets: tuple[str, ...]
    n: int
    n_real: float
    cost: float
    cost_real: float
    size: int | None
    centre: str
    se_wanted: Array
    se_achieved: Array
    strata: Allocation | None
    gap: float | None
    rel_error: float
    notes: tuple[str, ...]
    _bounds: Bounds
    _sizer: Sizer
    _sized: Sized

    @property
    def bounds(self) -> Bounds | None:
        """Under the planned π, before rounding. None without a size, since π then tends to 0."""
        return self._bounds if self.size else None

    @cached_property
    def formula(self) -> str | None:
        """The planned π in the grammar of a study, where it can be written so."""
        return formula_of(self._bounds) if self.size else None

    @property
    def design(self) -> dict[str, Any] | None:
        """A table for `Study.replace(design=…)`: with whole numbers if there are any."""
        return design_table(self._bounds, self.strata) if self.size or self.strata else None

    @property
    def n_conventional(self) -> int | None:
        """What the conventional estimator needs under a design of the same shape.

        None where no estimator is usual, or it cannot reach the precision.
        """
        needed = self._conventional and self._conventional[1]
        if not needed:
            return None
        same = needed <= self._sized.n_real * (1 + 1e-8 + 10 * self.rel_error)
        return self.n if same else max(whole_above(needed), self.n)

    @cached_property
    def _conventional(self) -> tuple[str, float | None] | None:
        return self._sizer.conventional(self._sized)

    def frame(self) -> pd.DataFrame:
        """The study's frame, with the π of `design` as the column `pi`."""
        return frame_with_pi(self._bounds, self.strata)

    def to_frame(self) -> pd.DataFrame:
        return self.strata.to_frame() if self.strata else super().to_frame()

    def _blocks(self) -> list[Block]:
        study = study_blocks(self._bounds._spec, self._bounds._design)
        return [*study, Heading("The least sample"), *self._sample_blocks(), Bullets(self.notes)]

    def _sample_blocks(self) -> list[Block]:
        blocks: list[Block] = [Paragraph(self._summary()), self._precision_table()]
        if self.strata and len(self.strata.labels) > 1:
            blocks += design_blocks(None, self.strata)
        elif self.size and not self.strata:
            blocks += design_blocks(self.formula, None)
        return blocks

    def _summary(self) -> str:
        among = f" of {self.size:,}" if self.size else ""
        words = f"Sample {self.n:,}{among} units ({self.n_real:,.6g} before rounding)"
        limits = self._sizer.limits
        if limits.budgets[0].cost is None:
            words += f", by {self.cost:,.0f} draws"
        elif self.cost != self.n:
            words += f", at a cost of {self.cost:,.7g}"
        words += " with an efficient estimator."
        if self._conventional:
            needs = f"would need {self.n_conventional:,}" if self.n_conventional else "cannot do it"
            words += f" The conventional one ({self._conventional[0]}) {needs}"
            words += " with π in the same proportions."
        return f"{words} Relative error at most {self.rel_error:.1e}."

    def _precision_table(self) -> Table:
        key, factor = self._sizer.precision.key, self._sizer.precision.factor
        values = self._bounds.values
        noise = abs(values) < 1e-12 * np.sqrt(np.diag(self._bounds.sigma_F))  # a true value of 0
        columns: dict[str, Any] = {"target": self.targets, "value": np.where(noise, 0.0, values)}
        columns |= {f"{key} wanted": self.se_wanted * factor}
        columns |= {f"{key} achieved ({self.centre})": self.se_achieved * factor}
        if key != "se":
            columns["SE achieved"] = self.se_achieved
        rows: list[list[Cell]] = [
            [cell if isinstance(cell, str) or np.isfinite(cell) else None for cell in row]
            for row in zip(*columns.values(), strict=True)
        ]
        return Table(list(columns), rows, 5)

    def to_dict(self) -> dict[str, Any]:
        common = self._bounds.to_dict()
        if self.size is None:
            errors = {"se_sp": None, "se_fp": None} | {f"se_{self.centre}": self.se_achieved}
            common = {k: v if k in _WITHOUT_SIZE else None for k, v in common.items()} | errors
        own = {key: getattr(self, key) for key in (*_OWN, "n_conventional", "design")}
        strata = self.strata.to_dict() if self.strata else {"strata": None, "whole_numbers": None}
        return jsonable(common | own) | {"pi": self.formula} | strata

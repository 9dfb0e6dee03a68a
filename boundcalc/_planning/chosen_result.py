"""What an `Optimum` and a `Plan` have in common."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from boundcalc._bounds.result import Bounds
from boundcalc._output.document import Block
from boundcalc._output.result import jsonable
from boundcalc._planning.allocation import Allocation
from boundcalc._planning.alternatives import Alternatives, EstimatorOutcome
from boundcalc._planning.chosen import design_table
from boundcalc._planning.workbook import write_workbook


class ChosenResult(ABC):
    """The part of a result that is read off its `PlannedDesign`."""

    strata: Allocation | None
    _alternatives: Alternatives

    @property
    def estimator(self) -> str:
        """Whose variance the design was chosen for: "efficient", "greg" or "conventional"."""
        return self._alternatives.estimator

    @property
    def estimators(self) -> Mapping[str, EstimatorOutcome]:
        """What each of the three estimators gives under this design, if the targets have it.

        An entry has a `name`, `se_sp` and `se_fp`, and for a plan the `n` that it would need.
        """
        return dict(self._alternatives.estimators)

    @property
    def route(self) -> str:
        """How the design was found, such as "strata", "rows" or "closed-form rule"."""
        return self._alternatives.planned.route

    @property
    def allowance(self) -> float:
        """The relative error that inexact integrals may add to `gap`."""
        return self._alternatives.planned.allowance

    @property
    def certified(self) -> bool:
        """Whether `gap` is proved, rather than estimated or unknown."""
        planned = self._alternatives.planned
        return planned.certified and planned.gap is not None

    @property
    def psus(self) -> int | None:
        """The number of PSUs to select; None unless the design is planned in PSUs."""
        return self._alternatives.planned.psus

    @property
    def take(self) -> int | None:
        """The units to take from each PSU: with `psus`, the best pair of whole numbers."""
        return self._alternatives.planned.take

    @property
    def take_real(self) -> float | None:
        """The best take when neither it nor the number of PSUs is rounded."""
        return self._alternatives.planned.take_real

    @property
    def cuts(self) -> Any:
        """The inner class boundaries that were chosen; None unless `strata` asks for a cut."""
        boundaries = self._alternatives.planned.boundaries
        return boundaries.cuts if boundaries else None

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write a workbook (.xlsx): the answer in words, then a sheet for each table."""
        frame = self._alternatives.spec.population.frame
        self._write_workbook(path, [frame.source.path] if frame and frame.source.path else [])

    def _write_workbook(self, path: str | os.PathLike[str], inputs: Iterable[Path]) -> None:
        write_workbook(Path(path), self._sections(everything=True), inputs)

    def _design_table(self, bounds: Bounds) -> dict[str, Any] | None:
        table = self._alternatives.planned.table
        return design_table(bounds, self.strata) if table is None else dict(table)

    def _boundary_blocks(self) -> list[Block]:
        boundaries = self._alternatives.planned.boundaries
        return boundaries.blocks() if boundaries else []

    @abstractmethod
    def _sections(self, *, everything: bool = False) -> dict[str, list[Block]]:
        """The printed result by heading. Unless `everything`, long tables are cut short."""

    def _common_dict(self) -> dict[str, Any]:
        keys = ("estimator", "route", "allowance", "certified", "psus", "take", "take_real")
        common = {key: getattr(self, key) for key in (*keys, "n_responding", "deff")}
        common["estimators"] = {key: vars(outcome) for key, outcome in self.estimators.items()}
        common["sensitivity"] = [
            {"if": guess.label, "se_change": guess.change, "n": guess.n}
            for guess in self._alternatives.guesses
        ]
        boundaries = self._alternatives.planned.boundaries
        common |= boundaries.to_dict() if boundaries else {"cuts": None}
        strata = self.strata.to_dict() if self.strata else {"strata": None, "whole_numbers": None}
        return jsonable(common) | strata

"""The optimal design, as its user receives it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._bounds.result import Bounds
from boundcalc._bounds.solver import Solver
from boundcalc._bounds.summary import bounds_blocks, study_blocks
from boundcalc._errors import NoAnswerError
from boundcalc._language.graph import Node, Number
from boundcalc._output.document import Block, Cell, Heading, Paragraph, Table
from boundcalc._output.result import frozen, jsonable
from boundcalc._planning.allocation import Allocation
from boundcalc._planning.chosen import design_table, formula_of, frame_with_pi
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_SHOWN = 600


@dataclass(frozen=True, eq=False)
class Comparison:
    """Another design's bounds, and by target the share of its variance that π* saves."""

    fraction: float
    sigma_sp: Array
    sigma_fp: Array
    saved_sp: Array
    saved_fp: Array


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(Bounds):
    """The bounds under π*, before any rounding, even of a `size` that was chosen.

    `pi(…)` is π* as a function. `gap` bounds the criterion's relative excess over its minimum.
    `marginal_value` holds, for each budget, how far the criterion falls when it rises by 1.
    """

    gap: float
    criterion: float
    cost: float | None
    marginal_value: Mapping[str, float]
    strata: Allocation | None
    _level: float
    _asked: Specification

    @cached_property
    def formula(self) -> str | None:
        """π* in the grammar of a study, where it can be written so."""
        return formula_of(self)

    @property
    def design(self) -> dict[str, Any] | None:
        """A table for `Study.replace(design=…)`: with whole numbers if there are any."""
        return design_table(self, self.strata)

    @cached_property
    def declared(self) -> Comparison | None:
        """None if the study declares no sampling rate, or its bound is infinite."""
        pi = self._asked.design.pi
        return self._against(pi) if pi else None

    @cached_property
    def equal(self) -> Comparison | None:
        """Equal probabilities for the same budget."""
        return self._against(Number.of(self._level))

    def frame(self) -> pd.DataFrame:
        """The study's frame, with π* as the column `pi`."""
        return frame_with_pi(self)

    def to_frame(self) -> pd.DataFrame:
        return self.strata.to_frame() if self.strata else super().to_frame()

    def _against(self, pi: Node) -> Comparison | None:
        try:
            other = Solver(self._asked, pi).solve()
        except NoAnswerError:
            return None
        sp, fp = other.sigma_sp, other.sigma_fp
        saved = saved_share(self.sigma_sp, sp), saved_share(self.sigma_fp, fp)
        return Comparison(other.fraction, frozen(sp), frozen(fp), *saved)

    def _blocks(self) -> list[Block]:
        whole = self.size and int(self.size)
        *bounds, notes = bounds_blocks(self if whole == self.size else replace(self, size=whole))
        study = study_blocks(self._spec, self._design)
        return [*study, *bounds, Heading("The optimal design"), *self._design_blocks(), notes]

    def _design_blocks(self) -> list[Block]:
        blocks = design_blocks(self.formula, self.strata)
        if self.strata and self.strata.se_sp is not None and self.strata.se_fp is not None:
            errors = zip(self.targets, self.strata.se_sp, self.strata.se_fp, strict=True)
            columns = ["target", "SE (sp) with these n", "SE (fp) with these n"]
            blocks.append(Table(columns, [list(row) for row in errors], 5))
        others = {"declared": self.declared, "equal π": self.equal}
        rows: list[list[Cell]] = [
            [name, target, other.fraction, other.sigma_fp[j, j], *_percents(other, j)]
            for name, other in others.items()
            if other
            for j, target in enumerate(self.targets)
        ]
        columns = ["against", "target", "fraction", "its Σ_fp", "% saved (fp)", "% saved (sp)"]
        gap = max(self.gap, 1e-13)  # below that it is rounding error
        words = [f"No design of this class lowers the criterion by more than {gap:.1e} of it."]
        words += [f"It costs {self.cost:,.6g}."] if self.cost and self.size else []
        words += [
            f"Raising {key} by {step:g} would lower it by about {value * step:.4g}, from"
            f" {self.criterion:.6g}."
            for key, value in self.marginal_value.items()
            if value and (step := 0.01 if key in ("fraction", "draw_rate") else 1)
        ]
        return [*blocks, Table(columns, rows, 5), Paragraph(" ".join(words))]

    def to_dict(self) -> dict[str, Any]:
        keys = ("gap", "criterion", "cost", "marginal_value", "design")
        own = {key: getattr(self, key) for key in keys}
        own |= {
            key: vars(o) if (o := getattr(self, key)) else None for key in ("declared", "equal")
        }
        strata = self.strata.to_dict() if self.strata else {"strata": None, "whole_numbers": None}
        return super().to_dict() | {"pi": self.formula} | jsonable(own) | strata


def design_blocks(formula: str | None, strata: Allocation | None) -> list[Block]:
    if strata:
        return strata._short_blocks()
    if formula is None:
        return [Paragraph("π has no formula. In Python, it is the result's function pi(…).")]
    if len(formula) > _LONGEST_SHOWN:
        return [Paragraph("π has a long formula, which the JSON form holds as pi.")]
    return [Paragraph(f"π = {formula}")]


def saved_share(own: Array, other: Array) -> Array:
    mine, theirs = np.diag(own), np.diag(other)
    return frozen(
        1 - np.divide(mine, theirs, out=np.where(mine > 0, np.inf, 1.0), where=theirs > 0)
    )


def _percents(other: Comparison, j: int) -> list[float]:
    return [round(100 * float(saved[j]), 1) for saved in (other.saved_fp, other.saved_sp)]

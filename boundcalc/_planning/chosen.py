"""A chosen π as a design: its formula, its `[design]` table, and its column of the frame."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._bounds.result import Bounds, bounds_of
from boundcalc._bounds.solver import Solution, Solver
from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.graph import ONE, Node, call
from boundcalc._planning.allocation import Allocation
from boundcalc._population.expectation import expect
from boundcalc._specification.design import Design
from boundcalc._specification.printer import UnprintableError, printed
from boundcalc._specification.specification import Specification

if TYPE_CHECKING:
    import pandas as pd

_STRUCTURE = ("kind", "strata", "psu", "psu_size", "take", "first_stage")


def census_of(spec: Specification) -> Solution:
    """The solution with full data, after every check of the study."""
    spec.notes  # noqa: B018
    return Solver(spec, ONE).solve()


def design_with(spec: Specification, pi: Node) -> Design:
    """The study's kind and structure, with another π."""
    declared = spec.design
    written = {key: value for key, value in declared.written.items() if key in _STRUCTURE}
    design = replace(declared, pi=pi, measure=None, draw_rate=None, checks=(), written=written)
    if design.kind != "pps":
        return design
    draws = -call("log1p", -pi)
    return replace(design, measure=draws, draw_rate=expect(draws))


def bounds_with(
    spec: Specification, solution: Solution, notes: list[str] | None = None, error: float = 0.0
) -> Bounds:
    # What is said of the declared π's positivity does not hold for another π.
    kept = [note for note in spec.notes if "positivity" not in note]
    design = design_with(spec, solution.metric.pi)
    return bounds_of(spec, design, solution, (*(notes or ()), *kept), error)


def formula_of(bounds: Bounds) -> str | None:
    population, solution = bounds._spec.population, bounds._solution
    with suppress(UnprintableError, NoAnswerError):
        return printed(solution.metric.pi, population.named, population.levels, solution.grid.value)
    return None


def design_table(bounds: Bounds, strata: Allocation | None) -> dict[str, Any] | None:
    design, formula = bounds._design, formula_of(bounds)
    if strata and strata.n is not None:
        counts = dict(zip(strata.labels, strata.n.tolist(), strict=True))
        return {**design.written, "n": counts if design.strata else counts["all"]}
    if formula is None:
        return None
    if design.draw_rate:
        rate = bounds._solution.grid.value(design.draw_rate)
        return {**design.written, "measure": f"-log(1 - ({formula}))", "draw_rate": rate}
    return {**design.written, "pi": formula}


def frame_with_pi(bounds: Bounds) -> pd.DataFrame:
    population, pi = bounds._spec.population, bounds._solution.metric.pi
    if population.frame is None:
        raise InputError("The study has no [frame] to which π could be added. Use the formula.")
    if others := sorted(variable.name for variable in pi.variables if not variable.is_frame):
        raise InputError(f"π depends on {', '.join(others)}, which the frame does not hold.")
    table = population.frame.table()
    values = bounds._solution.grid.at([pi], population.setting.columns)[0]
    name = "pi"
    while name in table.columns:
        name += "_new"
    return table.assign(**{name: np.broadcast_to(values, len(table))})

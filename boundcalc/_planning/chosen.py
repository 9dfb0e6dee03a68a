"""A chosen π as a design: its formula, its `[design]` table, and its column of the frame."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from boundcalc._bounds.result import Bounds, bounds_of
from boundcalc._bounds.solver import Solution, Solver
from boundcalc._errors import InputError, NoAnswerError
from boundcalc._language.graph import ONE, Node, Number, call, walk
from boundcalc._language.numerical import Charge, Numerical, numerical_in
from boundcalc._planning.allocation import Allocation
from boundcalc._planning.cells.feasible import least_scale
from boundcalc._planning.cells.form import spelt_out, with_numbers
from boundcalc._planning.cells.tabulation import with_quadrature_for
from boundcalc._planning.options import class_ceiling
from boundcalc._planning.routes.sieve.bounds import bounds_in_sieve
from boundcalc._planning.routes.sieve.formula import written_out
from boundcalc._population.expectation import expect
from boundcalc._population.variables import Column, Variable, leaves_of
from boundcalc._quadrature.grid import Grid
from boundcalc._quadrature.refinement import ACCURACY
from boundcalc._specification.design import STRUCTURE_KEYS, Design
from boundcalc._specification.design_rates import by_draws
from boundcalc._specification.design_reader import read_design
from boundcalc._specification.printer import UnprintableError, printed
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

if TYPE_CHECKING:
    import pandas as pd


_ROUGH_SCALE = 1e-4  # the accuracy of a factor on a π whose integrals have about three digits
_EXACT_SCALE = 1e-14  # the relative error of a factor on a π that has a formula
_ROUNDING = 1e-13  # relative; a fraction this little above the greatest is still reached
_FRACTION_ACCURACY = 1e-11  # of the integral E[π], so that a budget is met but for rounding


def bounds_under(spec: Specification, pi: Node, accuracy: float = ACCURACY) -> Solution:
    """The solution for any π, including one that a search has left without a formula."""
    if numerical_in(pi) and spec.model.restrictions:
        return bounds_in_sieve(spec, census_of(spec), pi)
    return Solver(with_quadrature_for(spec, pi), pi, accuracy=accuracy).solve()


@dataclass(frozen=True, eq=False)
class _FixedFunction:
    """A node that is always evaluated on one grid, and so at that grid's parameters."""

    node: Node
    grid: Grid
    is_scattered: bool

    @property
    def digest(self) -> int:
        return self.node.order[1]

    def at(self, charge: Charge, *arguments: Array) -> Array:
        names = [leaf.name for leaf in leaves_of(self.node.variables)]
        arrays, before = np.broadcast_arrays(*arguments), self.grid.work
        values = self.grid.at([self.node], dict(zip(names, map(np.ravel, arrays), strict=True)))
        charge(self.grid.work - before)
        return values.reshape(arrays[0].shape)


def held_fixed(solution: Solution) -> Node:
    """The solution's π as a function that stays the same when the parameters change."""
    pi = with_numbers(spelt_out(solution.operator.pi), solution.grid)
    integrals = [n for n in walk(pi) if n.opaque and not isinstance(n, Variable | Column)]
    if not any(node.variables for node in integrals):
        return pi
    endless = [variable for variable in pi.variables if not variable.law.levels]
    function = _FixedFunction(pi, solution.grid, len(endless) > 1)
    return Numerical.of(function, leaves_of(pi.variables))


def census_of(spec: Specification) -> Solution:
    """The solution with full data, after every check of the study."""
    spec.notes  # noqa: B018
    return Solver(spec, ONE).solve()


def design_with(spec: Specification, pi: Node) -> Design:
    """The study's kind and structure, with another π."""
    declared = spec.design
    written = {key: value for key, value in declared.written.items() if key in STRUCTURE_KEYS}
    design = replace(declared, pi=pi, measure=None, draw_rate=None, checks=(), written=written)
    return by_draws(design, pi) if design.kind == "pps" else design


def bounds_with(
    spec: Specification, solution: Solution, notes: list[str] | None = None, error: float = 0.0
) -> Bounds:
    """The bounds for a chosen π, with `error` added to their own."""
    # What is said of the declared π's positivity does not hold for another π.
    kept = [note for note in spec.notes if "positivity" not in note]
    design = design_with(spec, solution.operator.pi)
    bounds = bounds_of(
        with_quadrature_for(spec, solution.operator.pi),
        design,
        solution,
        (*(notes or ()), *kept),
    )
    return replace(bounds, rel_error=float(bounds.rel_error + error))


def scaled_pi(spec: Specification, shape: Node, scale: float, ceiling: Node) -> Node:
    """The π that results from multiplying a design's rate by `scale`, up to `ceiling`.

    `shape` is π itself, or for sampling with replacement the expected number of draws.
    """
    if spec.design.kind == "pps":
        return -call("expm1", -scale * shape)
    if isinstance(shape, Number) and isinstance(ceiling, Number):
        return Number.of(min(scale * float(shape.value), ceiling.value))
    return call("min", scale * shape, ceiling)


def scale_accuracy(shape: Node) -> float:
    """How closely a factor on this π can be found."""
    return _ROUGH_SCALE if numerical_in(shape) else _EXACT_SCALE


def pi_at_fraction(spec: Specification, fraction: float, weight: Node = ONE) -> Node:
    """The declared π, scaled under its class's ceiling until E[weight × π] is `fraction`."""
    spec.notes  # noqa: B018
    shape, ceiling = spec.design.measure or spec.design.pi or ONE, class_ceiling(spec, None)
    rough = bool(numerical_in(shape))
    number = (with_quadrature_for(spec, shape) if rough else spec).population.quadrature.number
    if (most := number(expect(weight * ceiling))) < fraction * (1 - _ROUNDING):
        raise NoAnswerError(f"this kind of design reaches a fraction of {most:.12g} at most.")
    if most <= fraction:
        return ceiling
    shape /= number(expect(weight * shape))

    def shortfall(scale: float) -> float:
        return fraction / number(
            expect(weight * scaled_pi(spec, shape, scale, ceiling)), _FRACTION_ACCURACY
        )

    scale = least_scale(shortfall, fraction, (fraction / 2, 1e12), scale_accuracy(shape))
    return scaled_pi(spec, shape, scale, ceiling)


def formula_of(bounds: Bounds) -> str | None:
    """π in the grammar of a study, or None if it cannot be written so."""
    population, solution = bounds._spec.population, bounds._solution
    with suppress(UnprintableError, NoAnswerError):
        pi = written_out(spelt_out(solution.operator.pi))
        return printed(pi, population.named, population.levels, solution.grid.value)
    return None


def design_table(bounds: Bounds, strata: Allocation | None) -> dict[str, Any] | None:
    """The `[design]` table that declares the whole numbers, or else π by its formula."""
    design = bounds._design
    if strata and strata.n is not None:
        counts = dict(zip(strata.labels, strata.n.tolist(), strict=True))
        return {**design.written, "n": counts if design.strata else counts["all"]}
    if (formula := formula_of(bounds)) is None:
        return None
    # The formula holds any size measure already.
    return {key: value for key, value in design.written.items() if key != "measure"} | {
        "pi": formula
    }


def frame_with_pi(bounds: Bounds, table: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """The frame with the π of `bounds`, or else with that of the `[design]` table given."""
    population, pi = bounds._spec.population, bounds._solution.operator.pi
    if population.frame is None:
        raise InputError("The study has no [frame] to which π could be added.")
    if table is not None and bounds.size:
        pi = read_design(table, population, int(bounds.size)).required_pi()
    if others := sorted(variable.name for variable in pi.variables if not variable.is_frame):
        raise InputError(f"π depends on {', '.join(others)}, which the frame does not hold.")
    frame = population.frame.table()
    values = bounds._solution.grid.at([pi], population.setting.columns)[0]
    name = "pi"
    while name in frame.columns:
        name += "_new"
    return frame.assign(**{name: np.broadcast_to(values, len(frame))})

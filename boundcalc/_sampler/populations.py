"""Finite populations: drawn from the declared laws, or as a frame records them."""

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from boundcalc._errors import InputError
from boundcalc._input.column import FrameColumn
from boundcalc._input.frame import Frame
from boundcalc._language.graph import ONE, ZERO, Node
from boundcalc._population.continuous import Uniform
from boundcalc._population.discrete import Binomial, NegativeBinomial, Poisson
from boundcalc._population.law import Law
from boundcalc._population.variables import Transformed, Variable
from boundcalc._quadrature.draws import draw_rows
from boundcalc._sampler.groups import Floats, Indices
from boundcalc._sampler.units import Calculator, Units, is_tabulated
from boundcalc._specification.population import Population
from boundcalc._types import Array

MAX_UNITS = 50_000_000  # at 400 MB for each variable, what an ordinary machine can hold
_FEW_LEVELS = 24  # past this, a binary search beats one comparison for each level
_HALF_STEP = 2.0**-54  # keeps a uniform random number off 0, where a quantile may be infinite
_SAME_LEVEL = 1e-14  # relative; a value this near a level differs from it only by rounding


def draw_variables(units: Units, variables: Iterable[Variable], rng: np.random.Generator) -> None:
    """Give every unit a random value of each variable. Parents must come before their children."""
    for variable in variables:
        law = variable.law
        if variable.is_frame:
            units.set_codes(variable, draw_rows(units.calculator.grid, units.size, rng))
        elif is_tabulated(variable):
            set_quantiles(units, variable, rng.random(units.size))
        elif isinstance(law, Transformed) and isinstance(law.args[0], Variable):
            draw_variables(units, [law.args[0]], rng)
            units.values[variable] = units[law.args[1]]
        elif (values := law.draw(rng, units.size, *[units[arg] for arg in law.args])) is not None:
            units.values[variable] = values
        else:
            set_quantiles(units, variable, rng.random(units.size))


def set_quantiles(units: Units, variable: Variable, u: Floats) -> None:
    """Give each unit the value of `variable` below which its own law has probability `u`."""
    law = variable.law
    if law.levels:
        codes = _level_at(u, [units[p] for _, p in law.levels[:-1]])
        if is_tabulated(variable):
            units.set_codes(variable, codes)
        else:
            values = units.stacked([value for value, _ in law.levels])
            units.values[variable] = values[codes, np.arange(units.size)]
    elif law.discrete:
        units.values[variable] = _count_at(u + _HALF_STEP, law, [units[arg] for arg in law.args])
    else:
        uniform, quantile = _quantile_function(variable)
        units.values[uniform] = u + _HALF_STEP
        units.values[variable] = units[quantile]


@lru_cache(256)
def _quantile_function(variable: Variable) -> tuple[Variable, Node]:
    uniform = Variable.of(f"`uniform` {variable.name}", Uniform(ZERO, ONE))
    return uniform, variable.law.quantile(uniform, 1 - uniform)


def _level_at(u: Floats, shares: list[Array]) -> Indices:
    """The number of partial sums of `shares` that each u reaches."""
    if len(shares) > _FEW_LEVELS and not any(share.ndim for share in shares):
        return np.searchsorted(np.cumsum(shares), u, side="right")
    codes, below = np.zeros(len(u), np.min_scalar_type(len(shares))), np.zeros(())
    for share in shares:
        below = below + share
        codes += (u >= below).view(np.uint8)
    return codes.astype(np.intp)


def _count_at(u: Floats, law: Law, args: list[Array]) -> Floats:
    from scipy import stats

    if isinstance(law, Binomial):
        return np.asarray(stats.binom.ppf(u, np.rint(args[0]), args[1]))
    if isinstance(law, NegativeBinomial):
        return np.asarray(stats.nbinom.ppf(u, args[1], args[1] / (args[0] + args[1])))
    assert isinstance(law, Poisson)
    return np.asarray(stats.poisson.ppf(u, args[0]))


def frame_rows(population: Population) -> Indices:
    """The row of the frame that each of its units comes from."""
    frame = population.frame
    assert frame
    if frame.size > MAX_UNITS:
        raise InputError(
            f"[frame]: its {frame.size:,} units are past the limit of {MAX_UNITS:,} that can be"
            " listed one by one. Work on one part of it at a time."
        )
    return np.repeat(np.arange(frame.rows), row_counts(frame))


def row_counts(frame: Frame) -> Indices:
    """The number of units that each row of the frame stands for."""
    if frame.counts is None:
        return np.ones(frame.rows, np.intp)
    if (frame.counts != np.rint(frame.counts)).any():
        raise InputError("[frame] count: to select units, every count must be whole. Round them.")
    return frame.counts.astype(np.intp)


def frame_units(population: Population, calculator: Calculator, rows: Indices) -> Units:
    """One unit for each entry of `rows`, with the columns of that row of the frame."""
    units = Units(calculator, len(rows))
    if population.row:
        units.set_codes(population.row, rows)
    return units


def record_from_frame(
    units: Units, variable: Variable, population: Population, rows: Indices
) -> bool:
    """Take a declared variable's values from the frame, if it has a column of that name."""
    frame = population.frame
    if frame is None or not frame.source.resolve(variable.name):
        return False
    column = frame.extra(variable.name)
    record(units, variable, replace(column, values=column.values[rows]), population, "[frame]")
    return True


def record(
    units: Units, variable: Variable, column: FrameColumn, population: Population, where: str
) -> None:
    """Take a variable's values from a column of data with one entry for each unit."""
    values = _numbers(variable, column, population, where)
    if not is_tabulated(variable):
        units.values[variable] = values
        return
    levels = units.calculator.grid.values([value for value, _ in variable.law.levels])
    matches = np.isclose(values[:, None], levels, rtol=_SAME_LEVEL, atol=0)
    if not (known := matches.any(axis=1)).all():
        listed = ", ".join(population.levels.label(variable, level) for level in levels[:12])
        raise InputError(
            f"{where}: column '{variable.name}' holds {values[~known][0]:g}, but its declared law"
            f" takes only {listed}. Recode the column, or change the law."
        )
    units.set_codes(variable, matches.argmax(axis=1))


def _numbers(variable: Variable, column: FrameColumn, population: Population, where: str) -> Floats:
    texts, name = population.levels.texts(variable), variable.name
    if texts is None:
        if column.levels is not None:
            raise InputError(f"{where}: column '{name}' must hold numbers, but {column.why_text}.")
        return column.values
    if column.levels is None or not set(column.levels) <= set(texts):
        raise InputError(f"{where}: column '{name}' must hold only the levels {', '.join(texts)}.")
    codes = np.array([population.levels.code(text) for text in column.levels], float)
    return codes[column.values.astype(np.intp)]

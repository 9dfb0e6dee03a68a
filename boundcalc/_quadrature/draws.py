"""Random units from the declared laws."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from boundcalc._language.graph import Node, Unknown
from boundcalc._population.law import Law
from boundcalc._population.variables import Transformed, Variable, ancestry, in_order
from boundcalc._quadrature.evaluator import Evaluator
from boundcalc._quadrature.scope import Binding, Scope
from boundcalc._types import Array

BELOW, ABOVE = Unknown.of("probability below"), Unknown.of("probability above")


def quantiles(grid: Evaluator, law: Law, scope: Scope, u: Array, s: Array) -> Array:
    """The law's quantiles with the probability u below them, and s = 1 − u above."""
    u, s = _without_repeats(u), _without_repeats(s)
    return grid.evaluate(_quantile(law), scope.trying(BELOW, u).trying(ABOVE, s))


def _without_repeats(values: Array) -> Array:
    """With a length of 1 along each axis on which nothing changes.

    The rows of a frame often share their probabilities, and a gamma law of one shape then needs
    its costly inverse only once for all of them.
    """
    for axis in range(values.ndim):
        if values.shape[axis] > 1 and (values == (first := values.take([0], axis))).all():
            values = first
    return values


@lru_cache(1024)
def _quantile(law: Law) -> Node:
    return law.quantile(BELOW, ABOVE)


def draw_scope(
    grid: Evaluator,
    variables: Iterable[Variable],
    size: int,
    rng: np.random.Generator,
    rows: Array | None = None,
) -> Scope:
    """The variables and their ancestors. `rows` fixes the rows of the frame."""
    scope = Scope({})
    for variable in in_order(ancestry(variables)):
        if variable.is_frame:
            chosen = draw_rows(grid, size, rng) if rows is None or variable.unit else rows
            columns = {name: column[chosen] for name, column in grid.setting.columns.items()}
            scope = scope.plus({variable: Binding.passing_rows(columns, size)})
        else:
            scope = scope.trying(variable, _draw(grid, variable, scope, size, rng))
    return scope


def draw_rows(grid: Evaluator, size: int, rng: np.random.Generator) -> Array:
    weights = grid.setting.row_weights
    if weights is not None:
        return rng.choice(len(weights), size, p=weights)
    return rng.integers(grid.setting.rows, size=size)


def _draw(
    grid: Evaluator, variable: Variable, scope: Scope, size: int, rng: np.random.Generator
) -> Array:
    law = variable.law
    if isinstance(law, Transformed):
        base = law.args[0]
        assert isinstance(base, Variable)
        return grid.evaluate(law.args[1], scope.trying(base, _draw(grid, base, scope, size, rng)))
    try:
        values = law.draw(rng, size, *[grid.evaluate(arg, scope) for arg in law.args])
    except ValueError:
        return np.full(size, np.nan)  # impossible parameters, which the study's checks name
    if values is None:
        u = rng.random(size) + 2.0**-54
        values = quantiles(grid, law, scope, u, 1 - u)
    return values

"""Values of φ^F, d, π and other functions of a unit, at points that the user gives by name."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from boundcalc._errors import InputError, suggestion
from boundcalc._language.algebra import solve
from boundcalc._language.functions import log
from boundcalc._language.graph import Node, Unknown, call, substitute, total, walk
from boundcalc._language.numerical import Numerical
from boundcalc._language.syntax import composed
from boundcalc._population.variables import Column, Variable, in_order
from boundcalc._quadrature.grid import Grid
from boundcalc._specification.population import Population
from boundcalc._types import Array


def evaluate(
    nodes: Sequence[Node], points: Any, named: Mapping[str, Any], population: Population, grid: Grid
) -> Array:
    """The value of each node at the points in `points` and `named`.

    `points` is a mapping or a DataFrame, which may hold other columns too. The values broadcast
    together. The result has their shape, and a last axis for the nodes.
    """
    if points is not None and not hasattr(points, "items"):
        raise InputError("Give the values by name, as in X=[0, 1], or in a mapping or a DataFrame.")
    given = {}
    for name, values in [*(() if points is None else points.items()), *named.items()]:
        source = population.frame.source if population.frame else None
        declared = name if name in population.named or not source else source.resolve(str(name))
        if declared in population.named:
            given[declared] = _numbers(declared, values, population)
        elif name in named:
            raise InputError(f"'{name}' is not a variable. {suggestion(name, population.named)}")
    shape = common_shape(*given.values())
    flat = {name: np.broadcast_to(values, shape).ravel() for name, values in given.items()}
    if not all(shape):
        return np.empty((*shape, len(nodes)))
    _complete(flat, population, grid)
    return grid.at(nodes, flat).T.reshape(*shape, len(nodes))


def witnesses(node: Node) -> list[Node]:
    """Nodes that are not finite where an input of `node` is missing or impossible.

    `node` itself may be finite there, since a table or a limit can turn such an input into a
    number.
    """
    inputs = [n for n in walk(node) if isinstance(n, Column | Numerical)]
    variables = [variable for variable in in_order(node.variables) if not variable.is_frame]
    listed = [total(call("eq", v, x) for x, _ in v.law.levels) for v in variables if v.law.levels]
    return [*inputs, *variables, *map(log, listed)]


def common_shape(*arrays: Array) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*[values.shape for values in arrays])
    except ValueError:
        raise InputError("The values of the variables have shapes that do not broadcast.") from None


def indicators(delta: Any) -> Array:
    with suppress(TypeError, ValueError):
        if np.isin(numbers := np.asarray(delta, dtype=float), (0, 1)).all():
            return numbers != 0
    raise InputError("delta: it must be 1 for a sampled unit, and 0 for any other.")


def _numbers(name: str, values: Any, population: Population) -> Array:
    texts = population.levels.texts(population.named[name])
    if texts is None:
        try:
            return np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"The values of {name} must be numbers.") from None
    seen, position = np.unique(np.asarray(values).astype(str), return_inverse=True)
    levels = list(map(composed, seen.tolist()))
    for text in set(levels) - set(texts):
        raise InputError(f"{name} has no level '{text}'. {suggestion(text, texts)}")
    codes = np.array([population.levels.code(text) for text in levels], dtype=float)
    return codes[position].reshape(np.shape(values))


def _complete(flat: dict[str, Array], population: Population, grid: Grid) -> None:
    """Add each variable that a given derived one determines."""
    for name in [name for name in flat if not population.named[name].opaque]:
        node = population.named[name]
        missing = [v for v in in_order(node.variables) if not v.is_frame and v.name not in flat]
        if len(missing) == 1:
            value = Unknown.of("`height`")
            if len(roots := solve(node, missing[0], value) or []) == 1:
                stand_in = Variable.of(name, missing[0].law)
                flat[missing[0].name] = grid.at([substitute(roots[0], {value: stand_in})], flat)[0]

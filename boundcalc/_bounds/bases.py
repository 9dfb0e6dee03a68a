"""Fixed bases for d: polynomials, splines, or the user's own expressions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice
from typing import Any

import numpy as np

from boundcalc._errors import InputError
from boundcalc._language.graph import ONE, Node, Number, call
from boundcalc._population.law import TwoMoments
from boundcalc._population.variables import Variable
from boundcalc._specification.population import Population
from boundcalc._specification.specification import Specification
from boundcalc._types import Array

MAX_FUNCTIONS = 400
_PILOT = 4096  # draws from which the knots and scales are set
_FEW_LEVELS = 12  # a column with no more values enters by their indicators
Graded = list[tuple[int, Node]]  # functions with their degrees


@dataclass(frozen=True)
class Basis:
    """Functions of a unit in whose span d is sought, with the name that a result shows."""

    name: str
    functions: tuple[Node, ...]


def read_basis(basis: Any, spec: Specification) -> Basis | None:
    """None stands for the default, which is grown from the residual."""
    if basis is None or basis == "residual":
        return None
    if isinstance(basis, str) and (family := re.fullmatch(r"\s*(\w+)\s*:\s*(.*)", basis)):
        least = {"polynomial": 1, "spline": 4}.get(family[1])
        if least is None or not re.fullmatch("[0-9]{1,3}", family[2]) or int(family[2]) < least:
            raise InputError(
                f"basis: '{basis}' is not known. Write polynomial:4 (the total degree), spline:8"
                " (cubic, with 4 or more functions a variable), or a list of expressions."
            )
        functions = _products(spec.population, family[1], int(family[2]))
        return Basis(f"{family[1]}:{family[2]}", functions)
    items = basis if isinstance(basis, list | tuple) else [basis]
    functions = _limited([spec.bind(item, "basis") for item in items])
    for function in functions:
        spec.validator.check_defined("basis", function)
    return Basis("given expressions", functions)


def _limited(functions: Sequence[Node]) -> tuple[Node, ...]:
    if not 0 < len(functions) <= MAX_FUNCTIONS:
        raise InputError(f"basis: it must have 1 to {MAX_FUNCTIONS} functions, the limit.")
    return tuple(functions)


def _products(population: Population, family: str, order: int) -> tuple[Node, ...]:
    """All products of one function of each variable, up to the total degree `order`."""
    grid = population.quadrature.grid()
    pilot = grid.draw(population.variables, _PILOT, np.random.default_rng(0))
    pilot |= population.setting.columns
    products: Graded = [(0, ONE)]
    for variable in population.variables:
        for leaf in variable.columns or (variable,):
            factors = _functions_of(leaf, pilot[leaf.name], population, family, order)
            joint = ((j + k, a * b) for j, a in products for k, b in factors if j + k <= order)
            products = [*products, *islice(joint, MAX_FUNCTIONS + 2)][: MAX_FUNCTIONS + 2]
    return _limited([function for _, function in products[1:]])


def _functions_of(
    leaf: Node, values: Array, population: Population, family: str, order: int
) -> Graded:
    """Without the constant. A spline's functions have degree 0, so that all products are kept."""
    step, law = int(family == "polynomial"), leaf.law if isinstance(leaf, Variable) else None
    levels = [value for value, _ in law.levels] if law else []
    if not law and (len(seen := np.unique(values)) <= _FEW_LEVELS or population.levels.texts(leaf)):
        levels = [Number.of(value) for value in seen.tolist()]
    if levels:
        return [(step, call("eq", leaf, level)) for level in levels[1:]]
    low, centre, high = np.quantile(values, [0.1, 0.5, 0.9]).tolist()
    scale = (high - low) / 2 or 1.0
    z = (leaf - centre) / scale
    if isinstance(law, TwoMoments):
        return [(step, z)]  # the mean of a higher power's square needs more than two moments
    if family == "polynomial":
        return [(k, z**k) for k in range(1, order + 1)]
    knots = (np.quantile(values, np.arange(1, order - 3) / (order - 3)) - centre) / scale
    bends = [call("max", z - Fraction(knot), 0) ** 3 for knot in np.unique(knots).tolist()]
    return [(0, function) for function in (z, z**2, z**3, *bends)]

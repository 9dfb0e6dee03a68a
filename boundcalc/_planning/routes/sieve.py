"""Finitely many functions that span those of some variables, wholly or all but."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product as choices
from typing import ClassVar

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from boundcalc._language.graph import ONE, Node, as_node, call, product
from boundcalc._language.numerical import Charge, Numerical
from boundcalc._language.tables import distinct
from boundcalc._population.variables import Variable
from boundcalc._quadrature.grid import Grid
from boundcalc._types import Array

_PILOT = 4096
_REACH = 4  # in standard deviations


def is_endless(node: Node) -> bool:
    """Whether it is a variable with more values than can be listed."""
    return isinstance(node, Variable) and not node.law.levels and not node.is_frame


def levels_of(nodes: Sequence[Node], grid: Grid) -> tuple[list[Node], Array]:
    """Those of `nodes` that take finitely many values, and the values that they take together."""
    own = [c for n in nodes if not is_endless(n) for c in getattr(n, "columns", ()) or [n]]
    return own, distinct(list(grid.tabulate(own)[1]))[0] if own else np.zeros((1, 0))


def sieve(nodes: Sequence[Node], known: frozenset[Variable], grid: Grid, degree: int) -> list[Node]:
    """An indicator for each level, times the products of series up to a total `degree`."""
    labels, keys = levels_of(nodes, grid)
    cells = [
        product(call("eq", *p) for p in zip(labels, key, strict=True)) for key in keys.tolist()
    ]
    series = [
        _series(node, known, grid, degree)
        for node in nodes
        if isinstance(node, Variable) and is_endless(node)
    ]
    orders = [k for k in choices(range(degree + 1), repeat=len(series)) if sum(k) <= degree]
    terms = [product(own[k] for own, k in zip(series, order, strict=True)) for order in orders]
    return [cell * term for cell in cells for term in terms]


@dataclass(frozen=True, eq=False)
class _Series:
    """`powers` of the argument plus a Chebyshev series, which an endless range is bent to fit."""

    centre: float
    scale: float
    powers: int
    coefficients: Array
    edges: ClassVar[Mapping[Node, Sequence[float]]] = {}
    is_searched, is_scattered = True, False

    @property
    def digest(self) -> int:
        return zlib.crc32(self.coefficients.tobytes())

    def at(self, charge: Charge, *arguments: Array) -> Array:
        x = (arguments[0] - self.centre) / self.scale
        charge(3 * x.size * self.coefficients.size)
        if not self.powers:
            return chebyshev.chebval(x, self.coefficients)
        plain, bent = np.split(self.coefficients, [self.powers])
        return polynomial.polyval(x, plain) + chebyshev.chebval(x / np.hypot(1, x), np.r_[0, bent])


def _series(variable: Variable, known: frozenset[Variable], grid: Grid, degree: int) -> list[Node]:
    """One for each degree, nearly orthonormal. They follow the variable's law if its parents are
    `known`. The low powers come first, since normal laws call for nothing else."""
    law, argument = variable.law, as_node(variable)
    if variable.parents and variable.parents <= known:
        argument = (variable - law.location_scale[0]) / law.location_scale[1]
    points = grid.draw([variable], _PILOT, np.random.default_rng(0))
    x = grid.at([argument], points)[0]
    if all(law.support) and not law.discrete:
        centre, scale, powers = (x.max() + x.min()) / 2, np.ptp(x) / 2, 0
    else:
        low, centre, high = np.quantile(x, [0.16, 0.5, 0.84])
        scale, powers = _REACH * ((high - low) / 2 or 1.0), 1 if law.heavy else 3
        x = np.r_[x, centre + 1.5 * (x - centre)]  # which keeps the functions tame in the tails
    raw = [
        _Series(centre, scale, powers, unit).at(lambda _: None, x) for unit in np.eye(degree + 1)
    ]
    upper = np.linalg.qr(np.transpose(raw) / np.sqrt(x.size)).R
    mixed = np.linalg.inv(upper.T + 1e-14 * np.eye(len(upper)))
    return [ONE, *[Numerical.of(_Series(centre, scale, powers, c), [argument]) for c in mixed[1:]]]

"""Stand-ins along one continuous variable, for where the projection moves with π.

A trial design written in cut points and polynomials holds no integral, so it costs no more to
solve than a declared one. The gap is certified without the stand-ins.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundcalc._language.functions import exp, where
from boundcalc._language.graph import HALF, Call, Node
from boundcalc._planning.form import Form
from boundcalc._planning.neyman import Array
from boundcalc._planning.rule import Rule
from boundcalc._planning.thresholds import Thresholds
from boundcalc._planning.variance import entries
from boundcalc._quadrature.grid import Grid

_MEMORY = 5
_LONGEST_LEAP = 3  # plain steps; towards a threshold, a free extrapolation runs wild
_INSIDE = 1 - 1e-9  # so that rounding never takes π past a limit


def with_fitted_information(form: Form, line: Thresholds, grid: Grid) -> Form:
    values = np.array([line.on_mesh(field, grid) for field in form.fields])
    if not np.isfinite(values).all():
        return form
    rows, columns = entries(len(form.scores))
    sizes = 1 + values[rows == columns].mean(axis=0)  # the scores have a variance of 1
    return replace(form, fitted=[line.smooth(own, sizes) for own in values])


def neyman_rule(line: Thresholds, logs: Array, price: Node, rule: Rule, grid: Grid) -> Node:
    """√(a/price) between its limits, from log a on the mesh."""
    a, floor, ceiling = np.exp(logs), rule.floor, rule.ceiling
    low, high = (line.on_mesh(price * edge**2, grid) for edge in (floor, ceiling))
    wanted = np.log(np.clip(a, low, high))
    slack = np.exp(
        np.minimum(4 * abs(logs - wanted), 10)
    )  # past a limit, little accuracy is needed

    def misfit(fitted: Node) -> float:
        reached = np.log(np.clip(line.on_mesh(fitted, grid), low, high))
        return float((abs(reached - wanted) * line.emphasis**2).sum())

    # The logarithm suits an a that falls away, but not one that dips close to 0.
    with np.errstate(all="ignore"):
        fitted = min(exp(line.smooth(logs, slack)), line.smooth(a, a * slack), key=misfit)
    square = fitted / price
    free = (exp(fitted.args[0] / 2) if isinstance(fitted, Call) else fitted**HALF) / price**HALF
    # Named intervals spare the quadrature a search for kinks on every grid.
    above = line.positive(square - _INSIDE * ceiling**2, grid)
    below = line.positive(floor**2 - _INSIDE * square, grid)
    return where(above + line.beyond, ceiling, where(below, floor, free))


class Extrapolation:
    """Anderson's acceleration of a fixed-point iteration, whose entries matter as `emphasis`."""

    def __init__(self, emphasis: Array) -> None:
        self._emphasis = emphasis
        self._images: list[Array] = []
        self._changes: list[Array] = []
        self._point: Array | None = None

    def __call__(self, image: Array) -> Array:
        """The next point, given the image of the last."""
        if self._point is not None:
            change = ((image - self._point) * self._emphasis).ravel()
            self._images = [*self._images[-_MEMORY:], image]
            self._changes = [*self._changes[-_MEMORY:], change]
            if len(self._images) > 1:
                shares = np.linalg.lstsq(np.diff(self._changes, axis=0).T, change, rcond=1e-8)[0]
                leap = np.tensordot(shares, np.diff(self._images, axis=0), 1)
                length = np.linalg.norm(leap * self._emphasis) / np.linalg.norm(change)
                image = image - leap / max(length / _LONGEST_LEAP, 1)
        self._point = image
        return image

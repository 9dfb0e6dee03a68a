"""Stand-ins along one continuous variable, for where the projection moves with π.

A trial design written in cut points and polynomials holds no integral, so it costs no more to
solve than a declared one. The gap is certified without the stand-ins.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundcalc._language.functions import where
from boundcalc._language.graph import HALF, Node
from boundcalc._planning.form import Form
from boundcalc._planning.neyman import Array
from boundcalc._planning.rule import Rule
from boundcalc._planning.thresholds import Thresholds
from boundcalc._planning.variance import entries
from boundcalc._quadrature.grid import Grid

_MEMORY = 5


def with_fitted_information(form: Form, line: Thresholds, grid: Grid) -> Form:
    values = np.array([line.on_mesh(field, grid) for field in form.fields])
    if not np.isfinite(values).all():
        return form
    rows, columns = entries(len(form.scores))
    sizes = 1 + values[rows == columns].mean(axis=0)  # the scores have a variance of 1
    return replace(form, fitted=[line.smooth(own, sizes) for own in values])


def neyman_rule(line: Thresholds, logs: Array, price: Node, rule: Rule, grid: Grid) -> Node:
    """√(a/price) between its limits, from log a on the mesh."""
    a = np.exp(logs)
    square, floor, ceiling = line.smooth(a, a) / price, rule.floor, rule.ceiling
    # Named intervals spare the quadrature a search for kinks on every grid.
    above, below = line.positive(square - ceiling**2, grid), line.positive(floor**2 - square, grid)
    return where(above + line.beyond, ceiling, where(below, floor, square**HALF))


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
                image = image - np.tensordot(shares, np.diff(self._images, axis=0), 1)
        self._point = image
        return image

"""Functions of a unit against one variable: curves where they are curves, and else points.

The units are drawn from the population, so every point that is shown can occur in it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from boundcalc._display.style import MARKERS, label_levels, literal, look, position
from boundcalc._specification.population import Population
from boundcalc._types import Array

_UNITS = 2000
_POINTS = 350
_FEW_LEVELS = 12
_FEW_CURVES = 4
_TAIL = 0.003  # of the units, left off at each end of a continuous axis
_WINDING = 6  # a curve travels up and down by at most this many times its range
Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Covariate:
    """With few distinct values, or text, `levels` names them and `values` are their places."""

    name: str
    values: Array
    levels: list[str] | None


@dataclass(frozen=True)
class Series:
    """`weights` say how likely each unit is to be among the points that are shown."""

    label: str
    values: Array
    weights: Array | None = None


class Profile:
    def __init__(self, population: Population, names: Sequence[str]) -> None:
        grid, frame = population.quadrature.grid(), population.frame
        rng, rows = np.random.default_rng(0), None
        if frame and population.row and frame.rows <= _UNITS:
            rows = np.resize(np.arange(frame.rows), _UNITS)  # so that no row is missed
        self.points = grid.draw(population.variables, _UNITS, rng, rows)
        self.covariates = [
            _covariate(population, name, grid.at([population.named[name]], self.points)[0])
            for name in names
        ]

    def axis(self, name: str | None, values: Array, among: Sequence[str]) -> Covariate:
        """The variable named, or else the one `among` those that says most about `values`."""
        if name is not None:
            return self.covariates[position("x", name, [x.name for x in self.covariates])]

        def merit(x: Covariate) -> tuple[bool, float, bool]:
            explained = round(_explained(x, values), 2)
            return x.levels is None and explained > 0.1, explained, x.levels is None

        return max((x for x in self.covariates if x.name in among), key=merit)

    def draw(self, ax: Axes, x: Covariate, several: Sequence[Series]) -> None:
        inside = np.ones(_UNITS, bool)
        if x.levels is None:
            low, high = np.quantile(x.values, [_TAIL, 1 - _TAIL])
            inside = (low <= x.values) & (x.values <= high)
        order = np.argsort(x.values, kind="stable")
        for k, series in enumerate(several):
            units = order[(inside & np.isfinite(series.values))[order]]
            if x.levels:
                shift = 0.12 * (k - (len(several) - 1) / 2)
                _points(ax, x.values + shift, series, units, k)
            elif curves := self._curves(series.values, units):
                for g, (name, members) in enumerate(curves.items()):
                    marks = {"marker": MARKERS[g], "markevery": 0.12} if name else {"marker": ""}
                    label = f"{series.label}, {name}" if name else series.label
                    style = look(k, zorder=3, label=label, **marks)
                    ax.plot(x.values[members], series.values[members], **style)
            else:
                _points(ax, x.values, series, units, k)
        if x.levels:
            label_levels(ax, x.levels)

    def _curves(self, values: Array, units: Indices) -> dict[str, Indices] | None:
        """One curve, or one for each level of some other variable; None if there are none."""
        if _is_curve(values[units]):
            return {"": units}
        for other in self.covariates:
            if other.levels and len(other.levels) <= _FEW_CURVES:
                curves = {
                    f"{literal(other.name)} = {literal(level)}": units[other.values[units] == g]
                    for g, level in enumerate(other.levels)
                }
                if all(_is_curve(values[members]) for members in curves.values()):
                    return curves
        return None


def _covariate(population: Population, name: str, values: Array) -> Covariate:
    node, values = population.named[name], np.broadcast_to(values, _UNITS)
    seen, places = np.unique(values, return_inverse=True)
    if population.levels.texts(node) is not None:
        labels = [population.levels.label(node, value) for value in seen.tolist()]
        return Covariate(name, np.argsort(np.argsort(labels))[places] + 0.0, sorted(labels))
    if seen.size > _FEW_LEVELS:
        return Covariate(name, values, None)
    return Covariate(name, places + 0.0, [f"{value + 0.0:.7g}" for value in seen.tolist()])


def _explained(x: Covariate, values: Array) -> float:
    """The share of the variance of `values` that lies between levels, or slices, of x."""
    groups = x.values.astype(np.intp) if x.levels else x.values.argsort().argsort() * 20 // _UNITS
    centred = np.nan_to_num(values - np.nanmean(values))
    if centred.std() <= 1e-9 * np.nanmax(abs(values)):
        return 0.0
    return float(
        (np.bincount(groups, centred) ** 2 / np.bincount(groups)).sum() / (centred @ centred)
    )


def _is_curve(values: Array) -> bool:
    if values.size < 3 * _WINDING:
        return False  # too few to tell
    return bool(abs(np.diff(values)).sum() <= _WINDING * np.ptp(values) + 1e-9 * abs(values).max())


def _points(ax: Axes, x: Array, series: Series, units: Indices, k: int) -> None:
    pairs = np.c_[x, series.values.astype(np.float32)][units]
    distinct = units[np.unique(pairs, axis=0, return_index=True)[1]]
    style = look(k, linestyle="", label=series.label)
    if distinct.size > _POINTS:
        weights = 1.0 if series.weights is None else series.weights[units] + 1e-300
        waits = np.random.default_rng(k).exponential(size=units.size) / weights
        distinct = units[np.argsort(waits)[:_POINTS]]
    if distinct.size > _POINTS // 4:
        style |= {"markersize": 3, "markeredgewidth": 0.6, "alpha": 0.7}
    ax.plot(x[distinct], series.values[distinct], **style)

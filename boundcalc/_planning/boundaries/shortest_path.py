"""The stratum boundaries that minimise a Lagrangian, as a shortest path through their candidates.

`prices` are the Lagrange multipliers. A class's value is the least, over its sample size n, of
prices · (its part of each variance, its cost, n). These values add up over classes, so each is the
length of an edge from the class's lower boundary to its upper one.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from boundcalc._planning.boundaries.classes import Places, SortedUnits
from boundcalc._types import Array

_COARSE = 48  # candidates from each of four rules; a level with few more values tries them all
_ZOOM = 12  # candidates on either side of a boundary, in each step of its refinement
_FIRST_RANGES, _MOST_PAIRS = 200, 2e6  # of the branch and bound: ranges, and pairs × sums of them


def coarse_places(level: SortedUnits) -> Places:
    """Evenly spaced in rank and in value, and ever closer towards either end."""
    count, values = level.values.size, level.values
    if count <= 4 * _COARSE:
        return np.arange(1, count)
    towards_end = np.geomspace(1, count, _COARSE)
    by_value = np.searchsorted(values, np.linspace(values[0], values[-1], _COARSE))
    places = np.r_[np.linspace(0, count, _COARSE), count - towards_end, towards_end[::2], by_value]
    return np.unique(np.clip(np.rint(places), 1, count - 1)).astype(np.intp)


def best_cuts(level: SortedUnits, prices: Array, known: Places) -> Places:
    """As many boundaries as `known` has, and at least as good: the best on a coarse grid, then
    refined down to single values."""
    if not known.size:
        return known
    places = np.union1d(coarse_places(level), known)
    layers = [places] * known.size
    cuts = _shortest(level, layers, prices)[1]
    while cuts.size:
        windows = [
            _around(layer, cut, level.values.size) for layer, cut in zip(layers, cuts, strict=True)
        ]
        finest = all(np.ptp(window) == window.size - 1 for window in windows)
        if finest and all(
            np.isin(w, layer).all() for w, layer in zip(windows, layers, strict=True)
        ):
            return cuts
        layers, cuts = windows, _shortest(level, windows, prices)[1]
        if finest:
            return cuts
    return known


def _around(layer: Places, cut: int, count: int) -> Places:
    at = int(np.searchsorted(layer, cut))
    step = max(np.diff(layer[max(at - 1, 0) : at + 2]).max(initial=1) * 2 // _ZOOM, 1)
    return np.unique(np.clip(cut + step * np.arange(-_ZOOM, _ZOOM + 1), 1, count - 1))


def _shortest(level: SortedUnits, layers: list[Places], prices: Array) -> tuple[float, Places]:
    """The least value and its boundaries, the k-th from `layers[k]`; none if it is infinite."""
    ends = [np.array([0]), *layers, np.array([level.values.size])]
    steps: dict[tuple[int, int], Array] = {}  # a layer that is repeated is priced once
    for start, end in pairwise(ends):
        if (id(start), id(end)) not in steps:
            steps[id(start), id(end)] = level.class_values(start[:, None], end[None], prices)
    matrices = [steps[id(start), id(end)] for start, end in pairwise(ends)]
    distances = _distances(matrices)
    if not np.isfinite(value := float(distances[-1][0])):
        return value, np.zeros(0, dtype=np.intp)
    cuts, at = [], 0
    for k in range(len(layers), 0, -1):
        at = int((distances[k] + matrices[k][:, at]).argmin())
        cuts.append(ends[k][at])
    return value, np.array(cuts[::-1])


def _distances(matrices: list[Array]) -> list[Array]:
    """From the start to each candidate of each layer."""
    distances = [np.zeros(1)]
    for matrix in matrices:
        distances.append((distances[-1][:, None] + matrix).min(0))
    return distances


def least_value(
    level: SortedUnits, prices: Array, known: Places, tolerance: float
) -> tuple[float, Places]:
    """A lower bound on the value of any boundaries, and the best boundaries that were seen.

    Each boundary is known to lie in one of some ranges. A class then holds at least the units
    between two ranges, and no class has a lower value than a part of it. Ranges that cannot beat
    `known` are dropped, and the rest are split, until the bound is within `tolerance` of the best,
    or single values are left, or the ranges are too many.
    """
    count = level.values.size
    best = float(level.class_values(np.r_[0, known], np.r_[known, count], prices).sum())
    if not known.size:
        return best, known
    most = np.sqrt(_MOST_PAIRS / max(level.moments[0, ..., 0].size, 1))
    starts = (
        np.arange(1, count)
        if count <= most / 2
        else np.union1d(
            coarse_places(level), np.linspace(1, count - 1, _FIRST_RANGES).astype(np.intp)
        )
    )
    ranges, bound = [(starts, np.r_[starts[1:], count] - 1)] * known.size, 0.0
    while max(low.size for low, _ in ranges) <= max(most, starts.size):
        if all((low == high).all() for low, high in ranges):
            value, cuts = _shortest(level, [low for low, _ in ranges], prices)
            return (value, cuts) if value < best else (best, known)
        ends = [(np.array([0]),) * 2, *ranges, (np.array([count]),) * 2]
        matrices = [_bounds_between(level, a, b, prices) for a, b in pairwise(ends)]
        forward, backward = _distances(matrices), _distances([m.T for m in matrices[::-1]])[::-1]
        if (bound := float(forward[-1][0])) >= best - tolerance:
            break
        kept = [forward[k] + backward[k] <= best for k in range(1, len(ends) - 1)]
        ranges = [_halved(low[k], high[k]) for (low, high), k in zip(ranges, kept, strict=True)]
    return min(bound, best), known


def _bounds_between(
    level: SortedUnits, lower: tuple[Places, Places], upper: tuple[Places, Places], prices: Array
) -> Array:
    """The least value of a class that starts in a range of `lower` and ends in one of `upper`."""
    (earliest, latest), (soonest, last) = [x[:, None] for x in lower], [x[None] for x in upper]
    inner = level.sums(latest, np.maximum(latest, soonest), relaxed=True)
    hull = np.maximum(level.units[..., last] - level.units[..., earliest], inner.units)
    return np.where(last > earliest, level.priced(inner, prices, hull)[1].sum(0), np.inf)


def _halved(low: Places, high: Places) -> tuple[Places, Places]:
    middle, wide = (low + high) // 2, low < high
    return np.sort(np.r_[low, middle[wide] + 1]), np.sort(np.r_[middle, high[wide]])

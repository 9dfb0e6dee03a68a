"""Groups of a frame's neighbouring rows, for the variance of a systematic or pivotal sample.

Such a sample is taken to vary as if it were stratified by groups from which two units are expected.
The variance then rests on differences between units that are about one sampled unit apart, as the
estimators from successive differences and from nearest neighbours do.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from boundcalc._language.graph import Node
from boundcalc._language.tables import Lookup, distinct
from boundcalc._specification.design import Design
from boundcalc._specification.population import Population
from boundcalc._types import Array

_IN_A_GROUP = 2.0  # units that are expected to be selected; or to be left out, if those are fewer


@dataclass(frozen=True)
class Neighbours:
    """`label` is a unit's group, and `inflation` is √(k/(k − 1)) for a group of k units."""

    label: Node
    inflation: Node


@lru_cache(4)  # one study asks again for each pair of targets
def neighbour_groups(design: Design, population: Population) -> Neighbours | None:
    """None unless the design sorts or spreads, and uses nothing but the frame."""
    keys, pi = [*design.order, *design.spread], design.required_pi()
    nodes = [*design.strata, *keys]
    sources = [variable for node in (*nodes, pi) for variable in node.variables]
    if not (keys and sources and population.frame) or not all(v.is_frame for v in sources):
        return None
    shares, (chance, *values) = population.quadrature.grid().tabulate([pi, *nodes])
    # Rows that tie on every key stay together, and come in the order of the keys.
    points, place = distinct(values)
    units = np.bincount(place, shares) * population.frame.size
    mass = np.bincount(place, shares * np.minimum(chance, 1 - chance)) * population.frame.size
    count = len(design.strata)
    group = distinct(list(points.T[:count]))[1] if count else np.zeros(len(points), dtype=np.intp)
    coordinates = np.arange(len(points))[:, None]
    if design.spread:
        centre = np.average(points[:, count:], 0, units)
        deviation = np.sqrt(np.average((points[:, count:] - centre) ** 2, 0, units))
        coordinates = (points[:, count:] - centre) / np.where(deviation > 0, deviation, 1)
    group = _halved(group, coordinates, mass)
    size = np.bincount(group, units)[group]
    inflation = np.sqrt(size / np.maximum(size - 1, 1))
    return Neighbours(Lookup.of(nodes, points, group), Lookup.of(nodes, points, inflation))


def _halved(group: Array, coordinates: Array, mass: Array) -> Array:
    """Split each group across its widest coordinate, until all have about `_IN_A_GROUP` of mass."""
    while True:
        size, total = np.bincount(group), np.bincount(group, mass)
        means = np.array([np.bincount(group, x) for x in coordinates.T]) / size
        squares = np.array([np.bincount(group, x**2) for x in coordinates.T]) / size
        widest = (squares - means**2).argmax(0)[group]
        order = np.lexsort([coordinates[np.arange(group.size), widest], group])
        middle = np.empty(group.size)  # the mass before the middle of each point, in its group
        middle[order] = np.cumsum(mass[order]) - mass[order] / 2
        middle -= (np.cumsum(total) - total)[group]
        parts = np.maximum(np.rint(total / _IN_A_GROUP), 1)
        upper = (parts > 1)[group] & (middle > (total * (parts // 2) / parts)[group])
        labels, split = np.unique(2 * group + upper, return_inverse=True)
        if labels.size == size.size:
            return group
        group = split

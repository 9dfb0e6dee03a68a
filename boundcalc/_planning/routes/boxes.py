"""π* over any phase 1, as one rise from floor to ceiling in each group and box of a mesh."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from boundcalc._language.graph import Node
from boundcalc._language.numerical import StepFunction, Steps
from boundcalc._language.tables import LevelTable, Lookup, distinct
from boundcalc._planning.routes.on_mesh import Nodes, OnMesh
from boundcalc._planning.routes.rule import Rule
from boundcalc._quadrature.mesh import Mesh, split
from boundcalc._types import Array

_WIDEST_TILT = 3.0


class Boxes:
    def __init__(self, found: OnMesh) -> None:
        self._found, (self.mesh,) = found, found.nodes.meshes
        self._groups = found.nodes.grouping
        self._keys, self._box = distinct(self._indices(found.nodes))
        self._rises = np.clip(self._means(self._box), 0, 1)

    def _indices(self, nodes: Nodes) -> list[Array]:
        pairs = zip(self.mesh.values(), nodes.places, strict=True)
        panels = [np.searchsorted(cover.edges[1:-1], u) for cover, u in pairs]
        return [self._groups.of(nodes), *panels]

    def _means(self, position: Array) -> Array:
        """Weighted by price, so that they take the same budget."""
        price = self._found.price + 1e-300
        return np.bincount(position, price * self._found.rise) / np.bincount(position, price)

    def finer(self, most: float) -> Mesh:
        """The panels across which π* changes most are halved, up to `most` boxes to a group."""
        found, nodes = self._found, self._found.nodes
        counts = np.array([cover.edges.size - 1 for cover in self.mesh.values()])
        ranked = []
        for k, panel in enumerate(self._indices(nodes)[1:]):
            along = distinct([*nodes.line(k), panel])[1]
            losses = np.bincount(panel, found.loss(self._means(along)[along] - found.rise))
            ranked += [(loss * counts[k], k, at) for at, loss in enumerate(losses.tolist())]
        ranked.sort(reverse=True)
        chosen: list[list[int]] = [[] for _ in counts]
        for loss, k, at in ranked:
            if loss <= ranked[0][0] / 6 or counts.prod() / counts[k] * (counts[k] + 1) > most:
                break
            chosen[k].append(at)
            counts[k] += 1
        pairs = zip(self.mesh.items(), chosen, strict=True)
        return split(self.mesh, {v: (c.edges[1:][at] + c.edges[at]) / 2 for (v, c), at in pairs})

    def meet_limits(self, offset: Array | float) -> None:
        """Tilt the rises until the tightest limit is just met, if the nodes misjudge each by
        `offset`. Boxes at floor or ceiling stay. The rest pay their way, so little is lost."""

        def tilted(tilt: float) -> Array:
            return self._rises / (self._rises + (1 - self._rises) * np.exp(-tilt))

        def excess(tilt: float) -> float:
            own = self._found.nodes.outcome(tilted(tilt)[self._box])[1:] + offset
            return float(own.max(initial=-np.inf))

        binding = self._found.solution.multipliers.any() or excess(0.0) > 0
        if binding and excess(-_WIDEST_TILT) * excess(_WIDEST_TILT) < 0:
            self._rises = tilted(brentq(excess, -_WIDEST_TILT, _WIDEST_TILT, xtol=1e-13))

    def rise(self, nodes: Nodes) -> Array:
        return self._table().at(self._indices(nodes))

    def pi(self, rule: Rule) -> Node:
        if not self.mesh:
            keys = self._groups.keys
            return rule.between(Lookup.of(self._groups.labels, keys, self._rises, open_ended=True))
        edges = {axis: cover.back(cover.edges[1:-1])[0] for axis, cover in self.mesh.items()}
        return rule.between(StepFunction.of(Steps(edges, self._table()), self._groups.node))

    def _table(self) -> LevelTable:
        return LevelTable(self._keys, self._rises, open_ended=True)

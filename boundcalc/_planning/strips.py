"""π* over two continuous variables, in strips across the outer one."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebval

from boundcalc._language.graph import Node
from boundcalc._language.numerical import Fitted
from boundcalc._planning.neyman import Array
from boundcalc._planning.on_mesh import Groups, Nodes
from boundcalc._planning.rule import Rule
from boundcalc._population.variables import Variable
from boundcalc._quadrature.mesh import Mesh, Seams

LINES = 6  # of nodes, to a strip


@dataclass(frozen=True, eq=False)
class Strip:
    """Polynomial seams, and patches between them. All is in Chebyshev's polynomials of variables
    that span −1 to 1: across the strip, and from seam to seam. Beyond them the rise is level.

    `pulls` say, for each constraint, how its excess moves with each seam and each patch.
    """

    seams: Array  # by seam and power
    patches: Array  # by piece, group and two powers
    seam_pulls: Array
    patch_pulls: Array
    tilts: Array  # by piece and group

    def seams_at(self, across: Array | float) -> Array:
        return chebval(across, self.seams.T)

    def rise(self, group: Array, across: Array, inner: Array) -> Array:
        values, position = np.unique(across, return_inverse=True)
        seams = self.seams_at(values)
        piece = (inner > seams[1:-1, position]).sum(0)
        rise, tilt = self.patches[piece, group, 0, 0], self.tilts[piece, group]
        varies = abs(self.patches).reshape(*self.tilts.shape, -1)[..., 1:].max(2) > 0
        if (free := varies[piece, group]).any():
            piece, group, position = piece[free], group[free], position[free]
            terms = chebval(values, np.moveaxis(self.patches, 2, 0))
            along = scaled(inner[free], seams[piece, position], seams[piece + 1, position])
            rise[free] = chebval(along, terms[piece, group, :, position].T, tensor=False).clip(0, 1)
        return rise + tilt * rise * (1 - rise)

    def nudged(self, amounts: Array) -> Strip:
        seams = self.seams.copy()
        seams[:, 0] += self.seam_pulls @ amounts
        return replace(self, seams=seams, tilts=np.clip(self.patch_pulls @ amounts, -1, 1))


def scaled(x: Array | float, low: Array | float, high: Array | float) -> Array:
    """From −1 at `low` to 1 at `high`, and level beyond."""
    return np.clip((2 * x - low - high) / np.maximum(high - low, 1e-300), -1, 1)


@dataclass(frozen=True, eq=False)
class Strips:
    """The rise by group and place. `mesh` holds the outer variable first, with a strip to a panel.

    `edge_pulls` say how each constraint's excess moves with the edges of those panels.
    """

    mesh: Mesh
    groups: Groups
    strips: tuple[Strip, ...]
    edge_pulls: Array

    @cached_property
    def digest(self) -> int:
        return zlib.crc32(b"".join(strip.seams.tobytes() for strip in self.strips))

    def _members(self, outer: Array) -> Iterator[tuple[Strip, Array, Array]]:
        """Each strip, the positions of the values that fall in it, and those values across it."""
        edges = next(iter(self.mesh.values())).edges
        order = np.argsort(outer, kind="stable")
        members = np.split(order, np.searchsorted(outer[order], edges[1:-1], "right"))
        for strip, at, ends in zip(self.strips, members, pairwise(edges), strict=True):
            if at.size:
                yield strip, at, scaled(outer[at], *ends)

    def at(self, group: Array, *places: Array) -> Array:
        on_mesh = [c.forward(x) for c, x in zip(self.mesh.values(), places, strict=True)]
        arrays = np.broadcast_arrays(group.astype(np.intp), *on_mesh)
        group, outer, inner = map(np.ravel, arrays)
        rise = np.empty(group.size)
        for strip, at, across in self._members(outer):
            rise[at] = strip.rise(group[at], across, inner[at])
        return np.where(np.isnan(outer + inner), np.nan, rise).reshape(arrays[0].shape)

    def rise(self, nodes: Nodes) -> Array:
        return self.at(self.groups.of(nodes), *[nodes.atoms.values[axis] for axis in self.mesh])

    def pi(self, rule: Rule) -> Node:
        return rule.between(Fitted.of(self, self.groups.node, list(self.mesh)))

    @property
    def edges(self) -> dict[Variable, Array]:
        return {axis: cover.back(cover.edges)[0] for axis, cover in self.mesh.items()}

    @property
    def seams(self) -> Seams:
        return Seams(self.mesh, self.seams_at)

    def seams_at(self, outer: Array) -> Array:
        table = np.full((max(len(strip.seams) for strip in self.strips), outer.size), np.nan)
        for strip, at, across in self._members(outer):
            table[: len(strip.seams), at] = strip.seams_at(across)
        return table

    def nudged(self, amounts: Array) -> Strips:
        """Moved so that each constraint's excess rises, by about its entry of `amounts`."""
        outer, cover = next(iter(self.mesh.items()))
        edges = np.sort(cover.edges + self.edge_pulls @ amounts)
        mesh = {**self.mesh, outer: replace(cover, edges=edges)}
        return replace(self, mesh=mesh, strips=tuple(own.nudged(amounts) for own in self.strips))

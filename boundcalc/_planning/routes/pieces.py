"""π* along one continuous variable, as polynomials between the points where it meets a limit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from boundcalc._language.functions import less, where
from boundcalc._language.graph import ZERO, Node, call
from boundcalc._language.tables import Lookup
from boundcalc._planning.routes.on_mesh import Nodes, OnMesh
from boundcalc._planning.routes.rule import Rule
from boundcalc._population.variables import Variable
from boundcalc._quadrature.mesh import Mesh, split
from boundcalc._types import Array

_AT_LIMIT = 1e-5  # of the rise: the interior-point method stops about this short of a limit
_MOST_TERMS = 9
_SLIVER = 1e-4  # of the population


@dataclass(frozen=True)
class _Piece:
    """The rise from `low` to `high`: `mean`, plus a polynomial in a variable that spans −1 to 1."""

    low: float
    high: float
    mean: float
    terms: Array = field(default_factory=lambda: np.zeros(1))
    loss: float = 0.0

    def at(self, x: Array | float) -> Array:
        z = (2 * np.asarray(x) - self.low - self.high) / (self.high - self.low or 1)
        return self.mean + polynomial.polyval(z, self.terms)

    def within_limits(self, low: float, high: float) -> _Piece:
        """Flattened until it stays between 0 and 1 from `low` to `high`. The mean is kept."""
        turns = polynomial.polyroots(polynomial.polyder(self.terms)).real
        turns = (self.low + self.high + (self.high - self.low) * turns) / 2
        swing = self.at(np.r_[low, high, np.clip(turns, low, high)]) - self.mean
        down, up = max(-swing.min(), 1e-300), max(swing.max(), 1e-300)
        room = min(self.mean / down, (1 - self.mean) / up) * (1 - _AT_LIMIT)
        return replace(self, terms=self.terms * min(1.0, room))

    def pi(self, x: Node, rule: Rule) -> Node:
        if self.mean in (0, 1):
            return rule.ceiling if self.mean else rule.floor
        z = (2 * x - (self.low + self.high)) / (self.high - self.low)
        swing: Node = ZERO
        for term in self.terms[::-1].tolist():
            swing = swing * z + term
        rise = call("fitted", self.mean + swing) if swing.variables else self.mean + swing
        return rule.between(rise)


class _Line:
    """One group's nodes, in order. It adds to two counts by panel that its family shares: the
    groups that meet a limit there, and those whose π moves much."""

    def __init__(self, found: OnMesh, at: Array, counts: Array, tolerance: float) -> None:
        self.family = int(found.nodes.family[at[0]])
        ((self._axis, self._cover),) = found.nodes.meshes[self.family].items()
        self._found, self._at, self._tolerance = found, at, tolerance
        self._crossed, self._moving = counts
        self._x = found.nodes.atoms.values[self._axis][at]
        self._weights = found.nodes.cells.weights[at]
        self._edges = self._cover.back(self._cover.edges)[0]
        self._panel = np.searchsorted(self._edges[1:-1], self._x)
        self._starts = np.searchsorted(self._panel, np.arange(self._edges.size))
        crossings = np.diff(np.digitize(found.rise[at], [_AT_LIMIT, 1 - _AT_LIMIT])) != 0
        inner, steep = np.diff(self._panel) == 0, abs(np.diff(np.log(found.solution.pi[at]))) > 0.01
        self._crossed[self._panel[1:][crossings & inner]] += 1
        self._moving[self._panel[1:][steep & inner]] += 1
        self._crossings = np.flatnonzero(crossings).tolist()

    def _fitted(self, first: int, last: int) -> _Piece:
        """Over these panels, the lowest polynomial that is close enough, or else the highest."""
        found, at = self._found, self._at[(part := slice(self._starts[first], self._starts[last]))]
        low, high = self._edges[[first, last]].tolist()
        rise, weights = found.rise[at], found.price[at] + 1e-300
        for limit in 0.0, 1.0:
            if abs(rise - limit) @ weights + found.loss(limit - rise, at).sum() <= self._tolerance:
                return _Piece(low, high, limit)
        mean, root = float(np.average(rise, weights=weights)), np.sqrt(weights / weights.max())
        most = 1 if self._crossed[first:last].all() else min(_MOST_TERMS, max(at.size - 1, 1))
        powers = polynomial.polyvander((2 * self._x[part] - low - high) / (high - low), most - 1)
        for count in range(1, most + 1):
            terms = np.linalg.lstsq(powers[:, :count] * root[:, None], (rise - mean) * root)[0]
            piece = _Piece(low, high, mean, terms * (count > 1)).within_limits(low, high)
            if (loss := found.loss(piece.at(self._x[part]) - rise, at).sum()) <= self._tolerance:
                break
        return replace(piece, loss=float(loss))

    def new_edges(self) -> list[float]:
        """The nodes on either side of a limit being met, and the middle of a rough panel."""
        rise, margin = self._found.rise[self._at], abs(self._found.slope[self._at]) / self._weights
        edges = []
        for k in self._crossings:
            first, last = self._panel[k : k + 2]
            held = slice(*self._starts[[first, first + 1]]) if first == last else slice(k, k + 2)
            mass, near = self._weights[held].sum(), slice(max(held.start - 1, 0), held.stop + 1)
            if mass * margin[near].max() * np.ptp(rise[held]) > self._tolerance:
                edges += self._x[k : k + 2].tolist()
        for k, crossed in enumerate(self._crossed.tolist()):
            if (self._spread(k) if crossed else self._fitted(k, k + 1).loss) > self._tolerance:
                edges.append(float(self._cover.back(self._cover.edges[k : k + 2].mean())[0]))
        return edges

    def new_cuts(self) -> list[float]:
        return np.setdiff1d(self.written[1], self._edges).tolist()

    def _spread(self, panel: int) -> float:
        """The loss from levelling π where it is clear of its limits, and of any jump."""
        rise, at = self._found.rise[self._at], np.flatnonzero(self._panel == panel)
        at = np.setdiff1d(at, np.add.outer(self._crossings, [0, 1]))
        if not (at := at[abs(rise[at] - 0.5) < 0.5 - _AT_LIMIT]).size:
            return 0.0
        return float(self._found.loss(np.median(rise[at]) - rise[at], self._at[at]).sum())

    @cached_property
    def merged(self) -> tuple[list[_Piece], list[float]]:
        """Pieces that are as long as they can be, and the cuts between them."""
        pieces, first = [self._fitted(0, 1)], 0
        for k in range(1, self._crossed.size):
            if (longer := self._fitted(first, k + 1)).loss <= self._tolerance:
                pieces[-1] = longer
            else:
                pieces, first = [*pieces, self._fitted(k, k + 1)], k
        return pieces, [piece.high for piece in pieces[:-1]]

    @cached_property
    def written(self) -> tuple[list[_Piece], list[float]]:
        """As `merged`, without slivers, and level beyond the mesh."""
        pieces, cuts = self._without_slivers(self.merged[0])
        ends = self._edges[[0, -1]].tolist()
        spans = zip(pieces, [ends[0], *cuts], [*cuts, ends[1]], strict=True)
        pieces = [piece.within_limits(low, high) for piece, low, high in spans]
        for side, end in zip((0, -1), ends, strict=True):
            if pieces[side].terms.any() and not self._axis.law.flat:
                level = _Piece(ends[0], ends[1], float(pieces[side].at(end)))
                pieces.insert(len(pieces) * -side, level)
                cuts.insert(len(cuts) * -side, end)
        return pieces, cuts

    def _without_slivers(self, pieces: list[_Piece]) -> tuple[list[_Piece], list[float]]:
        """A sliver that holds a jump gives way to a cut which takes as many units."""
        kept, cuts, start = pieces[:1], [], None
        for before, piece, after in zip(pieces, pieces[1:], [*pieces[2:], None], strict=False):
            cut, start = piece.low if start is None else start, None
            if after and before is kept[-1] and self._is_sliver(piece, before, after):
                left, right = float(before.at(piece.low)), float(after.at(piece.high))
                if (left - piece.mean) * (piece.mean - right) > 0:
                    share = (piece.mean - right) / (left - right)
                    start = piece.low + (piece.high - piece.low) * share
                    continue
            kept.append(piece)
            cuts.append(cut)
        return kept, cuts

    def _is_sliver(self, piece: _Piece, *beside: _Piece) -> bool:
        """Whether it is light, all is level across it, and no other group has to jump in step."""
        inside, ends = (self._x > piece.low) & (self._x < piece.high), np.r_[piece.low, piece.high]
        price = self._found.price[self._at[inside]]
        tilt = price @ (self._x[inside] - ends.mean()) / np.ptp(ends)
        level = abs(tilt) + price.sum() * sum(np.ptp(p.at(ends)) for p in beside) < self._tolerance
        alone = ((self._crossed > 0) & (self._moving <= 1))[self._panel[inside]].all()
        return bool(level and alone and self._weights @ inside < _SLIVER)

    def pi(self, rule: Rule) -> Node:
        pieces, cuts = self.written
        return _chosen(self._axis, cuts, [piece.pi(self._axis, rule) for piece in pieces])


class Pieces:
    """`allowed` is about the share of the objective that all of them together may lose."""

    def __init__(self, found: OnMesh, allowed: float) -> None:
        self._nodes = nodes = found.nodes
        (self._keys, group), ((self._axis,), *_) = nodes.groups, nodes.meshes
        members = np.split(np.lexsort([nodes.places[0], group]), np.cumsum(np.bincount(group))[:-1])
        counts = [
            np.zeros((2, mesh[self._axis].edges.size - 1), dtype=int) for mesh in nodes.meshes
        ]
        tolerance = allowed / (4 * len(members) ** 0.5)
        self._lines = [_Line(found, at, counts[nodes.family[at[0]]], tolerance) for at in members]

    def finer(self) -> list[Mesh]:
        return self._split([line.new_edges() for line in self._lines])

    def with_cuts(self) -> list[Mesh]:
        return self._split([line.new_cuts() for line in self._lines])

    def _split(self, edges: list[list[float]]) -> list[Mesh]:
        meshes = list(self._nodes.meshes)
        for line, own in zip(self._lines, edges, strict=True):
            mesh = meshes[line.family]
            meshes[line.family] = split(mesh, {self._axis: mesh[self._axis].forward(np.array(own))})
        return meshes

    def rise(self, nodes: Nodes) -> Array:
        """Its own nodes cannot tell where in a sliver a cut falls, so they are given the sliver."""
        group, x = self._nodes.grouping.of(nodes), nodes.atoms.values[self._axis]
        rise = np.empty(x.size)
        for h, line in enumerate(self._lines):
            pieces, cuts = line.merged if nodes is self._nodes else line.written
            members = np.flatnonzero(group == h)
            which = np.searchsorted(cuts, x[members])
            for k, piece in enumerate(pieces):
                rise[members[which == k]] = piece.at(x[members[which == k]])
        return rise

    def pi(self, rule: Rule) -> Node:
        pis = [line.pi(rule) for line in self._lines]
        # The last group's π also serves those that are not listed, so its equals need not be.
        own = [h for h, pi in enumerate(pis) if pi is not pis[-1]] + [len(pis) - 1]
        position = Lookup.of(self._nodes.labels, self._keys[own], range(len(own)), open_ended=True)
        return call("pick", position, *[pis[h] for h in own]) if len(own) > 1 else pis[-1]


def _chosen(axis: Variable, cuts: list[float], pis: list[Node]) -> Node:
    """By halves, which keeps the nesting shallow."""
    if not cuts:
        return pis[0]
    k = len(cuts) // 2
    left, right = _chosen(axis, cuts[:k], pis[: k + 1]), _chosen(axis, cuts[k + 1 :], pis[k + 1 :])
    return left if left is right else where(less(axis, cuts[k]), left, right)

"""π* along the inner of two continuous variables, at one value of the outer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundcalc._planning.neyman import Array
from boundcalc._planning.on_mesh import OnMesh

FLOOR, FREE, CEILING = range(3)
Regime = tuple[int, ...]  # one of those for each group, then the number of the study's breaks below
_MOST_PANELS = 4  # in a bracket
_NODE_GAP = 0.27  # the widest, as a share of its panel
_GUARDS = 6.0 * 15.0 ** np.arange(4)
_NEAR_A_LIMIT = 0.03


@dataclass(frozen=True)
class Bracket:
    """π* may meet a limit within `radius` of `centre`. Nodes need be no closer than `spacing`."""

    centre: float
    radius: float
    spacing: float

    def edges(self, scale: float) -> Array:
        """Guards stand further out, since a change of prices moves every threshold."""
        ample = self.spacing / _NODE_GAP
        half = max(1.3 * self.radius, ample / 2)
        if ample > scale:
            return np.zeros(0)
        count = int(np.clip(np.ceil(2 * half / ample - 0.01), 1, _MOST_PANELS))
        guards = _GUARDS[_GUARDS * half < scale / 12]
        return self.centre + half * np.r_[np.linspace(-1, 1, count + 1), guards, -guards]


def merged(brackets: list[Bracket]) -> list[Bracket]:
    """Those that overlap and are of like size become one."""
    kept: list[Bracket] = []
    for own in sorted(brackets, key=lambda bracket: bracket.centre):
        for last in kept[-1:]:
            small, large = sorted(max(b.radius, b.spacing) for b in (last, own))
            if own.centre - last.centre < large < 5 * small:
                low = min(last.centre - last.radius, own.centre - own.radius)
                high = max(last.centre + last.radius, own.centre + own.radius)
                own = Bracket((low + high) / 2, (high - low) / 2, min(last.spacing, own.spacing))
                kept.pop()
        kept.append(own)
    return kept


class Line:
    """Arrays are by group and node. Each of `cuts` stands between two of `regimes`.

    `span` holds all that matters of the line.
    `weights` are for a fit of the rise where it is free. `doubts` are the other places worth a
    closer look. `risk` is what the objective may lose because no node tells where in its bracket a
    cut falls, and `allowed` is what it should be brought to.
    """

    def __init__(self, found: OnMesh, cells: Array, breaks: Array, allowed: float) -> None:
        nodes, self.cells, self._breaks, self.allowed = found.nodes, cells, breaks, allowed
        self.outer = float(nodes.places[0][cells[0]])
        self.inner, position = np.unique(nodes.places[1][cells], return_inverse=True)
        self._index = np.full((len(nodes.groups[0]), self.inner.size), -1)
        self._index[nodes.groups[1][cells], position] = cells
        self.price, self.rise, self.slope, bend = map(
            self.of, (found.price, found.rise, found.slope, found.bend)
        )
        self._sampled = float(found.price[cells] @ found.solution.pi[cells]) + 1e-300
        weights = self.of(nodes.cells.weights).sum(0)
        spread = np.cov(self.inner, aweights=weights, bias=True) if weights.size > 1 else 1.0
        self.scale = float(np.sqrt(spread)) or 1.0
        # It passes 0 and 1 where π leaves a limit, however near to one the solver has stopped.
        pressure = self.rise - self.slope / np.maximum(self.price, 1e-300)
        raw = np.where(self.price > 0, (pressure > 0) * 1 + (pressure >= 1), -1)
        raw = np.array([self._filled(row, row >= 0) for row in raw])
        # Beside a jump, the gradient moves with π, and a stray π costs far less than `bend` says.
        self.bend = bend * np.minimum(4 * self._clearance(raw) / self.scale, 1)
        self._stakes = abs(self.slope) + self.bend * np.minimum(self.rise, 1 - self.rise) ** 2
        rows = zip(raw[:, None], self._stakes, self.price, strict=True)
        each = np.vstack([self._joined(*row, narrow=False) for row in rows])
        codes = self._joined(each, self._stakes.sum(0), self.price.sum(0), narrow=True)
        trusted = (raw == FREE) & (each == codes).all(0)
        self.weights = np.where(trusted, self.bend + self.price / 100, 0)
        self._read(np.vstack([codes, np.searchsorted(breaks, self.inner)]))
        self.doubts += self._near_misses(pressure, raw)
        axis, cover = list(nodes.meshes[0].items())[1]
        self.flat = axis.law.flat
        self.span = self._support(cover.edges) if self.flat else self._weighty()

    def of(self, by_cell: Array) -> Array:
        return np.where(self._index >= 0, by_cell[self._index], 0.0)

    def loss(self, rise: Array) -> float:
        change = rise - self.rise
        return float((abs(self.slope * change) + self.bend * change**2).sum())

    def between(self, k: int) -> Array:
        """The nodes that have the kth regime."""
        centres = [cut.centre for cut in self.cuts]
        return np.flatnonzero((np.searchsorted(centres, self.inner) == k) & self._clear)

    def having(self, regime: Regime, low: float, high: float) -> Array:
        found = [self.between(k) for k, own in enumerate(self.regimes) if own == regime]
        at = np.concatenate([np.zeros(0, np.intp), *found])
        return at[(low < self.inner[at]) & (self.inner[at] < high)]

    def _support(self, edges: Array) -> Array:
        """Its ends are among the breaks, if they move."""
        ends = np.union1d(self._breaks, edges[[0, -1]])
        return ends[np.searchsorted(ends[1:-1], self.inner[[0, -1]]) + np.array([0, 1])]

    def _weighty(self) -> Array:
        stakes = (self.price + abs(self.slope)).sum(0)
        return self.inner[stakes >= min(self.allowed / 100, stakes.max() / 100)][[0, -1]]

    def _swayed(self, mass: Array) -> Array:
        """What a move of this much of the sample may cost even at a flat margin, if the model has
        unknowns that this line alone must tell."""
        return mass * np.minimum(mass / self._sampled / 10, 1)

    def _filled(self, codes: Array, known: Array) -> Array:
        """Each code that is not known is that of the nearest node which has one."""
        if not known.any():
            return np.full(codes.shape, FLOOR)
        places = self.inner[known]
        return codes[..., known][..., np.searchsorted((places[1:] + places[:-1]) / 2, self.inner)]

    def _clearance(self, codes: Array) -> Array:
        """The distance from each node to a change of regime."""
        k = _changes(codes)
        changes = (self.inner[k] + self.inner[k + 1]) / 2
        return abs(self.inner[:, None] - changes).min(1, initial=np.inf)

    def _joined(self, codes: Array, stakes: Array, price: Array, *, narrow: bool) -> Array:
        """Runs too light to matter, as in a far tail, join their neighbours. A `narrow` one may
        too, but in all groups at once: one group's sample can be useless without another's."""
        starts = np.r_[0, _changes(codes) + 1]
        lengths = np.diff(starts, append=stakes.size)
        widths = (self.inner[starts + lengths - 1] - self.inner[starts]) / self.scale
        stake, mass = np.add.reduceat([stakes, price], starts, axis=1)
        worth = stake + mass * (np.minimum(widths, 1) ** 2 if narrow else 1) / 10
        worth += self._swayed(mass)
        kept = worth >= min(self.allowed / 10, worth.max())
        return self._filled(codes, kept.repeat(lengths))

    def _read(self, codes: Array) -> None:
        """Changes that lie within two nodes of each other cannot yet be told apart."""
        changes = _changes(codes)
        zones = np.split(changes, np.flatnonzero(np.diff(changes) > 2) + 1) if changes.size else []
        self.regimes: list[Regime] = [tuple(codes[:, 0].tolist())]
        self.cuts: list[Bracket] = []
        self.doubts: list[Bracket] = []
        self._clear = np.ones(self.inner.size, dtype=bool)
        self.risk, allowed = 0.0, self.allowed / max(len(zones), 1)
        for zone in zones:
            part = slice(zone[0], zone[-1] + 2)
            low, high = self.inner[part][[0, -1]].tolist()
            centre, radius = (low + high) / 2, (high - low) / 2
            moves = np.diff(codes[:-1, part]).any(1) * np.ptp(self.rise[:, part], axis=1)
            mass = moves @ self.price[:, part].sum(1)
            risk = float(moves @ self._stakes[:, part].sum(1) + self._swayed(mass))
            if np.ptp(codes[-1, part]):  # the margin may jump at the study's own break
                centre = float(self._breaks[codes[-1, part.start]])
                risk = min(risk, float(self.price[:, part].sum()) * radius / self.scale)
            elif zone.size == 1 and low <= (kink := self._kink(codes, zone[0])) <= high:
                centre = kink
            # The risk goes as the square of the spacing at a jump, and as its cube at a kink.
            room = allowed / 2 / max(risk, allowed / 100)
            spacing = radius * min(room ** (1 / 2), room ** (1 / 3))
            bracket = Bracket(centre, radius, spacing)
            self.risk += risk
            self._clear[part.start + 1 : part.stop - 1] = False
            if (regime := tuple(codes[:, part.stop - 1].tolist())) == self.regimes[-1]:
                self.doubts.append(bracket)
            else:
                self.regimes.append(regime)
                self.cuts.append(bracket)

    def _kink(self, codes: Array, k: int) -> float:
        """Where the one group that changes after node k reaches its limit, seen from inside."""
        (h, *others), before = np.flatnonzero(codes[:, k] != codes[:, k + 1]), codes[:, k] == FREE
        at = k - np.arange(3) if before[h] else k + 1 + np.arange(3)
        if others or at.min() < 0 or at.max() >= self.inner.size or (codes[h, at] != FREE).any():
            return np.nan
        room, x = self.rise[h, at] - (codes[h, k + before[h]] == CEILING), self.inner[at]
        with np.errstate(all="ignore"):  # Lagrange's parabola for the place, given the rise
            a, b = np.roll(room, 1), np.roll(room, 2)
            return float(x @ (a * b / (room - a) / (room - b)))

    def _near_misses(self, pressure: Array, codes: Array) -> list[Bracket]:
        """Where π* all but changes its regime, it may do so between two nodes."""
        room, steps = np.minimum(abs(pressure), abs(pressure - 1)), np.diff(pressure)
        turns = (steps[:, 1:] * steps[:, :-1] < 0) & (np.diff(room)[:, :-1] < 0)
        turns &= (codes[:, 2:] == codes[:, 1:-1]) & (codes[:, :-2] == codes[:, 1:-1])
        swing = np.maximum(abs(steps[:, 1:]), abs(steps[:, :-1]))
        turns &= room[:, 1:-1] < np.maximum(swing / 2, _NEAR_A_LIMIT)
        turns &= self.price[:, 1:-1] * swing > self.allowed
        found: list[Bracket] = []
        for k in np.flatnonzero(turns.any(0)).tolist():
            centre, radius = float(self.inner[k + 1]), self.scale / 4
            if all(abs(own.centre - centre) > radius for own in found):
                found.append(Bracket(centre, radius, radius / 10))
        return found


def _changes(codes: Array) -> Array:
    return np.flatnonzero(np.diff(codes).any(0))


def lines_of(found: OnMesh, allowed: float) -> list[Line]:
    """In order. Half of what may be lost is shared equally, and half by weight."""
    lines, weights = found.nodes.seamed_lines, found.nodes.cells.weights
    return [
        Line(found, at, breaks, allowed * float(weights[at].sum() + 1 / len(lines)) / 2)
        for at, breaks in lines
    ]

"""The local heights of many fibres at once, by Newton's method as the smoothing is taken off."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from boundcalc._language.graph import Node
from boundcalc._language.numerical import Charge, Numerical
from boundcalc._planning.routes.fibres import Fibres, State, Table
from boundcalc._planning.routes.line_search import LineSearch, Slope
from boundcalc._planning.routes.panels import Edges
from boundcalc._planning.routes.starts import Starts
from boundcalc._types import Array

_STEPS, _PATIENCE = 100, 14
_AT_ONCE = 1 << 20  # numbers in a table
_REMEMBERED = 1 << 22
_RIDGE = 1e-14


def eased(smoothing: Array | float) -> Array:
    """The next one. A step along the path errs by the square of the last, and must hit the ramp."""
    return smoothing * np.clip(np.sqrt(smoothing), 1e-3, 0.2)


def equilibrating(matrices: Array, sweeps: int) -> Array:
    """For each matrix, the scale of rows and columns that brings each row's largest near to 1."""
    scale = np.ones(matrices.shape[:-1])
    for _ in range(sweeps):
        sizes = (abs(matrices) * scale[..., None, :]).max(-1, initial=0) * scale
        scale /= np.sqrt(np.where(sizes > 0, sizes, 1))
    return scale


def solved(matrices: Array, right: Array, signs: Array) -> Array:
    """For each matrix. A height that nothing determines stays where it is."""
    if len(signs) == 1:
        return np.nan_to_num(right / matrices, posinf=0, neginf=0)
    scale = equilibrating(matrices, 2)
    scaled = matrices * scale[:, None] * scale[:, :, None] + np.diag(_RIDGE * signs)
    scaled[~np.isfinite(scaled).all((1, 2))] = np.diag(signs)
    try:
        found = np.linalg.solve(scaled, scale[:, :, None] * right)
    except np.linalg.LinAlgError:
        found = np.linalg.pinv(scaled) @ (scale[:, :, None] * right)
    return np.nan_to_num(scale[:, :, None] * found, posinf=0, neginf=0)


class Heights:
    def __init__(self, fibres: Fibres, starts: Starts) -> None:
        self.fibres, self.starts, self._own = fibres, starts.copy(), fibres.lagrangian
        saddle = self._own.saddle
        self.signs = np.tile(self._own.signs[: saddle.local], saddle.targets)
        self._known: dict[bytes, Array] = {}
        self._width, self._room = 0, _REMEMBERED

    def nodes(self, shared: Sequence[Node], edges: Edges) -> list[Node]:
        """All terms, from those that the fibres share."""
        own, arguments = self._own, [*self._own.saddle.base.columns, *shared]
        found = dict(zip(own.shared, shared, strict=True))
        found |= {k: Numerical.of(_Height(self, edges, int(k)), arguments) for k in own.local}
        return [found[k] for k in sorted(found)]

    def parts(self, points: Array, terms: Array) -> Iterator[slice]:
        """Of the points, each small enough to be tabulated at once."""
        if not self._width and len(terms) > 1:
            self._width = self.fibres.table(points[:, len(terms) // 2, None], terms[:1]).values.size
        step = max(_AT_ONCE // max(self._width, 1), 1)
        return (slice(start, start + step) for start in range(0, len(terms), step))

    def terms(self, points: Array, shared: Array) -> Array:
        """A row for each point."""
        key = hashlib.blake2b(points.tobytes() + shared.tobytes()).digest()
        if key not in self._known:
            terms, distance = self.starts.near(points, shared)
            terms[:, -1], todo = self._smoothing(distance, shared[-1]), np.flatnonzero(distance)
            for part in self.parts(points[:, todo], terms[todo]) if self.signs.size else ():
                self._settle(points[:, todo[part]], own := terms[todo[part]], shared[-1])
                terms[todo[part]] = own
            terms[:, -1] = shared[-1]
            self._room -= terms.size
            while self._room < 0 and self._known:
                self._room += self._known.pop(next(iter(self._known))).size
            self._known[key], self.starts.last = terms, (points, terms)
        return self._known[key]

    def _smoothing(self, distance: Array, goal: float) -> Array:
        """To start with. Only finite fibres with several heights need much, from near at hand."""
        rule = self._own.rule_in_terms
        if self.fibres.jumps:
            exact = rule.is_ramp and self.signs.size == 1  # the line search alone finds the height
            return np.clip(np.where(exact, 0, distance), goal, max(rule.roughest, goal))
        return np.maximum(goal, rule.roughest * (distance > 1))

    def _settle(self, points: Array, terms: Array, goal: float) -> None:
        """Each fibre goes at its own pace, and drops out when it is done."""
        own, fibres, live = self._own, self.fibres, np.arange(len(terms))
        rule, local, line = own.rule_in_terms, own.local, LineSearch(len(terms), own.local.size)
        metric = np.kron(own.prices(terms[0]), np.diag(own.signs[: own.saddle.local]))
        tries, patience = np.zeros(live.size), np.full(live.size, _PATIENCE)
        least = np.full(live.size, np.inf)
        still: Table | None = None if fibres.moves else fibres.table(points, terms)
        for _ in range(_STEPS):
            trial = terms[live]
            trial[:, local] += line.length[live, None] * line.step[live]
            table = still[live] if still else fibres.table(points[:, live], trial)
            state, now = State(fibres, table, trial), trial[:, -1].copy()
            slopes, jacobian, by_smoothing = state.local()
            step, path = -solved(jacobian, np.dstack([slopes, by_smoothing]), self.signs).transpose(
                2, 0, 1
            )
            gain = abs(np.einsum("pj,pj->p", step @ metric, slopes))
            soft = state.size * (np.minimum(now * own.level, 1) if rule.is_ramp else now)
            exact = ~(gain > np.maximum(1e-13 * soft, 1e-22 * state.size))
            slope = Slope(metric, slopes, jacobian, None if fibres.moves else state.ramps())
            # Rounding sets a floor, which shows as a small gain that has stopped falling.
            exact |= (gain < 1e-12 * state.size) & (gain > least[live] / 2) & (tries[live] > 2)
            least[live] = np.where(tries[live] > 0, np.minimum(least[live], gain), gain)
            taken = line.searched(live, slope) | exact
            eases, done = taken & (now > goal) & (gain <= 1e-3 * soft), exact & (now <= goal)
            tries[live] = np.where(eases, 0, tries[live] + 1)
            lost = (tries[live] >= patience[live]) & (now < rule.roughest) & ~done
            then = np.where(eases, np.maximum(eased(now) * (path.any(1) | ~exact), goal), now)
            then = np.where(lost, np.minimum(np.maximum(30 * now, now**0.5), rule.roughest), then)
            trial[:, local] += (eases | done)[:, None] * (step + (then - now)[:, None] * path)
            trial[:, -1], taken = then, taken | lost
            terms[live[taken]], tries[live[lost]] = trial[taken], 0
            patience[live[lost]] *= 2
            taken &= ~done
            line.start(live[taken], (step * (then == now)[:, None])[taken], slope[taken])
            if not (live := live[~done]).size:
                break


@dataclass(frozen=True, eq=False)
class _Height:
    """One local height, as a function of the base and of the shared terms."""

    heights: Heights
    edges: Edges
    position: int  # among the terms

    @property
    def digest(self) -> int:
        return self.position

    @property
    def is_searched(self) -> bool:
        return self.heights.fibres.searched and not self.is_scattered

    @property
    def is_scattered(self) -> bool:
        return not self.edges and bool(self.heights.fibres.lagrangian.saddle.axes)

    def at(self, charge: Charge, *arguments: Array) -> Array:
        fibres = self.heights.fibres
        count, before = len(fibres.lagrangian.saddle.base.columns), fibres.grid.work
        places, shared = np.broadcast_arrays(*arguments[:count]), np.array(arguments[count:], float)
        points = np.reshape(places, (count, -1))
        found, valid = np.full(points.shape[1], np.nan), fibres.conditional.has_law(points)
        if valid.any():
            found[valid] = self.heights.terms(points[:, valid], shared)[:, self.position]
        charge(fibres.grid.work - before)
        return found.reshape(places[0].shape)

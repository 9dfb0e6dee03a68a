"""π* over two continuous variables, from lines that close in on its thresholds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from boundcalc._planning.draft import Draft
from boundcalc._planning.judging import excess_of, judged
from boundcalc._planning.layout import EVEN, HASTY, MOST_ATOMS, Layout
from boundcalc._planning.neyman import Array
from boundcalc._planning.on_mesh import Mesher
from boundcalc._planning.search import Found
from boundcalc._planning.strips import LINES, Strips
from boundcalc._quadrature.mesh import BOXES_ACCURACY, Mesh, Seams
from boundcalc._quadrature.refinement import ACCURACY
from boundcalc._quadrature.rules import gauss_legendre, gauss_lobatto
from boundcalc._quadrature.scope import TooCostlyError

_ROUNDS, _PATIENCE = 16, 3
_ORDER = 5
_TOLERANCE = 1e-12  # with a looser one, a node near a limit cannot be told from one on it
_FLAT_END = 0.01  # of the range: no Gauss node would see a threshold so near an end
_LOOSEST = 1e-6  # a rougher patch may dip to the floor between nodes, where 1/π has a spike
_ROUGH = 1e-3  # boxes do as well


def in_strips(mesher: Mesher, mesh: Mesh) -> Iterator[Found]:
    """A design, and a closer one if that falls short. `mesh` holds the outer variable first."""
    level = mesher.level(mesh, 3, 1e-6)
    layout = Layout([mesh], _ORDER, level, 1e-8, light=HASTY, across=gauss_lobatto(LINES), room=0.8)
    found = mesher.optimum(mesher.nodes(replace(layout, seams=_seams(mesh))), _TOLERANCE)
    for allowed in min(mesher.gap, _LOOSEST), min(mesher.gap, _LOOSEST) / 10:
        draft = _refined(mesher, layout, Draft(found, allowed), allowed)
        if draft.doubt > max(mesher.gap, _ROUGH):
            raise TooCostlyError
        yield (design := _judged(mesher, layout, draft))
        found = draft.found
        # No closer design mends an error of the integrals, or a search that has stalled.
        if design.gap + design.error < mesher.gap + 3 * design.bound.rel_error:
            return
        if draft.doubt > allowed or 3 * found.nodes.atoms.size > MOST_ATOMS:
            return


def _seams(mesh: Mesh, *sources: Callable[[float], Array]) -> Seams:
    """The edges that each source gives for a line."""
    inner, cover = list(mesh.items())[1]
    ends = cover.edges[[0, -1]] + np.ptp(cover.edges) * np.array([_FLAT_END, -_FLAT_END])

    def on_line(outer: float) -> Array:
        given = [cover.edges, *[source(outer) for source in sources], ends[: 2 * inner.law.flat]]
        edges = np.concatenate(given)
        # The solver cannot settle the nodes of a sliver, so of two like edges the first is kept.
        repeats = np.tril(abs(edges[:, None] - edges) < 1e-10 * (1 + abs(edges)), -1).any(1)
        return edges[cover.edges.size :][~repeats[cover.edges.size :]]

    def at(outer: Array) -> Array:
        rows = list(map(on_line, outer.tolist()))
        most = max(map(len, rows))
        return np.array([np.r_[row, np.full(most - len(row), np.nan)] for row in rows]).T

    return Seams(mesh, at)


def _drafted(mesher: Mesher, layout: Layout, allowed: float) -> Draft:
    return Draft(mesher.optimum(mesher.nodes(layout), _TOLERANCE), allowed)


def _refined(mesher: Mesher, layout: Layout, draft: Draft, allowed: float) -> Draft:
    """The best draft, once it is good enough, or has long been the best, or room has run out."""
    best, idle, work, may_tie = draft, 0, 0, True
    for _ in range(_ROUNDS):
        work += draft.found.nodes.atoms.size
        if best.doubt < allowed / 3 or idle == _PATIENCE or work > 2 * MOST_ATOMS:
            break
        mesh = draft.finer()
        layout = replace(layout, meshes=[mesh], seams=_seams(mesh, draft.edges_at))
        try:
            draft = _drafted(mesher, layout, allowed)
        except TooCostlyError:
            break
        # Where designs tie, going easy on light cells picks a ragged one.
        if may_tie and max(best.loss / 3, 30 * draft.risk, allowed) < draft.loss < _ROUGH:
            may_tie = False
            for even in replace(layout, light=EVEN), replace(layout, light=0):
                if (other := _drafted(mesher, even, allowed)).doubt < draft.doubt / 3:
                    draft, layout = other, even
        idle = 0 if draft.doubt < 0.7 * best.doubt else idle + 1
        best = min(best, draft, key=lambda own: own.doubt)
    return best


def _judged(mesher: Mesher, layout: Layout, draft: Draft) -> Found:
    """On other lines, with edges at the design's own seams and other nodes between them."""
    strips = _within_limits(mesher, draft.strips, draft.found.solution.multipliers > 0)
    seams = _seams(strips.mesh, lambda x: strips.seams_at(np.array([x]))[:, 0], draft.edges_at)
    accuracy = float(np.clip(mesher.gap / 100, ACCURACY, BOXES_ACCURACY))
    unseen = replace(layout, meshes=[strips.mesh], order=_ORDER + 1, accuracy=accuracy, room=2)
    unseen = replace(unseen, seams=seams, across=gauss_legendre(LINES))
    return judged(mesher, strips, draft.found, unseen)[0]


def _within_limits(mesher: Mesher, strips: Strips, binding: Array) -> Strips:
    """Nudged until the limits that bind are just met. A nudge pays its way, so little is lost."""
    if not binding.any():
        return strips
    units = np.eye(binding.size)[binding]

    def excess(amounts: Array) -> Array:
        return excess_of(mesher, strips.nudged(amounts @ units), ACCURACY)[binding]

    amounts = np.zeros(len(units))
    left = excess(amounts)
    size = float(np.clip(abs(left).max(), 1e-6, 1e-3))
    slopes = np.column_stack([(excess(size * unit) - left) / size for unit in np.eye(len(units))])
    for _ in range(6):
        if abs(left).max() < 1e-11:
            break
        step = np.linalg.lstsq(slopes, left, 1e-8)[0]
        if abs(after := excess(amounts - step)).max() > abs(left).max() / 2:
            break
        amounts, left = amounts - step, after
    return strips.nudged(amounts @ units)
